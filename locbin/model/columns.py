"""The columns of the dictionary A.

Surveyed ones are for a target on a surveyed spot, and have small spreads. Interpolated ones are for a target
anywhere, and have large ones. A model lists the surveyed first, so its last columns serve any target.
"""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from scipy.special import ndtri

from locbin._common.arrays import Floats, Ints
from locbin.site.places import Places

SURVEYED = "surveyed"
INTERPOLATED = "interpolated"


# What held-out survey data says of a model's errors.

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


@dataclass(frozen=True)
class Columns:
    """One kind of column of A: a target's power at each sensor (m×n), and how far it may be off."""

    kind: str
    power_mw: Floats
    spread_db: Floats
    places: Places
    cell: Ints
    calibration: Calibration

    @staticmethod
    def joined(parts: list["Columns"]) -> "Columns":
        """Side by side, with the calibration of the first."""
        return replace(
            parts[0],
            power_mw=np.hstack([part.power_mw for part in parts]),
            spread_db=np.hstack([part.spread_db for part in parts]),
            places=Places.joined([part.places for part in parts]),
            cell=np.concatenate([part.cell for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.places)
