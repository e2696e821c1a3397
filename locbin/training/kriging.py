"""The one fit of a map: the law of path loss plus a Gaussian process, by universal kriging.

    level at sensor i = path's terms · (β + δᵢ) + fieldᵢ(place) + multipath + error

All sensors share β ~ N(USUAL, USUAL_SPREAD²). Each has its own departure δᵢ ~ N(0, own_spread²), and its own
smooth field. A survey frees δ and measures the field's kernel. With few samples, δ is a receiver's offset
alone, and with none at all the result is the prior.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.blas import strsm
from scipy.optimize import lsq_linear

from locbin._common.arrays import Floats, Ints
from locbin.site.places import Places
from locbin.training.kernel import MaternKernel, alike, factorised
from locbin.training.path_loss import LEAST, USUAL, USUAL_SPREAD, Paths


@dataclass(frozen=True)
class Samples:
    """Levels (m×n) with the variance of their errors, which is infinite where there is none."""

    paths: Paths
    level_dbm: Floats
    error_db2: Floats

    @staticmethod
    def joined(parts: list["Samples"]) -> "Samples":
        return Samples(
            Paths.joined([part.paths for part in parts]),
            np.hstack([part.level_dbm for part in parts]),
            np.hstack([part.error_db2 for part in parts]),
        )


class _Group(NamedTuple):
    """Sensors whose `used` samples have one covariance LLᵀ. `terms` are those samples', times L⁻¹."""

    sensors: Ints
    used: Ints
    lower: Floats
    terms: Floats


class Kriging:
    """The posterior. `law` is β, with its `law_covariance`, and `own_law` has β + δᵢ for each sensor.

    `field_scale` multiplies the variance of each sensor's field. It must be 1 where samples have no error.
    """

    def __init__(
        self, samples: Samples, kernel: MaternKernel, own_spread: Floats, field_scale: Floats | float = 1.0
    ) -> None:
        m = len(samples.level_dbm)
        self._samples = samples
        self._kernel = kernel
        self._field_scale = np.broadcast_to(field_scale, m)
        field_db2 = self._field_db2(samples.paths.places)
        self._groups = [self._group(sensors, field_db2) for sensors in alike(samples.error_db2)]
        information = np.empty((m, len(USUAL), len(USUAL)))
        pull = np.empty((m, len(USUAL), 1))
        for sensors, used, lower, terms in self._groups:
            information[sensors] = terms.swapaxes(1, 2) @ terms
            weighed = _solved(lower, terms, "T").swapaxes(1, 2)
            pull[sensors] = weighed @ samples.level_dbm[sensors][:, used, None]
        own_covariance = np.diag(own_spread**2)
        # The more a sensor's own samples say, the less its law follows the shared one.
        self._follows = np.linalg.inv(np.eye(len(USUAL)) + own_covariance @ information)
        self._own_covariance = self._follows @ own_covariance
        precision = np.diag(USUAL_SPREAD**-2) + (information @ self._follows).sum(axis=0)
        shared_pull = USUAL / USUAL_SPREAD**2 + (self._follows.swapaxes(1, 2) @ pull).sum(axis=0)[:, 0]
        self.law = _physical(precision, shared_pull)
        self.law_covariance = np.linalg.inv(precision)
        self.own_law = (self._follows @ (self.law[:, None] + own_covariance @ pull))[..., 0]
        self.residual_db = samples.level_dbm - samples.paths.level_dbm(self.own_law)

    @cached_property
    def _weights(self) -> Floats:
        """The residuals, times the inverse of their covariance."""
        weights = np.zeros(self.residual_db.shape)
        for sensors, used, lower, _ in self._groups:
            whitened = _solved(lower, self.residual_db[sensors][:, used, None])
            weights[np.ix_(sensors, used)] = _solved(lower, whitened, "T")[..., 0]
        return weights

    def mean_dbm(self, paths: Paths) -> Floats:
        """Return the mean level (m×n)."""
        weights = (self._weights * self._field_scale[:, None]).astype(np.float32)
        return np.asarray(paths.level_dbm(self.own_law) + weights @ self._field_db2(paths.places, np.float32))

    def variance_db2(self, paths: Paths) -> Floats:
        """Return the variance of a level about that mean (m×n), less what all sensors share."""
        kernel = self._kernel
        field_db2 = self._field_db2(paths.places, np.float32)
        own_db2 = []
        unexplained = []
        for sensors, used, lower, terms in self._groups:
            scale = float(self._field_scale[sensors[0]])
            across = scale * field_db2[used].T
            if len(used):
                # This is most of the work, and single precision halves it.
                across = strsm(1.0, lower, across, side=1, lower=1, trans_a=1, overwrite_b=1)
            rows = sensors[: len(terms)]
            left = paths.terms_of(sensors) - across @ terms.astype(np.float32)
            unknown_db2 = scale * kernel.shadowing_db2 - np.einsum("ij,ij->i", across, across, dtype=float)
            own_db2.append(unknown_db2 + _spread_db2(left, self._own_covariance[rows]))
            unexplained.append(left @ self._follows[rows])
        # What is common to all sensors is a matter of the transmitter's gain.
        common = np.concatenate(unexplained).mean(axis=0) * (np.arange(len(USUAL)) < 2)
        variance_db2 = np.empty((len(self.own_law), len(paths.places)))
        for group, own, left in zip(self._groups, own_db2, unexplained, strict=True):
            of_the_law_db2 = _spread_db2(left - common, self.law_covariance)
            variance_db2[group.sensors] = own + of_the_law_db2 + kernel.multipath_db2
        return variance_db2

    def left_out_dbm(self) -> Floats:
        """Return each sample as the others predict it."""
        left_out_dbm = self._samples.level_dbm.copy()
        for sensors, used, lower, _ in self._groups:
            inverse = strsm(1.0, lower, np.eye(len(used), dtype=np.float32), lower=1)
            entries = np.ix_(sensors, used)
            left_out_dbm[entries] -= self._weights[entries] / np.einsum("ij,ij->j", inverse, inverse)
        return left_out_dbm

    def roughness(self) -> Floats:
        """Return the variance of each sensor's residuals, over what the kernel claims."""
        fitted = len(USUAL) - np.trace(self._follows, axis1=1, axis2=2)
        free = np.maximum(self.residual_db.shape[1] - fitted, 1)
        return np.asarray((self._weights * self.residual_db).sum(axis=1) / free)

    def _group(self, sensors: Ints, field_db2: Floats) -> _Group:
        error_db2 = self._samples.error_db2[sensors[0]]
        used = np.flatnonzero(np.isfinite(error_db2))
        covariance = self._field_scale[sensors[0]] * field_db2[used].take(used, axis=1)
        lower = factorised(covariance, error_db2[used] + self._kernel.multipath_db2)
        return _Group(sensors, used, lower, _solved(lower, self._samples.paths.terms_of(sensors)[:, used]))

    def _field_db2(self, places: Places, dtype: type = float) -> Floats:
        """Return the field's covariance between the samples and these places."""
        return self._kernel.between(self._samples.paths.places.distances_m(places).astype(dtype))


def _solved(lower: Floats, stack: Floats, transposed: str = "N") -> Floats:
    """Return L⁻¹, or its transpose, times each matrix of the stack."""
    if not len(lower):
        return stack
    side_by_side = stack.swapaxes(0, 1).reshape(len(lower), -1)
    solved = solve_triangular(lower, side_by_side, transposed, lower=True, check_finite=False)
    return np.asarray(solved.reshape(len(lower), len(stack), -1).swapaxes(0, 1))


def _spread_db2(terms: Floats, covariance: Floats) -> Floats:
    return np.asarray(((terms @ covariance) * terms).sum(axis=-1))


def _physical(precision: Floats, pull: Floats) -> Floats:
    """Return the most probable law among those in which distance, walls and floors all take away."""
    upper = cholesky(precision)
    wanted = solve_triangular(upper, pull, "T")
    return np.asarray(lsq_linear(upper, wanted, (LEAST, np.inf), "bvls").x)
