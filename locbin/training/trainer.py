"""The steps of training, in order."""

from collections.abc import Container
from dataclasses import replace

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from locbin._common.arrays import Floats, Ints, to_mw
from locbin._common.errors import LocbinError, counted, some_of
from locbin._common.feedback import log
from locbin._common.limits import MAX_CELLS
from locbin._common.options import option
from locbin._common.runner import one_thread
from locbin.model.columns import INTERPOLATED, SPREADS_IN_ETA, SURVEYED, Columns
from locbin.model.expect_line import blind_spot
from locbin.model.sensor_limits import SensorLimits
from locbin.model.settings import Settings
from locbin.model.survey import Points, Survey
from locbin.model.trained import Trained
from locbin.site.plan import Plan
from locbin.site.sensors import Sensors
from locbin.training import layout
from locbin.training.calibration import LEAST_SPREAD_DB, calibrate, later_block_residuals_db, redundancy_of
from locbin.training.geometry import around_sensors, blank_columns
from locbin.training.interpolated import around_points, interpolated_columns
from locbin.training.overlay import overlaid
from locbin.training.self_check import checked
from locbin.training.sensor_limits import BELOW_LIMIT_DB, find_limits

# One row per cell shows nothing of how a level varies in time or between transmitters.
UNSEEN_SPREAD_DB = 3.0
# A ready-made dictionary is taken to hold means already.
IMPORTED_SPREAD_DB = 0.7
FEWEST_POINTS_TO_INTERPOLATE = 4
# A floor with fewer points cannot fit each sensor's own trend, and leans on the law of path loss.
POINTS_TO_STAND_ALONE = 20
# A plan may reach this far past the survey's outline and still count as covered.
COVERED_BEYOND_M = 3.0
ENOUGH_WINDOWS = 5


def fit(
    survey: Survey,
    sensors: Sensors | None,
    plan: Plan | None,
    settings: Settings,
    notes: tuple[str, ...] = (),
    keep_sensors: bool = False,
    is_checked: bool = True,
) -> Trained:
    """Build the dictionary and check it. `notes` tell what reading the survey found, and get more."""
    with one_thread():
        survey, sensors, found = _heard_sensors(survey, sensors, keep_sensors)
        trained = _built(survey, sensors, plan, settings, (*notes, *found))
    if not is_checked:
        return trained
    if blind := blind_spot(trained):
        log.warning("The survey has %s.", blind)
    return validated(trained)


def validated(trained: Trained, counts_sums: bool = True) -> Trained:
    """Return the model, checked on its own survey. To count sums as well only calibrates probabilities."""
    if trained.unsurveyed.all():
        return trained

    def train_on(survey: Survey) -> Trained:
        known = np.flatnonzero(np.isfinite(survey.level_dbm).any(axis=0) & ~trained.unsurveyed)
        sensors = trained.sensors[known]
        return _built(survey.with_sensors(sensors.names), sensors, trained.plan, trained.settings)

    with one_thread():
        return checked(trained, train_on, counts_sums)


def _built(
    survey: Survey, sensors: Sensors, plan: Plan | None, settings: Settings, notes: tuple[str, ...] = ()
) -> Trained:
    survey, sensors, plan = layout.agree_on_floors(survey, sensors, plan)
    found = layout.check_sensors_near(plan, sensors)
    survey = layout.with_cell_names(survey)
    points = survey.points
    if len(points) > MAX_CELLS:
        raise LocbinError(
            f"the survey has {len(points):,} distinct positions, and the limit is {MAX_CELLS:,}. "
            "Round the positions to a grid."
        )
    found += layout.check_survey_near(plan, points)
    found += layout.odd_positions(points, sensors)
    has_law = (
        2 * sensors.places.known.sum() > len(sensors) and points.places.known.all() and not settings.imported
    )
    areas = layout.floor_areas(plan, points)
    alone = {
        f: a
        for f, a in areas.items()
        if not has_law or (points.places.floor == f).sum() >= POINTS_TO_STAND_ALONE
    }
    if has_law:
        by_law = {floor: _area_by_law(floor, plan, sensors, areas, alone) for floor in plan.floor_names}
        areas = {floor: area for floor, area in by_law.items() if not area.is_empty}
    cells, cell_of_point = layout.cut_into_cells(plan, points, areas)
    limits, level_dbm = find_limits(points)

    repeated = (points.windows > 1).mean() >= 0.5
    interpolate = has_law or points.places.known.sum() >= FEWEST_POINTS_TO_INTERPOLATE
    unseen_db = 0.0 if repeated else IMPORTED_SPREAD_DB if settings.imported else UNSEEN_SPREAD_DB
    if not repeated and settings.eta_db:
        unseen_db = settings.eta_db / SPREADS_IN_ETA
    columns = []
    if repeated or settings.imported or not interpolate or not points.places.known.all():
        columns.append(surveyed_columns(survey, points, level_dbm, limits, cell_of_point, unseen_db))
    if interpolate and alone:
        site = (plan, sensors, cells, alone)
        columns.append(interpolated_columns(survey, points, level_dbm, limits, site, unseen_db))
    elif not (interpolate or settings.imported) and repeated and np.isfinite(survey.level_dbm).mean() >= 0.5:
        columns.append(around_points(columns[0]))
    if not settings.imported:
        found += _thin_survey_notes(points, [cells.names[cell] for cell in cell_of_point], unseen_db)
    trained = Trained(sensors, plan, cells, survey, limits, tuple(columns), settings, (*notes, *found))
    if columns:
        trained = replace(trained, redundancy=redundancy_of(points, columns[-1].calibration))
    if not (has_law or (interpolate and np.isnan(survey.level_dbm).all(axis=0).any())):
        return trained
    return _with_law(trained, {floor: area for floor, area in areas.items() if floor not in alone}, points)


def _area_by_law(
    floor: str, plan: Plan, sensors: Sensors, surveyed: dict[str, BaseGeometry], alone: Container[str]
) -> BaseGeometry:
    """With no plan, a thin survey is taken to leave out the area between its sensors."""
    area = surveyed.get(floor, plan.open_area(floor))
    if floor in surveyed and floor not in alone and plan.footprint(floor).is_empty:
        return plan.without_no_go(area.union(around_sensors(sensors)), floor)
    return area


def _with_law(trained: Trained, areas: dict[str, BaseGeometry], points: Points) -> Trained:
    """Add columns on these floors.

    The law applies there, far from the survey, and to sensors that it lacks.
    """
    grids = [columns for columns in trained.columns if columns.kind == INTERPOLATED]
    grids += [blank_columns(areas, trained.cells, len(trained.sensors))] if areas else []
    grid = Columns.joined(grids)
    is_covered = np.zeros(len(grid), bool)
    for floor in points.outlines.keys() - areas.keys():
        outline = points.outlines[floor]
        is_covered |= (grid.places.floor == floor) & shapely.dwithin(
            outline, shapely.points(grid.places.xy_m), COVERED_BEYOND_M
        )
    applies = ~(is_covered & np.isfinite(trained.survey.level_dbm.T).any(axis=1, keepdims=True))
    surveyed = [columns for columns in trained.columns if columns.kind != INTERPOLATED]
    return overlaid(replace(trained, columns=(*surveyed, grid)), applies)


def _heard_sensors(survey: Survey, listed: Sensors | None, keep: bool) -> tuple[Survey, Sensors, list[str]]:
    """Keep the sensors that heard something, under the names that the sensor list gives them.

    Those on a floor that was not surveyed stay too; with `keep`, all that are listed do.
    """
    if listed and keep:
        return survey.with_sensors(listed.names), listed, []
    heard = np.isfinite(survey.level_dbm).any(axis=0)
    names = tuple(np.array(survey.sensors)[heard].tolist())
    notes = []
    if silent := np.array(survey.sensors)[~heard].tolist():
        notes.append(f"{counted(len(silent), 'sensor')} left out, having heard nothing: {some_of(silent)}")
        survey = survey.with_sensors(names)
    if stuck := np.array(names)[survey.unchanging].tolist():
        notes.append(
            "these columns have the same level everywhere, so each is a stuck sensor or not a sensor at "
            f"all: {some_of(stuck)}"
        )
    if listed is None:
        return survey, Sensors.unplaced(names), notes
    sensors = listed.arranged(names)
    if len(set(sensors.names)) < len(sensors):
        raise LocbinError("the survey has one sensor under both its name and its alias. Use one of them.")
    if listed.places.known.any() and not set(sensors.names) & set(listed.names):
        raise LocbinError(
            f"the sensors of {option('sensors')} or {option('plan')} ({some_of(listed.names)}) have no name "
            f"in common with the survey's ({some_of(names)}). Use the same names, or give each sensor an "
            "alias."
        )
    elsewhere = listed.places.known & ~np.isin(listed.places.floor, [*survey.places.floors, ""])
    if survey.places.floors != [""] and survey.places.known.all():
        upstairs = [name for name in np.array(listed.names)[elsewhere].tolist() if name not in sensors.names]
        survey = replace(survey, sensors=sensors.names).with_sensors((*sensors.names, *upstairs))
        sensors = listed.arranged(survey.sensors)
    if unlisted := [name for name in sensors.names if name not in listed.names]:
        notes.append(f"no position is listed for {some_of(unlisted)}")
    if unused := [name for name in listed.names if name not in (*sensors.names, *silent)]:
        notes.append(f"listed, but not in the survey: {some_of(unused)}")
    return replace(survey, sensors=sensors.names), sensors, notes


def _thin_survey_notes(points: Points, cell_of_point: list[str], unseen_db: float) -> list[str]:
    if unseen_db:
        return [
            f"too few samples: most cells have one, so levels are taken to vary by {unseen_db:.1f} dB. "
            f"Record {ENOUGH_WINDOWS} or more per cell for sharper answers"
        ]
    thin = list(dict.fromkeys(np.array(cell_of_point)[points.windows < ENOUGH_WINDOWS].tolist()))
    if not thin:
        return []
    return [
        f"{counted(len(thin), 'cell')} with too few samples (under {ENOUGH_WINDOWS}): {some_of(thin, 12)}"
    ]


# Columns for a target that stands where the survey stood.

# A signal lost in the noise floor is kept at this share of it.
FAINTEST_SHARE = 0.02


def surveyed_columns(
    survey: Survey, points: Points, level_dbm: Floats, limits: SensorLimits, cell: Ints, unseen_db: float
) -> Columns:
    """Each point's mean level, with its variance pulled halfway to the site's median."""
    usual = max(points.usual_variance_db2, LEAST_SPREAD_DB**2)
    variance = (np.nan_to_num(points.variance_db2, nan=usual) + usual) / 2
    # The mean is itself an estimate.
    variance = variance * (1 + 1 / np.maximum(points.heard, 1)) + unseen_db**2
    variance[points.heard == 0] = BELOW_LIMIT_DB**2
    total_mw = to_mw(level_dbm)
    noise_mw = limits.noise_mw[:, None]
    power_mw = np.maximum(total_mw - noise_mw, FAINTEST_SHARE * noise_mw)
    residual_db = later_block_residuals_db(survey)
    spread_db = np.sqrt(variance) * total_mw / power_mw
    return Columns(SURVEYED, power_mw, spread_db, points.places, cell, calibrate(residual_db, unseen_db))
