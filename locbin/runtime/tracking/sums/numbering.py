"""The track numbers that users see."""

from collections.abc import Collection
from itertools import count

import numpy as np

from locbin._arrays import Floats
from locbin._limits import MAX_DEVICES
from locbin._recent import Recent


class Numbering:
    """When another hypothesis takes the lead, its targets take the numbers of those that stood there."""

    def __init__(self) -> None:
        self._next = count(1)
        self._numbers: Recent[int, int] = Recent(MAX_DEVICES)
        self._last_at: dict[int, Floats] = {}

    def new(self) -> int:
        return next(self._next)

    def of(self, ids: list[int], at: Floats, reach_m: float, off_the_air: Collection[int] = ()) -> list[int]:
        """`at` holds the targets' positions (k×3). With a reach of 0, no number is passed on."""
        numbers: dict[int, int] = {}
        for i, known in enumerate(map(self._numbers.get, ids)):
            if known and known not in numbers.values():
                numbers[i] = known
        taken = {*numbers.values(), *map(self._numbers.get, off_the_air)}
        left = {number: place for number, place in self._last_at.items() if number not in taken}
        for i in (i for i in range(len(ids)) if i not in numbers):
            apart_m = {
                number: float(np.linalg.norm((place - at[i]) * (1, 1, 1e3))) for number, place in left.items()
            }
            nearest = min(apart_m, key=apart_m.__getitem__, default=0)
            numbers[i] = nearest if nearest and apart_m[nearest] < reach_m else self.new()
            left.pop(numbers[i], None)
        for i, number in numbers.items():
            self._numbers[ids[i]] = number
        self._last_at = {number: at[i] for i, number in numbers.items()}
        return [numbers[i] for i in range(len(ids))]
