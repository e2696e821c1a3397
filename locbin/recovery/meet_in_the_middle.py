"""Exhaustive search for small problems, by meeting in the middle (Horowitz and Sahni).

With x = (u, v), list A₁u and A₂v − y for every u and v. Sorting on one row leaves few pairs to check in full.
"""

import numpy as np

from locbin._common.arrays import Floats
from locbin.recovery.problem import Estimate, Problem

# Words per half: 36 binary entries in all.
MOST_WORDS = 2**18
MOST_TERMS = 50_000_000
TERMS_AT_ONCE = 1_000_000


def meet_in_the_middle(problem: Problem) -> Estimate | None:
    """A point of the tube, or the proof that there is none. None if the problem is too large."""
    (m, n) = problem.A.shape
    letters = problem.letters
    half = (n + 1) // 2
    if len(letters) ** half > min(MOST_WORDS, MOST_TERMS // m):
        return None
    left = _sums(problem.A[:, :half], letters)
    right = _sums(problem.A[:, half:], letters) - problem.y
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
            x = np.append(_word(int(a[hit]), half, letters), _word(int(b[hit]), n - half, letters))
            if problem.holds(x):
                return Estimate(x)
    return Estimate(np.full(n, letters[0]), infeasible=True)


def _sums(columns: Floats, letters: Floats) -> Floats:
    """Ax for every x, in the order of `_word`."""
    sums = np.zeros((1, len(columns)))
    for column in columns.T:
        sums = (letters[:, None, None] * column + sums).reshape(-1, len(columns))
    return sums


def _word(number: int, length: int, letters: Floats) -> Floats:
    return letters[number // len(letters) ** np.arange(length) % len(letters)]
