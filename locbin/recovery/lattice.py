"""Lattice reduction, for data without noise.

With A scaled by a large N and rounded, the rows (2eⱼ, 0, N·Aⱼ) and (1, …, 1, 1, N·y) span a lattice
in which a binary solution shows as the short vector (2x − 1, −1, ≈0). LLL finds it.
"""

import numpy as np

from locbin._common.errors import LocbinError
from locbin.recovery.box import closest_in_box
from locbin.recovery.problem import Estimate, Problem

# Doubles carry 52 bits, and the sum that made y has spent some.
MOST_BITS = 44
FEWEST_BITS = 12


def solve(problem: Problem) -> Estimate:
    if problem.eta.any():
        raise LocbinError('method "lattice" is for data without noise, so eta must be 0. Use "pop".')
    try:
        from flint import fmpz_mat
    except ImportError:
        raise LocbinError(
            'method "lattice" needs python-flint. In a clone: pip install ".[lattice]"'
        ) from None
    steps = np.diff(problem.symbols)
    # Evenly spaced symbols need one whole number per entry; others need one 0 or 1 per step.
    top = len(steps) if np.allclose(steps, steps[0], rtol=1e-12, atol=0) else 1
    steps = steps[: len(steps) // top]
    data = np.column_stack(
        [np.kron(steps, problem.A), problem.y - problem.symbols[0] * problem.A.sum(axis=1)]
    )
    m = data.shape[0]
    n = data.shape[1] - 1
    basis = np.vstack([2 * np.eye(n, n + 1, dtype=int), np.append(np.full(n, top), 1)]).tolist()
    # Reduction costs by the bit, so first try about as many as LLL needs to single out the vector.
    enough = int(np.clip(0.06 * n**2 * np.log2(top + 1) / m + 4, FEWEST_BITS, MOST_BITS))
    largest = np.abs(data[:, :-1]).max(axis=1, keepdims=True)
    largest[largest == 0] = 1.0
    scalings = [data / largest * 2.0**bits for bits in sorted({enough, MOST_BITS})]
    if (data == data.round()).all():
        scalings.insert(0, data * 2.0**FEWEST_BITS)
    for scaled in (scaled for scaled in scalings if np.isfinite(scaled).all()):
        rows = [
            start + [round(value) for value in end]
            for start, end in zip(basis, scaled.T.tolist(), strict=True)
        ]
        for vector in fmpz_mat(rows).lll().tolist():
            if abs(vector[n]) == 1 and max(map(abs, vector[:n])) <= top:
                taken = (top - int(vector[n]) * np.array([int(value) for value in vector[:n]])) / 2
                x = problem.nearest(problem.symbols[0] + steps @ taken.reshape(len(steps), -1))
                if problem.holds(x):
                    return Estimate(x)
    return closest_in_box(problem)
