"""A beam search over entries, guided by the Gaussian that expectation propagation has fitted.

Entries are fixed one at a time, best determined first. A partial x is scored by the true prior of
its fixed entries, with the rest integrated out under their sites. The Cholesky factor of the
posterior covariance turns that into a running sum, as in sphere decoding.
"""

import numpy as np

from locbin._common.arrays import Floats, Ints
from locbin.recovery.expectation_propagation import Sites, System

# The cost grows with the square of this. Past it, the surest entries keep their likeliest symbol.
MOST_ENTRIES = 400
# A partial x this many nats behind the best is dropped.
HOPELESS = 30.0


def search_tree(system: System, sites: Sites, width: int) -> Ints:
    """Up to `width` guesses (w×n), as indices of symbols, the most probable first."""
    likeliest = sites.marginals.argmax(axis=0)
    doubt = np.sort(sites.marginals, axis=0)[-2]
    # Entries that are not the commonest symbol stay open however sure they seem: they carry the signal.
    free = np.argsort(-(doubt + (likeliest != sites.prior.argmax())), kind="stable")[:MOST_ENTRIES]
    mean = system.symbols[likeliest]
    variance = np.zeros(len(likeliest))
    mean[free] = sites.mean[free]
    variance[free] = sites.variance[free]
    columns, residual = system.whitened(mean, variance)
    gain = columns[:, free] * variance[free]
    order, factor = _surest_first(np.diag(variance[free]) - gain.T @ gain)
    centre = (mean[free] + residual @ gain)[order]
    free = free[order]
    offsets = (system.symbols - centre[:, None]).astype(np.float32)
    # The true prior takes the place of the site once an entry is fixed.
    bonus = np.log(sites.prior) + (system.symbols - mean[free, None]) ** 2 / (2 * variance[free, None])
    paths = _best_paths(
        factor.astype(np.float32),
        offsets,
        (bonus - bonus.max(axis=1, keepdims=True)).astype(np.float32),
        width,
    )
    guesses = np.tile(likeliest, (len(paths), 1))
    guesses[:, free] = paths
    return guesses


def _surest_first(covariance: Floats) -> tuple[Ints, Floats]:
    """Cholesky, pivoting on the least conditional variance. LAPACK's pivots on the greatest."""
    n = len(covariance)
    factor = np.zeros((n, n))
    left = np.diag(covariance).copy()
    order = np.empty(n, dtype=int)
    for step in range(n):
        entry = left.argmin()
        order[step] = entry
        root = np.sqrt(max(left[entry], 1e-11))
        factor[:, step] = ((covariance[entry] - factor[:, :step] @ factor[entry, :step]) / root).clip(
            -1e3, 1e3
        )
        factor[entry, step] = root
        left -= factor[:, step] ** 2
        left[entry] = np.inf
    return order, np.tril(factor[order])


def _best_paths(factor: Floats, offsets: Floats, bonus: Floats, width: int) -> Ints:
    n = len(factor)
    innovations = np.zeros((1, n), np.float32)
    score = np.zeros(1, np.float32)
    trail = []
    with np.errstate(over="ignore", invalid="ignore"):
        for step in range(n):
            surprise = (offsets[step, :, None] - innovations[:, :step] @ factor[step, :step]) / factor[
                step, step
            ]
            scores = (score + bonus[step, :, None] - surprise**2 / 2).ravel()
            kept = np.flatnonzero(~(scores < scores.max() - HOPELESS))
            if len(kept) > width:
                kept = kept[np.argpartition(-scores[kept], width)[:width]]
            symbol, parent = np.divmod(kept, len(score))
            innovations = innovations.take(parent, axis=0)
            score = scores[kept] - scores.max()
            innovations[:, step] = surprise.ravel()[kept]
            trail.append((symbol, parent))
    paths = np.empty((n, len(score)), dtype=int)
    at = np.argsort(-score, kind="stable")
    for step in reversed(range(n)):
        paths[step] = trail[step][0][at]
        at = trail[step][1][at]
    return paths.T
