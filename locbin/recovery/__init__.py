"""y ≈ Ax over a finite alphabet. Knows nothing of radios or files. Private."""

from locbin.recovery.methods import Recovery, recover

__all__ = ["Recovery", "recover"]
