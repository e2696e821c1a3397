"""Many targets: guesses from expectation propagation on the tube, with its rows scaled."""

import numpy as np

from locbin.model.calibration import SPREADS_IN_ETA
from locbin.recovery.expectation_propagation import Sites, System, propagate
from locbin.recovery.problem import Problem
from locbin.recovery.tree import search_tree
from locbin.runtime.problem import FrameProblem
from locbin.runtime.search.pool import Pool

ROUNDS = 20
WIDTH = 400
# The least variance of a site.
SOFTNESS = 0.003


def targets_by_power(problem: FrameProblem) -> float:
    """Return how many targets, in usual places, would give a usual sensor its reading."""
    return float(np.median(problem.heard_mw / problem.column_mw.mean(axis=0)[problem.rows]))


def guess_by_propagation(pool: Pool, count: int | None) -> None:
    """Add the guesses to the pool, where the likelihood ranks them."""
    A = pool.problem.A
    y = pool.problem.y
    eta = pool.problem.eta
    # A column that overshoots on its own is ruled out, unless just one sensor says so.
    possible = np.flatnonzero(((y + eta)[:, None] < A).sum(axis=0) <= 1)
    if len(possible) < 2:
        return
    A = A[:, possible]
    expected = count or float(np.median(y / A.mean(axis=1)))
    if count:
        A = np.vstack([A, np.ones(len(possible))])
        y = np.append(y, count)
        eta = np.append(eta, 0.1)
    symbols = np.arange(pool.per_cell + 1.0)
    system = System.of(Problem(A, y, eta, symbols), SPREADS_IN_ETA)
    prior = np.clip(expected / len(possible), 1e-3, 0.5) ** symbols
    sites = Sites.from_prior(symbols, np.tile(prior[:, None] / prior.sum(), len(possible)))
    guesses = search_tree(system, propagate(system, sites, ROUNDS, SOFTNESS), WIDTH)
    counts = guesses.sum(axis=1)
    for k in np.unique(counts[counts > 0]):
        pool.add(np.array([np.repeat(possible, guess) for guess in guesses[counts == k]]))
