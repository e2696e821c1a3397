"""The track numbers that users see."""

from itertools import count

import numpy as np

from locbin._arrays import Floats
from locbin._limits import MAX_DEVICES
from locbin._recent import Recent


class Numbering:
    """When another hypothesis takes the lead, its targets take the numbers of those that stood there."""

    def __init__(self) -> None:
        self._next = count(1)
        self._numbers: Recent[int, int] = Recent(4 * MAX_DEVICES)
        self._last: Recent[str, dict[int, Floats]] = Recent(MAX_DEVICES + 1)

    def of(self, tag: str, ids: list[int], at: Floats, reach_m: float) -> list[int]:
        """`at` holds the targets' positions (k×3). With a reach of 0, no number is passed on."""
        numbers: dict[int, int] = {}
        for i, known in enumerate(map(self._numbers.get, ids)):
            if known and known not in numbers.values():
                numbers[i] = known
        left = {
            number: place
            for number, place in self._last.get(tag, {}).items()
            if number not in numbers.values()
        }
        for i in (i for i in range(len(ids)) if i not in numbers):
            apart_m = {
                number: float(np.linalg.norm((place - at[i]) * (1, 1, 1e3))) for number, place in left.items()
            }
            nearest = min(apart_m, key=apart_m.__getitem__, default=0)
            numbers[i] = nearest if nearest and apart_m[nearest] < reach_m else next(self._next)
            left.pop(numbers[i], None)
        for i, number in numbers.items():
            self._numbers[ids[i]] = number
        self._last[tag] = {number: at[i] for i, number in numbers.items()}
        return [numbers[i] for i in range(len(ids))]
