"""Turning frame-by-frame fixes into tracks, from the past alone or with the future too."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from locbin._arrays import Floats
from locbin._limits import MAX_DEVICES
from locbin._recent import Recent
from locbin.runtime.belief import NOBODY, Belief
from locbin.runtime.frame import AMBIGUOUS, EMPTY, UNEXPLAINED, Fix
from locbin.runtime.locator import Locator
from locbin.runtime.tracking.ground import Ground
from locbin.runtime.tracking.rooms import Rooms, Stay
from locbin.runtime.tracking.sums.grid_filter import evenly_drawn
from locbin.runtime.tracking.sums.numbering import Numbering
from locbin.runtime.tracking.sums.smoothing import smoothed
from locbin.runtime.tracking.sums.step import Step
from locbin.runtime.tracking.sums.tracker import SumTracker
from locbin.runtime.verdict import Answer

# Smoothing works through this many frames at a time, and keeps the last of them for the next round.
SMOOTHED_AT_ONCE, LOOK_AHEAD = 600, 300
ANSWERS_DRAWN = 200
# A position is like a mean within this many grid spacings or metres, and a median beyond.
SOFTNESS = 3.0
_SHUFFLES = np.random.default_rng(0).permuted(np.tile(np.arange(ANSWERS_DRAWN), (256, 1)), axis=1)


class Terrain:
    """The ground, as the broadest columns lay it out, and its rooms."""

    def __init__(self, locator: Locator) -> None:
        scorer = locator.scorer_between_points
        plan = locator.trained.plan
        self.spots = scorer.spots
        self.ground = Ground(plan, scorer.columns.places, self.spots.cell, locator.options.pace)
        self.rooms = Rooms(plan, self.ground)


class Tracker:
    """Each fix comes with the locator that made it."""

    def __init__(self) -> None:
        self._terrain: Terrain | None = None
        self._ids, self._numbering = count(1), Numbering()
        self._followers: Recent[str, SumTracker] = Recent(MAX_DEVICES + 1)
        self._stays: Recent[int, Stay] = Recent(2 * MAX_DEVICES)
        self._disagreed: Recent[str, tuple[int, ...]] = Recent(MAX_DEVICES + 1)

    def follow(self, fix: Fix, locator: Locator) -> Fix:
        """The fix in the light of those before it."""
        return self._report(self._advance(fix, locator))

    def smooth(self, fixes: Iterable[tuple[Fix, Locator]]) -> Iterator[Fix]:
        """Each fix in the light of those before and after it."""
        steps: list[Step] = []
        for fix, locator in fixes:
            steps.append(self._advance(fix, locator))
            if len(steps) == SMOOTHED_AT_ONCE:
                yield from map(self._report, smoothed(steps)[:-LOOK_AHEAD])
                del steps[:-LOOK_AHEAD]
        yield from map(self._report, smoothed(steps))

    def start_afresh(self) -> None:
        self._terrain = None
        self._followers.clear()
        self._stays.clear()

    def forget(self, tag: str) -> None:
        self._followers.pop(tag, None)

    def _terrain_of(self, locator: Locator) -> Terrain:
        self._terrain = self._terrain or Terrain(locator)
        return self._terrain

    def _advance(self, fix: Fix, locator: Locator) -> Step:
        ground = self._terrain_of(locator).ground
        follower = self._followers.get(fix.frame.tag) or SumTracker(ground, self._ids)
        self._followers[fix.frame.tag] = follower
        return follower.advance(fix, locator)

    def _report(self, step: Step) -> Fix:
        fix, locator, tag = step.fix, step.locator, step.fix.frame.tag
        ids = [number for number, _ in step.beliefs]
        if not (fix.targets and ids):
            is_outside = fix.targets and step.has_outsider
            return (
                replace(fix, status=EMPTY, targets=(), belief=NOBODY, disagreeing=()) if is_outside else fix
            )
        if step.pinned:
            for number in ids:
                self._stays.pop(number, None)
            numbers = self._numbering.of(tag, ids, np.zeros((len(ids), 3)), 0.0)
            return replace(
                fix, targets=tuple(replace(t, track=n) for t, n in zip(fix.targets, numbers, strict=True))
            )
        answer = self._answer(step)
        at = answer.scorer.spots.at[answer.members] if answer.at is None else answer.at
        numbers = self._numbering.of(tag, ids, at, locator.judge.far_m * step.passes_numbers_on)
        tracked = locator.describe(fix.frame, answer, locator.levels_dbm(fix.frame), step.of_count, numbers)
        # A track rests on many frames, and one fade does not put it in doubt. Nor does a transmitter outside.
        is_lasting = set(tracked.disagreeing) & set(self._disagreed.get(tag, tracked.disagreeing))
        if tracked.status == UNEXPLAINED and (not is_lasting or step.has_outsider):
            tracked.status = AMBIGUOUS
        self._disagreed[tag] = tracked.disagreeing
        return replace(tracked, faults=fix.faults)

    def _answer(self, step: Step) -> Answer:
        terrain = self._terrain_of(step.locator)
        scorer = step.locator.scorer_between_points
        beliefs, fix, lasting = (
            [belief for _, belief in step.beliefs],
            step.fix,
            step.locator.trained.unlearnt_share,
        )
        if lasting and len(beliefs) == len(fix.targets) == 1:
            # What the model has wrong is wrong in every frame, and no track averages it away.
            beliefs = [(1 - lasting) * beliefs[0] + lasting * fix.belief.marginals(1, terrain.spots)[0]]
        shuffled = zip(beliefs, _SHUFFLES, strict=False)
        drawn = np.column_stack([evenly_drawn(belief, ANSWERS_DRAWN)[order] for belief, order in shuffled])
        belief = Belief(terrain.spots, drawn, np.full(ANSWERS_DRAWN, 1 / ANSWERS_DRAWN))
        settled = [self._settle(number, own, step) for number, own in step.beliefs]
        evidence = fix.evidence if len(beliefs) == 1 else None
        if not terrain.ground.is_mapped:
            members = np.array([(scorer.spots.cell == stay.room).argmax() for stay, _ in settled])
            return Answer(scorer, members, belief, evidence=evidence)
        at = np.vstack([place for _, place in settled])
        return Answer(scorer, scorer.nearest(at), belief, at, evidence=evidence)

    def _settle(self, number: int, belief: Floats, step: Step) -> tuple[Stay, Floats]:
        terrain = self._terrain_of(step.locator)
        at = terrain.spots.at[:1]
        place = None
        if terrain.ground.is_mapped:
            softness_m = SOFTNESS * max(terrain.ground.spacing_m, 1.0)
            at = Belief.of_one(terrain.spots, belief).centres(at, softness_m)
            place = step.locator.judge.places(at)
        stay = terrain.rooms.settle(self._stays.get(number), belief, place, step.elapsed_s)
        self._stays[number] = stay
        if place is not None:
            at[:, :2] = terrain.rooms.held_in(stay, place).xy_m
        return stay, at
