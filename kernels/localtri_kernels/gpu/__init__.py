"""The operations in Triton: each kernel beside its launcher."""
