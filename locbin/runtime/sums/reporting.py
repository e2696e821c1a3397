"""From a sample of the posterior to an answer, whose targets keep their numbers from frame to frame."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from cachetools import FIFOCache
from scipy.optimize import linear_sum_assignment

from locbin._common.arrays import Floats, Ints
from locbin._common.limits import MAX_DEVICES, MAX_TARGETS
from locbin.runtime.answer import Answer, Gains
from locbin.runtime.belief import Belief
from locbin.runtime.correction import Corrected
from locbin.runtime.frame import AMBIGUOUS, UNEXPLAINED, Fix
from locbin.runtime.inference import nobody
from locbin.runtime.reporting import report
from locbin.runtime.sums import islands
from locbin.runtime.sums.events import MOST_PRESENT
from locbin.runtime.sums.ground import apart
from locbin.runtime.sums.particles import MOST_REMEMBERED
from locbin.runtime.sums.tracker import Accounts, SumStep
from locbin.runtime.tracking.rooms import placed
from locbin.runtime.tracking.track import Label

# Distances under this count as in a mean, when the targets' places are summed up.
SOFTNESS_M = 2.0
# Another count must be this many times as probable, or two that are level would flicker with the sample.
STEADY = 1.5


# The track numbers that users see.
#
# A target's id says in which frame it came. A number goes to the target that most accounts have come when its
# last bearer did, provided that it is like that bearer. A transmitter that returns alone is compared by its
# levels, which tell it from a neighbour a step away. Any other is compared by its position.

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


class Matched(NamedTuple):
    """The accounts with the likeliest count, with a column for each target; and a point for each target."""

    accounts: Accounts
    at: Floats


class SumReporter:
    """Steps must come in order. `numbers` gives those that no track has had."""

    def __init__(self, numbers: Iterator[int]) -> None:
        self._numbering = Numbering(numbers)
        self._rooms: FIFOCache[int, int] = FIFOCache(MAX_DEVICES)
        self._label = Label()
        self._count = 0

    def report(self, step: SumStep) -> Fix:
        if step.sample is None:
            self._numbering.of_nobody()
            return report(step.corrected, nobody(step.corrected))
        inside = _on_the_site(step.sample, len(step.places.spots.cell))
        belief = Belief(step.places.spots, inside.place, np.full(len(inside.place), 1 / len(inside.place)))
        counts = belief.counts()
        count = max(counts, key=lambda count: counts[count] * STEADY ** (count == self._count))
        self._count = count
        if not count:
            self._numbering.of_nobody()
            return report(step.corrected, nobody(step.corrected, counts[0]))
        matched = _matched(inside, belief, count)
        numbers = self._numbering.of(matched.accounts.id, matched.at, step.corrected)
        answer = _on_surveyed_spots(step, matched, belief) or self._anywhere(step, matched, belief, numbers)
        gain_db = matched.accounts.gain_db
        on_site = (inside.place >= 0).sum(axis=1)
        trust = islands.agreement(on_site == count)
        answer = replace(answer, gains=Gains(gain_db.mean(axis=0), gain_db.std(axis=0)), trust=trust)
        fix = report(step.corrected, answer, numbers)
        self._label.excuse(fix)
        # The answer leaves out what a transmitter outside adds to the levels.
        has_outsider = ((step.sample.place >= 0).sum(axis=1) > on_site).mean() > 0.5
        if fix.status == UNEXPLAINED and has_outsider:
            fix.status = AMBIGUOUS
        return fix

    def _anywhere(self, step: SumStep, matched: Matched, belief: Belief, numbers: list[int]) -> Answer:
        scorer = step.corrected.site.grid
        held = []
        for places, number in zip(matched.accounts.place.T, numbers, strict=True):
            own = np.bincount(step.places.on_the_grid[places], minlength=step.places.anywhere) / len(places)
            held.append(placed(own, self._rooms.get(number), step.corrected.site, SOFTNESS_M))
            self._rooms[number] = held[-1].room
        if not scorer.is_mapped:
            return Answer(
                scorer, np.array([(scorer.spots.cell == each.room).argmax() for each in held]), belief
            )
        at = np.vstack([each.at for each in held if each.at is not None])
        return Answer(scorer, scorer.nearest(at), belief, at)


def _on_the_site(sample: Accounts, on_site: int) -> Accounts:
    """Return the sample without those outside, and with each account's targets still first."""
    place = np.where(sample.place < on_site, sample.place, -1).astype(np.int64)
    order = np.argsort(place < 0, axis=1, kind="stable")
    return sample._replace(place=place).picked((np.arange(len(place))[:, None], order))


def _matched(inside: Accounts, belief: Belief, count: int) -> Matched:
    """Targets are anonymous, so each account's are put in the order that best suits all of them."""
    rows = np.flatnonzero((inside.place >= 0).sum(axis=1) == count)
    spots = belief.spots.picked(inside.place[rows[len(rows) // 2], :count])
    if np.isfinite(spots.at).all():
        spots = spots._replace(at=belief.centres(spots.at, SOFTNESS_M))
        _, ordered = belief.paired_with(spots.at)
        order = (ordered[:, :, None] == inside.place[rows, None, :count]).argmax(axis=2)
    else:
        spots = spots.picked(np.argsort(spots.cell))
        order = np.argsort(belief.spots.cell[inside.place[rows, :count]], axis=1)
    return Matched(inside.picked((rows[:, None], order)), apart(spots))


def _on_surveyed_spots(step: SumStep, matched: Matched, belief: Belief) -> Answer | None:
    """Return the answer if most accounts have each target on one surveyed spot, and those lie in the tube."""
    places: Ints = np.median(matched.accounts.place, axis=0).astype(int)
    members = places - step.places.anywhere
    if (members < 0).any() or ((matched.accounts.place == places).mean(axis=0) <= 0.5).any():
        return None
    scorer = step.corrected.site.scorers[0]
    holds = step.corrected.problem(scorer).holds(members)
    return Answer(scorer, members, belief) if holds else None
