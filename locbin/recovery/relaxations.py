"""The order-1 relaxation's constraints, in cvxpy, for a binary problem.

Each form has first moments x and second moments X, with xⱼ − Xⱼⱼ ≥ 0 standing for the box.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np

from locbin._common.arrays import Floats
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
    x = cp.Variable(problem.A.shape[1])
    squares = cp.Variable(problem.A.shape[1])
    semidefinite = cp.SOC(1 + squares, cp.vstack([2 * x, 1 - squares]))
    return Relaxation(x, squares, [semidefinite, *_tube(problem, x)], lambda: _small_blocks(x, squares))


def dense(problem: Problem) -> Relaxation:
    """The whole moment matrix [[1, xᵀ], [x, X]] ⪰ 0."""
    moments = cp.Variable((problem.A.shape[1] + 1,) * 2, PSD=True)
    x = moments[0, 1:]
    return Relaxation(
        x, cp.diag(moments)[1:], [moments[0, 0] == 1, *_tube(problem, x)], lambda: moments.value[None]
    )


def chordal(problem: Problem) -> Relaxation:
    """The paper's sparse form: each row is a chain of slacks, and each clique has a moment matrix."""
    (m, n) = problem.A.shape
    noisy = bool(problem.eta.any())
    members = cliques(m, n, noisy)
    blocks = [cp.Variable((len(clique) + 1,) * 2, PSD=True) for clique in members]
    constraints = [block[0, 0] == 1 for block in blocks]
    # A block's rows are 1, xₗ, the slacks that come in, and the slacks that go on.
    slacks = m * (1 + noisy)
    for block, following in pairwise(blocks):
        shared = [0, *range(-slacks, 0)], [0, *range(2, 2 + slacks)]
        constraints.append(
            cp.upper_tri(block[shared[0]][:, shared[0]] - following[shared[1]][:, shared[1]]) == 0
        )
        constraints.append(cp.diag(block)[-slacks:] == cp.diag(following)[2 : 2 + slacks])
    signs = np.repeat([1, -1], m)[:slacks]  # The z chain bounds Ax from above, and the w chain from below.
    A = signs[:, None] * np.tile(problem.A, (1 + noisy, 1))
    start = np.tile(problem.eta, 1 + noisy) + signs * np.tile(problem.y, 1 + noisy)
    for link, block in enumerate(blocks):
        coming = start if link == 0 else -block[0, 2 : 2 + slacks]
        going = 0 if link == n - 1 else block[0, -slacks:]
        balance = coming - A[:, link] * block[0, 1] + going
        constraints.append(balance >= 0 if noisy else balance == 0)
    x = cp.hstack([block[0, 1] for block in blocks])
    squares = cp.hstack([block[1, 1] for block in blocks])
    return Relaxation(x, squares, constraints, lambda: _small_blocks(x, squares))


def cliques(m: int, n: int, noisy: bool) -> list[list[tuple[str, int, int]]]:
    """The paper's sets Iₗ, as (variable, row, link): xₗ and the slacks on either side of it."""
    return [
        [("x", 0, link)]
        + [
            (chain, i, side)
            for side in (link - 1, link)
            if 0 <= side < n - 1
            for chain in "zw"[: 1 + noisy]
            for i in range(m)
        ]
        for link in range(n)
    ]


def block_sides(form: str, problem: Problem) -> list[int]:
    """The sides of the form's semidefinite blocks, found without building anything."""
    (m, n) = problem.A.shape
    steps = len(problem.symbols) - 1
    slacks = (m + n * (steps - 1)) * (1 + (steps > 1 or bool(problem.eta.any())))
    return {"reduced": [2] * n * steps, "dense": [n * steps + 1], "chordal": [2 + 2 * slacks] * n * steps}[
        form
    ]


def _tube(problem: Problem, x: Any) -> list[Any]:
    A = problem.A
    y = problem.y
    eta = problem.eta
    exact = eta == 0
    constraints = [A[exact] @ x == y[exact]] if exact.any() else []
    if not exact.all():
        # A variable for the noise keeps one copy of A in the solver, not two.
        noise = cp.Variable(int((~exact).sum()))
        constraints += [A[~exact] @ x + noise == y[~exact], noise <= eta[~exact], -eta[~exact] <= noise]
    return constraints


def _small_blocks(x: Any, squares: Any) -> Floats:
    return np.array([[np.ones(x.size), x.value], [x.value, squares.value]]).transpose(2, 0, 1)


FORMS = {"reduced": reduced, "dense": dense, "chordal": chordal}
