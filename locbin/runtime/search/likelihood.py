"""How probable a reading is, given a set of columns.

Each sensor's residual in dB is Student-t, with variance Σⱼ (Aᵢⱼ / total)² σᵢⱼ² plus a constant.
The heavy tails let one faulty sensor be outvoted. The gain that all targets share is integrated out under its
prior, by Laplace's method.
"""

from functools import cached_property
from math import lgamma, log, pi

import numpy as np
from scipy.spatial.distance import cdist

from locbin._common.arrays import Bools, Floats, Ints, to_dbm, to_mw
from locbin.model.columns import SURVEYED, Columns
from locbin.model.trained import Trained
from locbin.runtime.belief import Spots
from locbin.runtime.prior import GainPrior
from locbin.runtime.problem import FrameProblem
from locbin.runtime.search.gains import at_gains
from locbin.runtime.search.scoring import (
    CURVATURE,
    NO_PARENT,
    SLOPE,
    moments_of,
    observed,
    score_extensions,
    score_sets,
    shape_of,
    summed,
)
from locbin.runtime.sum_model import SHAPES
from locbin.site.places import OTHER_FLOOR_M

# Relative to a sensor's strongest column; its square must fit single precision.
FAINTEST = 1e-12
# Levels at the noise floor say next to nothing of a gain. This is the least curvature, per dB², of a fit.
FLATTEST = 1e-3
FURTHEST_DB = 40.0
# Hundreds of sensors can favour one gain by more than a float holds. No more than this makes a difference.
DECISIVE_NATS = 200.0
NO_GAIN = np.zeros(1)
EXACT = GainPrior()


class Scorer:
    """One kind of column at one or more gains, laid out for scoring."""

    def __init__(self, trained: Trained, columns: Columns, gains_db: Floats = NO_GAIN) -> None:
        self.eta_db = trained.eta_db(columns)
        self.gains_db = gains_db
        self._names = trained.column_names(columns)
        columns = at_gains(columns, gains_db) if gains_db.any() else columns
        limits = trained.limits
        self.columns = columns
        self.limits = limits
        self.shape = SHAPES[columns.kind]
        scale_mw = np.maximum(columns.power_mw.max(axis=1), limits.noise_mw)
        self.noise = np.maximum(limits.noise_mw / scale_mw, FAINTEST).astype(np.float32)
        self.scale_dbm = to_dbm(scale_mw)
        self.floor_dbm = limits.floor_dbm
        self.power_by_column_mw = np.ascontiguousarray(columns.power_mw.T, dtype=float)
        self.spots = Spots.of(columns.places, columns.cell, trained.plan)
        self.is_mapped = bool(columns.places.known.all())
        self.redundancy = trained.redundancy
        shape = self.shape
        self.log_density_at_zero = (
            lgamma((shape.dof + 1) / 2) - lgamma(shape.dof / 2) - log(shape.dof * pi) / 2
        ) / trained.redundancy

    @cached_property
    def moments(self) -> Floats:
        """Only sums need them."""
        power = np.maximum(self.columns.power_mw / to_mw(self.scale_dbm)[:, None], FAINTEST)
        return moments_of(power, self.columns.spread_db**2)

    def label(self, column: int) -> tuple[str, float]:
        """The column's name in the dictionary, and its gain."""
        gain, plain = divmod(column, len(self._names))
        return self._names[plain], float(self.gains_db[gain])

    def gain_db_of(self, members: Ints) -> Floats:
        return np.asarray(self.gains_db[members // len(self._names)])

    def nearest(self, at: Floats) -> Ints:
        """For each position (k×3), the nearest column on its floor that no other takes."""
        from scipy.optimize import linear_sum_assignment  # Slow to import, and seldom needed.

        elsewhere = OTHER_FLOOR_M * (at[:, 2:] != self.spots.at[:, 2])
        apart_m = np.nan_to_num(cdist(at[:, :2], self.spots.at[:, :2]), nan=OTHER_FLOOR_M) + elsewhere
        return np.asarray(
            linear_sum_assignment(apart_m)[1] if len(at) <= len(self.columns) else apart_m.argmin(axis=1)
        )

    def like(self, other: "Scorer", members: Ints) -> Ints:
        """For another scorer's columns, the nearest of these, or one in the same cell."""
        at = other.spots.at[members]
        if np.isfinite(at).all():
            return self.nearest(at)
        return np.asarray((other.spots.cell[members, None] == self.spots.cell).argmax(axis=1))

    def problem(self, level_dbm: Floats, gain_db: float = 0.0) -> FrameProblem:
        """Return the problem at this gain. To raise A is to lower the reading and the noise."""
        noise_mw = self.limits.noise_mw
        if gain_db:
            level_dbm = level_dbm - gain_db
            noise_mw = noise_mw / to_mw(gain_db)
        return FrameProblem.of(self.power_by_column_mw, level_dbm, self.eta_db, noise_mw)

    def power_mw(self, sets: Ints) -> Floats:
        """Ax for a set of columns, or for each row of sets."""
        return np.asarray(self.power_by_column_mw[sets].sum(axis=-2))


class Likelihood:
    """One reading against one kind of column. `listening` marks the sensors whose silence counts.

    `gain` is the prior on the transmitters' gain. A device's own gain, `taken_off_db`, is no longer in the
    reading, and so moves the level under which its sensors are silent.
    """

    def __init__(
        self,
        scorer: Scorer,
        level_dbm: Floats,
        listening: Bools,
        gain: GainPrior = EXACT,
        taken_off_db: float = 0.0,
    ) -> None:
        self.scorer = scorer
        limit_dbm = scorer.limits.limit_dbm - taken_off_db if taken_off_db else scorer.limits.limit_dbm
        scale_dbm = scorer.scale_dbm + gain.mean_db if gain.mean_db else scorer.scale_dbm
        noise = scorer.noise * np.float32(to_mw(-gain.mean_db)) if gain.mean_db else scorer.noise
        level_db, use, self.heard = observed(level_dbm, listening, limit_dbm, scorer.floor_dbm, scale_dbm)
        # Beside errors as small as those on a surveyed spot, the gain of any other make lies far off.
        shape = shape_of(scorer.shape, scorer.redundancy, gain, looks_far=scorer.columns.kind == SURVEYED)
        # What the compiled loops take after the moments, and what their scores leave out.
        self.terms = (noise, level_db, use, shape)
        self._gain = gain
        self.constant = self.heard * scorer.log_density_at_zero

    def extended(self, parents: Ints) -> Floats:
        """Return the log-likelihood of each parent set (p×k) with each column added (p×n)."""
        moments = self.scorer.moments
        terms = self._terms_for(parents.shape[1] + 1)
        scores, _ = score_extensions(np.ascontiguousarray(parents, np.int64), moments, moments, *terms)
        scores += self.constant
        return scores

    def of(self, sets: Ints) -> Floats:
        """Return the log-likelihood of each set (s×k)."""
        terms = self._terms_for(sets.shape[1])
        scores = score_sets(np.ascontiguousarray(sets, np.int64), self.scorer.moments, *terms)
        return np.asarray(scores.astype(float) + self.constant)

    def fitted_gains(self, sets: Ints) -> tuple[Floats, Floats, Floats]:
        """Return each set's likelihood as a Gaussian in the gain, less the prior's mean (Laplace's method).

        That is its middle, its variance, and its area as a multiple of the set's likelihood under the prior.
        """
        scorer = self.scorer
        errors = scorer.shape
        sums = summed(np.ascontiguousarray(sets, np.int64), scorer.moments)
        (under_prior,), fit = score_extensions(NO_PARENT, sums, sums, *self._terms_for(sets.shape[1]))
        gain_db = np.clip(-fit[SLOPE] / (fit[CURVATURE] + FLATTEST), -FURTHEST_DB, FURTHEST_DB)
        sums *= to_mw(np.multiply.outer([1, 2, 1], gain_db))[:, None]
        exact = shape_of(errors._replace(shared_gain_db=0.0), scorer.redundancy, EXACT)
        (at_its_gain,), fit = score_extensions(NO_PARENT, sums, sums, *self.terms[:3], exact)
        # Fisher's information for Student's t is this share of the weighted fit's curvature.
        curvature = fit[CURVATURE] * (errors.dof + 1) / (errors.dof + 3) + FLATTEST
        variance_db2 = scorer.redundancy / curvature.astype(float)
        log_ratio = np.minimum((at_its_gain - under_prior).astype(float), DECISIVE_NATS)
        area = np.exp(log_ratio) * np.sqrt(2 * np.pi * variance_db2)
        return gain_db - fit[SLOPE] / curvature, variance_db2 + errors.shared_gain_db**2, area

    def _terms_for(self, targets: int) -> tuple[Floats, Floats, Ints, Floats]:
        """Single targets are few enough to be weighed at far gains too, whatever their kind of column."""
        if targets > 1 or not self._gain.other_make:
            return self.terms
        return *self.terms[:3], shape_of(
            self.scorer.shape, self.scorer.redundancy, self._gain, looks_far=True
        )
