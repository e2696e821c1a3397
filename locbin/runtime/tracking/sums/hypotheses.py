"""Multiple-hypothesis tracking (MHT) of targets that come, rest, walk and go.

A target at rest meets the same multipath in every frame, so its frames are not fresh evidence. But it repeats
far more closely than any column predicts it. So each one's signature is measured as it arrives, and the next
arrival is again a search for one target. A walker meets new multipath, and has a grid Bayes filter instead.

In each frame, every hypothesis branches into the events that may have happened. Branches with the same
targets in the same modes are merged, and the best are kept.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from locbin._common.arrays import Floats, to_dbm, to_mw
from locbin.runtime.search.pool import log_sum
from locbin.runtime.tracking.sums.events import HOPELESS, Event, jitter_db
from locbin.runtime.tracking.sums.headings import HeadingModel
from locbin.runtime.tracking.sums.hypothesis import History, Hypothesis, Walker
from locbin.runtime.tracking.sums.measurement import JITTERS_DB, Measurement
from locbin.runtime.tracking.sums.relabelling import relabelled
from locbin.runtime.tracking.sums.signatures import SignatureFilter
from locbin.runtime.tracking.sums.steady_sum import SteadySum

MOST_HYPOTHESES = 20
# Transmitters that are off the air, and whose signatures are kept.
MOST_REMEMBERED = 12
# How much a resting target's levels wander in a second, as a random walk of up to a minute.
DRIFT_DB = 0.022
# The chance per frame that the jitter takes the next size up, or down.
JITTER_CHANGE = 0.01
# The map's error at a walker lasts for about ten frames, so each renews this share of its estimate.
SHADOWING_STEP = 0.1


class HypothesisTracker:
    """`hypotheses` has the best first. With `keeps_past`, each has all its history."""

    def __init__(self, sensors: int, motion: HeadingModel, keeps_past: bool) -> None:
        self._motion = motion
        self._keeps_past = keeps_past
        any_jitter = np.full(len(JITTERS_DB), 1 / len(JITTERS_DB))
        self.hypotheses = [Hypothesis(SignatureFilter.none(sensors), any_jitter)]

    @property
    def best(self) -> Hypothesis:
        return self.hypotheses[0]

    def chance_of(self, count: int) -> float:
        return float(sum(np.exp(each.weight) for each in self.hypotheses if each.count == count))

    def advance(self, events: list[Event], measurement: Measurement, elapsed_s: float, index: int) -> None:
        """Go on with the best of these events, which make frame number `index`."""
        events.sort(key=lambda event: -event.weight)
        merged: dict[object, list[Event]] = {}
        for event in events:
            if event.weight > events[0].weight - HOPELESS:
                merged.setdefault(_outcome(event), []).append(event)
        groups = list(merged.values())[:MOST_HYPOTHESES]
        weights = np.array([log_sum(np.array([event.weight for event in group])) for group in groups])
        weights -= log_sum(weights)
        self.hypotheses = [
            self._child(replace(groups[i][0], weight=float(weights[i])), measurement, elapsed_s, index)
            for i in np.argsort(-weights, kind="stable")
        ]

    def _child(self, event: Event, measurement: Measurement, elapsed_s: float, index: int) -> Hypothesis:
        births = measurement.births
        child = event.parent.switched_to(event.present)
        for new in event.newcomers:
            child = child.plus(births.visit(child.born + 1, new.prior, new.posterior))
        walkers = []
        for before, after in zip(event.walkers, self._updated(event, child, measurement), strict=True):
            if before.id == event.settling:
                posterior = births.at_any_gain(births.with_outside(after.belief))
                child = child.plus(births.visit(before.id, births.with_outside(before.belief), posterior))
            else:
                walkers.append(after)
        drift_db = DRIFT_DB * min(elapsed_s, 60) ** 0.5
        signatures = _heard(child, walkers, measurement, jitter_db(event.jitter), drift_db)
        steady = None
        if child.present.any() and not walkers:
            steady = child.steady or SteadySum.of(child.total(measurement.noise), measurement.noise)
            steady = steady.updated(measurement.level_db, jitter_db(event.jitter), drift_db)
        jitter = np.convolve(event.jitter, [JITTER_CHANGE, 1, JITTER_CHANGE], "same") + 1e-30
        child = replace(
            child,
            weight=event.weight,
            signatures=signatures,
            steady=steady,
            jitter=jitter / jitter.sum(),
            walkers=tuple(walkers),
        )
        kept = _remembered(child, event.settling)
        if self._keeps_past:
            closed = [(visit, signatures, i) for i, visit in enumerate(child.visits) if i not in kept]
            resting = [child.visits[i] for i in child.here()]
            child = replace(child, history=History(child.history, index, resting, child.walkers, closed))
        return child if len(kept) == len(child.visits) else child.only(kept)

    def _updated(self, event: Event, child: Hypothesis, measurement: Measurement) -> list[Walker]:
        """The frame's message to each walker is its likelihood, averaged over where the others may be."""
        if not event.walkers or np.isnan(measurement.level_db).all():
            return list(event.walkers)
        total = child.total(measurement.noise)
        walkers = []
        for walker in event.walkers:
            others = [other for other in event.walkers if other is not walker]
            logs = measurement.of_walker(total, walker, others, jitter_db(event.jitter))
            message = np.exp(logs - logs.max()) + 1e-30
            state = walker.state * message
            walkers.append(replace(walker, state=state / state.sum(), message=message))
        for a, b in combinations(range(len(walkers)), 2) if self._motion.is_mapped else ():
            first, second = relabelled(walkers[a].state, walkers[b].state, self._motion.coordinates)
            walkers[a] = replace(walkers[a], state=first)
            walkers[b] = replace(walkers[b], state=second)
        return _with_shadowing(walkers, total[0] + measurement.noise, measurement)


def _with_shadowing(walkers: list[Walker], resting: Floats, measurement: Measurement) -> list[Walker]:
    """Each takes its share of the residual. Otherwise two signatures would fit one walker better than it."""
    power = [to_mw(measurement.births.heard_from(walker)[0]) for walker in walkers]
    whole = resting + sum(power)
    residual_db = np.nan_to_num(measurement.level_db - to_dbm(whole))
    shadowed = []
    for walker, own in zip(walkers, power, strict=True):
        new_db = SHADOWING_STEP * own / whole * residual_db
        shadowed.append(replace(walker, shadowing_db=(1 - SHADOWING_STEP) * walker.shadowing_db + new_db))
    return shadowed


def _outcome(event: Event) -> object:
    """Who is in which mode after it. Those who have just come to rest have yet to show whether they stay."""
    resting = frozenset(event.parent.visits[i].id for i in np.flatnonzero(event.present))
    return resting, frozenset(walker.id for walker in event.walkers), len(event.newcomers), event.settling


def _heard(
    child: Hypothesis, walkers: list[Walker], measurement: Measurement, jitter_db: float, drift_db: float
) -> SignatureFilter:
    """Each walker joins the signatures for this one step, as a level that is not well known."""
    signatures = child.signatures
    if not child.visits:
        return signatures
    for walker in walkers:
        signatures = signatures.plus(*measurement.births.heard_from(walker))
    present = np.append(child.present, np.ones(len(walkers), bool))
    signatures = signatures.updated(present, measurement.level_db, measurement.noise, jitter_db, drift_db)
    return signatures.only(list(range(len(child.visits)))) if walkers else signatures


def _remembered(child: Hypothesis, settling: int) -> list[int]:
    """The visits on the air, and those likeliest to come back. One that settles has left its old place."""
    away = [i for i, visit in enumerate(child.visits) if not (child.present[i] or visit.id == settling)]
    if len(away) > MOST_REMEMBERED:
        away = sorted(away, key=child.chance_of_switching.__getitem__)[-MOST_REMEMBERED:]
    return sorted([*child.here(), *away])
