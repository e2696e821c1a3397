"""The kernel of the Gaussian process: how alike two places sound, beyond what the law of path loss says.

Two places d apart have the covariance shadowing · exp(−d / length), and each has multipath as its nugget.
A survey gives the maximum a posteriori values of those three, for all sensors together.
"""

from collections.abc import Iterator
from dataclasses import astuple, dataclass

import numpy as np
from scipy.linalg import cho_factor
from scipy.linalg.blas import dtrsm
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from locbin._common.arrays import Floats, Ints
from locbin.site.places import Places

# Three numbers need little data, and each trial costs a factorisation per sensor.
FIT_POINTS = 250
FIT_SENSORS = 24
# What is usual indoors, for the length and for shadowing and multipath. It decides only in a tiny survey.
USUAL_LENGTH_M = 3.0
USUAL_DB2 = (6.0, 4.0)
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


def usual_kernel(xy_m: Floats) -> MaternKernel:
    """Points that lie far apart can only show what changes slowly."""
    return MaternKernel(max(USUAL_LENGTH_M, Places.on("", xy_m).spacing_m), *USUAL_DB2)


def fit_kernel(xy_m: Floats, residual_db: Floats, error_db2: Floats) -> MaternKernel:
    """The one kernel for all sensors that makes their residuals (m×n) most probable."""
    # A compact patch keeps the close pairs that tell shadowing from multipath.
    patch = np.argsort(np.linalg.norm(xy_m - np.median(xy_m, axis=0), axis=1), kind="stable")[:FIT_POINTS]
    lively = np.argsort(-residual_db[:, patch].std(axis=1), kind="stable")[:FIT_SENSORS]
    residual = residual_db[np.ix_(lively, patch)]
    error = error_db2[np.ix_(lively, patch)]
    distance = cdist(xy_m[patch], xy_m[patch])
    usual = np.log(astuple(usual_kernel(xy_m)))

    def kernel_of(logs: Floats) -> MaternKernel:
        length, shadowing, multipath = np.exp(logs).tolist()
        return MaternKernel(length, shadowing, multipath + LEAST_MULTIPATH_DB2)

    groups = [(residual[rows].T, error[rows[0]]) for rows in alike(error)]

    def cost(logs: Floats) -> float:
        total = float((((logs - usual) / USUAL_LOG_SPREAD) ** 2).sum())
        kernel = kernel_of(logs)
        field_db2 = kernel.between(distance)
        for residuals, own_error_db2 in groups:
            lower = factorised(field_db2.copy(), own_error_db2 + kernel.multipath_db2)
            total += (dtrsm(1.0, lower, residuals, lower=1) ** 2).sum()
            total += 2 * residuals.shape[1] * np.log(lower.diagonal()).sum()
        return total

    return kernel_of(minimize(cost, usual, method="Nelder-Mead", options={"xatol": 0.05, "fatol": 0.2}).x)


def factorised(field_db2: Floats, noise_db2: Floats) -> Floats:
    """Return the lower Cholesky factor of the field's covariance plus this diagonal.

    It overwrites `field_db2`, and its other triangle means nothing.
    """
    field_db2[np.diag_indices(len(field_db2))] += noise_db2
    # The transpose is the same matrix in LAPACK's order, which saves a copy.
    return np.asarray(cho_factor(field_db2.T, lower=True, overwrite_a=True, check_finite=False)[0])


def alike(error_db2: Floats) -> Iterator[Ints]:
    """Groups of sensors that can share a factorisation: all that have no error of their own."""
    exact = ~error_db2.any(axis=1)
    if exact.any():
        yield np.flatnonzero(exact)
    yield from np.flatnonzero(~exact)[:, None]
