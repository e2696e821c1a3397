"""The track numbers that users see.

A target's id says in which frame it came. A number goes to the target that most accounts have come when its
last bearer did, provided that it is like that bearer. A transmitter that returns alone is compared by its
levels, which tell it from a neighbour a step away. Any other is compared by its position.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from cachetools import FIFOCache
from scipy.optimize import linear_sum_assignment

from locbin._common.arrays import Floats, Ints
from locbin._common.limits import MAX_TARGETS
from locbin.runtime.correction import Corrected
from locbin.runtime.sums.events import MOST_PRESENT
from locbin.runtime.sums.particles import MOST_REMEMBERED

# A target that is expected, since it was there in the frame before or keeps coming back, has this share of
# the accounts whatever they say. A number with a weaker claim than the next is not passed on.
EXPECTED = 0.3
LEAST_CLAIM = 0.1


class Bearer(NamedTuple):
    """Where a number was last reported, under which `ids`, and how many times it has come on the air.

    `alone_dbm` has the levels that it lately gave when no other was on the air, or NaN.
    """

    at: Floats
    ids: Counter[int]
    spells: int
    alone_dbm: Floats


class Numbering:
    """`fresh` gives numbers that no track has had."""

    def __init__(self, fresh: Iterator[int]) -> None:
        self._fresh = fresh
        self._bearers: FIFOCache[int, Bearer] = FIFOCache(MOST_PRESENT + MOST_REMEMBERED)
        self._last: list[int] = []

    def of_nobody(self) -> None:
        self._last = []

    def of(self, ids: Ints, at: Floats, corrected: Corrected) -> list[int]:
        """Number the next frame's targets, which are `at` these points and have these ids (accounts×k)."""
        votes = [Counter(own) for own in (ids.T // MAX_TARGETS).tolist()]
        alone_dbm = corrected.level_dbm if len(votes) == 1 else np.full(len(corrected.level_dbm), np.nan)
        known = [*self._bearers]
        claims = np.zeros((len(known), len(votes)))
        for row, (number, bearer) in enumerate(self._bearers.items()):
            shared = [sum(own[each] for each in own.keys() & bearer.ids.keys()) for own in votes]
            apart_db = (alone_dbm - bearer.alone_dbm)[np.isfinite(alone_dbm - bearer.alone_dbm)]
            near = _likeness(((at - bearer.at) ** 2).sum(axis=1) / corrected.site.confidence_model.far_m**2)
            expected = near * (number in self._last or bearer.spells > 1)
            if len(apart_db) and number not in self._last:
                expected = _likeness((np.mean(apart_db**2) / corrected.site.usual_spread_db**2) ** 2)
            claims[row] = near * np.divide(shared, len(ids)) + EXPECTED * expected
        pairs = zip(*linear_sum_assignment(claims, maximize=True), strict=True)
        passed_on = {target: known[row] for row, target in pairs if claims[row, target] > LEAST_CLAIM}
        numbers = [passed_on.get(target) or next(self._fresh) for target in range(len(votes))]
        for number, own, point in zip(numbers, votes, at, strict=True):
            before = self._bearers.get(number, Bearer(point, own, 0, alone_dbm))
            # The mean of the two, or the one that is known.
            lately_dbm = (np.fmin(alone_dbm, before.alone_dbm) + np.fmax(alone_dbm, before.alone_dbm)) / 2
            self._bearers[number] = Bearer(point, own, before.spells + (number not in self._last), lately_dbm)
        self._last = numbers
        return numbers


def _likeness(squared: Floats) -> Floats:
    """Fall from 1 to 0 as a squared distance passes 1."""
    return np.asarray(1 / (1 + squared**2))
