"""All that is decided about a table before it is read. It comes from a sample of the first rows."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self, TypeAlias

from locbin._common.errors import LocbinError, some_of
from locbin._common.options import read_option
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.header import Header
from locbin.formats.tables.headings import OF_TIME, unit_of
from locbin.formats.tables.remarks import Remarks
from locbin.formats.times import CLOCK

# A column, by its number or its role.
Column: TypeAlias = int | str

MOST_COLUMNS_NAMED = 60
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_ORDERS = {"dmy": " with the day first", "mdy": " with the month first"}


@dataclass(frozen=True)
class TimeFormat:
    """How one column gives a time: as numbers of a `unit`, or else as text of a `kind`.

    It counts from `origin_s`. Numbers are good to so many `digits` of a second, and their kind is EPOCH if
    they look like a count from 1970. Text has the `pattern` that the user gave, or its day and month in an
    `order`. It `is_local` unless it or its heading gives an offset from UTC. A local time is in the `zone`,
    if that is known.
    """

    unit: str = ""
    origin_s: float = 0.0
    digits: int = 6
    kind: str = ""
    pattern: str | None = None
    order: str | None = None
    is_local: bool = False
    zone: str | None = None

    def __str__(self) -> str:
        if self.unit:
            return (
                "a spreadsheet's days" if self.unit == "days" and self.origin_s else f"numbers ({self.unit})"
            )
        return self.pattern or ("times of day" if self.kind == CLOCK else "dates") + _ORDERS.get(
            self.order or "", ""
        )


@dataclass(frozen=True)
class Description:
    """`roles` gives the column that plays each role. A column whose heading is "_" is skipped.

    `first_texts` is the sample, by column, with "" for each blank. `units` are those in a row of their own.
    `decimal` is None unless the decimal mark is certain. `times` has the format of each role that is a time.
    A row may list sensors in `slots`, each of which is a name's column and a level's. The columns
    `of_the_time` are read as one, in the place of the first.
    The order of the rows matters if the table `is_series`, as readings are.
    """

    header: Header
    options: ReadOptions
    remarks: Remarks
    first_texts: list[list[str]]
    headings: list[str]
    units: list[str]
    is_stream: bool
    is_series: bool
    decimal: str | None = None
    has_more_rows: bool = False
    roles: Mapping[str, int] = field(default_factory=dict)
    times: Mapping[str, TimeFormat] = field(default_factory=dict)
    slots: tuple[tuple[int, int], ...] = ()
    of_the_time: tuple[int, ...] = ()

    def layout(self) -> str:
        """Return, in words, all but the roles."""
        header = self.header
        facts = [f"split at {_DELIMITERS[header.delimiter]}"] if header.delimiter else []
        facts += ["decimal commas"] * (self.decimal == ",")
        if header.is_given:
            facts.append("no header")
        elif header.line:
            facts.append(f"header in {self.remarks.row_word} {header.line}")
        facts += [f"{role} in {self.unit(role)}" for role in "xyz" if role in self.roles and self.unit(role)]
        facts += [f"{role} as {time}" for role, time in self.times.items()]
        if (time := self.times.get("time")) and time.is_local:
            facts.append(f"zone {time.zone or 'taken to be UTC'}")
        return ", ".join(facts)

    @property
    def name(self) -> str:
        return self.remarks.name

    def note(self, text: str) -> None:
        self.remarks.note(text)

    def sample(self, column: Column) -> list[str]:
        """Return the first values that are not blank."""
        return list(filter(None, self.first_texts[self._number_of(column)]))

    def holds(self, column: Column, test: Callable[[str], object]) -> bool:
        """Return whether it has first values, and all pass the test."""
        values = dict.fromkeys(self.sample(column))
        return bool(values) and all(map(test, values))

    def giving(self, column: int, *roles: str) -> Self:
        """Return the description in which the column has these roles, and no other."""
        others = {role: other for role, other in self.roles.items() if other != column}
        return replace(self, roles=others | dict.fromkeys(roles, column))

    def heading(self, role: str) -> str:
        return self.headings[self.roles[role]]

    def written(self, column: Column) -> str:
        """Return its heading before it was renamed. An unnamed one goes by its number."""
        column = self._number_of(column)
        return self.header.written[column] or f"#{column + 1}"

    def renaming(self, new: Mapping[Column, str]) -> str:
        """Return the option that gives those columns these headings, for a message."""
        return read_option("rename", {self.written(column): heading for column, heading in new.items()})

    def unit(self, column: Column) -> str:
        column = self._number_of(column)
        return unit_of(self.headings[column]) or unit_of("".join(self.units[column : column + 1]))

    def columns_but(self, roles: Iterable[str]) -> list[int]:
        taken = set(map(self.roles.get, roles))
        return [i for i, heading in enumerate(self.headings) if i not in taken and heading != "_"]

    def passed_over(self, roles: Iterable[str], columns: Iterable[int] = ()) -> str:
        """Return all columns but these and those in these roles, for a message."""
        spare = sorted(set(self.columns_but([*roles, *OF_TIME])) - set(columns))
        return some_of((self.headings[i] or f"#{i + 1}" for i in spare), MOST_COLUMNS_NAMED)

    def error(self, cause: str, line: int | None = None, column: int | None = None) -> LocbinError:
        return self.remarks.error(cause, line, None if column is None else self.headings[column])

    def _number_of(self, column: Column) -> int:
        return self.roles[column] if isinstance(column, str) else column
