"""What the sensors heard from known places."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from shapely.geometry.base import BaseGeometry

from locbin._common.arrays import Bools, Floats, Ints, Texts
from locbin.site.geometry import survey_outline
from locbin.site.places import Places

# A working sensor does not give the very same level this often.
ROWS_TO_VARY = 10


@dataclass(frozen=True)
class Survey:
    """One row per window of time, one column per sensor; NaN where a sensor heard nothing.

    A row has a place, a cell's name ("" if none), or both. `time_s` is NaN where unknown.
    """

    sensors: tuple[str, ...]
    level_dbm: Floats
    places: Places
    cell: Texts
    time_s: Floats

    @staticmethod
    def joined(parts: list["Survey"]) -> "Survey":
        """The rows of surveys that have the same sensors."""
        return Survey(
            parts[0].sensors,
            np.concatenate([part.level_dbm for part in parts]),
            Places.joined([part.places for part in parts]),
            np.concatenate([part.cell for part in parts]),
            np.concatenate([part.time_s for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.level_dbm)

    def __getitem__(self, rows: Ints | Bools | np.bool_) -> "Survey":
        return Survey(
            self.sensors, self.level_dbm[rows], self.places[rows], self.cell[rows], self.time_s[rows]
        )

    @property
    def unchanging(self) -> Bools:
        """The sensors that give one and the same level in all of some rows from several places."""
        if len(self) < ROWS_TO_VARY or not self.point_of_row.any():
            return np.zeros(len(self.sensors), bool)
        return np.asarray(np.ptp(self.level_dbm, axis=0) == 0)

    def with_sensors(self, names: tuple[str, ...]) -> "Survey":
        """The same rows for these sensors; one that the survey lacks heard nothing."""
        level = pd.DataFrame(self.level_dbm, columns=self.sensors).reindex(columns=names)
        return replace(self, sensors=names, level_dbm=level.to_numpy(np.float32))

    def thinned(self, most: int) -> "Survey":
        """With this many rows of each point at most, spread evenly over its own."""
        point = self.point_of_row
        rank = pd.Series(point).groupby(point).cumcount().to_numpy()
        return self[rank % np.ceil(np.bincount(point) / most)[point] == 0]

    @cached_property
    def point_of_row(self) -> Ints:
        """Number the distinct places where the transmitter stood, by floor, position and name."""
        point = np.zeros(len(self.cell), int)
        for key in (self.places.floor, *self.places.xy_m.round(3).T, self.cell):
            values, rank = np.unique(key, return_inverse=True)
            point = np.unique(point * len(values) + rank, return_inverse=True)[1]
        return point

    @cached_property
    def points(self) -> "Points":
        point = self.point_of_row
        first = np.unique(point, return_index=True)[1]
        groups = pd.DataFrame(self.level_dbm, copy=False).groupby(point)
        return Points(
            places=self.places[first],
            cell=self.cell[first],
            windows=np.bincount(point),
            mean_dbm=groups.mean().to_numpy(float).T,
            variance_db2=groups.var().to_numpy(float).T,
            heard=groups.count().to_numpy(int).T,
        )


@dataclass(frozen=True)
class Points:
    """A survey summed up per sensor and point (m×n). NaN marks a pair with too little to say."""

    places: Places
    cell: Texts
    windows: Ints
    mean_dbm: Floats
    variance_db2: Floats
    heard: Ints

    def __len__(self) -> int:
        return len(self.places)

    @cached_property
    def outlines(self) -> dict[str, BaseGeometry]:
        """By floor, the area that the points with a position cover."""
        placed = self.places[self.places.known]
        return {floor: survey_outline(placed.xy_m[placed.floor == floor]) for floor in placed.floors}

    @cached_property
    def usual_variance_db2(self) -> float:
        """How much a level varies between windows at one point; 0 if no point has two."""
        variance = self.variance_db2[np.isfinite(self.variance_db2)]
        return float(np.median(variance)) if len(variance) else 0.0
