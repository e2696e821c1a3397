"""Calling a conic solver through cvxpy."""

import warnings
from importlib import import_module

import cvxpy as cp
import numpy as np

from locbin._common.arrays import Floats
from locbin._common.errors import LocbinError
from locbin._common.feedback import log

SOLVERS = ("clarabel", "scs")
# The second eigenvalue of a block of rank one, relative to the first, at a solver's accuracy.
RANK_TOLERANCE = 1e-4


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
            programme.solve(solver=solver.upper(), **settings)
        status = programme.status
    except cp.SolverError:
        status = cp.SOLVER_ERROR
    is_solved = status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    if not (is_solved or status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE)):
        log.warning('The solver "%s" failed (%s).', solver, status)
    return is_solved


def is_rank_one(blocks: Floats) -> bool:
    eigenvalues = np.linalg.eigvalsh(blocks)
    return bool((eigenvalues[:, -2] <= RANK_TOLERANCE * eigenvalues[:, -1]).all())
