"""Local search on Σᵢ max(|Ax − y|ᵢ − ηᵢ, 0)²: each step moves one or two entries to a next symbol."""

import numpy as np

from locbin._common.arrays import Floats
from locbin.recovery.problem import Problem

MOST_MOVES = 50
MOVES_PAIRED = 150


def descend(problem: Problem, x: Floats) -> Floats:
    unit = problem.normalised()
    symbols = problem.symbols
    x = x.copy()
    for _ in range(MOST_MOVES):
        at = np.searchsorted(symbols, x)
        entry = np.concatenate([np.flatnonzero(at > 0), np.flatnonzero(at < len(symbols) - 1)])
        to = np.concatenate([symbols[at[at > 0] - 1], symbols[at[at < len(symbols) - 1] + 1]])
        residual = unit.A @ x - unit.y
        change = unit.A.T[entry] * (to - x[entry])[:, None]
        alone = _excess(residual + change, unit.eta)
        # Pairs are picked by least squares, which the Gram matrix gives for all at once.
        best = np.argsort(alone)[:MOVES_PAIRED]
        squares = ((residual + change[best]) ** 2).sum(axis=1)
        together = squares[:, None] + squares + 2 * change[best] @ change[best].T
        together[entry[best][:, None] == entry[best]] = np.inf
        pair = best[list(np.unravel_index(together.argmin(), together.shape))]
        moves = [best[:1], pair] if np.isfinite(together.min()) else [best[:1]]
        move = min(moves, key=lambda move: float(_excess(residual + change[move].sum(axis=0), unit.eta)))
        if _excess(residual + change[move].sum(axis=0), unit.eta) >= _excess(residual, unit.eta):
            break
        x[entry[move]] = to[move]
    return x


def _excess(residual: Floats, eta: Floats) -> Floats:
    return np.asarray((np.maximum(np.abs(residual) - eta, 0) ** 2).sum(axis=-1))
