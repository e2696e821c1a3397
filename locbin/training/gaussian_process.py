"""Gaussian process regression (kriging) of what the trend leaves.

Two places d apart have the covariance shadowing · exp(−d / length), and each has multipath as its nugget.
Those three are the maximum a posteriori values, for all sensors together.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import dtrsm
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from locbin._common.arrays import Floats, Ints
from locbin._common.feedback import progress
from locbin.site.places import Places

# Three numbers need little data, and each trial costs a factorisation per sensor.
FIT_POINTS = 250
FIT_SENSORS = 24
# What is usual indoors (metres, dB², dB²). It decides only when the survey is tiny.
USUAL = np.log([3.0, 6.0, 4.0])
USUAL_LOG_SPREAD = 1.5
LEAST_MULTIPATH_DB2 = 0.05


@dataclass(frozen=True)
class MaternKernel:
    """Matérn ½: shadowing whose correlation falls exponentially with distance."""

    length_m: float
    shadowing_db2: float
    multipath_db2: float

    def between(self, distance_m: Floats) -> Floats:
        return np.asarray(self.shadowing_db2 * np.exp(-distance_m / self.length_m))

    def among(self, distance_m: Floats) -> Floats:
        """Of places with themselves, so with the nugget."""
        return self.between(distance_m) + self.multipath_db2 * np.eye(len(distance_m))


@dataclass(frozen=True)
class Prediction:
    """Mean and variance at new places (m×g), and each known point as the others predict it (m×n)."""

    mean_db: Floats
    variance_db2: Floats
    left_out_db: Floats


def fit_kernel(xy_m: Floats, residual_db: Floats, error_db2: Floats) -> MaternKernel:
    """The one kernel for all sensors that makes their residuals (m×n) most probable."""
    # A compact patch keeps the close pairs that tell shadowing from multipath.
    patch = np.argsort(np.linalg.norm(xy_m - np.median(xy_m, axis=0), axis=1), kind="stable")[:FIT_POINTS]
    lively = np.argsort(-residual_db[:, patch].std(axis=1), kind="stable")[:FIT_SENSORS]
    residual = residual_db[np.ix_(lively, patch)]
    error = error_db2[np.ix_(lively, patch)]
    distance = cdist(xy_m[patch], xy_m[patch])
    # Points that lie far apart can only show what changes slowly.
    usual = np.maximum(USUAL, [np.log(Places.on("", xy_m).spacing_m), 0, 0])

    def kernel_of(logs: Floats) -> MaternKernel:
        length, shadowing, multipath = np.exp(logs).tolist()
        return MaternKernel(length, shadowing, multipath + LEAST_MULTIPATH_DB2)

    groups = [(residual[rows].T, error[rows[0]]) for rows in _alike(error)]

    def cost(logs: Floats) -> float:
        total = float((((logs - usual) / USUAL_LOG_SPREAD) ** 2).sum())
        covariance = kernel_of(logs).among(distance)
        for residuals, own_error_db2 in groups:
            lower = _cholesky(covariance, own_error_db2)
            total += (dtrsm(1.0, lower, residuals, lower=1) ** 2).sum()
            total += 2 * residuals.shape[1] * np.log(lower.diagonal()).sum()
        return total

    return kernel_of(minimize(cost, usual, method="Nelder-Mead", options={"xatol": 0.05, "fatol": 0.2}).x)


def predict(
    kernel: MaternKernel, xy_m: Floats, residual_db: Floats, error_db2: Floats, at_m: Floats
) -> Prediction:
    covariance = kernel.among(cdist(xy_m, xy_m))
    across = kernel.between(cdist(at_m, xy_m))
    mean, variance = np.empty((2, len(residual_db), len(at_m)))
    left_out = np.empty_like(residual_db)
    for rows in progress(list(_alike(error_db2)), "interpolating"):
        precision = cho_solve((_cholesky(covariance, error_db2[rows[0]]), True), np.eye(len(xy_m)))
        weights = residual_db[rows] @ precision
        mean[rows] = weights @ across.T
        left_out[rows] = residual_db[rows] - weights / np.diag(precision)
        unknown = kernel.shadowing_db2 + kernel.multipath_db2 - ((across @ precision) * across).sum(axis=1)
        # A sensor rougher than the rest gets its own scale, pulled halfway to theirs.
        roughness = ((weights * residual_db[rows]).mean(axis=1) + 1) / 2
        variance[rows] = roughness[:, None] * unknown
    return Prediction(mean, variance, left_out)


def _cholesky(covariance: Floats, error_db2: Floats) -> Floats:
    """The lower factor, with the errors added on the diagonal. The other triangle means nothing."""
    total = covariance.copy(order="F")
    np.fill_diagonal(total, covariance.diagonal() + error_db2)
    return np.asarray(cho_factor(total, lower=True, overwrite_a=True, check_finite=False)[0])


def _alike(error_db2: Floats) -> Iterator[Ints]:
    """Groups of sensors that can share a factorisation: all that have no error of their own."""
    exact = ~error_db2.any(axis=1)
    if exact.any():
        yield np.flatnonzero(exact)
    yield from np.flatnonzero(~exact)[:, None]
