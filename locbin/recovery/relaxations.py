"""The order-1 relaxation's constraints, in cvxpy, for a binary problem.

Each form has first moments x and second moments X, with xⱼ − Xⱼⱼ ≥ 0 standing for the box.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from locbin._arrays import Floats
from locbin.recovery.problem import Problem


@dataclass(frozen=True)
class Relaxation:
    """`blocks` gives the solved moment matrices of x, each led by the constant 1."""

    x: Any
    squares: Any
    constraints: list[Any]
    blocks: Callable[[], Floats]


def reduced(problem: Problem) -> Relaxation:
    """One block [[1, xⱼ], [xⱼ, Xⱼⱼ]] ⪰ 0 per entry, which is the cone xⱼ² ≤ Xⱼⱼ."""
    x, squares = cp.Variable(problem.A.shape[1]), cp.Variable(problem.A.shape[1])
    semidefinite = cp.SOC(1 + squares, cp.vstack([2 * x, 1 - squares]))
    return Relaxation(x, squares, [semidefinite, *_tube(problem, x)], lambda: _small_blocks(x, squares))


def _tube(problem: Problem, x: Any) -> list[Any]:
    A, y, eta = problem.A, problem.y, problem.eta
    exact = eta == 0
    constraints = [A[exact] @ x == y[exact]] if exact.any() else []
    if not exact.all():
        # A variable for the noise keeps one copy of A in the solver, not two.
        noise = cp.Variable(int((~exact).sum()))
        constraints += [A[~exact] @ x + noise == y[~exact], noise <= eta[~exact], -eta[~exact] <= noise]
    return constraints


def _small_blocks(x: Any, squares: Any) -> Floats:
    return np.array([[np.ones(x.size), x.value], [x.value, squares.value]]).transpose(2, 0, 1)


FORMS = {"reduced": reduced}
