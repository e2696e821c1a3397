"""Locating with a method of `locbin.recover`, on the same problem as the default."""

from typing import Any

import numpy as np

from locbin._common.limits import MAX_TARGETS
from locbin.recovery import recover
from locbin.runtime.options import Method
from locbin.runtime.search.pool import Pool
from locbin.runtime.search.posterior import Choice

# SCS is several times faster than Clarabel here. More columns take seconds, and find hardly more.
RELAXATION: dict[str, Any] = {"form": "least-squares", "solver": "scs", "columns": 60}


def solve(pools: list[Pool], method: Method, count: int | None) -> Choice:
    """The method's answer among the first kind of column for which it lies in the tube.

    Failing that, its most probable answer. Each is added to its pool, to be weighed with the rest.
    """
    outside = []
    for pool in sorted(pools, key=lambda pool: -pool.best_evidence()):
        choice = _solve_one(pool, method, count)
        if pool.problem.holds(choice.members):
            return choice
        outside.append(choice)
    return max(outside, key=lambda choice: choice.log_posterior)


def _solve_one(pool: Pool, method: Method, count: int | None) -> Choice:
    options = RELAXATION if method == "sdp" else {}
    problem = pool.problem.centred() if options else pool.problem
    A = problem.A
    y = problem.y
    eta = problem.eta
    if count:
        A = np.vstack([A, np.ones(pool.n)])
        y = np.append(y, count)
        eta = np.append(eta, 0.0)
    result = recover(A, y, eta, method, alphabet=range(pool.per_cell + 1), **options)
    members = np.repeat(np.arange(pool.n), result.x)
    if result.status != "ok" and len(members) != (count or max(len(members), 1)):
        # Rounding lost targets: the best guess takes the largest relaxed values instead.
        slots = (result.relaxed[:, None] - np.arange(pool.per_cell)).ravel()
        members = np.argsort(-slots, kind="stable")[: count or 1] // pool.per_cell
    members = members[np.argsort(-result.relaxed[members], kind="stable")[:MAX_TARGETS]]
    pool.add(members[None])
    log_posterior = float(pool.likelihood.of(members[None])[0]) + pool.log_prior(len(members))
    return Choice(pool, members, log_posterior)
