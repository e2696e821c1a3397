"""Expectation propagation for y = Ax + Gaussian noise, with each xⱼ drawn from an alphabet.

Each entry's discrete prior is stood in for by a Gaussian *site*. A round takes each entry's
cavity (what the data and the other sites say of it), multiplies that by the true prior, and
refits the site to the moments of the product. The prior is learnt along the way.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from locbin._common.arrays import Floats
from locbin.recovery.problem import Problem

# Stands in for no noise at all, on rows of unit length and in units of the gap between symbols.
LEAST_NOISE_VARIANCE = 1e-8
WIDEST_SITE = 2.0
RAREST_SYMBOL = 1e-3


@dataclass(frozen=True)
class System:
    """y = Ax + noise of unit variance, with the symbols shifted and scaled to start at 0, 1 or more apart."""

    A: Floats
    y: Floats
    symbols: Floats

    @classmethod
    def of(cls, problem: Problem, spreads_in_eta: float = 3**0.5) -> Self:
        """The default is right for noise that is uniform within ±η."""
        unit = problem.normalised()
        lowest = unit.symbols[0]
        gap = np.diff(unit.symbols).min()
        noise = np.sqrt((unit.eta / gap / spreads_in_eta) ** 2 + LEAST_NOISE_VARIANCE)
        A = unit.A / noise[:, None]
        y = (unit.y - lowest * unit.A.sum(axis=1)) / gap / noise
        if A.shape[0] > A.shape[1]:  # More rows than entries say no more than their triangle does.
            rotation, A = np.linalg.qr(A)
            y = y @ rotation
        return cls(A, y, (unit.symbols - lowest) / gap)

    def whitened(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """A and y − A·mean, times the inverse root of their covariance under these sites."""
        covariance = (self.A * variance) @ self.A.T
        covariance.flat[:: len(covariance) + 1] += 1 + 1e-13 * covariance.trace()
        root = cholesky(covariance, lower=True, check_finite=False)
        both = solve_triangular(
            root, np.column_stack([self.A, self.y - self.A @ mean]), lower=True, check_finite=False
        )
        return both[:, :-1], both[:, -1]


@dataclass(frozen=True)
class Sites:
    """Per entry, the Gaussian's mean and variance, and the probability of each symbol (c×n)."""

    mean: Floats
    variance: Floats
    marginals: Floats

    @classmethod
    def from_prior(cls, symbols: Floats, marginals: Floats) -> Self:
        mean = symbols @ marginals
        return cls(mean, symbols**2 @ marginals - mean**2, marginals)

    @property
    def prior(self) -> Floats:
        return np.asarray(np.maximum(self.marginals.mean(axis=1), RAREST_SYMBOL))


def propagate(system: System, sites: Sites, rounds: int, softness: float, damping: float = 0.7) -> Sites:
    """`softness` is the least variance of a site. High keeps options open; low commits."""
    symbols = system.symbols[:, None]
    widest = WIDEST_SITE * system.symbols[-1] ** 2
    for _ in range(rounds):
        columns, residual = system.whitened(sites.mean, sites.variance)
        precision = np.maximum(np.einsum("ij,ij->j", columns, columns), 1e-12)
        cavity_mean = sites.mean + residual @ columns / precision
        cavity_variance = np.maximum(1 / precision - sites.variance, 1e-9)
        logs = np.log(sites.prior)[:, None] - (symbols - cavity_mean) ** 2 / (2 * cavity_variance)
        marginals = np.exp(logs - logs.max(axis=0))
        marginals /= marginals.sum(axis=0)
        tilted = Sites.from_prior(system.symbols, marginals)
        gained = 1 / np.maximum(tilted.variance, 1e-12) - 1 / cavity_variance
        variance = np.maximum(1 / np.maximum(gained, 1 / widest), softness)
        # Whatever the variance was clipped to, the mean still matches.
        mean = tilted.mean + variance * (tilted.mean - cavity_mean) / cavity_variance
        sites = Sites(
            damping * sites.mean + (1 - damping) * mean,
            damping * sites.variance + (1 - damping) * variance,
            marginals,
        )
    return sites
