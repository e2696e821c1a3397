"""`recover`: one signature for all methods, and one check of what they return."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from inspect import signature
from itertools import count
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from locbin._common.arrays import Floats
from locbin._common.errors import LocbinError, did_you_mean, some_of
from locbin._common.runner import one_thread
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
    rank_one: given only by "sdp". It says whether the relaxation's matrix has rank one, so that x needed no
        rounding.
    objective: given only by "sdp". It is the relaxation's optimal value.
    lower_bound: given only by "sdp" in the form "least-squares". No x that fits has a lower cost than this.
        The cost is the misfit, Σ ((Ax − y)ᵢ / ηᵢ)², plus `trace_weight` for each one in x. It is None if some
        columns were left out of the matrix.
    proved: given only by that same form. It says whether x fits and its cost meets the bound, so that no x is
        better.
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
    method: str | Callable[..., Any] = "pop",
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
        reduction, for data with no noise; it needs the extra `lattice`. A function of your own is called with
        A, y and eta as arrays, and its x is rounded to the alphabet and checked.
    alphabet: the values that an entry of x may take.
    options: the method's own. "pop" has `effort` (1; more searches longer) and `seed`; "rwr" has `restarts`
        and `seed`; "sdp" has `trace_weight`, `relinearise`, `form`, `solver` and `columns`, which
        docs/solvers.md explains.

    If A is a DataFrame, and y or eta is a Series, their rows are matched by their labels.

    Returns a `Recovery`, whose `status` says whether x fits.
    """
    problem = Problem.checked(A, *_aligned(A, y, eta), alphabet)
    solve = partial(_by_the_user, method, options) if callable(method) else _built_in(method, options)
    start = perf_counter()
    with one_thread() if problem.A.size < SMALL_ENTRIES else nullcontext():
        estimate = solve(problem)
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


def named_methods(methods: Any) -> dict[str, Any]:
    """Take a name, a function, a list of those or a mapping, and return each method by a name of its own."""
    if isinstance(methods, Mapping):
        return {str(name): method for name, method in methods.items()}
    named: dict[str, Any] = {}
    for method in [methods] if isinstance(methods, str) or callable(methods) else methods:
        if isinstance(method, str):
            named[method] = method
        elif method not in named.values():
            stem = getattr(method, "__name__", "").strip("<>") or "own"
            names = (f"{stem} {number}" if number > 1 else stem for number in count(1))
            named[next(name for name in names if name not in (*named, *METHODS))] = method
    return named


def _aligned(A: Any, y: Any, eta: Any) -> tuple[Any, Any]:
    """Return y and eta in the order of the first rows that have labels. Mere row numbers are none."""
    labelled = [each for each in (A, y, eta) if hasattr(each, "reindex")]
    has_labels = [each for each in labelled if each.index.tolist() != list(range(len(each)))]
    if not has_labels:
        return y, eta
    is_shuffled = set(labelled[0].index) == set(has_labels[0].index)
    rows = (labelled if is_shuffled else has_labels)[0].index

    def in_order(name: str, values: Any) -> Any:
        if not hasattr(values, "reindex") or values.index.equals(rows):
            return values
        strangers = values.index.symmetric_difference(rows, sort=False)
        if not len(strangers) and rows.is_unique and values.index.is_unique:
            return values.reindex(rows)
        if not any(values is each for each in has_labels):
            return values
        cause = (
            f"{some_of(map(str, strangers))} is in only one of them"
            if len(strangers)
            else "some are repeated"
        )
        raise LocbinError(
            f"the labels of {name} do not match those of the other rows: {cause}. Give them the same labels, "
            f"or pass {name}.to_numpy() to go by their order."
        )

    return in_order("y", y), in_order("eta", eta)


def _built_in(method: str, options: dict[str, Any]) -> Callable[[Problem], Estimate]:
    if method not in METHODS:
        raise LocbinError(f'there is no method "{method}". {did_you_mean(str(method), METHODS)}')
    solve = import_module(f"locbin.recovery.{method}").solve
    known = list(signature(solve).parameters)[1:]
    if unknown := [name for name in options if name not in known]:
        hint = did_you_mean(unknown[0], known) if known else "It has none."
        raise LocbinError(f'method "{method}" has no option "{unknown[0]}". {hint}')
    return partial(_among_the_possible, partial(solve, **options))


def _by_the_user(solve: Callable[..., Any], options: dict[str, Any], problem: Problem) -> Estimate:
    """The function gets copies, which it may change. It may return an object with an `x`, as SciPy's do."""
    answer = solve(problem.A.copy(), problem.y.copy(), problem.eta.copy(), **options)
    x = np.empty(0)
    with suppress(ValueError):  # A tuple of x and something else is no array.
        x = np.ravel(answer if hasattr(answer, "shape") else getattr(answer, "x", answer))
    n = problem.A.shape[1]
    if x.shape != (n,) or x.dtype.kind not in "biuf" or not np.isfinite(x).all():
        raise LocbinError(
            f"a method must return x as {n:,} finite numbers, one for each column of A. "
            f"{getattr(solve, '__name__', 'This one')} returned {' '.join(repr(answer).split())[:60]}."
        )
    return Estimate(x.astype(float))


def _among_the_possible(solve: Callable[[Problem], Estimate], problem: Problem) -> Estimate:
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
