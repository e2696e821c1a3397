"""Where a whole survey speaks against the roles of its columns, the user is asked."""

import numpy as np
import pandas as pd

from locbin._common.arrays import Floats, Texts
from locbin.formats.tables.headings import is_never_a_sensor, reserved
from locbin.formats.tables.typed.table import Table
from locbin.model.survey import Survey

MOST_FLOORS = 40
# A floor takes more than this off a signal. Turning round or changing phones mostly takes less.
FLOOR_LOSS_DB = 8.0
# Along one axis or the other, less than this share of the variance of real positions lies within cells.
WITHIN_CELLS = 0.7


def ask_about_spare(
    table: Table, spare: dict[int, Floats], rows: Survey, sensor: Texts | None = None
) -> None:
    """`spare` has the numbers in each column without a role. `sensor` names each row's, in long form."""
    for column, values in spare.items():
        heading = table.headings[column]
        is_free = column == table.roles.get("z") or not (reserved(heading) or is_never_a_sensor(heading))
        if is_free and "floor" not in table.roles and _is_like_a_floor(values, rows, sensor):
            yes, no = (table.renaming({column: role}) for role in ("floor", "_"))
            cause = "this looks like a floor, as the levels at a spot change with it."
            raise table.error(f"{cause} Pass {yes} if it is, or {no} if not.", column=column)
    if rows.places.known.any():
        return
    possible = [column for column in spare if not is_never_a_sensor(table.headings[column])]
    of_a_cell = [column for column in possible if _is_one_for_each_cell(spare[column], rows.cell)]
    if len(of_a_cell) > 1:
        x, y = of_a_cell[:2]
        question = f'are "{table.headings[x]}" and "{table.headings[y]}" the cells\' positions?'
        table.note(f"{question} If so, pass {table.renaming({x: 'x', y: 'y'})}")


def ask_about_positions(table: Table, rows: Survey) -> None:
    """Refuse an x and y that wander over one range in every cell, as an accelerometer's do."""
    rows = rows[rows.places.known & (rows.cell != "")]
    if len(set(rows.cell.tolist())) < 2 or 2 * len(np.unique(rows.places.xy_m, axis=0)) <= len(rows):
        return
    xy = pd.DataFrame(rows.places.xy_m)
    in_cells = (xy - xy.groupby([rows.places.floor, rows.cell]).transform("mean")).var()
    on_floors = (xy - xy.groupby(rows.places.floor).transform("mean")).var()
    shares_a_floor = pd.Series(rows.cell).groupby(rows.places.floor).nunique().max() > 1
    if shares_a_floor and (in_cells >= WITHIN_CELLS * on_floors).all():
        x, y, cell = map(table.written, ("x", "y", "cell"))
        raise table.error(
            f'"{x}" and "{y}" cover the same range in every "{cell}", so they cannot be where its cells are. '
            f"If they are no positions, pass {table.renaming({'x': '_', 'y': '_'})}. "
            f"If they are, pass {table.renaming({'cell': '_'})}."
        )


def _is_like_a_floor(values: Floats, rows: Survey, sensor: Texts | None) -> bool:
    """Whether under its few values one spot sounds quite different, as on two floors."""
    floors = np.unique(values)
    if not 1 < len(floors) <= MOST_FLOORS or (np.diff(floors) != 1).any():
        return False
    spot = [rows.point_of_row] if sensor is None else [rows.point_of_row, sensor]
    means = pd.DataFrame(rows.level_dbm).groupby([*spot, values]).mean()
    by_spot = means.groupby(level=list(range(len(spot))))
    apart_db = (by_spot.max() - by_spot.min()).to_numpy()[by_spot.count().to_numpy() > 1]
    # The range of more values is wider by chance alone.
    return len(apart_db) > 2 and bool(np.median(apart_db) > FLOOR_LOSS_DB * np.sqrt(len(floors) - 1))


def _is_one_for_each_cell(values: Floats, cell: Texts) -> bool:
    return bool(np.ptp(values) > 0 and pd.Series(values).groupby(cell).nunique().max() == 1)
