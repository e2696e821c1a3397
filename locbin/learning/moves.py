"""Sensors that are new, or hang somewhere else than the model has them."""

from dataclasses import replace

import numpy as np

from locbin._common.arrays import Floats
from locbin._common.errors import LocbinError, some_of
from locbin.model.columns import Columns
from locbin.model.learnt import Learnt
from locbin.model.sensor_limits import SensorLimits
from locbin.model.trained import Trained
from locbin.site.places import Places
from locbin.site.sensors import Sensors, name_key
from locbin.training.layout import sensors_on_plan

# A listed position this far from the model's is a move, and not a better measurement.
MOVED_M = 0.5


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
        if row is not None and learnt.knots.known.all():
            was = trained.sensors.places[row : row + 1]
            now = placed.places[i : i + 1]
            if was.known[0] and (
                was.floor[0] != now.floor[0] or np.linalg.norm(was.xy_m - now.xy_m) > MOVED_M
            ):
                trained, learnt = moved(trained, learnt, row, now)
    return (
        (_with_new(trained, new), learnt.with_sensors(len(trained.sensors) + len(new)))
        if len(new)
        else (trained, learnt)
    )


def moved(trained: Trained, learnt: Learnt, sensor: int, to: Places) -> tuple[Trained, Learnt]:
    """What was learnt of it is dropped. Its part of the survey is kept, and no longer used."""
    others = np.arange(len(trained.sensors)) != sensor
    was = trained.sensors.places
    origin = learnt.moved_from if learnt.moved_from.known[sensor] else was
    learnt = learnt.of_sensors(np.arange(len(others)), others)
    learnt = replace(learnt, moved_from=learnt.moved_from.with_one(sensor, origin[sensor : sensor + 1]))
    return replace(trained, sensors=replace(trained.sensors, places=was.with_one(sensor, to))), learnt


def _with_new(trained: Trained, new: Sensors) -> Trained:
    """With blank rows, for the law of path loss to fill in."""

    def longer(array: Floats, fill: float = 1.0) -> Floats:
        return np.concatenate([array, np.full((len(new), *array.shape[1:]), fill, array.dtype)])

    def taller(columns: Columns) -> Columns:
        calibration = replace(columns.calibration, spread_db=longer(columns.calibration.spread_db))
        return replace(
            columns,
            power_mw=longer(columns.power_mw),
            spread_db=longer(columns.spread_db),
            calibration=calibration,
        )

    sensors = trained.sensors + new
    law = trained.path_loss
    limits = trained.limits
    return replace(
        trained,
        sensors=sensors,
        survey=trained.survey.with_sensors(sensors.names),
        limits=SensorLimits(longer(limits.noise_mw, 0), longer(limits.limit_dbm, np.nan)),
        columns=tuple(map(taller, trained.columns)),
        path_loss=law
        and replace(
            law, offset_db=longer(law.offset_db, 0), applies=np.pad(law.applies, ((0, len(new)), (0, 0)))
        ),
        learnt=trained.learnt and trained.learnt.with_sensors(len(sensors)),
    )
