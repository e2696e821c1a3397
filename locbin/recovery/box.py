"""The box between the lowest and the highest symbol, which all relaxations share."""

import numpy as np
from scipy.optimize import lsq_linear

from locbin._common.arrays import Floats
from locbin.recovery.problem import Estimate, Problem


def closest_in_box(problem: Problem) -> Estimate:
    """The point of the box nearest to the tube: the best guess when a method has no other.

    Its residual r is checked as a Farkas certificate: if rᵀAx exceeds rᵀy + |r|ᵀη all over the
    box, no x can lie in the tube.
    """
    unit = problem.normalised()
    (m, n) = unit.A.shape
    low = unit.symbols[0]
    high = unit.symbols[-1]
    # The noise is a further unknown within ±η.
    noisy = unit.eta > 0
    matrix = np.hstack([unit.A, np.eye(m)[:, noisy]])
    bounds = np.append(np.full(n, low), -unit.eta[noisy]), np.append(np.full(n, high), unit.eta[noisy])
    point: Floats = lsq_linear(matrix, unit.y, bounds, method="bvls", max_iter=4 * (m + n)).x
    r = matrix @ point - unit.y
    slope = r @ unit.A
    least = np.minimum(slope * low, slope * high).sum()
    margin = 1e-9 * np.abs(r) @ (1 + np.abs(unit.y))
    return Estimate(point[:n], infeasible=bool(least > r @ unit.y + np.abs(r) @ unit.allowed + margin))
