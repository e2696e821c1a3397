"""Where a resting target is: from the frame in which it arrives, and later from its measured column."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from locbin._arrays import Floats, to_dbm
from locbin.runtime.search.likelihood import Likelihood, Scorer
from locbin.runtime.search.pool import log_sum
from locbin.runtime.search.scoring import score_extensions
from locbin.runtime.tracking.sums.signatures import DEGREES_OF_FREEDOM, SignatureFilter

# Most transmitters are like the survey's, and some are of another make: shares, and spreads of their gain.
GAINS = ((0.95, 1.0), (0.05, 5.0))
# A transmitter outside the site is in one of these directions, this share of the site's width past its rim.
# It is heard as the rim is, less the longer way, and may be of any power.
OUTSIDE_DIRECTIONS, OUTSIDE_WIDTHS, OUTSIDE_GAINS_DB, OUTSIDE_SPREAD_DB = (
    16,
    0.4,
    (-12.0, -6.0, 0.0, 6.0),
    4.0,
)
# The share of arrivals that are outside, and of those that were there before the first frame.
OUTSIDE, OUTSIDE_AT_FIRST = 0.01, 0.2
FIRST_OF_A_PAIR = 100
_NO_PARENT, _ONE_PARENT = np.empty((1, 0), np.int64), np.zeros((1, 1), np.int64)


@dataclass(frozen=True, eq=False)
class Visit:
    """One target at one place.

    `log_prior` is over the columns; `level_db` and `variance_db2` began its own. `sureness` is its share of
    the doubt about the count, for one that was not seen to arrive.
    """

    id: int
    log_prior: Floats
    level_db: Floats
    variance_db2: Floats
    sureness: float = 1.0


class BirthModel:
    """A scorer's columns, followed by some for outside the site."""

    def __init__(self, scorer: Scorer, sensors_m: Floats) -> None:
        self.scorer, self.inside = scorer, len(scorer.columns)
        level_db, variance_db2 = to_dbm(scorer.moments[0]), scorer.columns.spread_db**2
        self._at = scorer.spots.at
        outside_db = self._outside_db(level_db, sensors_m)
        self.level_db = np.hstack([level_db, outside_db])
        self.variance_db2 = np.hstack([variance_db2, np.full(outside_db.shape, OUTSIDE_SPREAD_DB**2)])
        power = 10 ** (self.level_db / 10)
        self._moments = np.ascontiguousarray(
            [power, power**2 * self.variance_db2, power * self.variance_db2], np.float32
        )
        self.anywhere, self.at_first = (
            self.log_prior(np.full(self.inside, (1 - share) / self.inside), share)
            for share in (OUTSIDE, OUTSIDE_AT_FIRST)
        )

    def log_prior(self, belief: Floats, outside: float = 1e-6) -> Floats:
        beyond = self.level_db.shape[1] - self.inside
        return np.asarray(np.log(np.append(belief + 1e-12, np.full(beyond, outside / max(beyond, 1)))))

    def unchanged(self, likelihood: Likelihood, totals: Floats, jitter_db: float) -> Floats:
        """The log-likelihood of each of these sums, with nothing added."""
        noise, level_db, use, _ = likelihood.terms
        scores = score_extensions(_NO_PARENT, totals, totals, noise, level_db, use, self._shape(jitter_db, 0))
        return np.asarray(scores[0], dtype=float)

    def arriving(self, likelihood: Likelihood, total: Floats, jitter_db: float) -> Floats:
        """The same of one sum (3×m) with each column added."""
        noise, known = self._as_background(likelihood, total)
        scores = [
            score_extensions(
                _ONE_PARENT,
                known,
                self._moments,
                noise,
                *likelihood.terms[1:3],
                self._shape(jitter_db, spread_db**2),
            )[0]
            + np.log(share)
            for share, spread_db in GAINS
        ]
        return np.asarray(np.logaddexp(*scores), dtype=float)

    def two_arriving(
        self, likelihood: Likelihood, total: Floats, jitter_db: float
    ) -> tuple[float, list[Floats]]:
        """The evidence for two new targets, and the log posterior of each."""
        noise, known = self._as_background(likelihood, total)
        firsts = np.arange(0, self.inside, self.inside // FIRST_OF_A_PAIR + 1)
        parents = np.ascontiguousarray(known + self._moments[:, :, firsts])
        shape = self._shape(jitter_db, GAINS[0][1] ** 2)
        scores = score_extensions(
            np.arange(len(firsts))[:, None],
            parents,
            self.scorer.moments,
            noise,
            *likelihood.terms[1:3],
            shape,
        ).astype(float)
        weight, (first, second) = (
            np.exp(scores - scores.max()),
            np.unravel_index(scores.argmax(), scores.shape),
        )
        spots = np.nan_to_num(self._at) * (1, 1, 1e3)
        nearer_m2 = np.subtract(*cdist(spots[[firsts[first], second]], spots, "sqeuclidean"))
        is_first = nearer_m2 < nearer_m2[firsts, None]
        halves = [(weight * side).sum(axis=0) + 1e-30 for side in (is_first, ~is_first)]
        return log_sum(scores.ravel()) - np.log(scores.size), [
            self.log_prior(half / half.sum()) for half in halves
        ]

    def visit(self, number: int, log_prior: Floats, log_posterior: Floats) -> Visit:
        """Its own column begins as the mean of those that it may be at."""
        weight = np.exp(log_posterior - log_posterior.max())
        weight /= weight.sum()
        level_db = self.level_db @ weight
        variance_db2 = (self.level_db**2 + self.variance_db2) @ weight - level_db**2
        return Visit(
            number,
            log_prior,
            level_db,
            variance_db2 + sum(share * db**2 for share, db in GAINS),
        )

    def belief(self, visit: Visit, own: SignatureFilter, index: int) -> Floats:
        """Over all columns.

        What the readings have added to the visit's first guess counts as one measurement.
        """
        precision = 1 / np.maximum(own.covariance[:, index, index], 1e-4)
        gained = np.maximum(precision - 1 / visit.variance_db2, 1e-4)
        measured_db = visit.level_db + (own.level_db[:, index] - visit.level_db) * precision / gained
        variance_db2 = self.variance_db2 + (1 / gained + self.scorer.shape.constant_db**2)[:, None]
        off_db, dof = measured_db[:, None] - self.level_db, self.scorer.shape.dof
        weight = (dof + 1) / (dof * variance_db2 + off_db**2)
        logs = (
            -((dof + 1) * np.log1p(off_db**2 / (dof * variance_db2)) + np.log(variance_db2)).sum(axis=0) / 2
        )
        pull, stiffness, gains = (weight * off_db).sum(axis=0), weight.sum(axis=0), []
        for share, spread_db in GAINS:
            spent = 1 + spread_db**2 * stiffness
            gains.append(np.log(share) + (spread_db**2 * pull**2 / spent - np.log(spent)) / 2)
        logs = (logs + np.logaddexp(*gains)) * self.scorer.parameters[4] + visit.log_prior
        weight = np.exp(logs - logs.max())
        return np.asarray(weight / weight.sum())

    def _shape(self, jitter_db: float, gain_db2: float) -> Floats:
        _, _, skew, _, weight = self.scorer.parameters
        return np.array([DEGREES_OF_FREEDOM, jitter_db**2, skew, gain_db2, weight], np.float32)

    def _as_background(self, likelihood: Likelihood, total: Floats) -> tuple[Floats, Floats]:
        """Its power joins the noise, so that a gain acts on the newcomer alone. Its variance stays."""
        known = np.ascontiguousarray(total[:, :, None])
        noise = likelihood.terms[0] + known[0, :, 0]
        return noise, known * np.array([0, 1, 1], np.float32)[:, None, None]

    def _outside_db(self, level_db: Floats, sensors_m: Floats) -> Floats:
        xy_m = self._at[:, :2]
        if not (np.isfinite(xy_m).all() and np.isfinite(sensors_m).all()):
            return level_db[:, :0]
        width_m, columns = float(np.ptp(xy_m, axis=0).mean()) + 1, []
        for angle in np.arange(OUTSIDE_DIRECTIONS) * 2 * np.pi / OUTSIDE_DIRECTIONS:
            way = np.array([np.cos(angle), np.sin(angle)])
            rim = np.argsort(np.linalg.norm(xy_m - xy_m.mean(axis=0) - width_m * way, axis=1))[
                : self.inside // 30 + 1
            ]
            beyond_m = np.linalg.norm(
                sensors_m - xy_m[rim].mean(axis=0) - OUTSIDE_WIDTHS * width_m * way, axis=1
            )
            at_rim_db = level_db[:, rim] + 20 * np.log10(cdist(sensors_m, xy_m[rim]) + 1)
            columns += [
                at_rim_db.mean(axis=1) - 20 * np.log10(beyond_m + 1) + gain_db for gain_db in OUTSIDE_GAINS_DB
            ]
        return np.column_stack(columns)
