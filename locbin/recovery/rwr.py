"""RWR: a lasso on the box, reweighted, and restarted from random weights.

minimise ½‖Ax − y‖² + λ Σ wⱼxⱼ  over [0,1]ⁿ,  then w ← 1 − x
"""

import numpy as np

from locbin._common.arrays import Floats
from locbin._common.errors import LocbinError
from locbin.recovery.problem import Estimate, Problem

LAMBDA = 0.01
REWEIGHTINGS = 4
# ADMM's penalty, for columns of unit length; near λ it converges fastest.
RHO = 0.05
MOST_STEPS = 400
SETTLED = 1e-4


def solve(problem: Problem, restarts: int = 20, seed: int = 0) -> Estimate:
    if restarts < 0:
        raise LocbinError(f"restarts must be 0 or more, not {restarts}.")
    binary = problem.binary(ordered=False)
    n = binary.A.shape[1]
    # λ is meant for columns of unit length.
    length = np.linalg.norm(binary.A) / np.sqrt(n) or 1.0
    lasso = _Lasso(binary.A / length, binary.y / length)
    found = [problem.from_binary(lasso.reweighted(np.ones((1, n)))[0])]
    if restarts and not problem.holds(problem.nearest(found[0])):
        found += map(problem.from_binary, lasso.reweighted(np.random.default_rng(seed).random((restarts, n))))
    return Estimate(min(found, key=lambda relaxed: problem.misfit(problem.nearest(relaxed))))


class _Lasso:
    """ADMM, for a row of weights at a time or for many at once."""

    def __init__(self, A: Floats, y: Floats) -> None:
        _, singular, self._basis = np.linalg.svd(A, full_matrices=False)
        self._damped = self._basis.T * singular**2 / (singular**2 + RHO)
        self._correlation = y @ A / RHO

    def reweighted(self, weights: Floats) -> Floats:
        x, dual = np.zeros((2, *weights.shape))
        for _ in range(REWEIGHTINGS + 1):
            for _ in range(MOST_STEPS):
                target = self._correlation + x - dual
                fitted = target - target @ self._damped @ self._basis
                last = x
                x = (fitted + dual - LAMBDA / RHO * weights).clip(0, 1)
                dual += fitted - x
                if max(np.abs(x - last).max(), np.abs(fitted - x).max()) < SETTLED:
                    break
            weights = 1 - x
        return np.asarray(x)
