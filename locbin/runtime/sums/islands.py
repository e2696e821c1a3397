"""Resampling, on islands that never mix.

One filter soon descends from a few ancestors, and is then sure of whatever they happened to believe. Several
small ones, each of equal weight, disagree where that was luck. Their mean is nearer the truth, and honest.
"""

import numpy as np

from locbin._common.arrays import Bools, Floats, Ints, evenly_drawn
from locbin.runtime.sums.particles import Records

ISLANDS = 6
# A stratum that is less probable than this is not favoured any further.
HOPELESS = 1e-7
# Each island gives this many accounts to an answer.
DRAWN = 35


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


def drawn(accounts: Records) -> Ints:
    """Return a sample of the posterior, with a row for each island."""
    order = np.argsort(accounts["island"], kind="stable")
    sample = evenly_drawn(np.exp(accounts["weight"][order]), ISLANDS * DRAWN)
    return np.asarray(order[sample].reshape(ISLANDS, DRAWN))


def agreement(holds: Bools) -> float:
    """Return the share of a claim's probability that is left when its standard error is taken off.

    `holds` says for which accounts of a sample the claim is true. Each island estimates it independently.
    """
    chance = holds.reshape(ISLANDS, DRAWN).mean(axis=1)
    return float(max(1 - chance.std(ddof=1) / np.sqrt(ISLANDS) / chance.mean(), 0))
