"""What may have happened to a hypothesis in one frame, and how probable each is after it.

Each target is in one of two modes, at rest or moving, and switches between them as a Markov chain. One at
rest may also go off the air or come back on it, a walker may leave, and somebody new may come.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations
from math import log

import numpy as np

from locbin._common.arrays import Bools, Floats
from locbin.runtime.search.pool import log_sum
from locbin.runtime.tracking.clock import FRAME_S
from locbin.runtime.tracking.sums.headings import HeadingModel
from locbin.runtime.tracking.sums.hypothesis import Hypothesis, RestingTarget, Walker
from locbin.runtime.tracking.sums.measurement import JITTERS_DB, Measurement

# Somebody comes about once in this time, though never with more than this chance in a frame:
# a faint newcomer would then be too cheap an excuse for any change.
ARRIVAL_S = 150.0
COMMONEST = 0.02
# The chance per frame that a target at rest sets off, that a walker comes to rest, and that one leaves.
MODE_CHANGE = 0.01
# The chance that whoever has just come walks on.
WALKING_ON = 0.4
# In frames that are further apart than this, a walk is ever more like going and coming.
FOLLOWED_S = 2.0
LOST_FRAME = 0.05
# An event this many nats behind the best is dropped.
HOPELESS = 12.0
MOST_PRESENT = 30


@dataclass(frozen=True)
class Newcomer:
    """`prior` is over the birth model's places, and `posterior` over its columns."""

    prior: Floats
    posterior: Floats


@dataclass(frozen=True)
class Event:
    """Of the `parent`'s visits, those `present` are on the air. The `walkers` have yet to hear this frame.

    The one whose id is `settling` comes to rest in it.
    """

    weight: float
    parent: Hypothesis
    present: Bools
    jitter: Floats
    walkers: tuple[Walker, ...] = ()
    newcomers: tuple[Newcomer, ...] = ()
    settling: int = 0


class Events:
    """Those of one frame. With `is_counted`, nobody comes or goes."""

    def __init__(
        self, measurement: Measurement, motion: HeadingModel, elapsed_s: float, is_counted: bool
    ) -> None:
        self._measurement = measurement
        self._births = measurement.births
        self._motion = motion
        self._elapsed_s = elapsed_s
        self._is_counted = is_counted
        self._set_off: dict[RestingTarget, Walker] = {}
        self._log_followed = 2 * log(FOLLOWED_S / max(elapsed_s, FOLLOWED_S))
        self.log_arrival = log(min(max(elapsed_s, FRAME_S) / ARRIVAL_S, COMMONEST))

    def in_silence(self, parent: Hypothesis, may_be_lost: bool) -> Iterator[Event]:
        """Nothing was heard: all are off the air, unless the frame was lost."""
        if parent.count and (may_be_lost or self._is_counted):
            walkers = self._predicted(parent)
            yield Event(parent.weight + log(LOST_FRAME), parent, parent.present, parent.jitter, walkers)
        if not (parent.count and self._is_counted):
            nobody = np.zeros_like(parent.present)
            log_prior = float(self._log_prior(parent, nobody)) + len(parent.walkers) * log(MODE_CHANGE)
            yield Event(parent.weight + log_prior, parent, nobody, parent.jitter)

    def after(self, parent: Hypothesis, may_have_moved: bool, is_thorough: bool) -> Iterator[Event]:
        """Newcomers are tried only if somebody `may_have_moved`, and rarer events if `is_thorough`."""
        expected = parent.present ^ (parent.chance_of_switching > 0.5)
        present = expected ^ _flips(len(expected), is_thorough and not self._is_counted)
        totals = parent.totals(present, self._measurement.noise)
        walkers = self._predicted(parent)
        weights = parent.weight + self._log_prior(parent, present)
        # Row 0 is as expected, and row 1 + i has visit i the other way.
        usual = Event(weights[0], parent, expected, parent.jitter, walkers)
        rows = 1 if self._is_counted else len(present)
        scores = self._measurement.of_sums(np.ascontiguousarray(totals[:, :, :rows]), walkers)
        scores += weights[:rows, None] + np.log(parent.jitter)
        unchanged = _weighed(usual, scores[0])
        yield unchanged
        for row in (1 + np.flatnonzero(scores[1:].max(axis=1) > scores.max() - HOPELESS)).tolist():
            yield _weighed(replace(usual, present=present[row]), scores[row])
        for walker in walkers:
            yield replace(unchanged, weight=unchanged.weight + log(MODE_CHANGE), settling=walker.id)
            if not self._is_counted:
                others = tuple(other for other in walkers if other is not walker)
                yield self._heard(replace(usual, walkers=others), log(MODE_CHANGE))
        if parent.fresh:
            yield self._setting_off(usual, list(range(len(expected)))[-parent.fresh :], WALKING_ON)
        on = np.flatnonzero(expected).tolist() if is_thorough else []
        best_fit = np.full(len(present), np.inf)
        if may_have_moved and not self._is_counted and parent.count < MOST_PRESENT:
            for row in [0, *(1 + i for i in on)]:
                fits = self._measurement.of_newcomer(totals[..., row], walkers, jitter_db(parent.jitter))
                best_fit[row] = fits.max()
                yield self._arriving(replace(usual, weight=weights[row], present=present[row]), fits)
        for i in on:
            # No walk fits better than the best column in the target's stead, which is far quicker to find.
            at_best = usual.weight + self._log_followed + log(MODE_CHANGE) + best_fit[1 + i]
            if at_best > unchanged.weight - HOPELESS:
                yield self._setting_off(usual, [i], MODE_CHANGE)

    def _log_prior(self, parent: Hypothesis, present: Bools) -> Floats:
        chance = parent.chance_of_switching
        return np.asarray(np.log(np.where(present != parent.present, chance, 1 - chance)).sum(axis=-1))

    def _predicted(self, parent: Hypothesis) -> tuple[Walker, ...]:
        return tuple(
            replace(w, state=self._motion.predict(w.state, self._elapsed_s), message=1.0)
            for w in parent.walkers
        )

    def _heard(self, event: Event, log_chance: float) -> Event:
        total = event.parent.totals(event.present[None], self._measurement.noise)
        scores = self._measurement.of_sums(total, event.walkers)[0]
        return _weighed(event, scores + np.log(event.jitter) + event.weight + log_chance)

    def _setting_off(self, usual: Event, which: list[int], chance: float) -> Event:
        parent = usual.parent
        present = usual.present.copy()
        present[which] = False
        walkers = list(usual.walkers)
        log_chance = log(chance) + self._log_followed
        for i in which:
            visit = parent.visits[i]
            # Hypotheses that share a visit know it almost alike, so the best of them speaks for all.
            if visit not in self._set_off:
                belief, gain = self._births.setting_off(visit, parent.signatures, i)
                state = self._motion.with_any_heading(belief)
                self._set_off[visit] = Walker(visit.id, self._motion.predict(state, self._elapsed_s), gain)
            walkers.append(self._set_off[visit])
        return self._heard(replace(usual, present=present, walkers=tuple(walkers)), log_chance)

    def _arriving(self, event: Event, scores: Floats) -> Event:
        posterior = np.exp(scores - scores.max()) * self._births.arrival
        weight = event.weight + self.log_arrival + scores.max() + log(posterior.sum())
        return replace(event, weight=weight, newcomers=(Newcomer(self._births.anywhere, posterior),))


def jitter_db(belief: Floats) -> float:
    return float(belief @ JITTERS_DB)


def _weighed(event: Event, by_jitter: Floats) -> Event:
    weight = log_sum(by_jitter)
    return replace(event, weight=weight, jitter=np.exp(by_jitter - weight))


@cache
def _flips(k: int, with_pairs: bool) -> Bools:
    """Rows that mark nobody, each of k, and then each pair."""
    chosen = [(), *combinations(range(k), 1), *(combinations(range(k), 2) if with_pairs else ())]
    return np.array([[i in some for i in range(k)] for some in chosen], dtype=bool).reshape(len(chosen), k)
