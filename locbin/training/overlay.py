"""Laying the law of path loss, and what was learnt, over whatever the survey does not cover."""

from dataclasses import replace
from math import sqrt

import numpy as np

from locbin._common.arrays import Bools, Floats, to_dbm, to_mw
from locbin.model.columns import INTERPOLATED, SURVEYED, Calibration, Columns
from locbin.model.learnt import TERMS, USUAL_SCATTER_DB, Learnt, PathLoss
from locbin.model.sensor_limits import SensorLimits
from locbin.model.tolerance import floor_width_m
from locbin.model.trained import Trained
from locbin.training.interpolated import thinned
from locbin.training.kernel import MaternKernel
from locbin.training.kriging import Kriging, Samples
from locbin.training.path_loss import LEAST, USUAL_SPREAD, Building, Paths

# Receivers differ by about 3 dB, and furniture shades a part of a site by about 2. Such a part is this share
# of the site's width. With no distance to go by, an unplaced sensor's field has to carry far more.
OWN_SPREAD = np.array([3.0, 0.0, 0.0, 0.0, 0.0])
FIELD_DB2 = 4.0
FIELD_SHARE = 0.2
UNPLACED_FIELD = 15.0
# The usual scatter counts for this many levels, so that a few places do not settle it.
SCATTER_LEVELS = 30
# A sensor sends from a wall or a shelf, where no target is, so a link says less than a survey point.
LINK_ERROR_DB = 6.0
# The law is fitted at no more than this many points, since that costs their cube.
MOST_POINTS = 400
# A sensor that hears the whole site this far above the weakest level has no limit.
WELL_ABOVE_DB = 8.0
# A weight under this adds nothing but work.
NEGLIGIBLE = 1e-3


class Overlay:
    """Fits the law to a model's survey, together with any sums and links."""

    def __init__(self, trained: Trained, learnt: Learnt) -> None:
        self._trained = trained
        sensors = trained.sensors
        self.building = Building(trained.plan, sensors, max(floor_width_m(trained), 1.0))
        self._kernel = MaternKernel(FIELD_SHARE * self.building.width_m, FIELD_DB2, 0.0)
        self._field_scale = np.where(sensors.places.known, 1.0, UNPLACED_FIELD)
        self.knots = self.building.paths(learnt.knots)
        self._senders = self.building.paths(sensors.places, True)
        self._survey = self._survey_samples(learnt.moved_from.known)

    def fit(self, learnt: Learnt, scatter_db: float) -> Kriging:
        heard = learnt.heard
        with np.errstate(divide="ignore"):
            error_db2 = scatter_db**2 / np.where(heard.weight > NEGLIGIBLE, heard.weight, 0)
        drifted = [
            replace(part, level_dbm=part.level_dbm + learnt.drift_db[:, None]) for part in self._survey
        ]
        parts = [*drifted, Samples(self.knots, heard.mean_dbm, error_db2)]
        is_link = (learnt.links.weight > 0) & self._senders.places.known
        if is_link.any():
            link_db2 = np.where(is_link, LINK_ERROR_DB**2, np.inf)
            parts.append(Samples(self._senders, learnt.links.mean_dbm, link_db2))
        return Kriging(Samples.joined(parts), self._kernel, OWN_SPREAD, self._field_scale)

    def scatter_db(self, learnt: Learnt, mean_dbm: Floats) -> float:
        """About these means at the knots."""
        weight, total_db, squares_db2 = learnt.heard.arrays
        misfit_db2 = (squares_db2 - 2 * mean_dbm * total_db + weight * mean_dbm**2).sum()
        variance_db2 = (misfit_db2 + SCATTER_LEVELS * USUAL_SCATTER_DB**2) / (weight.sum() + SCATTER_LEVELS)
        return max(sqrt(variance_db2), learnt.unseen_scatter_db)

    def _survey_samples(self, is_moved: Bools) -> list[Samples]:
        survey = self._trained.survey
        noise_mw = self._trained.limits.noise_mw[:, None]
        survey = survey[survey.places.known]
        parts = []
        for floor in survey.places.floors:
            points = survey[survey.places.floor == floor].points
            places, level_dbm, _ = thinned(points.places, points.mean_dbm, MOST_POINTS)
            signal_mw = to_mw(level_dbm) - noise_mw
            is_clear = (signal_mw > noise_mw) & ~is_moved[:, None]
            error_db2 = np.where(is_clear, USUAL_SCATTER_DB**2, np.inf)
            parts.append(Samples(self.building.paths(places), np.nan_to_num(to_dbm(signal_mw)), error_db2))
        return parts


def overlaid(trained: Trained, applies: Bools, learnt: Learnt | None = None) -> Trained:
    """The model with the sensors' drift, and with the law where it `applies` among interpolated columns."""
    before_db = trained.drift_db
    drift = to_mw((learnt.drift_db if learnt else np.zeros(len(trained.sensors))) - before_db)[:, None]
    trained = replace(
        trained,
        columns=tuple(replace(c, power_mw=c.power_mw * drift) for c in trained.columns),
        learnt=learnt,
    )
    grid = trained.of_kind(INTERPOLATED)
    if grid is None or not applies.any():
        return trained
    known = learnt or Learnt.nothing(len(trained.sensors), grid.places[:0])
    overlay = Overlay(trained, known)
    scatter_db = max(USUAL_SCATTER_DB, known.unseen_scatter_db)
    for _ in range(3 if known.heard.weight.any() else 0):
        scatter_db = overlay.scatter_db(known, overlay.fit(known, scatter_db).mean_dbm(overlay.knots))
    fit = overlay.fit(known, scatter_db)
    columns = [
        _with_law(
            c,
            fit,
            overlay.building.paths(c.places),
            scatter_db,
            applies if c is grid else trained.unsurveyed[:, None],
        )
        for c in trained.columns
    ]
    level_dbm, exponent, wall_share, floor_db, _ = fit.law.tolist()
    offset_db = fit.own_law[:, 0] - level_dbm
    law = PathLoss(level_dbm, exponent, wall_share, floor_db, offset_db, scatter_db, applies, _measured(fit))
    return replace(
        trained, columns=tuple(columns), limits=_limits(trained, columns[-1], applies), path_loss=law
    )


def where_the_law_applies(trained: Trained, learnt: Learnt) -> Bools:
    """Where it did, and at every column for the sensors that the survey does not know."""
    before = (
        trained.path_loss.applies if trained.path_loss else np.zeros(trained.columns[-1].power_mw.shape, bool)
    )
    return before | replace(trained, learnt=learnt).unsurveyed[:, None]


def _measured(fit: Kriging) -> tuple[str, ...]:
    """Return the terms whose variance the data have halved, and that they do not push against a bound."""
    is_measured = (2 * fit.law_covariance.diagonal() < USUAL_SPREAD**2) & (fit.law > LEAST)
    return tuple(term for term, shown in zip(TERMS, is_measured[1:-1], strict=True) if shown)


def _with_law(columns: Columns, fit: Kriging, paths: Paths, scatter_db: float, applies: Bools) -> Columns:
    spread_db = np.sqrt(fit.variance_db2(paths) + scatter_db**2)
    calibration = columns.calibration
    usual_db = np.sqrt((spread_db**2).mean(axis=1))
    if columns.kind != SURVEYED and applies.mean() > 0.5:
        calibration = Calibration(usual_db, np.empty(0), float(np.sqrt((usual_db**2).mean())))
    else:
        is_new = applies.all(axis=1)
        calibration = replace(calibration, spread_db=np.where(is_new, usual_db, calibration.spread_db))
    return replace(
        columns,
        power_mw=np.where(applies, to_mw(fit.mean_dbm(paths)), columns.power_mw),
        spread_db=np.where(applies, spread_db, columns.spread_db),
        calibration=calibration,
    )


def _limits(trained: Trained, grid: Columns, applies: Bools) -> SensorLimits:
    """A sensor that no survey covers is out of range wherever the law puts it near the weakest level seen."""
    learnt = trained.learnt
    limit_dbm = trained.limit_dbm
    is_limited = to_dbm(grid.power_mw.min(axis=1)) < limit_dbm + WELL_ABOVE_DB
    by_law = np.where(is_limited, limit_dbm, np.nan)
    limits_dbm = np.where(applies.all(axis=1), by_law, trained.limits.limit_dbm)
    limits_dbm = np.where(applies.any(axis=1), np.fmin(limits_dbm, by_law), limits_dbm)
    noise_mw = trained.limits.noise_mw
    if learnt:  # A survey that missed a floor has it in its columns.
        noise_mw = np.where((learnt.noise_mw > 0) & applies.all(axis=1), learnt.noise_mw, noise_mw)
    return SensorLimits(noise_mw, np.where(noise_mw > 0, np.nan, limits_dbm))
