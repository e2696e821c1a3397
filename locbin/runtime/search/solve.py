"""One reading's answer, from a search of each kind of column.

Each kind has a pool of its own: in one beam, interpolated columns would push out the surveyed.
"""

from collections.abc import Iterable
from dataclasses import replace
from math import inf

import numpy as np

from locbin.model.columns import INTERPOLATED, SURVEYED
from locbin.runtime.answer import Answer
from locbin.runtime.belief import Belief
from locbin.runtime.search import posterior
from locbin.runtime.search.layout import ColumnLayout
from locbin.runtime.search.pool import Pool
from locbin.runtime.search.strategy import Search

MEDIAN_SOFTNESS_M = 1.0


def solve(
    search: Search, layout: ColumnLayout, pools: Iterable[Pool], method: str, count: int | None
) -> Answer:
    """`pools` has one for each of the layout's scorers. It is read only until an answer is settled."""
    filled: list[Pool] = []
    offsets = []
    for pool, offset in zip(pools, layout.offsets, strict=True):
        listing = search.listed(pool, count)
        if listing and method == "pop" and not filled:
            weight = np.exp(listing.log_posterior - listing.log_posterior.max())
            belief = Belief(pool.scorer.spots, listing.sets, weight / weight.sum())
            return Answer(pool.scorer, listing.members, belief, None, listing.evidence, spot_nats=inf)
        if listing:
            pool.add(listing.members[None])
        is_settled = search.run(pool, count)
        if pool.groups:
            filled.append(pool)
            offsets.append(offset)
        if is_settled:
            break
    choice = _chosen(filled, method, count)
    belief, evidence = posterior.belief_of(filled, offsets, layout.spots)
    scorer = choice.pool.scorer
    answer = Answer(scorer, choice.members, belief, None, evidence, spot_nats=_spot_nats(filled))
    at = scorer.spots.at[choice.members]
    if method == "pop" and scorer.columns.kind != SURVEYED and len(at) and np.isfinite(at).all():
        return replace(answer, at=belief.centres(at, MEDIAN_SOFTNESS_M))
    return answer


def _spot_nats(pools: list[Pool]) -> float:
    """A kind that was not searched had no chance."""
    evidence = {SURVEYED: -inf, INTERPOLATED: -inf}
    for pool in pools:
        kind = pool.scorer.columns.kind
        totals = [group.evidence + pool.penalty_nats for group in pool.groups.values()]
        evidence[kind] = float(np.logaddexp.reduce([evidence[kind], *totals]))
    return evidence[SURVEYED] - evidence[INTERPOLATED]


def _chosen(pools: list[Pool], method: str, count: int | None) -> posterior.Choice:
    if method == "pop":
        return posterior.choose(pools)
    from locbin.runtime.search import relaxed

    return relaxed.solve(pools, method, count)
