"""A model that is kept from run to run follows its plan, which the user may have edited meanwhile."""

from dataclasses import replace

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from locbin._common.arrays import Bools, Ints
from locbin._common.errors import LocbinError, some_of
from locbin._common.feedback import log
from locbin._common.options import option
from locbin.formats.decoder import UNKNOWN, Decoder
from locbin.formats.read_options import ReadOptions
from locbin.learning.fitting import knots_for
from locbin.model.learnt import Learnt
from locbin.model.survey import Survey
from locbin.model.trained import Trained
from locbin.site.places import Places
from locbin.site.plan import Plan
from locbin.site.sensors import Sensors, name_key
from locbin.training.rebuild import with_survey
from locbin.training.sensor_changes import has_moved


class OtherSiteError(LocbinError):
    pass


def shares_a_sensor(kept: Trained, fresh: Trained) -> bool:
    return bool((_rows_in(kept, fresh) != UNKNOWN).any())


def _rows_in(kept: Trained, fresh: Trained) -> Ints:
    """Return each fresh sensor's row in the kept model. One that was renamed has its old name as an alias."""
    old, new = (Decoder.of(model, ReadOptions()) for model in (kept, fresh))
    by_alias = {new.row_of(name): row for row, name in enumerate(old.names)}
    by_name = map(old.row_of, new.names)
    return np.array([by_alias.get(i, UNKNOWN) if row == UNKNOWN else row for i, row in enumerate(by_name)])


def on_the_plan(kept: Trained, fresh: Trained) -> Trained | None:
    """`fresh`, which is from geometry, with all of `kept` that still holds; None if the site is the same."""
    if kept.plan.floor_names == [""] and "" not in fresh.plan.floor_names:
        kept = _on_the_floor(kept, fresh.plan.floor_names[0])
    old = kept.sensors
    listed = fresh.sensors
    rows = _rows_in(kept, fresh)
    if (rows == UNKNOWN).all():
        raise OtherSiteError(
            f"this model is of another site, with the sensors {some_of(old.names)}. Name a new file with "
            f"{option('model')}."
        )
    stays = _hang_as_before(kept, listed, rows) & np.isin(old.places.floor[rows], fresh.plan.floor_names)
    has_same_sensors = stays.all() and len(rows) == old.places.known.sum()
    has_same_names = all(map(Decoder.of(kept, ReadOptions()).knows, listed.names))
    if has_same_sensors and has_same_names and _drawing(kept.plan) == _drawing(fresh.plan):
        return None
    # A surveyed sensor that never had a position cannot have been taken off the plan.
    unplaced = np.setdiff1d(np.flatnonzero(~old.places.known), rows)
    sensors = listed + old[unplaced]
    rows = np.append(rows, unplaced)
    stays = np.append(stays, np.ones(len(unplaced), bool)) | ((rows != UNKNOWN) & ~old.places.known[rows])
    survey = kept.survey
    survey = replace(
        survey,
        sensors=sensors.names,
        level_dbm=np.where(stays, survey.level_dbm[:, rows], np.nan),
        cell=np.where(survey.places.known, "", survey.cell),
    )
    is_on_plan = np.isin(survey.places.floor, fresh.plan.floor_names) | ~survey.places.known
    survey = survey[is_on_plan & np.isfinite(survey.level_dbm).any(axis=1)]
    has_same_outline = kept.plan.floor_names == fresh.plan.floor_names and all(
        kept.plan.open_area(floor).equals(fresh.plan.open_area(floor)) for floor in fresh.plan.floor_names
    )
    learnt = kept.learnt.of_sensors(rows, stays) if kept.learnt else None
    if learnt and not (has_same_outline and learnt.knots.known.all()):
        learnt = _of_the_sensors_alone(learnt, fresh)
    # A sensor that was found to have moved stays there, unless the plan now has it somewhere else.
    for sensor in np.flatnonzero(learnt.moved_from.known).tolist() if learnt else ():
        now = old.places[rows[sensor : sensor + 1]]
        sensors = replace(sensors, places=sensors.places.with_one(sensor, now))
    settings = kept.settings if len(survey) else fresh.settings
    if learnt:
        settings = replace(settings, rx_adj_added=kept.settings.rx_adj_added)
    return with_survey(
        replace(fresh, sensors=sensors, survey=survey, settings=settings, learnt=learnt), survey
    )


def with_lessons(trained: Trained, taught: Survey, rx_adj_added: bool) -> Trained:
    """Rooms that were taught with no plan are the survey of those of their names, unless it has another."""
    rooms = {name_key(label) for label in map(trained.plan.label_of, trained.plan.rooms)}
    is_on_plan = np.array([name_key(room) in rooms for room in taught.cell.tolist()], bool)
    if strangers := sorted(set(taught.cell[~is_on_plan].tolist())):
        log.warning(
            "These rooms have lessons, but the plan has no room of that name, so the lessons are not used: "
            "%s.",
            some_of(strangers),
        )
    if not (is_on_plan.any() and np.isin(trained.survey.time_s, taught.time_s).all()):
        return trained
    log.info(
        "The lessons of these rooms are carried over: %s.",
        some_of(sorted(set(taught.cell[is_on_plan].tolist()))),
    )
    settings = replace(trained.settings, rx_adj_added=rx_adj_added)
    return with_survey(replace(trained, settings=settings), taught[is_on_plan])


def _on_the_floor(kept: Trained, floor: str) -> Trained:
    """A plan's only floor needs a name once it gets a second. Only what is carried over is renamed."""

    def named(places: Places) -> Places:
        return Places.on(floor, places.xy_m)

    learnt = kept.learnt and replace(kept.learnt, moved_from=named(kept.learnt.moved_from))
    sensors = replace(kept.sensors, places=named(kept.sensors.places))
    survey = replace(kept.survey, places=named(kept.survey.places))
    return replace(kept, sensors=sensors, survey=survey, learnt=learnt)


def _hang_as_before(kept: Trained, listed: Sensors, rows: Ints) -> Bools:
    """A sensor that learning found to have moved is compared by where the plan had it."""
    was = kept.sensors_as_given.places[rows]
    return np.asarray((rows != UNKNOWN) & was.known & ~has_moved(was, listed.places))


def _drawing(plan: Plan) -> object:
    areas = [(a.name, a.floor, a.loss_db, _to_the_millimetre(a.shape)) for a in (*plan.rooms, *plan.no_go)]
    walls = [(w.floor, w.loss_db, _to_the_millimetre(w.shape)) for w in plan.walls]
    pictures = [(p.floor, p.data, p.to_metres.tolist()) for p in plan.pictures]
    flips = plan.x_leftwards, plan.y_downwards
    return plan.floors, areas, walls, pictures, flips, plan.cell_size_m, plan.cells_are_rooms


def _to_the_millimetre(shape: BaseGeometry) -> str:
    return str(shapely.to_wkt(shape.normalize(), rounding_precision=3))


def _of_the_sensors_alone(learnt: Learnt, fresh: Trained) -> Learnt | None:
    """Sums by place do not fit a new outline. A sensor's drift and its move still hold."""
    is_moved = learnt.moved_from.known
    if not (learnt.drift_db.any() or is_moved.any()):
        return None
    nothing = Learnt.nothing(len(learnt.drift_db), knots_for(fresh))
    return replace(nothing, drift_db=learnt.drift_db, moved_from=learnt.moved_from)
