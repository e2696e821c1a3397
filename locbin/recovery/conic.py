"""Calling a conic solver through cvxpy."""

import signal
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import import_module
from threading import get_ident
from typing import Any

import cvxpy as cp
import numpy as np

from locbin._common.arrays import Floats
from locbin._common.errors import LocbinError
from locbin._common.feedback import log

SOLVERS = ("clarabel", "scs")
# The second eigenvalue of a block of rank one, relative to the first, at a solver's accuracy.
RANK_TOLERANCE = 1e-4
SCS_INTERRUPTED = -5
POLL_S = 0.001


def check_installed(solver: str) -> None:
    """cvxpy reports a missing solver as it does one that failed to converge."""
    try:
        import_module(solver)
    except (ImportError, OSError) as error:
        raise LocbinError(
            f'the solver "{solver}" cannot be imported ({error}). '
            f"Run `pip install --force-reinstall {solver}`, or choose another solver."
        ) from None


def solved(programme: cp.Problem, solver: str, **settings: float) -> bool:
    """False if the programme has no solution, or if the solver failed, which is logged."""
    try:
        with warnings.catch_warnings(action="ignore"):  # The answer is checked, however inaccurate.
            _solve(programme, solver, settings)
        status = programme.status
    except cp.SolverError:
        status = cp.SOLVER_ERROR
    is_solved = status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    if not (is_solved or status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE)):
        log.warning('The solver "%s" failed (%s).', solver, status)
    return is_solved


def _solve(programme: cp.Problem, solver: str, settings: dict[str, float]) -> None:
    """Take the steps of `programme.solve` one by one, since it reports Ctrl-C in SCS as a failure."""
    data, chain, inverse = programme.get_problem_data(solver.upper(), solver_opts=settings)
    solve = partial(chain.solve_via_data, programme, data, warm_start=True, solver_opts=settings)
    solution = _interruptibly(solve) if solver == "scs" else solve()
    programme.unpack_results(solution, chain, inverse)


def _interruptibly(run_scs: Callable[[], Any]) -> Any:
    """Return SCS's result, or raise KeyboardInterrupt if Ctrl-C was pressed meanwhile.

    SCS takes over the signal's handler. It reports a signal that comes among its iterations, and forgets
    one that comes before or just after them. Where the system allows it, this thread therefore waits for
    the signal itself, and passes it on until SCS has stopped.
    """
    is_interrupted = False
    with ThreadPoolExecutor(1) as pool:
        worker = pool.submit(get_ident).result()
        solving = pool.submit(run_scs)
        while hasattr(signal, "sigtimedwait") and not solving.done():
            is_interrupted |= signal.sigtimedwait([signal.SIGINT], POLL_S) is not None
            if is_interrupted:
                signal.pthread_kill(worker, signal.SIGINT)
    if is_interrupted or solving.result()["info"]["status_val"] == SCS_INTERRUPTED:
        raise KeyboardInterrupt
    return solving.result()


def is_rank_one(blocks: Floats) -> bool:
    eigenvalues = np.linalg.eigvalsh(blocks)
    return bool((eigenvalues[:, -2] <= RANK_TOLERANCE * eigenvalues[:, -1]).all())
