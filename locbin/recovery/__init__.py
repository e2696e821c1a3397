"""y ≈ Ax over a finite alphabet of symbols. Knows nothing of radios. Private."""

from locbin.recovery.methods import Recovery, recover

__all__ = ["Recovery", "recover"]
