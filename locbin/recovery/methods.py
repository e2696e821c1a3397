"""`recover`: one signature for all methods, and one check of what they return."""

from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from inspect import signature
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from locbin._common.arrays import Floats
from locbin._common.errors import LocbinError, did_you_mean
from locbin._common.threads import one_thread
from locbin.recovery.problem import Estimate, Problem

METHODS = ("pop", "sdp", "bp", "rwr", "promp", "lattice")
SMALL_ENTRIES = 200_000


@dataclass(frozen=True)
class Recovery:
    """The result of `recover`.

    x: the answer, each entry a value of the alphabet; integers if those are.
    relaxed: the method's real values before rounding.
    status: "ok" if x was checked to fit every row within `eta`, though another x may fit too; "infeasible" if
        it was proved that none does; otherwise "unexplained", and x is the best guess.
    residual: the largest error of any row, ‖Ax − y‖∞.
    seconds: the time that the method took.
    rank_one: from "sdp" alone, whether the relaxation's matrix has rank one, so that x needed no rounding.
    objective: from "sdp" alone, the relaxation's optimal value.
    lower_bound: from its form "least-squares" alone, a cost that no x which fits can beat. The cost is the
        misfit, Σ ((Ax − y)ᵢ / ηᵢ)², plus `trace_weight` for each one in x. It is None if some columns
        were left out of the matrix.
    proved: from that form alone, whether x fits and its cost meets the bound, so that no x is better.
    """

    x: NDArray[Any]
    relaxed: Floats
    status: str
    residual: float
    seconds: float
    rank_one: bool | None = None
    objective: float | None = None
    lower_bound: float | None = None
    proved: bool | None = None


def recover(
    A: ArrayLike,
    y: ArrayLike,
    eta: ArrayLike = 0.0,
    method: str = "pop",
    *,
    alphabet: Iterable[float] = (0, 1),
    **options: Any,
) -> Recovery:
    """Find x, with entries from a small set, such that every entry of Ax is within `eta` of y's.

    A: any real m×n matrix, which may have fewer rows than columns.
    y: the m measurements.
    eta: the largest error that a measurement may have: one number, or one per row.
    method: "pop" searches among the allowed values until an x fits. "sdp" is a semidefinite relaxation, "bp"
        basis pursuit, "rwr" a reweighted lasso and "promp" a matching pursuit. "lattice" is lattice
        reduction, for data with no noise; it needs the extra `lattice`.
    alphabet: the values that an entry of x may take.
    options: the method's own. "pop" has `effort` (1; more searches longer) and `seed`; "rwr" has `restarts`
        and `seed`; "sdp" has `trace_weight`, `relinearise`, `form`, `solver` and `columns`, which
        docs/solvers.md explains.

    Returns a `Recovery`, whose `status` says whether x fits.
    """
    if method not in METHODS:
        raise LocbinError(f'there is no method "{method}". {did_you_mean(str(method), METHODS)}')
    problem = Problem.checked(A, y, eta, alphabet)
    solve = import_module(f"locbin.recovery.{method}").solve
    known = list(signature(solve).parameters)[1:]
    if unknown := [name for name in options if name not in known]:
        hint = did_you_mean(unknown[0], known) if known else "It has none."
        raise LocbinError(f'method "{method}" has no option "{unknown[0]}". {hint}')
    start = perf_counter()
    with one_thread() if problem.A.size < SMALL_ENTRIES else nullcontext():
        estimate = _among_the_possible(problem, partial(solve, **options))
    x = problem.nearest(estimate.relaxed) if estimate.x is None else estimate.x
    status = "ok" if problem.holds(x) else "infeasible" if estimate.infeasible else "unexplained"
    whole = (problem.symbols == problem.symbols.round()).all() and np.abs(problem.symbols).max() < 2**62
    return Recovery(
        x.astype(int) if whole else x,
        estimate.relaxed,
        status,
        problem.residual(x),
        perf_counter() - start,
        estimate.rank_one,
        estimate.objective,
        estimate.lower_bound,
        estimate.proved,
    )


def _among_the_possible(problem: Problem, solve: Callable[[Problem], Estimate]) -> Estimate:
    """Solve without the entries that are 0 in every x that fits, which a relaxation would use."""
    possible = problem.possible()
    narrowed = replace(problem, A=problem.A[:, possible])
    # Where plainly nothing fits, the best guess may need any entry.
    if possible.all() or not narrowed.possible().any() or problem.symbols[0] or problem.whole:
        return solve(problem)

    def among_all(values: Floats) -> Floats:
        whole = np.zeros(len(possible))
        whole[possible] = values
        return whole

    estimate = solve(narrowed)
    x = None if estimate.x is None else among_all(estimate.x)
    return replace(estimate, relaxed=among_all(estimate.relaxed), x=x)
