"""The prior on a particle's gains, which learns their mean and spread from each other.

Gains are normal. Their mean and variance have a mixture of two normal-inverse-gamma priors, so they can be
integrated out, and all that a particle needs is the number of its gains, their sum and their sum of squares.
"""

from math import exp, log, log1p
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from locbin._common.arrays import Floats
from locbin._common.compiled import helper
from locbin._common.limits import MAX_TARGETS
from locbin.runtime.sum_model import SAME_MAKE_DB, SumModel
from locbin.runtime.sums.particles import MOST_REMEMBERED, Records

# For transmitters like the survey's, and for those of other makes: the usual spread, and how many
# transmitters the prior's spread and its mean are each worth.
SPREAD_DB = np.array([SAME_MAKE_DB, 3.0])
SPREAD_WEIGHT = np.array([8.0, 4.0])
MEAN_WEIGHT = np.array([3.0, 0.15])


class GainLaw(NamedTuple):
    """`constants` has the terms of the log density that depend on the number of gains alone (2×numbers)."""

    mean_db: float
    constants: Floats


def law_of(model: SumModel) -> GainLaw:
    count = np.arange(MAX_TARGETS + 2 * MOST_REMEMBERED)[:, None]
    constants = gammaln((SPREAD_WEIGHT + count) / 2) - gammaln(SPREAD_WEIGHT / 2)
    constants -= (np.log1p(count / MEAN_WEIGHT) + count * np.log(np.pi * SPREAD_WEIGHT * SPREAD_DB**2)) / 2
    constants += np.log(np.maximum([model.same_make, 1 - model.same_make], 1e-300))
    return GainLaw(model.gain_db, np.ascontiguousarray(constants.T))


@helper
def gain_sums(law: GainLaw, targets: Records, n: int, held: int) -> tuple[float, float]:
    """Return the sum of a particle's gains, each less the law's mean, and that of their squares."""
    total = 0.0
    squares = 0.0
    for j in range(held):
        total += targets[n, j].gain_db - law.mean_db
        squares += (targets[n, j].gain_db - law.mean_db) ** 2
    return total, squares


@helper
def log_gains(law: GainLaw, count: int, total: float, squares: float) -> float:
    """Return the log prior density of gains with these sums."""
    top = -np.inf
    other = -np.inf
    for make in range(2):
        scatter = max(squares - total**2 / (MEAN_WEIGHT[make] + count), 0.0)
        tails = log(1 + scatter / (SPREAD_WEIGHT[make] * SPREAD_DB[make] ** 2))
        own = law.constants[make, count] - (SPREAD_WEIGHT[make] + count) / 2 * tails
        top, other = max(top, own), min(top, own)
    return top + log1p(exp(other - top))
