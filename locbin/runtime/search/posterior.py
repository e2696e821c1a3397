"""From the sets that were found to one answer, with its probability.

The kind and count are the marginal MAP estimate over the tube's points, and the set is the MAP among those.
"""

from dataclasses import dataclass
from math import log

import numpy as np

from locbin._common.arrays import Floats, Ints, evenly_drawn
from locbin.runtime.belief import Belief, Spots
from locbin.runtime.prior import GainPeaks, GainPrior
from locbin.runtime.problem import FrameProblem
from locbin.runtime.search.gains import REACH_DB
from locbin.runtime.search.pool import MOST_KEPT, NEGLIGIBLE_NATS, Pool, log_sum

# A point of the tube does not count as an explanation if the best guess outside is this many
# times as probable: one faulty sensor is then likelier than the ghosts that would cover for it.
DECISIVE_ODDS = 100.0
# Sets of each count that stand for all of them, when the prior is learnt.
PEAKS_PER_COUNT = 200


@dataclass(frozen=True)
class Choice:
    """A set of columns, and the pool that holds it."""

    pool: Pool
    members: Ints
    log_posterior: float


def choose(pools: list[Pool]) -> Choice:
    """The kind and count with the most posterior inside the tube, and its best set there.

    If the tube holds nothing that is credible, the best guess outside it.
    """
    ranked = sorted(((g, p) for p in pools for g in p.groups.values()), key=lambda pair: -pair[0].evidence)
    group, pool = ranked[0]
    choice = Choice(pool, group.sets[0], float(group.log_posterior[0]))
    to_beat = group.evidence - log(DECISIVE_ODDS)
    for group, pool in ranked:
        if group.evidence <= to_beat:
            break
        holds = pool.problem.holds(group.sets[:MOST_KEPT])
        outside = np.flatnonzero(~holds)
        if holds.any():
            evidence = log_sum(np.delete(group.log_posterior, outside)) if len(outside) else group.evidence
            first = int(holds.argmax())
            if evidence > to_beat:
                choice = Choice(pool, group.sets[first], float(group.log_posterior[first]))
                to_beat = evidence
    return choice


def best_in_tube(log_likelihood: Floats, problem: FrameProblem) -> Ints:
    """For one target: the likeliest column in the tube, or the likeliest of all if that outvotes it."""
    credible = np.flatnonzero(log_likelihood > log_likelihood.max() - log(DECISIVE_ODDS))
    ranked = credible[np.argsort(-log_likelihood[credible])][:MOST_KEPT, None]
    return np.asarray(ranked[problem.holds(ranked).argmax()])


def belief_of(pools: list[Pool], offsets: list[int], spots: Spots) -> tuple[Belief, float]:
    """All answers, and the log of their total evidence. Each pool's columns start at `offsets` in `spots`."""
    groups = [
        (offset, group) for offset, pool in zip(offsets, pools, strict=True) for group in pool.groups.values()
    ]
    total = log_sum(np.array([group.evidence for _, group in groups]))
    # The count that a baseline method answers with may be improbable, and still needs a radius.
    kept = [
        (offset, group, group.log_posterior > group.evidence - NEGLIGIBLE_NATS) for offset, group in groups
    ]
    logs = np.concatenate([group.log_posterior[rows] for _, group, rows in kept])
    members = np.full((len(logs), max(group.sets.shape[1] for _, group in groups)), -1)
    start = 0
    for offset, group, rows in kept:
        sets = group.sets[rows]
        members[start : start + len(sets), : sets.shape[1]] = sets + offset
        start += len(sets)
    weight = np.exp(np.maximum(logs - total, -300))
    return Belief(spots, members, weight / weight.sum()), total


def peaks_of(pools: list[Pool], total: float, gain: GainPrior, of_count: Floats | None) -> GainPeaks:
    """Return what the pools' sets say of the gain. `total` is the log evidence of all explanations."""
    parts = []
    for pool in pools:
        for k, group in pool.groups.items():
            sets = group.sets
            weight = np.exp(group.log_posterior - total)
            if len(sets) > PEAKS_PER_COUNT:
                sets = sets[evenly_drawn(np.exp(group.log_posterior - group.evidence), PEAKS_PER_COUNT)]
                weight = np.full(PEAKS_PER_COUNT, weight.sum() / PEAKS_PER_COUNT)
            off_db, variance_db2, area = pool.likelihood.fitted_gains(sets)
            if k and len(pool.scorer.gains_db) > 1:  # These columns have gains of their own, all as likely.
                off_db = pool.scorer.gain_db_of(sets).mean(axis=1)
                area = np.full(len(sets), 2 * REACH_DB)
            area *= weight / (1.0 if of_count is None else of_count[k])
            parts.append((np.full(len(sets), k), gain.mean_db + off_db, variance_db2, area))
    return GainPeaks._make(map(np.concatenate, zip(*parts, strict=True)))
