"""PROMP: a first support from the least-norm solution, then orthogonal matching pursuit.

This follows an outline of the method, and has not been checked against Flinth and Kutyniok's paper.
"""

import numpy as np

from locbin.recovery.problem import Estimate, Problem


def solve(problem: Problem) -> Estimate:
    binary = problem.binary(ordered=False)
    A = binary.A
    y = binary.y
    (m, n) = binary.A.shape
    # On average the least-norm solution is the signal shrunk by m/n.
    guess = np.linalg.lstsq(A, y)[0] * max(n / m, 1)
    # At most half the rows are spent on the first support, to leave the pursuit some.
    support = np.argsort(-guess)[: min(np.count_nonzero(guess >= 0.5), max(m // 2, 1))].tolist()
    lengths = np.maximum(np.linalg.norm(A, axis=0), 1e-300)
    while True:
        steps = np.zeros(n)
        steps[support] = np.linalg.lstsq(A[:, support], y)[0]
        relaxed = problem.from_binary(steps.clip(0, 1))
        residual = y - A @ steps
        if problem.holds(problem.nearest(relaxed)) or len(support) >= min(m, n):
            return Estimate(relaxed)
        correlation = np.abs(residual @ A) / lengths
        correlation[support] = -1
        support.append(int(correlation.argmax()))
