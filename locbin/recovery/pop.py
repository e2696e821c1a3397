"""The default method: look for a point of the tube made of symbols, by ever costlier means.

Any such point has objective 0, so it is a global minimiser of the POP and its own certificate.
"""

from collections.abc import Iterator

import numpy as np

from locbin._common.arrays import Floats
from locbin._common.errors import LocbinError
from locbin.recovery.box import closest_in_box
from locbin.recovery.descent import descend
from locbin.recovery.expectation_propagation import Sites, System, propagate
from locbin.recovery.problem import Estimate, Problem
from locbin.recovery.tree import MOST_ENTRIES, search_tree

# Least variances of a site. The tree does best from sites that still doubt; propagation alone,
# which has to carry a large problem, does best from ones that commit.
SOFT = 0.08
FIRM = 1e-3
WIDTHS = (32, 512, 4096)
RESTARTS = 2
RESTART_WIDTH = 2048


def solve(problem: Problem, effort: float = 1.0, seed: int = 0) -> Estimate:
    """`effort` scales the widest searches, and about so the time spent before giving up."""
    if not 0 < effort <= 1000:
        raise LocbinError(f"effort must be above 0 and at most 1000, not {effort}.")
    unit = problem.normalised()
    tried = []
    for guesses in _guesses(problem, effort, np.random.default_rng(seed)):
        excess = np.maximum(np.abs(guesses @ unit.A.T - unit.y) - unit.allowed, 0)
        tried.append(guesses[(excess**2).sum(axis=1).argmin()])
        if problem.holds(tried[-1]):
            return Estimate(tried[-1])
    box = closest_in_box(problem)
    starts = (min(tried, key=unit.misfit), problem.nearest(box.relaxed))
    best = min((descend(problem, start) for start in starts), key=unit.misfit)
    if problem.holds(best) or box.infeasible:
        return Estimate(best, infeasible=box.infeasible)
    exhaustive = meet_in_the_middle(problem)
    return (
        exhaustive
        if exhaustive and not exhaustive.infeasible
        else Estimate(best, infeasible=bool(exhaustive))
    )


def _guesses(problem: Problem, effort: float, rng: np.random.Generator) -> Iterator[Floats]:
    system = System.of(problem)
    symbols = problem.symbols
    n = problem.A.shape[1]
    # Signals are more often sparse than not, so the symbol nearest zero starts as the likeliest.
    prior = 1.0 + len(symbols) * (np.arange(len(symbols)) == np.abs(symbols).argmin())
    sites = propagate(
        system, Sites.from_prior(system.symbols, np.tile(prior[:, None] / prior.sum(), n)), 10, SOFT
    )
    yield symbols[sites.marginals.argmax(axis=0)][None]
    # The tree's cost per guess grows with the square of the entries.
    scale = min(1.0, (100 / min(n, MOST_ENTRIES)) ** 1.5)
    for width in (*WIDTHS[:-1], WIDTHS[-1] * effort):
        yield symbols[search_tree(system, sites, max(int(width * scale), 1))]
        if width == WIDTHS[0]:
            yield from _committed(system, sites, symbols)
    for _ in range(RESTARTS):
        shaken = sites.prior[:, None] * rng.uniform(0.5, 1.5, sites.marginals.shape)
        restarted = propagate(system, Sites.from_prior(system.symbols, shaken / shaken.sum(axis=0)), 4, SOFT)
        yield symbols[search_tree(system, restarted, max(int(RESTART_WIDTH * effort * scale), 1))]
        if n > MOST_ENTRIES:
            yield from _committed(system, restarted, symbols)


def _committed(system: System, sites: Sites, symbols: Floats) -> Iterator[Floats]:
    for _ in range(4):
        sites = propagate(system, sites, 12, FIRM)
        yield symbols[sites.marginals.argmax(axis=0)][None]
    yield symbols[search_tree(system, sites, WIDTHS[0])]


# Exhaustive search for small problems, by meeting in the middle (Horowitz and Sahni).
#
# With x = (u, v), list A₁u and A₂v − y for every u and v. Sorting on one row leaves few pairs to check in
# full.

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
