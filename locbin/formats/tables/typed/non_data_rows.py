"""Rows that are no data: units under the header, the header again, and totals or averages."""

from functools import lru_cache

import numpy as np

from locbin._common.arrays import Floats
from locbin.formats.tables.headings import is_row_of_units
from locbin.formats.tables.typed.blocks import Block
from locbin.formats.tables.typed.remarks import Remarks
from locbin.formats.values import number_or_nan, parse_name

SUMMARY_WORDS = frozenset({"total", "totals", "grand total", "sum", "average", "mean"})
COLUMNS_SUMMED = 6
ROUNDING = 0.51


class NonDataRows:
    """Where rows start with a name, one called "total" may be a cell's. It must then sum up those above."""

    def __init__(self, header: list[str], starts_with_a_name: bool, remarks: Remarks) -> None:
        self.units: list[str] = []
        self._header = header
        self._remarks = remarks
        self._is_at_the_top = True
        self._starts_with_a_name = starts_with_a_name
        self._summed = list(range(1, len(header)))[-COLUMNS_SUMMED:] if starts_with_a_name else []
        self._above = np.zeros((2, len(self._summed)))
        self._number = np.frompyfunc(lru_cache(10_000)(number_or_nan), 1, 1)

    def removed_from(self, block: Block) -> Block:
        """Give it each block in turn."""
        is_kept = np.ones(len(block), bool)
        if self._is_at_the_top and len(block) and is_row_of_units(block.row(0)):
            self.units = block.row(0)
            is_kept[0] = False
        self._is_at_the_top &= not len(block)
        numbers = self._numbers(block)
        # The sums and the counts, up to each row.
        above = self._above + np.cumsum(
            np.stack([np.nan_to_num(numbers), np.isfinite(numbers)], axis=1), axis=0
        )
        left_out = np.zeros_like(self._above)
        repeats = 0
        for row in self._suspects(block):
            own = np.array([np.nan_to_num(numbers[row]), np.isfinite(numbers[row])])
            fields = block.row(row)
            is_header = list(map(parse_name, fields)) == self._header
            if is_header or self._sums_up(fields, numbers[row], *(above[row] - own - left_out)):
                is_kept[row] = False
                left_out += own
                repeats += is_header
        self._above = above[-1] - left_out if len(block) else self._above
        self._remarks.tally("skipped: the header again", repeats)
        self._remarks.tally("skipped: units or totals", int((~is_kept).sum()) - repeats)
        return block if is_kept.all() else block[is_kept]

    def _suspects(self, block: Block) -> list[int]:
        first_column = [] if block.is_typed[0] else block.written(0)
        words = {
            text
            for text in set(first_column)
            if _is_a_summary(text) or text.strip("\ufeff ") == self._header[0]
        }
        return [row for row, text in enumerate(first_column) if text in words] if words else []

    def _numbers(self, block: Block) -> Floats:
        numbers = block.numbers[:, self._summed]
        for i, column in enumerate(self._summed):
            if not block.is_typed[column]:
                numbers[:, i] = self._number(block.text[:, block.place[column]])
        return np.where(np.isinf(numbers), np.nan, numbers)

    def _sums_up(self, fields: list[str], numbers: Floats, sums: Floats, counts: Floats) -> bool:
        if not (_is_a_summary(fields[0]) and self._starts_with_a_name):
            return _is_a_summary(fields[0])
        given = np.isfinite(numbers)
        if not given.any():
            return bool(np.isnan(list(map(number_or_nan, fields))).all())
        off = np.minimum(np.abs(numbers - sums), np.abs(numbers - sums / np.maximum(counts, 1)))
        return bool(((counts > 1) & (off < ROUNDING))[given].all())


def _is_a_summary(text: str) -> bool:
    return text.strip().casefold().rstrip(":") in SUMMARY_WORDS
