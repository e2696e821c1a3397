"""y ≈ Ax over a finite alphabet, whose values are its letters. Knows nothing of radios. Private."""

from locbin.recovery.methods import Recovery, recover

__all__ = ["Recovery", "recover"]
