"""The track numbers that users see.

A target's id says in which frame it came. A number goes to the target that most accounts have come when its
last bearer did, provided that it stands near where that one did.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from locbin._common.arrays import Floats, Ints
from locbin._common.limits import MAX_TARGETS
from locbin._common.recent import Recent
from locbin.runtime.sums.events import MOST_PRESENT
from locbin.runtime.sums.particles import MOST_REMEMBERED

# A target that is expected, since it was there in the frame before or keeps coming back, has this share of
# the accounts whatever they say. A number with a weaker claim than the next is not passed on.
EXPECTED = 0.3
LEAST_CLAIM = 0.1


class Bearer(NamedTuple):
    """Where a number was last reported, under which `ids`, and how many times it has come on the air."""

    at: Floats
    ids: Counter[int]
    spells: int


class Numbering:
    """`fresh` gives numbers that no track has had."""

    def __init__(self, fresh: Iterator[int]) -> None:
        self._fresh = fresh
        self._bearers: Recent[int, Bearer] = Recent(MOST_PRESENT + MOST_REMEMBERED)
        self._last: list[int] = []

    def of_nobody(self) -> None:
        self._last = []

    def of(self, ids: Ints, at: Floats, reach_m: float) -> list[int]:
        """Number the next frame's targets, which are `at` these points and have these ids (accounts×k)."""
        votes = [Counter(own) for own in (ids.T // MAX_TARGETS).tolist()]
        known = [*self._bearers]
        claims = np.zeros((len(known), len(votes)))
        for row, (number, bearer) in enumerate(self._bearers.items()):
            is_expected = number in self._last or bearer.spells > 1
            for target, own in enumerate(votes):
                share = sum(own[each] for each in own.keys() & bearer.ids.keys()) / len(ids)
                claims[row, target] = share + EXPECTED * is_expected
        if known:
            apart_m = cdist([bearer.at for bearer in self._bearers.values()], at)
            claims *= 1 / (1 + (apart_m / reach_m) ** 4)
        pairs = zip(*linear_sum_assignment(claims, maximize=True), strict=True)
        passed_on = {target: known[row] for row, target in pairs if claims[row, target] > LEAST_CLAIM}
        numbers = [passed_on.get(target) or next(self._fresh) for target in range(len(votes))]
        for number, own, point in zip(numbers, votes, at, strict=True):
            spells = self._bearers[number].spells if number in self._bearers else 0
            self._bearers[number] = Bearer(point, own, spells + (number not in self._last))
        self._last = numbers
        return numbers
