"""The evidence that the beam leaves out.

With interpolated columns the posterior is spread over millions of sets, and the beam's share of it falls
with each further target. So a Gibbs sampler walks over sets of all sizes. The share of its time at each
count is that count's probability, and the share spent on sets that the beam has scored gives the scale.
"""

from math import log

import numpy as np

from locbin._common.arrays import Bools, Floats, Ints
from locbin._common.compiled import compiled, helper
from locbin.runtime.search.pool import CandidateSets, Pool, log_sum
from locbin.runtime.search.scoring import fast_exp, largest, score_extensions

MOST_STEPS = 700
FEWEST_STEPS_PER_TARGET = 20
# Terms of the likelihood spent on one reading. It shortens the walk on a large site.
TERMS = 2e7
# Each step scores every column, and yields this many sets for the price of one.
DRAWS_PER_STEP = 3
# One set that holds this much of its count's evidence shows that the beam has found nearly all.
DOMINANT = 0.5
# A count with less of the walk's time says nothing of the scale.
VISITED = 0.05
# The same for every reading, so that one input gives one output.
_UNIFORM = np.random.default_rng(0).random((4_000, 5))


def complete_evidence(pool: Pool, fewest: int, most: int) -> None:
    """Raise each count's evidence to the whole sum, with sampled sets standing for those not scored."""
    start = pool.best_count()
    if (
        most < 2
        or not pool.groups
        or all(
            group.best_share > DOMINANT or group.evidence < pool.best_evidence() + log(VISITED)
            for k, group in pool.groups.items()
            if k > 1
        )
    ):
        return
    scorer = pool.scorer
    first = pool.groups[start].sets[0]
    steps = max(min(int(TERMS / scorer.moments[0].size), MOST_STEPS), FEWEST_STEPS_PER_TARGET * start)
    sets, weight = _walk(
        first,
        fewest,
        most,
        pool.per_cell,
        pool.count_nats,
        _UNIFORM[:steps],
        pool.keys(np.arange(pool.n)[:, None]),
        np.pad(scorer.moments, ((0, 0), (0, 0), (0, 1))),
        *pool.likelihood.terms,
    )
    sizes = (sets >= 0).sum(axis=1)
    weight = weight / weight.sum()
    is_known = _are_among(pool.keys(sets), np.concatenate([pool.keys(g.sets) for g in pool.groups.values()]))
    visited = np.bincount(sizes, weight, most + 1) >= VISITED
    known = [group.evidence for k, group in pool.groups.items() if k <= most and visited[k]]
    share_known = max(weight[is_known & visited[sizes]].sum(), 1 / len(weight))
    total = log_sum(np.array(known or [pool.best_evidence()])) - log(share_known)
    is_new = ~is_known & (weight > 0)
    for k in np.flatnonzero(np.bincount(sizes[is_new])).tolist():
        rows = is_new & (sizes == k)
        drawn = sets[rows, :k]
        logs = np.log(weight[rows]) + total
        if scored := pool.groups.get(k):
            drawn = np.concatenate([scored.sets, drawn])
            logs = np.concatenate([scored.log_posterior, logs])
        pool.groups[k] = CandidateSets(drawn, logs, log_sum(logs))


def _are_among(keys: Ints, known: Ints) -> Bools:
    """As `np.isin`, which sorts both."""
    known = np.sort(known)
    return np.asarray(known[np.searchsorted(known[:-1], keys)] == keys)


@compiled
def _walk(
    start: Ints,
    fewest: int,
    most: int,
    per_cell: int,
    count_nats: Floats,
    uniform: Floats,
    column_keys: Ints,
    moments: Floats,
    noise: Floats,
    level_db: Floats,
    use: Ints,
    shape: Floats,
) -> tuple[Ints, Floats]:
    """Weighted sets, padded with -1. A step takes one target out, or none, and then puts one in, or none.

    The last column of `moments` is nobody.
    """
    n = moments.shape[2] - 1
    k = len(start)
    state = np.full(most + 1, -1)
    for a in range(k):
        state[a] = start[a]
    sets = np.full((len(uniform) * (DRAWS_PER_STEP + 1), most), -1)
    weight = np.zeros(len(sets))
    seen = [-1]
    cumulative = np.empty((len(uniform) + 1, n + 1), np.float32)
    for step in range(len(uniform)):
        if uniform[step, 0] >= _keeping_all(k, most):
            out = int(uniform[step, 1] * k)
            k -= 1
            state[out] = state[k]
            state[k] = -1
        key = 0
        for a in range(k):
            key += column_keys[state[a]]
        # The walk often comes back to the same others, whose odds need not be worked out again.
        entry = 0
        while entry < len(seen) and seen[entry] != key:
            entry += 1
        if entry == len(seen):
            seen.append(key)
            scores, _ = score_extensions(
                state[:k].copy().reshape(1, k), moments, moments, noise, level_db, use, shape
            )
            _accumulate(scores[0], state[:k], per_cell, cumulative[entry])
        odds = cumulative[entry]
        total = odds[n - 1]
        # The way back must be as likely as the way there.
        growing = 1.0
        if k >= fewest:
            ways = n * _keeping_all(k, most) / (1 - _keeping_all(k + 1, most))
            staying = odds[n] + count_nats[k] - count_nats[k + 1]
            growing = 1 / (1 + ways * np.exp(min(staying, 300.0)) / total)
        row = step * (DRAWS_PER_STEP + 1)
        for draw in range(DRAWS_PER_STEP + 1):
            weight[row + draw] = growing / DRAWS_PER_STEP if draw else 1 - growing
            for a in range(k):
                sets[row + draw, a] = state[a]
        for draw in range(DRAWS_PER_STEP):
            quantile = total * (draw + uniform[step, 2]) / DRAWS_PER_STEP
            sets[row + 1 + draw, k] = np.searchsorted(odds[: n - 1], quantile)
        if uniform[step, 3] < growing:
            state[k] = sets[row + 1 + int(uniform[step, 4] * DRAWS_PER_STEP), k]
            k += 1
    return sets, weight


@helper
def _accumulate(scores: Floats, others: Ints, per_cell: int, cumulative: Floats) -> None:
    """Write the running sum of each column's odds, and last the log odds of nobody."""
    n = len(scores) - 1
    for column in others:
        uses = 0
        for other in others:
            uses += other == column
        if uses >= per_cell:
            scores[column] = -1e30
    top = largest(scores[:n])
    for j in range(n):
        cumulative[j] = fast_exp(scores[j] - top)
    total = np.float32(0)
    for j in range(n):
        total += cumulative[j]
        cumulative[j] = total
    cumulative[n] = scores[n] - top


@helper
def _keeping_all(k: int, most: int) -> float:
    """The chance that a step from k targets takes none out."""
    return 1.0 if k == 0 else 0.0 if k >= most else 0.35
