"""The track numbers that users see."""

from itertools import count

import numpy as np

from locbin._common.arrays import Floats
from locbin._common.limits import MAX_DEVICES
from locbin._common.recent import Recent


class Numbering:
    """When another hypothesis takes the lead, its targets take the numbers of those that stood there."""

    def __init__(self) -> None:
        self._next = count(1)
        self._numbers: Recent[int, int] = Recent(MAX_DEVICES)
        self._last_at: dict[int, Floats] = {}

    def new(self) -> int:
        return next(self._next)

    def of(self, ids: list[int], at: Floats, reach_m: float) -> list[int]:
        """For the next frame's targets, which are `at` (k×3). With a reach of 0, no number is passed on."""
        gone = {old: place for old, place in self._last_at.items() if old not in ids}
        self._last_at = dict(zip(ids, at, strict=True))
        for new, place in self._last_at.items():
            if new not in self._numbers:
                apart_m = {old: float(np.linalg.norm((gone[old] - place) * (1, 1, 1e3))) for old in gone}
                nearest = min(apart_m, key=apart_m.__getitem__, default=None)
                if nearest is not None and apart_m[nearest] < reach_m:
                    del gone[nearest]
                    self._numbers[new] = self._numbers.pop(nearest)
            self._numbers[new] = self._numbers.get(new) or self.new()
        return [self._numbers[each] for each in ids]
