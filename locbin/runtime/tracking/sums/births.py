"""The birth model: how a transmitter that is new at rest may be heard, and where a signature puts it.

Its level is a column, plus a gain of its own, plus that column's error. The gain follows the learnt prior,
with the long tails of Student's t, since the next transmitter may always be of another make.
"""

import numpy as np

from locbin._common.arrays import Floats, Ints, to_dbm, to_mw
from locbin.runtime.search.gains import GainPrior
from locbin.runtime.search.likelihood import Scorer
from locbin.runtime.search.scoring import amplified, moments_of
from locbin.runtime.tracking.sums import outside
from locbin.runtime.tracking.sums.hypothesis import GaussianGain, RestingTarget, Walker
from locbin.runtime.tracking.sums.signatures import SignatureFilter

GAIN_DEGREES_OF_FREEDOM = 3.0
# A newcomer is tried at five gains, at least this far apart.
GAIN_STEP_DB = 3.0
# The share of arrivals that are outside the site, and of those that were there before the first frame.
OUTSIDE = 0.01
OUTSIDE_AT_FIRST = 0.5


class BirthModel:
    """Places are the scorer's spots, followed by some outside. Levels are relative to `scale_dbm`.

    `moments` has each spot at each gain, and then those outside.
    """

    def __init__(self, scorer: Scorer, prior: GainPrior, sensors_m: Floats, scale_dbm: Floats) -> None:
        self.scorer = scorer
        self.scale_dbm = scale_dbm
        self.prior = prior
        self.inside = len(scorer.columns)
        self._gain_db2 = prior.spread_db**2 + scorer.shape.shared_gain_db**2
        level_db = to_dbm(scorer.moments[0]) + (scorer.scale_dbm - scale_dbm)[:, None]
        variance_db2 = scorer.columns.spread_db**2
        outside_db = outside.outside_db(level_db, scorer.spots.at[:, :2], sensors_m)
        outside_db2 = np.full(outside_db.shape, outside.SPREAD_DB**2)
        self._place_db = np.hstack([level_db, outside_db])
        self._place_db2 = np.hstack([variance_db2, outside_db2])
        step_db = max(GAIN_STEP_DB, prior.spread_db)
        gains_db = step_db * np.arange(-2, 3)
        self.step_db2 = step_db**2 / 9
        self._of_gain = np.exp(self._log_density(gains_db, 0.0))
        self._of_gain /= self._of_gain.sum()
        self._level_db = np.hstack([*(level_db + gain_db for gain_db in gains_db), outside_db])
        self._variance_db2 = np.hstack([np.tile(variance_db2, len(gains_db)), outside_db2])
        self.moments = moments_of(to_mw(self._level_db), self._variance_db2)
        self._walking = moments_of(to_mw(level_db), variance_db2)
        uniform = np.full(self.inside, 1 / self.inside)
        self.anywhere = self.with_outside(uniform, OUTSIDE)
        self.at_first = self.with_outside(uniform, OUTSIDE_AT_FIRST)
        self.arrival = self.at_any_gain(self.anywhere)

    def with_outside(self, belief: Floats, share: float = 1e-6) -> Floats:
        """From a belief over the spots, one over all places."""
        beyond = self._place_db.shape[1] - self.inside
        return np.append((1 - share) * belief + 1e-12, np.full(beyond, share / max(beyond, 1)))

    def at_any_gain(self, belief: Floats) -> Floats:
        """From a belief over the places, one over the columns of `moments`."""
        return np.append(np.outer(self._of_gain, belief[: self.inside]), belief[self.inside :])

    def visit(self, number: int, prior: Floats, posterior: Floats) -> RestingTarget:
        """Its signature begins as the mean of the columns of `moments` under the `posterior`."""
        weight = posterior / posterior.sum()
        level_db = self._level_db @ weight
        variance_db2 = (self._level_db**2 + self._variance_db2) @ weight - level_db**2
        return RestingTarget(number, np.log(prior), level_db, variance_db2 + self.step_db2)

    def walking(self, walker: Walker, gain_db: Floats | float, spots: Ints | slice) -> Floats:
        """The moments of the walker with these gains on these spots."""
        moments = amplified(self._walking[:, :, spots], gain_db - self.prior.mean_db)
        return np.ascontiguousarray(amplified(moments.swapaxes(1, 2), walker.shadowing_db).swapaxes(1, 2))

    def gain_db2(self, walker: Walker) -> float:
        """The variance of a walker's gain in one frame."""
        return walker.gain.variance_db2 + self.scorer.shape.shared_gain_db**2

    def heard_from(self, walker: Walker) -> tuple[Floats, Floats]:
        """The mean and variance of a walker's level."""
        belief = walker.belief
        place_db = self._place_db[:, : self.inside]
        level_db = place_db @ belief
        variance_db2 = (place_db**2 + self._place_db2[:, : self.inside]) @ belief - level_db**2
        return (
            level_db + walker.shadowing_db + walker.gain.db - self.prior.mean_db,
            variance_db2 + self.gain_db2(walker),
        )

    def belief(self, visit: RestingTarget, signatures: SignatureFilter, index: int) -> Floats:
        """Over all places."""
        return self._fitted(visit, signatures, index)[0]

    def setting_off(
        self, visit: RestingTarget, signatures: SignatureFilter, index: int
    ) -> tuple[Floats, GaussianGain]:
        """What a target takes along from its signature: a belief over the spots, and its gain."""
        belief, gain_db, fitted_db2 = self._fitted(visit, signatures, index)
        prior_db2 = self.prior.spread_db**2
        kalman_gain = prior_db2 / (prior_db2 + fitted_db2)
        mean_db = belief @ (kalman_gain * gain_db)
        variance_db2 = belief @ (kalman_gain * fitted_db2 + (kalman_gain * gain_db - mean_db) ** 2)
        inside = belief[: self.inside] + 1e-30
        return inside / inside.sum(), GaussianGain(self.prior.mean_db + float(mean_db), float(variance_db2))

    def _fitted(
        self, visit: RestingTarget, signatures: SignatureFilter, index: int
    ) -> tuple[Floats, Floats, Floats]:
        """Each place's probability, the gain that fits there, and its variance.

        What the frames have added to the visit's first guess is one measurement.
        """
        precision = 1 / np.maximum(signatures.covariance[:, index, index], 1e-4)
        gained = np.maximum(precision - 1 / visit.variance_db2, 1e-4)
        measured_db = visit.level_db + (signatures.level_db[:, index] - visit.level_db) * precision / gained
        variance_db2 = self._place_db2 + (1 / gained + self.scorer.shape.constant_db**2)[:, None]
        off_db = measured_db[:, None] - self._place_db
        # The gain is fitted at each place, and integrated out by Laplace's method.
        fitted_db2 = 1 / (1 / variance_db2).sum(axis=0)
        gain_db = (off_db / variance_db2).sum(axis=0) * fitted_db2
        dof = self.scorer.shape.dof
        tails = (dof + 1) * np.log1p((off_db - gain_db) ** 2 / (dof * variance_db2))
        logs = (np.log(fitted_db2) - (tails + np.log(variance_db2)).sum(axis=0)) / 2
        logs = (logs + self._log_density(gain_db, fitted_db2)) * self.scorer.parameters[4] + visit.log_prior
        weight = np.exp(logs - logs.max())
        return weight / weight.sum(), gain_db, fitted_db2

    def _log_density(self, gain_db: Floats, error_db2: Floats | float) -> Floats:
        dof = GAIN_DEGREES_OF_FREEDOM
        variance_db2 = self._gain_db2 + error_db2 + 1e-2
        return np.asarray(
            -((dof + 1) * np.log1p(gain_db**2 / (dof * variance_db2)) + np.log(variance_db2)) / 2
        )
