"""From a checkpoint and options to a runtime. All that can be refused is refused before the download."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from localtri import card
from localtri.cache import planner
from localtri.cache.planner import GIB, Plan
from localtri.cache.policies import Policy, TriAttention
from localtri.calibration import store
from localtri.calibration.measure import Encode
from localtri.calibration.profile import Profile
from localtri.engine.backend import Backend, kernel_shapes
from localtri.engine.runtime import Runtime, memory_errors
from localtri.engine.warm_up import warm_up
from localtri.errors import DeviceError
from localtri.events import Report
from localtri.models import catalog, inventory
from localtri.models.checkpoint import Checkpoint
from localtri.models.decoder import Decoder
from localtri.models.loader import Loader
from localtri.models.shards import Shards
from localtri.models.spec import ModelSpec
from localtri_kernels import Kernels

CPU_SHARE = 0.25  # of the host's memory, for a model that localtri picks: a larger one would crawl


@dataclass(frozen=True)
class Blueprint:
    """A model, and how it would run here."""

    spec: ModelSpec
    plan: Plan
    backend: Backend

    @staticmethod
    def draw(source: Checkpoint | catalog.Entry, backend: Backend) -> "Blueprint":
        spec = ModelSpec.read(source.name, source.config, backend.options.context)
        headers = None if isinstance(source, catalog.Entry) else source.headers()
        if headers is not None:
            inventory.check(spec, headers)
        footprint = inventory.footprint(spec, headers, backend.dtype(spec))
        plan = planner.plan(footprint, backend.options, backend.on_card, backend.memory_bytes())
        return Blueprint(spec, plan, backend)

    def refusal(self) -> DeviceError:
        plan = self.plan
        ways = [] if self.backend.options.budget == "auto" else ["leave out --budget"]
        if (other := best_model(self.backend)) not in (None, self.spec.name):
            ways.append(f"choose {other}, which fits")
        return DeviceError(
            f"{self.spec.name} needs {(plan.peak_bytes + plan.reserve_bytes) / GIB:.1f} GiB "
            f"({plan.weight_bytes / GIB:.1f} of weights, {plan.kv_bytes / GIB:.1f} of cache for "
            f"{plan.budget:,} tokens), and {'the card' if plan.on_card else 'this machine'} offers "
            f"{plan.vram_bytes / GIB:.1f} GiB. Free some memory{''.join(f', or {way}' for way in ways)}."
        )


def best_model(backend: Backend) -> str | None:
    """The first model of the catalog that runs here with a budget worth having."""
    memory = max(0, int(backend.memory_bytes() * (1 if backend.on_card else CPU_SHARE)))
    budget = max(planner.CPU_BUDGET, backend.options.least_budget)
    modest = replace(backend, options=replace(backend.options, budget=budget, vram=memory, context=None))
    return next((entry.name for entry in catalog.entries() if Blueprint.draw(entry, modest).plan.fits), None)


def load(
    checkpoint: Checkpoint, backend: Backend, encoder: Callable[[Path], Encode], report: Report
) -> tuple[Runtime, Shards]:
    """`encoder` opens a folder's tokenizer, which only calibration needs."""
    blueprint, options = Blueprint.draw(checkpoint, backend), backend.options
    spec, plan = blueprint.spec, blueprint.plan
    if not plan.fits:
        raise blueprint.refusal()
    given = store.open_profile(Path(options.profile).expanduser(), spec) if options.profile else None
    shards = checkpoint.fetch(report)
    if backend.device.type == "cuda" and options.vram is not None:
        card.limit(backend.device, plan.vram_bytes - planner.CUDA_CONTEXT)
    with memory_errors():
        kernels = backend.kernels(kernel_shapes(spec, plan, inventory.scale_dtype(shards.headers)), report)
        decoder = Loader(spec, shards, kernels, backend.device, plan.model.dtype, report).load(
            plan.host_embedding
        )
        fingerprint = shards.fingerprint()
        # Triton's interpreter would take hours to calibrate, and its weights suit the plain path.
        interpreted = backend.path == "triton" and not backend.on_card
        measured = replace(decoder, kernels=Kernels()) if interpreted else decoder

        def encode(text: str) -> list[int]:
            return encoder(shards.folder)(text)

        if given:
            store.confirm(given, measured, fingerprint, encode, report)

        @functools.cache
        def policy() -> Policy:
            return make_policy(given or store.find_or_make(measured, fingerprint, encode, report), decoder)

        def build(plan: Plan) -> Runtime:
            chosen = policy() if plan.prunes else None
            card.release(backend.device)
            return Runtime(decoder, plan, options, chosen, fingerprint, report)

        return warm_up(build, plan, options, report), shards


def make_policy(profile: Profile, decoder: Decoder) -> Policy:
    centres, magnitudes = (
        t.to(decoder.device) for t in (profile.queries.centres, profile.queries.magnitudes)
    )
    return TriAttention(centres, magnitudes, decoder.spec.frequencies, decoder.kernels)
