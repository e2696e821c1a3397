"""Targets that come, stay and go.

A target at rest meets the same multipath in every frame, so its frames are not fresh evidence. But it repeats
far more closely than any column predicts it. So each one's own column is measured as it arrives, and the
next arrival is again a search for one target. A hypothesis is one account of who came and went;
the best are kept.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import combinations
from math import log

import numpy as np

from locbin._arrays import Bools, Floats
from locbin._recent import Recent
from locbin.runtime.search.likelihood import Likelihood
from locbin.runtime.search.pool import log_sum
from locbin.runtime.search.scoring import LEVEL
from locbin.runtime.tracking.ground import Ground
from locbin.runtime.tracking.sums.births import BirthModel, Visit
from locbin.runtime.tracking.sums.signatures import SignatureFilter

MOST_HYPOTHESES, HOPELESS = 20, 12.0
# The rarer events are tried in this many of the best hypotheses, and only when the readings have changed.
THOROUGH = 4
# Somebody comes about once in this time. The chance per frame stays within these bounds.
EVENT_S, RAREST, COMMONEST = 150.0, 0.01, 0.15
# Against an arrival, the chances of one target's leaving or coming back; and that of a second event.
LEAVING, RETURNING, TOGETHER = 0.4, 0.01, 0.05
# A resting target sets off as often as there have been moves for arrivals, starting from these numbers.
MOVES_AT_FIRST, ARRIVALS_AT_FIRST = 0.1, 6.0
# The chance that one which has just moved goes on. One that has just come is as likely to, within this time.
WALKING_ON, JUST_NOW_S = 0.4, 2.0
# How much a resting target's levels wander in ten seconds.
DRIFT_DB = 0.07
MOST_REMEMBERED, MOST_PRESENT = 5, 30
LOST_FRAME = 0.05


@dataclass
class History:
    """One frame of a hypothesis. `closed` has the last word on the visits that were forgotten in it."""

    before: "History | None"
    present: list[Visit]
    closed: list[tuple[Visit, SignatureFilter, int]] = field(default_factory=list)


@dataclass
class Hypothesis:
    """`visits` includes the latest that have left, which may come back. `fresh` have just come or moved."""

    visits: list[Visit]
    present: Bools
    own: SignatureFilter
    weight: float = 0.0
    fresh: tuple[Visit, ...] = ()
    history: History | None = None
    moves: float = MOVES_AT_FIRST
    arrivals: float = ARRIVALS_AT_FIRST
    has_moved: bool = False

    def plus(self, visit: Visit) -> "Hypothesis":
        own = self.own.plus(visit.level_db, visit.variance_db2)
        present = np.append(self.present, True)
        return replace(
            self, visits=[*self.visits, visit], present=present, own=own, fresh=(*self.fresh, visit)
        )

    def here(self) -> list[int]:
        return list(np.flatnonzero(self.present).tolist())


@dataclass(frozen=True)
class _Event:
    """Who of the old is present, and who is new.

    Each with the id it keeps (or 0), its log prior and posterior.
    """

    weight: float
    hypothesis: Hypothesis
    present: Bools
    new: tuple[tuple[int, Floats, Floats], ...] = ()


class HypothesisTracker:
    """Best first.

    With `is_counted`, nobody comes or goes. With `keeps_past`, each hypothesis has all its history.
    """

    def __init__(
        self, births: BirthModel, ground: Ground, ids: Iterator[int], is_counted: bool, keeps_past: bool
    ) -> None:
        self.births, self._ground, self._ids = births, ground, ids
        self._is_counted, self._keeps_past = is_counted, keeps_past
        self.hypotheses: list[Hypothesis] = []
        self.frames = 0
        # Where each target may be after some time, if it sets off.
        self._later: Recent[tuple[Visit, float], Floats] = Recent(2 * MOST_PRESENT)

    @property
    def best(self) -> Hypothesis:
        return self.hypotheses[0]

    def begin(self, hypotheses: list[Hypothesis], likelihood: Likelihood, jitter_db: float) -> None:
        self._keep(
            [_Event(hypothesis.weight, hypothesis, hypothesis.present) for hypothesis in hypotheses],
            self._hearing(likelihood, jitter_db, 0.0),
        )

    def advance(self, likelihood: Likelihood, elapsed_s: float, jitter_db: float, has_changed: bool) -> None:
        chance = log(np.clip(elapsed_s / EVENT_S, RAREST, COMMONEST))
        events = [
            event
            for rank, hypothesis in enumerate(self.hypotheses)
            for event in self._events(
                hypothesis, likelihood, jitter_db, chance, elapsed_s, has_changed and rank < THOROUGH
            )
        ]
        self._keep(events, self._hearing(likelihood, jitter_db, DRIFT_DB * min(elapsed_s / 10, 6.0) ** 0.5))

    def fall_silent(self, may_be_lost: bool) -> None:
        """Nothing was heard: all have left, unless the frame was lost."""
        events = []
        for hypothesis in self.hypotheses:
            count = len(hypothesis.here())
            if count and (may_be_lost or self._is_counted):
                events.append(_Event(hypothesis.weight + log(LOST_FRAME), hypothesis, hypothesis.present))
            if not self._is_counted:
                events.append(
                    _Event(
                        hypothesis.weight + count * log(TOGETHER),
                        hypothesis,
                        np.zeros_like(hypothesis.present),
                    )
                )
        self._keep(events, lambda hypothesis: hypothesis.own)

    def chance_of(self, count: int) -> float:
        return float(
            sum(
                np.exp(hypothesis.weight) for hypothesis in self.hypotheses if len(hypothesis.here()) == count
            )
        )

    def _hearing(
        self, likelihood: Likelihood, jitter_db: float, drift_db: float
    ) -> Callable[[Hypothesis], SignatureFilter]:
        noise, level_db, use, _ = likelihood.terms
        heard_db = np.where(use == LEVEL, level_db, np.nan).astype(float)
        return lambda hypothesis: hypothesis.own.updated(
            hypothesis.present, heard_db, noise, jitter_db, drift_db
        )

    def _events(
        self,
        hypothesis: Hypothesis,
        likelihood: Likelihood,
        jitter_db: float,
        chance: float,
        elapsed_s: float,
        is_thorough: bool,
    ) -> Iterator[_Event]:
        k, here, births = len(hypothesis.visits), hypothesis.here(), self.births
        flips = _flips(k, is_thorough)
        present = flips ^ hypothesis.present
        totals = hypothesis.own.totals(present)
        scores = hypothesis.weight + births.unchanged(likelihood, totals, jitter_db)
        scores += flips @ (chance + np.log(np.where(hypothesis.present, LEAVING, RETURNING)))
        scores[k + 1 :] += log(TOGETHER) - chance
        for row in [0] if self._is_counted else np.flatnonzero(scores > scores.max() - HOPELESS).tolist():
            yield _Event(scores[row], hypothesis, present[row])
        if not self._is_counted and len(here) < MOST_PRESENT:
            logs = births.arriving(likelihood, totals[:, :, 0], jitter_db) + births.anywhere
            yield _Event(
                hypothesis.weight + chance + log_sum(logs),
                hypothesis,
                hypothesis.present,
                ((0, births.anywhere, logs),),
            )
            if is_thorough:
                evidence, pair = births.two_arriving(likelihood, totals[:, :, 0], jitter_db)
                new = tuple((0, births.anywhere, logs) for logs in pair)
                yield _Event(
                    hypothesis.weight + chance + log(TOGETHER) + evidence, hypothesis, hypothesis.present, new
                )
        for i in here:
            is_fresh = hypothesis.visits[i] in hypothesis.fresh
            if not (is_thorough or is_fresh):
                continue
            scores, visit = births.arriving(likelihood, totals[:, :, 1 + i], jitter_db), hypothesis.visits[i]
            if (later := self._later.get((visit, step_s := float(f"{elapsed_s:.1g}")))) is None:
                belief = self._ground.with_any_heading(
                    births.belief(visit, hypothesis.own, i)[: births.inside] + 1e-30
                )
                later = self._later[visit, step_s] = births.log_prior(
                    self._ground.later(belief, step_s).sum(axis=0)
                )
            setting_off = chance + log(
                LEAVING * (1 if self._is_counted else min(hypothesis.moves / hypothesis.arrivals, 1))
            )
            if is_fresh:
                setting_off = log(
                    WALKING_ON
                    * (1 if hypothesis.has_moved else min(JUST_NOW_S / max(elapsed_s, 0.01), 1) ** 2)
                )
            ways = [(visit.id, later, setting_off)]
            ways += [(0, births.anywhere, chance + log(LEAVING * TOGETHER))] * (not self._is_counted)
            for number, log_prior, prior in ways:
                logs = scores + log_prior
                yield _Event(
                    hypothesis.weight + prior + log_sum(logs),
                    hypothesis,
                    present[1 + i],
                    ((number, log_prior, logs),),
                )

    def _keep(self, events: list[_Event], heard: Callable[[Hypothesis], SignatureFilter]) -> None:
        """HypothesisTracker that end with the same targets present are one."""
        events.sort(key=lambda event: -event.weight)
        kept: dict[object, Hypothesis] = {}
        for event in events:
            if event.weight < events[0].weight - HOPELESS:
                break
            key = (
                frozenset(
                    visit for visit, here in zip(event.hypothesis.visits, event.present, strict=True) if here
                ),
                *(new[0] for new in event.new),
            )
            if key in kept:
                kept[key].weight = float(np.logaddexp(kept[key].weight, event.weight))
            elif len(kept) < MOST_HYPOTHESES:
                kept[key] = self._told(event, heard)
        self.hypotheses = sorted(kept.values(), key=lambda hypothesis: -hypothesis.weight)
        total = log_sum(np.array([hypothesis.weight for hypothesis in self.hypotheses]))
        for hypothesis in self.hypotheses:
            hypothesis.weight -= total
        self.frames += 1

    def _told(self, event: _Event, heard: Callable[[Hypothesis], SignatureFilter]) -> Hypothesis:
        moves = sum(number > 0 for number, _, _ in event.new)
        hypothesis = replace(
            event.hypothesis, present=event.present, weight=event.weight, fresh=(), has_moved=moves > 0
        )
        hypothesis.moves += moves * (not event.hypothesis.has_moved)
        hypothesis.arrivals += len(event.new) - moves
        for number, log_prior, log_posterior in event.new:
            hypothesis = hypothesis.plus(
                self.births.visit(number or next(self._ids), log_prior, log_posterior)
            )
        hypothesis.own, here = heard(hypothesis), hypothesis.here()
        hypothesis.history = History(
            event.hypothesis.history if self._keeps_past else None, [hypothesis.visits[i] for i in here]
        )
        # A spot that a target has walked away from is not one that it comes back to.
        walked = {hypothesis.visits[i].id for i in here}
        away = [
            i
            for i, visit in enumerate(hypothesis.visits)
            if not hypothesis.present[i] and visit.id not in walked
        ]
        kept = sorted([*here, *away[-MOST_REMEMBERED:]])
        if len(kept) < len(hypothesis.visits):
            hypothesis.history.closed = [
                (v, hypothesis.own, i) for i, v in enumerate(hypothesis.visits) if i not in kept
            ]
            hypothesis.visits, hypothesis.present, hypothesis.own = (
                [hypothesis.visits[i] for i in kept],
                hypothesis.present[kept],
                hypothesis.own.only(kept),
            )
        return hypothesis


@cache
def _flips(k: int, with_pairs: bool) -> Bools:
    """Rows that mark nobody, each of k, and then each pair."""
    chosen = [(), *combinations(range(k), 1), *(combinations(range(k), 2) if with_pairs else ())]
    return np.array([[i in some for i in range(k)] for some in chosen], dtype=bool).reshape(len(chosen), k)
