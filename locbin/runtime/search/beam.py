"""Beam search and local search on the posterior. They need no tube.

The beam of count k + 1 is the best of S ∪ {j}, for each set S in the beam of count k and each column j.
"""

from itertools import combinations
from math import exp

import numpy as np

from locbin._common.arrays import Ints
from locbin.model.columns import INTERPOLATED, SURVEYED
from locbin.runtime.search.pool import MOST_KEPT, NEGLIGIBLE_NATS, Pool
from locbin.runtime.search.scoring import NO_PARENT

# Surveyed columns have so little error that a part of the right set fits badly, and ranks low in the beam.
WIDEST = {SURVEYED: 300, INTERPOLATED: 16}
NARROWEST = 8
# Terms of the likelihood spent on one count: some 10 ms. It narrows the beam on a large site.
TERMS_PER_COUNT = 1e7
# Stop adding targets once the evidence has fallen this far (in nats) below its best.
PAST_THE_PEAK = 2.0


def grow(pool: Pool, most: int, to_the_end: bool, fewest: float = 0) -> None:
    """Beam search: the best sets of each count, each with every column added, up to `most` targets.

    Unless it goes `to_the_end`, it stops once it has the `fewest`, and more targets only make things worse.
    """
    parents: Ints = NO_PARENT
    for k in range(1, min(most, pool.n * pool.per_cell) + 1):
        extend(pool, parents, _width(pool))
        is_falling = pool.evidence(k) < min(pool.best_evidence() - PAST_THE_PEAK, pool.evidence(k - 1))
        if is_falling and k >= fewest and not to_the_end:
            return
        parents = pool.groups[k].sets[: _width(pool)]


def polish(pool: Pool, count: int | None, reach: int = 0) -> None:
    """Swap, add and drop targets in the best set until none of that improves it.

    The best sets with up to `reach` targets more or fewer are treated alike. They can lead out of a dead end.
    """
    visited: set[tuple[int, ...]] = set()
    while True:
        middle = count or pool.best_count()
        counts = sorted(range(middle - reach, middle + reach + 1), key=lambda k: abs(k - middle))
        bests = [pool.groups[k].sets[0] for k in counts if k >= 2 and k in pool.groups]
        best = next((each for each in bests if tuple(np.sort(each)) not in visited), None)
        if best is None:
            return
        visited.add(tuple(np.sort(best)))
        k = len(best)
        without_one = np.array(list(combinations(best, k - 1)))
        extend(pool, without_one)
        if count is None:
            pool.add(without_one)
            extend(pool, best[None])


def extend(pool: Pool, parents: Ints, at_least: int = 1) -> None:
    """Add to the pool the better sets that are a parent plus one column."""
    scores = pool.likelihood.extended(parents)
    uses = (parents[:, :, None] == parents[:, None, :]).sum(axis=2)
    parent, member = np.nonzero(uses >= pool.per_cell)
    scores[parent, parents[parent, member]] = -np.inf
    flat = scores.ravel()
    top = flat.max()
    if top == -np.inf:
        return
    # A set turns up once for each of its parents.
    copies = min(parents.shape[1] + 1, 2)
    chosen = np.flatnonzero(flat > top - NEGLIGIBLE_NATS)
    if len(chosen) > copies * MOST_KEPT and parents.shape[1]:
        chosen = chosen[np.argpartition(-flat[chosen], copies * MOST_KEPT)[: copies * MOST_KEPT]]
    elif len(chosen) < copies * at_least:
        chosen = np.argpartition(-flat, min(copies * at_least, len(flat) - 1))[: copies * at_least]
        chosen = chosen[flat[chosen] > -np.inf]
    pool.add(np.column_stack([parents[chosen // pool.n], chosen % pool.n]), flat[chosen].astype(float))


def _width(pool: Pool) -> int:
    """Effort follows the prior: the beam for surveyed spots is narrow where targets seldom stand on them."""
    widest = min(TERMS_PER_COUNT / pool.scorer.moments[0].size, WIDEST[pool.scorer.columns.kind])
    return max(int(widest * min(2 * exp(pool.odds_nats), 1)), NARROWEST)
