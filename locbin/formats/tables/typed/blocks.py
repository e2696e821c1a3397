"""Some rows of a table, with each column as numbers or as text."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from locbin._common.arrays import Bools, Floats, Ints
from locbin.formats.values import is_blank

Objects = NDArray[np.object_]


@dataclass(frozen=True)
class Block:
    """`numbers` holds the columns that are `is_typed`, and `text` those whose `place` in it is not -1.

    `lines` says where each row is in its source.
    """

    lines: Ints
    numbers: Floats
    is_typed: Bools
    text: Objects
    place: Ints

    @classmethod
    def of_rows(cls, lines: Sequence[int], rows: list[list[str]], width: int) -> Self:
        text = np.array(rows, object).reshape(len(rows), width)
        return cls(
            np.array(lines, int), np.full(text.shape, np.nan), np.zeros(width, bool), text, np.arange(width)
        )

    @classmethod
    def of_frame(cls, first_line: int, table: pd.DataFrame, also_as_text: Collection[int]) -> Self:
        """Moments and durations become seconds."""
        kinds = np.array([dtype.kind for dtype in table.dtypes], str)
        is_number = np.isin(kinds, list("fiu"))
        is_typed = np.isin(kinds, list("fiuMm"))
        numbers = np.full(table.shape, np.nan)
        numbers[:, is_number] = table.iloc[:, is_number].to_numpy(float, na_value=np.nan)
        for column in np.flatnonzero(is_typed & ~is_number).tolist():
            numbers[:, column] = seconds_of(table.iloc[:, column])
        is_text = ~is_typed | np.isin(np.arange(len(kinds)), list(also_as_text))
        written = table.iloc[:, is_text]
        text = np.where(written.isna(), "", np.frompyfunc(str, 1, 1)(written.to_numpy(object)))
        place = np.where(is_text, np.cumsum(is_text) - 1, -1)
        return cls(first_line + np.arange(len(table)), numbers, is_typed, text, place)

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: Ints | Bools | slice) -> "Block":
        return replace(self, lines=self.lines[rows], numbers=self.numbers[rows], text=self.text[rows])

    def written(self, column: int) -> list[str]:
        if self.place[column] >= 0:
            return list(self.text[:, self.place[column]].tolist())
        return list(map(as_written, self.numbers[:, column].tolist()))

    def row(self, row: int) -> list[str]:
        one = self[row : row + 1]
        return [one.written(column)[0] for column in range(len(self.place))]

    def are_blank(self, rows: Bools) -> Bools:
        """Which of these rows hold nothing at all."""
        blank = rows & np.isnan(self.numbers).all(axis=1)
        blank[blank] = [all(map(is_blank, row)) for row in self.text[blank].tolist()]
        return np.asarray(blank)

    def stacked(self, slots: list[tuple[int, int]], first_number: int) -> "Block":
        """A row for each slot, which is a name's column and a level's. A new last column numbers the rows."""
        rows = np.arange(len(self)).repeat(len(slots))
        long = self[rows]
        for columns in np.array(slots).T:
            long.text[:, self.place[columns[0]]] = self.text[:, self.place[columns]].ravel()
        is_typed = np.append(self.is_typed, False)
        is_typed[list(slots[0])] = False
        text = np.column_stack([long.text, (first_number + rows).astype(str).astype(object)])
        numbers = np.column_stack([long.numbers, np.full(len(rows), np.nan)])
        long = Block(long.lines, numbers, is_typed, text, np.append(self.place, self.text.shape[1]))
        is_first = np.arange(len(rows)) % len(slots) == 0
        return long[is_first | [not is_blank(name) for name in long.written(slots[0][0])]]


def as_written(number: float) -> str:
    return "" if number != number else repr(number).removesuffix(".0")


def seconds_of(column: pd.Series) -> Floats:
    """Of moments, since 1970, and in UTC if they have no zone."""
    if column.dtype.kind == "M":
        column = pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")
    return np.asarray(column.dt.total_seconds().round(6), float)
