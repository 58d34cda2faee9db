"""Which keys deserve to stay on the device."""

from localtri.cache.policies.base import LayerView, Policy
from localtri.cache.policies.triattention import TriAttention

__all__ = ["LayerView", "Policy", "TriAttention"]
