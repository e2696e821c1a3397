"""The measured columns of targets at rest: per sensor, a Gaussian over their levels in dB.

Only their sum is heard. But each arrival and departure shows one target's part of it, and the covariance
passes that on to the others. Each sensor has an iterated extended Kalman filter, whose state is `level_db`:

    heard_db = 10 log₁₀(noise + Σ present 10^(level_db / 10)) + jitter
"""

from dataclasses import dataclass

import numpy as np

from locbin._common.arrays import Bools, Floats
from locbin._common.compiled import compiled

DEGREES_OF_FREEDOM = 5.0
ITERATIONS = 5
# Half the square of the second derivative's factor, ln(10) / 10.
CURVATURE = 0.0265


@dataclass(frozen=True)
class SignatureFilter:
    """For k targets: `level_db` (m×k) on the scorer's scale, and `covariance` (m×k×k)."""

    level_db: Floats
    covariance: Floats

    @staticmethod
    def none(m: int) -> "SignatureFilter":
        return SignatureFilter(np.empty((m, 0)), np.empty((m, 0, 0)))

    def plus(self, level_db: Floats, variance_db2: Floats) -> "SignatureFilter":
        m, k = self.level_db.shape
        covariance = np.zeros((m, k + 1, k + 1))
        covariance[:, :k, :k] = self.covariance
        covariance[:, k, k] = variance_db2
        return SignatureFilter(np.column_stack([self.level_db, level_db]), covariance)

    def only(self, kept: list[int]) -> "SignatureFilter":
        return SignatureFilter(
            np.ascontiguousarray(self.level_db[:, kept]),
            np.ascontiguousarray(self.covariance[:, kept][:, :, kept]),
        )

    def totals(self, present: Bools) -> Floats:
        """For each row of `present`, the sum's moments as the scoring takes them (3×m×rows)."""
        return _totals(self.level_db, self.covariance, present)

    def updated(
        self, present: Bools, heard_db: Floats, noise: Floats, jitter_db: float, drift_db: float
    ) -> "SignatureFilter":
        return SignatureFilter(
            *_updated(self.level_db, self.covariance, present, heard_db, noise, jitter_db**2, drift_db**2)
        )


@compiled
def _totals(level_db: Floats, covariance: Floats, present: Bools) -> Floats:
    m, k = level_db.shape
    moments = np.zeros((3, m, len(present)), np.float32)
    power = np.empty(k)
    for i in range(m):
        for a in range(k):
            power[a] = 10 ** (level_db[i, a] / 10)
        for row in range(len(present)):
            total = 0.0
            square = 0.0
            for a in range(k):
                total += power[a] * present[row, a]
                for b in range(k if present[row, a] else 0):
                    square += power[a] * power[b] * covariance[i, a, b] * present[row, b]
            moments[0, i, row] = total
            moments[1, i, row] = max(square, 0.0)
            moments[2, i, row] = max(square, 0.0) / (total + 1e-30)
    return moments


@compiled
def _updated(
    before_db: Floats,
    covariance: Floats,
    present: Bools,
    heard_db: Floats,
    noise: Floats,
    jitter_db2: float,
    drift_db2: float,
) -> tuple[Floats, Floats]:
    """An iterated Kalman step on 10 log₁₀ Σ 10^(level/10), with outliers weighed down."""
    m, k = before_db.shape
    level_db = before_db.copy()
    covariance = covariance.copy()
    share = np.empty(k)
    spread = np.empty(k)
    for i in range(m):
        for a in range(k):
            covariance[i, a, a] += drift_db2
        variance = 1.0
        if not np.isfinite(heard_db[i]):
            continue
        for _ in range(ITERATIONS):
            total = noise[i] + 0.0
            for a in range(k):
                share[a] = present[a] * 10 ** (level_db[i, a] / 10)
                total += share[a]
            surprise = heard_db[i] - 10 * np.log10(total)
            variance = 0.0
            for a in range(k):
                share[a] /= total
                surprise += share[a] * (level_db[i, a] - before_db[i, a])
            for a in range(k):
                spread[a] = 0.0
                for b in range(k):
                    spread[a] += covariance[i, a, b] * share[b]
                variance += share[a] * spread[a]
            oddness = (DEGREES_OF_FREEDOM + surprise**2 / (variance + jitter_db2)) / (DEGREES_OF_FREEDOM + 1)
            # The sum is curved in the levels. The less sure the shares are, the less a straight step can
            # claim.
            unsure = -variance
            for a in range(k):
                unsure += share[a] * covariance[i, a, a]
            variance += jitter_db2 * max(oddness, 1.0) + CURVATURE * unsure**2
            for a in range(k):
                level_db[i, a] = before_db[i, a] + spread[a] * surprise / variance
        for a in range(k):
            for b in range(k):
                covariance[i, a, b] -= spread[a] * spread[b] / variance
    return level_db, covariance
