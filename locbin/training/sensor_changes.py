"""The one owner of a sensor's lasting changes: when it counts as moved, and what a model then forgets of it.

A list of sensors, an edited plan, a new survey and the readings themselves all come here. A sensor that is
dead or stuck for a while has not changed. That is for `runtime/health/` to say.
"""

from dataclasses import replace

import numpy as np

from locbin._common.arrays import Bools, Floats
from locbin._common.errors import LocbinError, some_of
from locbin._common.feedback import log
from locbin.model.learnt import Learnt
from locbin.model.survey import Survey
from locbin.model.trained import Trained
from locbin.runtime.frame import Frame
from locbin.runtime.health.faults import STUCK, Fault
from locbin.runtime.health.monitor import Screening
from locbin.site.places import Places
from locbin.site.sensors import Sensors, name_key
from locbin.training.layout import sensors_on_plan
from locbin.training.rebuild import with_survey

# A position this far from the model's is a move, and not a better measurement.
MOVED_M = 0.5


def has_moved(was: Places, now: Places) -> Bools:
    """A sensor that had no position cannot have moved."""
    return np.asarray(was.known & (np.diagonal(was.distances_m(now)) > MOVED_M))


def with_listed(trained: Trained, learnt: Learnt, listed: Sensors) -> tuple[Trained, Learnt]:
    """Take in the list's aliases, its new sensors, and the new positions of old ones."""
    trained = replace(trained, sensors=trained.sensors.also_known_as(listed))
    placed = listed[np.flatnonzero(listed.places.known)]
    rows = trained.sensors.index()
    if not len(placed):
        return trained, learnt
    placed = sensors_on_plan(placed, trained.plan)
    new = placed[np.flatnonzero([name_key(name) not in rows for name in placed.names])]
    if len(new) and not learnt.knots.known.all():
        raise LocbinError(
            f"the cells have no positions, so a new sensor ({some_of(new.names)}) needs a new survey."
        )
    for i, name in enumerate(placed.names):
        row = rows.get(name_key(name))
        now = placed.places[i : i + 1]
        if (
            row is not None
            and learnt.knots.known.all()
            and has_moved(trained.sensors.places[row : row + 1], now)
        ):
            trained, learnt = moved(trained, learnt, row, now)
    if not len(new):
        return trained, learnt
    sensors = trained.sensors + new
    order = np.arange(len(sensors))
    learnt = learnt.of_sensors(order, order < len(trained.sensors))
    survey = trained.survey.with_sensors(sensors.names)
    return with_survey(replace(trained, sensors=sensors, learnt=learnt), survey), learnt


def moved(trained: Trained, learnt: Learnt, sensor: int, to: Places) -> tuple[Trained, Learnt]:
    """What was learnt of it is dropped. Its part of the survey is kept, and no longer used."""
    others = np.arange(len(trained.sensors)) != sensor
    was = trained.sensors.places
    origin = learnt.moved_from if learnt.moved_from.known[sensor] else was
    learnt = learnt.of_sensors(np.arange(len(others)), others)
    learnt = replace(learnt, moved_from=learnt.moved_from.with_one(sensor, origin[sensor : sensor + 1]))
    return replace(trained, sensors=replace(trained.sensors, places=was.with_one(sensor, to))), learnt


def with_drift_settled(trained: Trained) -> Trained:
    """The model with its survey at today's levels, so that a drift is not counted again on a new one.

    The sums that showed the drift go, or they would later speak against the new survey.
    """
    learnt = trained.learnt
    survey = trained.survey
    if learnt is None:
        return trained
    grid = trained.columns[-1]
    column = learnt.columns_among(grid.places)
    settled = replace(
        learnt, heard=learnt.heard * trained.by_law(grid)[:, column], drift_db=np.zeros(len(trained.sensors))
    )
    level_dbm = (survey.level_dbm + learnt.drift_db).astype(np.float32)
    return replace(trained, survey=replace(survey, level_dbm=level_dbm), learnt=settled)


def sound_levels(trained: Trained, new: Survey) -> tuple[Bools, list[str]]:
    """Where each sensor worked during the new survey (rows × sensors), and a note on each that did not."""
    screening = Screening(trained)
    for level_dbm in new.level_dbm:
        frame = Frame("", level_dbm.astype(float))
        screening.hear(frame)
        screening.weigh_silence(frame)
    numbers = np.arange(len(new)) + 1
    is_sound = screening.was_sound(numbers, numbers)
    faults = dict(screening.faults)
    for sensor in np.flatnonzero(new.unchanging & ~trained.survey.unchanging).tolist():
        is_sound[:, sensor] = False
        faults[sensor] = Fault(sensor, STUCK, float(new.level_dbm[0, sensor]))
    notes = [
        f'sensor "{trained.sensors.names[sensor]}" {fault.finding} of the update. Its earlier levels stay'
        for sensor, fault in faults.items()
    ]
    for note in notes:
        log.warning("%s.", note[0].upper() + note[1:])
    return is_sound, notes


def with_moves_settled(trained: Trained, kept: Survey, new: Survey) -> tuple[Trained, Survey, list[str]]:
    """A sensor that was moved rests on the survey again once most of that is from its new place.

    Returns the model, the old rows that stay without its levels, and a note on each that has to wait.
    """
    learnt = trained.learnt
    if learnt is None:
        return trained, kept, []
    is_heard_anew = learnt.moved_from.known & np.isfinite(new.level_dbm).any(axis=0)
    if len(kept) and kept.point_of_row.max() > new.point_of_row.max():
        names = np.array(trained.sensors.names)[is_heard_anew]
        return (
            trained,
            kept,
            [f'sensor "{name}" was moved: to use its levels, survey most points again' for name in names],
        )
    xy_m: Floats = np.where(is_heard_anew[:, None], np.nan, learnt.moved_from.xy_m)
    settled = replace(
        learnt, heard=learnt.heard * ~is_heard_anew[:, None], moved_from=Places(xy_m, learnt.moved_from.floor)
    )
    kept = replace(kept, level_dbm=np.where(is_heard_anew, np.float32(np.nan), kept.level_dbm))
    return replace(trained, learnt=settled), kept, []
