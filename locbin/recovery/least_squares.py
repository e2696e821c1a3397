"""The form of `sdp` whose matrix chooses among the tube's binary points: narrow, relax, round, and bound."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from locbin._common.arrays import Bools, Floats
from locbin.recovery.box import closest_in_box
from locbin.recovery.conic import is_rank_one, solved
from locbin.recovery.descent import descend
from locbin.recovery.memory import largest_side
from locbin.recovery.moments import QuadraticProgramme, relax
from locbin.recovery.problem import Estimate, Problem

DRAWS = 2_000
# A proof holds up to this share of the cost, or of 1 if that is more.
PROOF_TOLERANCE = 1e-3


def solve(problem: Problem, solver: str, penalty: float, columns: int) -> Estimate:
    """The matrix holds so many `columns` at most, or fewer if memory is short."""
    whole = QuadraticProgramme.of(problem, penalty)
    free = np.tile(problem.possible(), len(problem.symbols) - 1)
    steps = np.zeros(whole.size)
    most = min(columns, largest_side(solver) - 1)
    is_narrowed = bool(free.sum() > most)
    if is_narrowed:
        narrowed = _narrowed(whole.restricted(free, steps), most)
        if narrowed is None:
            return _best_guess(problem)
        steps[free], free[free] = narrowed
    if not free.any():
        return _with_no_choice(problem, whole)
    programme = whole.restricted(free, steps)
    moments = relax(programme, solver)
    if moments is None:
        return _best_guess(problem)
    relaxed = steps.copy()
    relaxed[free] = moments.matrix[0, 1:].clip(0, 1)
    steps[free] = _rounded(programme, moments.matrix)
    x = problem.nearest(problem.from_binary(steps))
    if not problem.holds(x):
        x = descend(problem, x)
    estimate = Estimate(
        problem.from_binary(relaxed),
        rank_one=is_rank_one(moments.matrix[None]),
        objective=moments.value + penalty * float(steps[~free].sum()),
        x=x,
        proved=False,
    )
    if is_narrowed:
        return estimate
    if not problem.holds(x):
        return replace(estimate, lower_bound=moments.lower_bound(programme.size))
    cost = float(whole.cost((x > problem.symbols[:-1, None]).ravel() * 1.0))
    # A point that beats this one has few ones, since each costs the penalty.
    most_ones = min(programme.size, cost / penalty) if penalty else programme.size
    bound = min(moments.lower_bound(most_ones), cost)
    return replace(estimate, lower_bound=bound, proved=cost - bound <= PROOF_TOLERANCE * max(cost, 1))


def _narrowed(programme: QuadraticProgramme, most: int) -> tuple[Floats, Bools] | None:
    """The entries as the programme over the box has them, and the `most` of which it is least sure."""
    x = cp.Variable(programme.size)
    sums = programme.A @ x
    box = [x >= 0, x <= 1]
    tube = [programme.lower <= sums, sums <= programme.upper]
    misfit = cp.sum_squares(programme.G[:, 0] + programme.G[:, 1:] @ x) if len(programme.G) else 0
    if not solved(cp.Problem(cp.Minimize(misfit + programme.penalty * cp.sum(x)), box + tube), "clarabel"):
        return None
    relaxed = np.asarray(x.value)
    # Of the entries on a bound, a multiplier says what it would cost to move each off it.
    order = np.lexsort((box[0].dual_value + box[1].dual_value, np.abs(relaxed - 0.5).round(3)))
    return relaxed.round(), np.isin(np.arange(programme.size), order[:most])


def _rounded(programme: QuadraticProgramme, matrix: Floats) -> Floats:
    """The best of x and of draws from the Gaussian with M's moments, each rounded at ½."""
    x = matrix[0, 1:]
    variances, axes = np.linalg.eigh(matrix[1:, 1:] - np.outer(x, x))
    normal = np.random.default_rng(0).normal(size=(DRAWS, len(x)))
    draws = x + (normal * np.sqrt(variances.clip(0))) @ axes.T
    points = (np.vstack([x, draws]) > 0.5).astype(float)
    return np.asarray(points[np.lexsort((programme.cost(points), programme.outside(points)))[0]])


def _with_no_choice(problem: Problem, programme: QuadraticProgramme) -> Estimate:
    """Each column breaks the tube, so no point but the lowest can lie in it."""
    steps = np.zeros(programme.size)
    x = problem.from_binary(steps)
    if not problem.holds(x):
        return replace(_best_guess(problem), infeasible=True)
    cost = float(programme.cost(steps))
    return Estimate(x, rank_one=True, objective=cost, lower_bound=cost, proved=True)


def _best_guess(problem: Problem) -> Estimate:
    return replace(closest_in_box(problem), rank_one=False, proved=False)
