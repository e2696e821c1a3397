"""`locbin.Problem`: the paper's problem for one frame of a site."""

from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from locbin._api.locating import as_table
from locbin._common.arrays import Floats
from locbin._common.errors import LocbinError
from locbin.formats.output.exports import place_columns
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.readings import open_readings
from locbin.model.trained import Trained
from locbin.runtime.frame import Frame
from locbin.runtime.options import Options
from locbin.runtime.pipeline import Pipeline
from locbin.runtime.search.likelihood import Scorer


@dataclass(frozen=True)
class Problem:
    """One frame as a problem of binary compressed sensing: find a binary x with |Ax − y| ≤ eta in every row.

    A: a row for each sensor that has a reading, and a column for each place. It is in milliwatts, with each
        row divided by half the width of that sensor's bounds.
    y: the middle of each sensor's bounds, on the same scale.
    eta: how far each row of Ax may be from y. On this scale it is 1.
    columns: a table with a row for each column of A: its name, its cell and its position.
    sensors: the names of A's rows.
    kind: "surveyed" if the places are the spots that were measured, or "interpolated" if they are a grid.
    """

    A: Floats
    y: Floats
    eta: Floats
    columns: pd.DataFrame
    sensors: tuple[str, ...]
    kind: str


def problem_of(trained: Trained, levels: Any, kind: str | None) -> Problem:
    frame = _frame_of(trained, levels)
    if np.isnan(frame.level_dbm).all():
        raise LocbinError("no sensor has a level in this frame, so there is no problem to solve.")
    kind = kind or Pipeline(trained, Options()).locate(frame).kind or trained.columns[0].kind
    scorer = Scorer(trained, next(columns for columns in trained.columns if columns.kind == kind))
    problem = scorer.problem(frame.level_dbm)
    columns = scorer.columns
    cells = np.array(trained.cells.names)[columns.cell]
    table = pd.DataFrame(
        {"column": trained.column_names(columns), "cell": cells, **place_columns(columns.places)}
    )
    sensors = tuple(trained.sensors.names[row] for row in problem.rows)
    return Problem(problem.A, problem.y, problem.eta, table, sensors, kind)


def _frame_of(trained: Trained, levels: Any) -> Frame:
    """The levels go through the reader of tables, so that names and markers mean what they do in `locate`."""
    with open_readings(as_table(levels, trained), trained, ReadOptions()) as readings:
        frames = list(islice(readings.frames(), 2))
    if len(frames) != 1:
        raise LocbinError("`levels` must hold exactly one frame. Pass one row, such as `readings.iloc[0]`.")
    return frames[0]
