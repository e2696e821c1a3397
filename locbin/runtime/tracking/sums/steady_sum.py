"""The sum of the targets at rest, since the last of them came or went: a scalar Kalman filter per sensor.

Signatures predict it too, but only as well as a straight line fits 10 log₁₀ Σ 10^(level/10), which is the
worse the more targets there are. Frames that merely repeat would then speak for fewer targets.

A link in a fade jitters more than the others, and a newcomer must not be blamed for that. So each sensor's
jitter is estimated too, from a prior at the size that all of them share.
"""

from typing import NamedTuple

import numpy as np

from locbin._common.arrays import Floats, to_dbm, to_mw

# The shared size counts as this many frames of a sensor's own, of which the latest count up to a limit.
PRIOR_FRAMES = 3.0
MOST_FRAMES = 20.0


class SteadySum(NamedTuple):
    """The level includes the noise floor. `excess_db2` is a sensor's jitter beyond the shared size."""

    level_db: Floats
    variance_db2: Floats
    excess_db2: Floats | float = 0.0
    frames: float = PRIOR_FRAMES - 1

    @staticmethod
    def of(total: Floats, noise: Floats) -> "SteadySum":
        """From a sum's moments (3×m)."""
        power = total[0].astype(float) + noise
        return SteadySum(to_dbm(power), total[1] / power**2)

    def moments(self, noise: Floats) -> Floats:
        power = to_mw(self.level_db)
        linear = power * (self.variance_db2 + np.maximum(self.excess_db2, 0))
        return np.array([np.maximum(power - noise, 0), power * linear, linear])

    def updated(self, heard_db: Floats, jitter_db: float, drift_db: float) -> "SteadySum":
        variance_db2 = self.variance_db2 + drift_db**2
        is_heard = np.isfinite(heard_db)
        innovation_db = np.where(is_heard, heard_db - self.level_db, 0)
        own_db2 = jitter_db**2 + np.maximum(self.excess_db2, 0)
        frames = min(self.frames + 1, MOST_FRAMES)
        seen_db2 = innovation_db**2 * own_db2 / (variance_db2 + own_db2)
        excess_db2 = self.excess_db2 + is_heard * (seen_db2 - jitter_db**2 - self.excess_db2) / frames
        kalman_gain = is_heard * variance_db2 / (variance_db2 + own_db2)
        grown = (jitter_db**2 + np.maximum(excess_db2, 0)) / own_db2
        variance_db2 = (1 - kalman_gain) * variance_db2 * grown
        return SteadySum(self.level_db + kalman_gain * innovation_db, variance_db2, excess_db2, frames)
