"""Surveys, sensors, readings and truth as the tables that locbin reads back."""

from typing import Any

import numpy as np
import pandas as pd

from locbin._common.arrays import Floats
from locbin.model.survey import Survey
from locbin.simulation.simulator import SimulatedReadings
from locbin.site.cells import Cells
from locbin.site.places import Places
from locbin.site.sensors import Sensors


def place_columns(places: Places) -> dict[str, Any]:
    """`floor` only where floors have names."""
    columns = {"x": places.xy_m[:, 0], "y": places.xy_m[:, 1]}
    return columns | ({"floor": places.floor} if (places.floor != "").any() else {})


def survey_table(survey: Survey) -> pd.DataFrame:
    where = pd.DataFrame(
        {"time": _tidy(survey.time_s, 3), "cell": survey.cell, **place_columns(survey.places)}
    )
    return pd.concat([where, pd.DataFrame(_tidy(survey.level_dbm, 2), columns=survey.sensors)], axis=1)


def sensors_table(sensors: Sensors) -> pd.DataFrame:
    table = pd.DataFrame({"sensor": sensors.names, **place_columns(sensors.places)})
    if np.isfinite(sensors.height_m).any():
        table.insert(3, "z", sensors.height_m)
    return table


def readings_table(recording: SimulatedReadings, sensors: Sensors) -> pd.DataFrame:
    when = pd.DataFrame({"frame": range(len(recording.level_dbm)), "time": _tidy(recording.truth.time_s, 3)})
    return pd.concat([when, pd.DataFrame(_tidy(recording.level_dbm, 2), columns=sensors.names)], axis=1)


def truth_table(recording: SimulatedReadings, cells: Cells, *, who: bool = False) -> pd.DataFrame:
    """One row per target; a frame with none keeps one row, as in a result."""
    truth = recording.truth
    cell = np.array(cells.names)[cells.holding(truth.places)]
    targets = pd.DataFrame({"frame": truth.frame, **place_columns(truth.places), "cell": cell})
    if who:
        targets["who"] = pd.array(truth.who + 1, dtype="Int64")
    return pd.DataFrame({"frame": range(len(recording.level_dbm))}).merge(targets, how="left")


def _tidy(values: Floats, digits: int) -> Any:
    """Whole numbers as integers, so that files do not fill with ".0"."""
    rounded = values.astype(float).round(digits)
    whole = rounded == np.round(rounded)
    return np.where(whole, np.where(whole, rounded, 0).astype(int).astype(object), rounded)
