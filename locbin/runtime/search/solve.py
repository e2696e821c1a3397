"""One reading's answer, from a search of each kind of column.

Each kind has a pool of its own: in one beam, interpolated columns would push out the surveyed.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from locbin._common.arrays import Floats
from locbin.model.columns import SURVEYED
from locbin.runtime.answer import Answer
from locbin.runtime.belief import Belief, Spots
from locbin.runtime.options import Method
from locbin.runtime.search import posterior
from locbin.runtime.search.listing import likely_sets
from locbin.runtime.search.pool import CandidateSets, Pool
from locbin.runtime.search.strategy import Listing, Search
from locbin.runtime.sum_model import CHANCE_OF_PLACE, PLACE_OF

MEDIAN_SOFTNESS_M = 1.0


class Solution(NamedTuple):
    """An answer, and the pools that it came from."""

    answer: Answer
    pools: list[Pool]

    @property
    def place_nats(self) -> Floats:
        """The log evidence for each kind of place. A kind that was not searched had no chance."""
        nats = np.full(len(CHANCE_OF_PLACE), -np.inf)
        for pool in self.pools:
            place = PLACE_OF[pool.scorer.columns.kind]
            nats[place] = np.logaddexp.reduce([nats[place], *map(pool.evidence, pool.groups)])
        return nats


def solve(search: Search, spots: Spots, pools: Iterable[Pool], method: Method, count: int | None) -> Solution:
    """The `pools` are read only until an answer is settled. `spots` are those of all of them, in order."""
    filled: list[Pool] = []
    offsets = []
    offset = 0
    for pool in pools:
        listing = search.listed(pool, count)
        if listing and method == "pop" and not filled:
            return _of_listing(pool, listing)
        if listing:
            pool.add(listing.members[None])
        is_settled = search.run(pool, count)
        if pool.groups:
            filled.append(pool)
            offsets.append(offset)
        offset += pool.n
        if is_settled:
            break
    choice = _chosen(filled, method, count)
    belief, evidence = posterior.belief_of(filled, offsets, spots)
    scorer = choice.pool.scorer
    answer = Answer(scorer, choice.members, belief, None, evidence)
    at = scorer.spots.at[choice.members]
    if method == "pop" and scorer.columns.kind != SURVEYED and len(at) and np.isfinite(at).all():
        answer = replace(answer, at=belief.centres(at, MEDIAN_SOFTNESS_M))
    return Solution(answer, filled)


def _of_listing(pool: Pool, listing: Listing) -> Solution:
    members = listing.members
    pool.groups = {len(members): CandidateSets(members[None], np.array([listing.evidence]), listing.evidence)}
    belief = Belief(pool.scorer.spots, *likely_sets(listing.sets, listing.log_posterior))
    return Solution(Answer(pool.scorer, members, belief, None, listing.evidence, is_listed=True), [pool])


def _chosen(pools: list[Pool], method: Method, count: int | None) -> posterior.Choice:
    if method == "pop":
        return posterior.choose(pools)
    from locbin.runtime.search import relaxed

    return relaxed.solve(pools, method, count)
