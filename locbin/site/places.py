"""Positions in a building."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from locbin._common.arrays import Bools, Floats, Ints, Texts

# Where a carried or worn transmitter is, above its floor.
TARGET_HEIGHT_M = 1.0
# The one metric across floors: each floor lies this far from the next, which is further than anything on it.
OTHER_FLOOR_M = 1e7


@dataclass(frozen=True)
class Places:
    """n positions: metres (NaN where unknown), and the floor's name ("" if the site names none)."""

    xy_m: Floats
    floor: Texts

    @classmethod
    def on(cls, floor: str, xy_m: ArrayLike) -> Self:
        xy = np.asarray(xy_m, dtype=float).reshape(-1, 2)
        return cls(xy, np.full(len(xy), floor))

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(np.concatenate([p.xy_m for p in parts]), np.concatenate([p.floor for p in parts]))

    def __len__(self) -> int:
        return len(self.xy_m)

    def __getitem__(self, which: Ints | Bools | np.bool_ | slice) -> "Places":
        return Places(self.xy_m[which], self.floor[which])

    def nearest_to(self, others: "Places") -> Ints:
        """For each of the others, the nearest of these, on its own floor if there is one."""
        spots = np.nan_to_num(Places.joined([self, others]).apart())
        return np.asarray(KDTree(spots[: len(self)]).query(spots[len(self) :])[1])

    def distances_m(self, others: "Places") -> Floats:
        """Return the distance from each of these to each of the others. An unknown place is far from all."""
        spots = Places.joined([self, others]).apart()
        return np.asarray(np.fmin(cdist(spots[: len(self)], spots[len(self) :]), OTHER_FLOOR_M))

    def with_one(self, index: int, place: "Places") -> "Places":
        return Places.joined([self[:index], place, self[index + 1 :]])

    @property
    def known(self) -> Bools:
        return np.asarray(np.isfinite(self.xy_m).all(axis=1))

    @property
    def floors(self) -> list[str]:
        return list(dict.fromkeys(self.floor.tolist()))

    def apart(self) -> Floats:
        """Coordinates in which other floors are further than anything on one's own."""
        storey = np.unique(self.floor, return_inverse=True)[1]
        return np.column_stack([self.xy_m, OTHER_FLOOR_M * storey])

    @cached_property
    def spacing_m(self) -> float:
        """The usual distance from a position to its nearest neighbour."""
        spots = self[self.known].apart()
        spots = spots[np.lexsort(spots.T)]
        # Many times quicker than np.unique along an axis.
        distinct = spots[np.diff(spots, axis=0, prepend=np.inf).any(axis=1)]
        if len(distinct) < 2:
            return 1.0
        nearest = KDTree(distinct).query(distinct, k=2)[0][:, 1]
        nearest = nearest[nearest < OTHER_FLOOR_M]
        return float(np.median(nearest)) if len(nearest) else 1.0
