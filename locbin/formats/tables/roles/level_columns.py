"""Which columns of a wide survey are sensors, judged once they have been seen whole."""

from collections.abc import Container

import numpy as np

from locbin._common.arrays import Bools, Floats
from locbin.formats.levels import WEAK_DBM, LevelCleaner, positive_levels
from locbin.formats.tables.headings import is_like_a_level, is_never_a_sensor, reserved, without_unit
from locbin.formats.tables.roles.long_form import refuse_lists
from locbin.formats.tables.typed.blocks import Block
from locbin.formats.tables.typed.table import Table
from locbin.formats.values import parse_level
from locbin.site.sensors import name_key

FEWEST_ROWS_COUNTED = 3
# Numbers that change, and never by this much, are a longitude and no level.
LEAST_RANGE_DB = 0.05


class LevelColumns:
    """Columns that may hold levels, other numbers, or prose."""

    def __init__(self, table: Table, columns: list[int]) -> None:
        self._table = table
        self.columns = columns
        self._words = np.zeros(len(columns), int)
        self._numbers = np.zeros(len(columns), int)
        self._first_word: dict[int, Block] = {}

    def numbers(self, block: Block) -> Floats:
        if not self.columns:
            return np.empty((len(block), 0))
        raw = self._table.numbers(block, self.columns, self._level_or_infinity)
        is_word = np.isinf(raw)
        self._words += is_word.sum(axis=0)
        self._numbers += np.isfinite(raw).sum(axis=0)
        for column in np.flatnonzero(is_word.any(axis=0)).tolist():
            row = int(is_word[:, column].argmax())
            self._first_word.setdefault(column, block[row : row + 1])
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
        return np.asarray(is_sensor)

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
