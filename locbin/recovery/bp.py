"""Basis pursuit on the box: minimise ‖x‖₁ over the tube, with x between the outer symbols."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from locbin.recovery.box import closest_in_box
from locbin.recovery.problem import Estimate, Problem


def solve(problem: Problem) -> Estimate:
    binary = problem.binary().normalised()
    cost = np.repeat(np.diff(np.abs(problem.symbols)), problem.A.shape[1])
    tube = LinearConstraint(binary.A, binary.y - binary.eta, binary.y + binary.eta)
    # With no integer variable this is HiGHS's linear programme, and it takes two-sided rows.
    steps = milp(cost, constraints=tube, bounds=Bounds(0, 1)).x
    return closest_in_box(problem) if steps is None else Estimate(problem.from_binary(steps))
