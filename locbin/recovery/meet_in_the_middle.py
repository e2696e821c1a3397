"""Exhaustive search for small problems, by meeting in the middle (Horowitz and Sahni).

With x = (u, v), list A₁u and A₂v − y for every u and v. Sorting on one row leaves few pairs to check in full.
"""

import numpy as np

from locbin._common.arrays import Floats
from locbin.recovery.problem import Estimate, Problem

# Vectors per half: 36 binary entries in all.
MOST_VECTORS = 2**18
MOST_TERMS = 50_000_000
TERMS_AT_ONCE = 1_000_000


def meet_in_the_middle(problem: Problem) -> Estimate | None:
    """A point of the tube, or the proof that there is none. None if the problem is too large."""
    (m, n) = problem.A.shape
    symbols = problem.symbols
    half = (n + 1) // 2
    if len(symbols) ** half > min(MOST_VECTORS, MOST_TERMS // m):
        return None
    left = _sums(problem.A[:, :half], symbols)
    right = _sums(problem.A[:, half:], symbols) - problem.y
    # Sort on the row that is narrowest for its reach; only pairs within it need a full check.
    row = int(np.argmax(np.abs(problem.A).sum(axis=1) / np.maximum(problem.allowed, 1e-200)))
    order = np.argsort(right[:, row])
    first = np.searchsorted(right[order, row], -left[:, row] - problem.allowed[row], "left")
    ends = np.cumsum(
        np.searchsorted(right[order, row], -left[:, row] + problem.allowed[row], "right") - first
    )
    starts = np.append(0, ends[:-1])
    batch = max(TERMS_AT_ONCE // m, 1)
    for start in range(0, int(ends[-1]), batch):
        if start * m > MOST_TERMS:
            return None
        pair = np.arange(start, min(start + batch, ends[-1]))
        a = np.searchsorted(ends, pair, "right")
        b = order[first[a] + pair - starts[a]]
        for hit in np.flatnonzero((np.abs(left[a] + right[b]) <= problem.allowed).all(axis=1)):
            x = np.append(_vector(int(a[hit]), half, symbols), _vector(int(b[hit]), n - half, symbols))
            if problem.holds(x):
                return Estimate(x)
    return Estimate(np.full(n, symbols[0]), infeasible=True)


def _sums(columns: Floats, symbols: Floats) -> Floats:
    """Ax for every x, in the order of `_vector`."""
    sums = np.zeros((1, len(columns)))
    for column in columns.T:
        sums = (symbols[:, None, None] * column + sums).reshape(-1, len(columns))
    return sums


def _vector(number: int, length: int, symbols: Floats) -> Floats:
    return symbols[number // len(symbols) ** np.arange(length) % len(symbols)]
