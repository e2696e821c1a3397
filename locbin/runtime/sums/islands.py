"""Resampling, on islands that never mix.

One filter soon descends from a few ancestors, and is then sure of whatever they happened to believe. Several
small ones, each of equal weight, disagree where that was luck. Their mean is nearer the truth, and honest.
"""

import numpy as np

from locbin._common.arrays import Floats, Ints
from locbin.runtime.sums.particles import Records

ISLANDS = 6
# A stratum that is less probable than this is not favoured any further.
HOPELESS = 1e-7


def normalised(accounts: Records) -> Floats:
    """Return the weights, as shares of their island's."""
    island = accounts["island"]
    top = np.full(ISLANDS, -np.inf)
    np.maximum.at(top, island, accounts["weight"])
    weight = np.exp(np.maximum(accounts["weight"] - top[island], -300))
    return np.asarray(weight / np.bincount(island, weight)[island])


def resampled(accounts: Records, n: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Return which n to keep, in the order of their counts, and their log weights.

    A *stratum* is an island's accounts with the same numbers of targets and of walkers. Each keeps particles
    as the root of its probability, so that an unlikely count can come back.
    """
    island = accounts["island"]
    count = accounts["count"]
    kinds = int(count.max()) + 1
    stratum = (island * kinds + count) * kinds + accounts["walkers"]
    chance = normalised(accounts)
    owed = np.sqrt(np.bincount(stratum, chance) + HOPELESS)[stratum]
    wanted = chance / owed
    wanted /= np.bincount(island, wanted)[island]
    order = np.argsort(stratum, kind="stable")
    each = n // ISLANDS
    marks = np.arange(ISLANDS)[:, None] + (np.arange(each) + rng.uniform(0.001, 0.999, (ISLANDS, 1))) / each
    kept = order[np.searchsorted(np.cumsum(wanted[order]), marks)]
    weight = owed[kept] / owed[kept].sum(axis=1, keepdims=True) / ISLANDS
    by_count = np.argsort(count[kept.ravel()].astype(np.uint8), kind="stable")
    return kept.ravel()[by_count], np.log(weight.ravel()[by_count])
