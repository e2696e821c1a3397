"""How probable a reading is, given a set of columns.

Each sensor's residual in dB is Student-t, with variance Σⱼ (Aᵢⱼ / total)² σᵢⱼ² plus a constant.
The heavy tails let one faulty sensor be outvoted.
"""

from dataclasses import dataclass
from math import lgamma, log, pi

import numpy as np
from scipy.spatial.distance import cdist

from locbin._common.arrays import Bools, Floats, Ints, to_dbm
from locbin.model.columns import INTERPOLATED, SURVEYED, Columns
from locbin.model.trained import Trained
from locbin.runtime.belief import OTHER_FLOOR_M, Spots
from locbin.runtime.problem import FrameProblem
from locbin.runtime.search.gains import at_gains
from locbin.runtime.search.scoring import moments_of, observed, score_extensions, score_sets


@dataclass(frozen=True)
class ErrorShape:
    dof: float
    constant_db: float
    # A sum of levels that scatter widely in dB lies above the sum of their medians, by
    # ln(10)/20 · Σ σⱼ² pⱼ(1 − pⱼ) for shares pⱼ. Surveyed columns need no such term.
    skew: float
    # Transmitters of one kind, their batteries and their bearers differ by about this much.
    shared_gain_db: float


SHAPES = {
    SURVEYED: ErrorShape(dof=4, constant_db=0.2, skew=0.0, shared_gain_db=0.0),
    INTERPOLATED: ErrorShape(dof=10, constant_db=1.0, skew=log(10) / 20, shared_gain_db=1.0),
}
# Relative to a sensor's strongest column; its square must fit single precision.
FAINTEST = 1e-12


class Scorer:
    """One kind of column at one or more gains, laid out for scoring."""

    def __init__(self, trained: Trained, columns: Columns, gains_db: Floats) -> None:
        self.eta_db = trained.eta_db(columns)
        self.gains_db = gains_db
        self._names = trained.column_names(columns)
        columns = at_gains(columns, gains_db) if gains_db.any() else columns
        limits = trained.limits
        self.columns = columns
        self.limits = limits
        self.shape = SHAPES[columns.kind]
        scale_mw = np.maximum(columns.power_mw.max(axis=1), limits.noise_mw)
        power = np.maximum(columns.power_mw / scale_mw[:, None], FAINTEST)
        self.moments = moments_of(power, columns.spread_db**2)
        self.noise = np.maximum(limits.noise_mw / scale_mw, FAINTEST).astype(np.float32)
        self.scale_dbm = to_dbm(scale_mw)
        self.floor_dbm = limits.floor_dbm
        self.power_by_column_mw = np.ascontiguousarray(columns.power_mw.T, dtype=float)
        self.spots = Spots.of(columns.places, columns.cell, trained.plan)
        self.is_mapped = bool(columns.places.known.all())
        shape = self.shape
        self.parameters = np.array(
            [shape.dof, shape.constant_db**2, shape.skew, shape.shared_gain_db**2, 1 / trained.redundancy],
            np.float32,
        )
        self.log_density_at_zero = (
            lgamma((shape.dof + 1) / 2) - lgamma(shape.dof / 2) - log(shape.dof * pi) / 2
        ) / trained.redundancy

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

    def problem(self, level_dbm: Floats) -> FrameProblem:
        return FrameProblem.of(self.power_by_column_mw, level_dbm, self.eta_db, self.limits.noise_mw)

    def power_mw(self, sets: Ints) -> Floats:
        """Ax for a set of columns, or for each row of sets."""
        return np.asarray(self.power_by_column_mw[sets].sum(axis=-2))


class Likelihood:
    """One reading against one kind of column. `listening` marks the sensors whose silence counts.

    `gain_db` has been taken off the reading already, and may be wrong by `gain_spread_db`.
    """

    def __init__(
        self,
        scorer: Scorer,
        level_dbm: Floats,
        listening: Bools,
        gain_db: float = 0.0,
        gain_spread_db: float = 0.0,
    ) -> None:
        self.scorer = scorer
        parameters = scorer.parameters
        limit_dbm = scorer.limits.limit_dbm
        if gain_spread_db and scorer.shape.shared_gain_db:
            parameters = parameters.copy()
            parameters[3] += gain_spread_db**2
        level_db, use, self.heard = observed(
            level_dbm,
            listening,
            limit_dbm - gain_db if gain_db else limit_dbm,
            scorer.floor_dbm,
            scorer.scale_dbm,
        )
        # What the compiled loops take after the moments, and what their scores leave out.
        self.terms = (scorer.noise, level_db, use, parameters)
        self.constant = self.heard * scorer.log_density_at_zero

    def extended(self, parents: Ints) -> Floats:
        """Log-likelihood of each parent set (p×k) with each column added (p×n)."""
        moments = self.scorer.moments
        scores = score_extensions(np.ascontiguousarray(parents, np.int64), moments, moments, *self.terms)
        scores += self.constant
        return scores

    def of(self, sets: Ints) -> Floats:
        """Log-likelihood of each set (s×k)."""
        scores = score_sets(np.ascontiguousarray(sets, np.int64), self.scorer.moments, *self.terms)
        return np.asarray(scores.astype(float) + self.constant)
