"""A model of rooms from nothing but the room that each sensor is in, and from what has been taught since.

A room that was not taught gets an assumed survey, in which its own sensors hear a device best:

    level = NEAR_DBM − (WALLS_DB if the sensor is in another room) + gain + shadowing

Training then goes on as for any survey of named rooms. With nothing taught, the loudest sensor's room wins.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from locbin._common.arrays import Bools, Floats
from locbin.model.settings import Settings
from locbin.model.survey import Survey
from locbin.model.trained import Trained
from locbin.site.places import Places
from locbin.site.sensors import Sensors, name_key
from locbin.training.trainer import fit

# Round figures for BLE in a home.
NEAR_DBM = -66.0
WALLS_DB = 16.0
SHADOWING_DB = 6.0
GAIN_SPREAD_DB = 4.0
LIMIT_DBM = -100.0
ASSUMED_ROWS = 100
# Two rooms are worth another lesson if this share of their rows is put in the other.
CONFUSED = 0.1


class Taught(NamedTuple):
    """Rows from named rooms. A sensor was `listening` unless it was down, or had not been put up yet."""

    survey: Survey
    listening: Bools


def from_areas(room_of_sensor: Mapping[str, str], taught: Taught, settings: Settings) -> Trained:
    """`taught` has the same sensors, in the same order."""
    survey = taught.survey
    known = {name_key(room) for room in survey.cell.tolist()}
    rooms = {name_key(room): room for room in room_of_sensor.values()}
    untaught = tuple(room for key, room in rooms.items() if key not in known)
    level_dbm = survey.level_dbm.copy()
    for room in set(survey.cell.tolist()):
        rows = survey.cell == room
        assumed_dbm = _assumed_dbm(room, room_of_sensor, int(rows.sum()))
        level_dbm[rows] = np.where(taught.listening[rows], level_dbm[rows], assumed_dbm)
    parts = [replace(survey, level_dbm=level_dbm), *(_assumed(room, room_of_sensor) for room in untaught)]
    sensors = Sensors.unplaced(survey.sensors)
    trained = fit(Survey.joined(parts), sensors, None, settings, keep_sensors=True, is_checked=bool(known))
    return replace(trained, assumed_cells=untaught)


def room_to_teach(trained: Trained) -> str | None:
    """One that was never taught; or else the one with fewer rows, of the two that are confused most."""
    if trained.assumed_cells:
        return trained.assumed_cells[0]
    worst = trained.validation.confusions[:1] if trained.validation else ()
    rooms = [room for pair in worst if pair.share > CONFUSED for room in (pair.place, pair.other)]
    return min(rooms, key=lambda room: np.count_nonzero(trained.survey.cell == room), default=None)


def _assumed(room: str, room_of_sensor: Mapping[str, str]) -> Survey:
    level_dbm = _assumed_dbm(room, room_of_sensor, ASSUMED_ROWS)
    unknown = np.full(ASSUMED_ROWS, np.nan)
    nowhere = Places.on("", np.column_stack([unknown, unknown]))
    return Survey(tuple(room_of_sensor), level_dbm, nowhere, np.full(ASSUMED_ROWS, room), unknown)


def _assumed_dbm(room: str, room_of_sensor: Mapping[str, str], rows: int) -> Floats:
    """Each sensor's column holds the same values in another order, so that chance favours no room."""
    is_outside = np.array([name_key(other) != name_key(room) for other in room_of_sensor.values()])
    rng = np.random.default_rng(0)
    draws_db = rng.normal(0, SHADOWING_DB, (rows, len(is_outside))) + rng.normal(0, GAIN_SPREAD_DB, (rows, 1))
    scatter_db = np.sort(draws_db[:, 0])[draws_db.argsort(axis=0).argsort(axis=0)]
    level_dbm = NEAR_DBM - WALLS_DB * is_outside + scatter_db
    return np.where(level_dbm > LIMIT_DBM, level_dbm, np.nan).astype(np.float32)
