"""What held-out survey data says of a model's errors."""

from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy.special import ndtri

from locbin._common.arrays import Floats

# Errors are Gaussian, and the largest over all sensors stays within η: so η is about this many spreads.
SPREADS_IN_ETA = 3.5


@dataclass(frozen=True)
class Calibration:
    """Held-out errors, from which the tube's half-width η follows for any coverage.

    `scores` are the sorted largest residuals of held-out windows, each residual in units of its
    sensor's `spread_db`. `unseen_db` is a spread that the survey could not show.
    """

    spread_db: Floats
    scores: Floats
    unseen_db: float = 0.0

    def eta_db(self, coverage: float) -> Floats:
        measured = np.zeros_like(self.spread_db)
        if len(self.scores):
            rank = min(ceil((len(self.scores) + 1) * coverage), len(self.scores))
            measured = self.scores[rank - 1] * self.spread_db
        all_sensors_within = ndtri((1 + coverage ** (1 / len(self.spread_db))) / 2)
        return np.asarray(np.hypot(measured, all_sensors_within * self.unseen_db))
