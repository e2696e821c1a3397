"""The paper's method: the order-1 semidefinite relaxation of  min Σ (xⱼ − xⱼ²)  over the tube.

The plain relaxation is flat: X = xxᵀ + diag(x − x²) has objective 0 for every feasible x. So it
is given a penalty on the rank, trace X − ‖x‖², with ‖x‖² linearised at the last iterate:

    minimise  Σ (xⱼ − Xⱼⱼ) + trace_weight · (Σ Xⱼⱼ − 2 x_lastᵀ x)

The first iterate is 0, which leaves the trace penalty alone. The form "least-squares" has another objective.
"""

from dataclasses import replace
from numbers import Integral

import cvxpy as cp
import numpy as np

from locbin._common.arrays import Floats
from locbin._common.errors import LocbinError, did_you_mean
from locbin.recovery import least_squares
from locbin.recovery.box import closest_in_box
from locbin.recovery.conic import SOLVERS, check_installed, is_rank_one, solved
from locbin.recovery.memory import check_fits
from locbin.recovery.problem import Estimate, Problem
from locbin.recovery.relaxations import FORMS, block_sides

LEAST_SQUARES = "least-squares"
SETTLED = 1e-3


def solve(
    problem: Problem,
    form: str = "reduced",
    solver: str = "clarabel",
    trace_weight: float = 0.1,
    relinearise: int = 8,
    columns: int = 100,
) -> Estimate:
    """`relinearise` is the most further solves. With it and `trace_weight` at 0, this is the paper's."""
    solver = str(solver).lower()
    for name, value, choices in (("form", form, [*FORMS, LEAST_SQUARES]), ("solver", solver, SOLVERS)):
        if value not in choices:
            raise LocbinError(f'there is no {name} "{value}". {did_you_mean(str(value), choices)}')
    if not (0 <= trace_weight < np.inf and relinearise >= 0):
        raise LocbinError("trace_weight and relinearise must be 0 or more.")
    if not (isinstance(columns, Integral) and columns >= 1):
        raise LocbinError("columns must be a whole number, 1 or more.")
    check_installed(solver)
    if form == LEAST_SQUARES:
        return least_squares.solve(problem, solver, trace_weight, int(columns))
    check_fits(block_sides(form, problem), form, solver)
    binary = problem.binary().normalised()
    relaxation = FORMS[form](binary)
    x = relaxation.x
    squares = relaxation.squares
    pull = cp.Parameter(x.size, value=np.zeros(x.size))
    objective = cp.sum(x - squares) + trace_weight * cp.sum(squares) - pull @ x
    programme = cp.Problem(cp.Minimize(objective), [squares <= x, *relaxation.constraints])
    best = None
    last = np.zeros(x.size)
    for _ in range(int(relinearise) + 1):
        if not solved(programme, solver):
            break
        blocks = relaxation.blocks()
        rank_one = is_rank_one(blocks)
        steps = (_extracted(blocks) if rank_one else x.value).clip(0, 1)
        estimate = Estimate(problem.from_binary(steps), rank_one=rank_one, objective=float(programme.value))
        best = min(best or estimate, estimate, key=lambda e: problem.misfit(problem.nearest(e.relaxed)))
        if problem.holds(problem.nearest(estimate.relaxed)):
            return estimate
        if np.abs(steps - last).max() < SETTLED:
            break
        last = steps
        # Without a trace penalty, the tangent of the POP's own objective does the same work.
        pull.value = 2 * trace_weight * last if trace_weight else 2 * last - 1
    return best or replace(closest_in_box(problem), rank_one=False)


def _extracted(blocks: Floats) -> Floats:
    """A block of rank one is (1, x)(1, x)ᵀ, so its leading eigenvector holds the minimiser."""
    leading = np.linalg.eigh(blocks)[1][:, :, -1]
    return np.asarray((leading[:, 1:] / leading[:, :1]).ravel())
