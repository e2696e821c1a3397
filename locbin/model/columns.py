"""The columns of the dictionary A.

Surveyed ones are for a target on a surveyed spot, and have small spreads. Interpolated ones are for a target
anywhere, and have large ones. A model lists the surveyed first, so its last columns serve any target.
"""

from dataclasses import dataclass, replace

import numpy as np

from locbin._common.arrays import Floats, Ints
from locbin.model.calibration import Calibration
from locbin.site.places import Places

SURVEYED = "surveyed"
INTERPOLATED = "interpolated"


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
