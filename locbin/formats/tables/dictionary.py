"""Reading a ready-made m×n dictionary, as a survey with one row per cell."""

import numpy as np

from locbin._common.arrays import Floats, to_dbm
from locbin._common.limits import MAX_CELLS, MAX_SENSORS
from locbin.formats.levels import LevelCleaner, cleaner_for, positive_levels
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.header import ExpectedTable
from locbin.formats.tables.headings import is_never_a_sensor
from locbin.formats.tables.reader import Source, open_table
from locbin.formats.tables.survey import SurveyFile
from locbin.formats.tables.table import Table
from locbin.formats.values import is_number, number_or_nan, parse_level
from locbin.model.survey import Survey
from locbin.site.places import Places
from locbin.site.sensors import name_key

# A received power in milliwatts is far under 1, which no positive decibel scale is throughout.
MOST_MILLIWATTS = 1.0


def _is_header(headings: list[str]) -> bool:
    return len(headings) > 2 and not is_number(headings[0])


DICTIONARY = ExpectedTable(
    "dictionary",
    _is_header,
    "a dictionary has the cells' names as its header, and a sensor's name at the start of each row.",
    settled=lambda _, roles: {"sensor": roles.get("sensor", 0)},
)


def read_dictionary(source: Source, options: ReadOptions) -> SurveyFile:
    """Values are dBm, or milliwatts if all lie from 0 to 1. Rows called x and y give the cells' positions."""
    with open_table(source, DICTIONARY, options) as table:
        columns = _cell_columns(table)
        rows = _rows_by_name(table, columns)
    cells = [table.headings[i] for i in columns]
    xy_m = np.column_stack([rows.pop(axis, ("", np.full(len(cells), np.nan)))[1] for axis in "xy"])
    cleaner = cleaner_for(options)
    level_dbm = _levels_dbm(table, np.array([numbers for _, numbers in rows.values()]).T, cleaner)
    names = tuple(name for name, _ in rows.values())
    survey = Survey(
        names, level_dbm.astype(np.float32), Places.on("", xy_m), np.array(cells), np.full(len(cells), np.nan)
    )
    notes = ("imported as a ready-made dictionary", *table.remarks.notes(), *cleaner.notes())
    return SurveyFile(survey, notes, cleaner.not_heard, cleaner.scale)


def _cell_columns(table: Table) -> list[int]:
    columns = [i for i in table.columns_but(["sensor"]) if not _holds_remarks(table, i)]
    if ignored := table.passed_over(["sensor"], columns):
        table.note(f"not taken for cells: {ignored}")
    if not 0 < len(columns) <= MAX_CELLS or not all(table.headings[i] for i in columns):
        raise table.error(f"each cell needs a name in the header, and the limit is {MAX_CELLS:,} cells.")
    return columns


def _holds_remarks(table: Table, column: int) -> bool:
    """An unnamed column among the levels is a mistake, and one of remarks is not."""
    if not (table.headings[column] and is_never_a_sensor(table.headings[column])):
        return False
    return not any(0 != number_or_nan(text) < 1 for text in table.sample(column))


def _rows_by_name(table: Table, columns: list[int]) -> dict[str, tuple[str, Floats]]:
    rows: dict[str, tuple[str, Floats]] = {}
    for block in table.blocks():
        values = table.numbers(block, columns, parse_level)
        names = table.texts(block, "sensor").tolist()
        for line, name, numbers in zip(block.index, names, values, strict=True):
            if name_key(name) in rows or len(rows) > MAX_SENSORS or (not name and np.isfinite(numbers).any()):
                cause = f"each row needs a sensor's name of its own, and the limit is {MAX_SENSORS:,}."
                raise table.error(cause, line)
            if name:
                rows[name_key(name)] = name, numbers
    return rows


def _levels_dbm(table: Table, raw: Floats, cleaner: LevelCleaner) -> Floats:
    given = raw[np.isfinite(raw)]
    if given.any() and table.options.levels is None and given.min() >= 0 and given.max() <= MOST_MILLIWATTS:
        table.note("values read as milliwatts")
        raw = np.where(raw > 0, to_dbm(np.nan_to_num(raw)), np.nan)
    level_dbm = cleaner.clean(raw)
    if cleaner.glitches > np.isfinite(level_dbm).sum():
        raise table.error(positive_levels())
    if not np.isfinite(level_dbm).any():
        raise table.error("there are no levels.")
    return level_dbm
