"""A survey's columns that have no role: which are sensors, and which the user must be asked about.

A sensor may be heard only in the last rows, so these are judged once they have been read whole.
"""

from collections.abc import Container

import numpy as np
import pandas as pd

from locbin._common.arrays import Bools, Floats, Texts
from locbin.formats.levels import WEAK_DBM, LevelCleaner, positive_levels
from locbin.formats.tables.headings import is_like_a_level, is_never_a_sensor, reserved, role_of, without_unit
from locbin.formats.tables.places import MOST_FLOORS
from locbin.formats.tables.roles import refuse_lists
from locbin.formats.tables.table import Table
from locbin.formats.values import parse_level
from locbin.model.survey import Survey
from locbin.site.sensors import name_key

FEWEST_ROWS_COUNTED = 3
# Numbers that change, and never by this much, are a longitude and no level.
LEAST_RANGE_DB = 0.05
# A floor takes more than this off a signal. Turning round or changing phones mostly takes less.
FLOOR_LOSS_DB = 8.0
# Along one axis or the other, less than this share of the variance of real positions lies within cells.
WITHIN_CELLS = 0.7


class LevelColumns:
    """Columns that may hold levels, other numbers, or prose."""

    def __init__(self, table: Table, columns: list[int]) -> None:
        self._table = table
        self.columns = columns
        self._words = np.zeros(len(columns), int)
        self._numbers = np.zeros(len(columns), int)
        self._first_word: dict[int, pd.DataFrame] = {}

    def numbers(self, block: pd.DataFrame) -> Floats:
        if not self.columns:
            return np.empty((len(block), 0))
        raw = self._table.numbers(block, self.columns, self._level_or_infinity)
        is_word = np.isinf(raw)
        self._words += is_word.sum(axis=0)
        self._numbers += np.isfinite(raw).sum(axis=0)
        for column in np.flatnonzero(is_word.any(axis=0)).tolist():
            row = int(is_word[:, column].argmax())
            self._first_word.setdefault(column, block.iloc[row : row + 1])
        return np.where(is_word, np.nan, raw.clip(-1e9, 1e9)).astype(np.float32)

    def sensors(self, raw: Floats, cleaner: LevelCleaner, listed: Container[str]) -> Bools:
        """Which of them are sensors. The cleaner learns the markers that those use."""
        headings = [self._table.headings[i] for i in self.columns]
        vouched = np.array([name_key(without_unit(heading)) in listed for heading in headings])
        is_level = np.isfinite(raw) & ~cleaner.is_marker(raw) & ~cleaner.is_glitch(raw)
        is_level &= (cleaner.in_dbm(raw) < WEAK_DBM) | (cleaner.scale == "db")
        possible = vouched | [
            self._words[i] <= self._numbers[i]
            and _could_be_a_sensor(heading, raw[:, i], raw[is_level[:, i], i])
            for i, heading in enumerate(headings)
        ]
        if not (possible & is_level.any(axis=0)).any():
            refuse_lists(self._table)
        for i, row in self._first_word.items():
            if possible[i] or not (possible.any() or self._numbers.any()):
                self._table.numbers(row, [self.columns[i]], parse_level)
        heard = possible & is_level.any(axis=0)
        cleaner.learn_markers(raw if heard.all() else raw[:, heard])
        is_number = np.isfinite(raw) & ~cleaner.is_marker(raw)
        levels = (is_level & is_number).sum(axis=0)
        numbers = is_number.sum(axis=0)
        is_sensor = possible & (vouched | (2 * levels >= numbers))
        usable = np.count_nonzero((is_number & ~cleaner.is_glitch(raw))[:, is_sensor])
        if 2 * usable <= numbers[is_sensor].sum():
            is_positive = cleaner.scale == "dbm" and (raw[is_number] > 0).any()
            raise self._table.error(positive_levels() if is_positive else "there are no levels in dBm.")
        self._ask_about_measures(np.compress(is_sensor & ~vouched, self.columns).tolist())
        return np.asarray(is_sensor)

    def _ask_about_measures(self, sensors: list[int]) -> None:
        """A column that is called just "rssi" names no sensor, so those beside it may not either."""
        table = self._table
        for column in sensors if len(sensors) > 1 else ():
            if role_of(table.headings[column]) == "rssi" and "rss" in table.headings[column].lower():
                others = [other for other in sensors if other != column]
                raise table.error(
                    f'this heading names no sensor, so "{table.written(others[0])}" may be another measure '
                    f"of the same one. If so, pass {table.renaming(dict.fromkeys(others[:9], '_'))}. If "
                    f"each is a sensor, pass {table.renaming({column: 'NAME'})}.",
                    column=column,
                )

    def _level_or_infinity(self, text: str) -> float:
        try:
            return self._table.parse_level(text)
        except ValueError:
            return np.inf


def _could_be_a_sensor(heading: str, values: Floats, levels: Floats) -> bool:
    """Levels in dBm that change from row to row outweigh a heading such as "beacon" or "Battery room"."""
    if is_like_a_level(heading) or _is_a_count(values):
        return False
    if len(levels) > FEWEST_ROWS_COUNTED and 0 < np.ptp(levels) < LEAST_RANGE_DB:
        return False
    if reserved(heading) or is_never_a_sensor(heading):
        return bool(heading and len(levels) and levels.max() < WEAK_DBM and np.ptp(levels) > 0)
    return True


def _is_a_count(values: Floats) -> bool:
    """Whether these number the rows or the points: 1, 2, 3, …, in any order, or each several times."""
    if len(values) < FEWEST_ROWS_COUNTED or not (values >= 0).all():
        return False
    distinct = np.unique(values)
    if len(distinct) < FEWEST_ROWS_COUNTED or (np.diff(distinct) != 1).any():
        return False
    return bool(distinct[0] <= 1 or (len(distinct) > FEWEST_ROWS_COUNTED and (np.diff(values) >= 0).all()))


def ask_about_spare(
    table: Table, spare: dict[int, Floats], rows: Survey, sensor: Texts | None = None
) -> None:
    """`spare` has the numbers in each column without a role. `sensor` names each row's, in long form."""
    for column, values in spare.items():
        heading = table.headings[column]
        is_free = column == table.roles.get("z") or not (reserved(heading) or is_never_a_sensor(heading))
        if is_free and (rows.places.floor == "").all() and _is_like_a_floor(values, rows, sensor):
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
