"""Each column's role, from its heading and its first values together."""

import re
from collections import Counter

from locbin._common.options import read_option
from locbin.formats.tables.headings import hints_at, is_like_a_level, is_long, unit_of, words_of
from locbin.formats.tables.roles.long_form import find_packets, find_slots, holds_levels
from locbin.formats.tables.roles.time_columns import find_time
from locbin.formats.tables.typed.header import ExpectedTable
from locbin.formats.tables.typed.table import Table
from locbin.formats.units import SECONDS
from locbin.formats.values import POINT, is_number, parse_number

# Numbered floors lie within this of the ground; levels without their sign lie beyond.
HIGHEST_FLOOR = 20
_FLOOR_NAME = re.compile(
    r"(floor|level|storey)[ _-]?\d+|\w+[ _-]floor|ground|basement|upstairs|downstairs"
    r"|eg|(\d\.? ?)?[ou]g\d?|(b?\d\d?|g)/?f",
    re.I,
)
_BESIDE_A_FLOORS_LEVEL = frozenset({"level", "id", "no", "nr", "number", "name", "index", "building", "z"})


def choose_roles(table: Table, expected: ExpectedTable) -> None:
    table.roles = expected.roles(table.headings)
    if not _is_plain(table, expected):
        _unmask_sensors(table, expected)
        if expected.has_levels:
            find_slots(table, expected.is_sensor)
        find_packets(table, expected.is_sensor)
        _find_points(table)
        _find_floor(table, _spare(table, expected))
        find_time(table, _spare(table, expected))
    _refuse_twins(table, expected)


def _is_plain(table: Table, expected: ExpectedTable) -> bool:
    """Headings that leave no doubt need no values, and so keep no stream waiting for its first row."""
    plain = ["frame", "time", "target"]
    if is_long(table.roles):
        plain += ["sensor", "rssi"]
    return all(heading in plain or expected.is_sensor(heading) for heading in table.headings)


def _spare(table: Table, expected: ExpectedTable) -> list[int]:
    """Columns that have values, and no role yet."""
    roles = [role for role in table.roles if role != "rssi" or is_long(table.roles)]
    free = table.columns_but(roles)
    return [
        column for column in free if not expected.is_sensor(table.headings[column]) and table.sample(column)
    ]


def _unmask_sensors(table: Table, expected: ExpectedTable) -> None:
    """A column of levels is a sensor's, even if it is called "Zone"."""
    misnamed = {
        column
        for role, column in table.roles.items()
        if role != "rssi" and unit_of(table.headings[column]) not in SECONDS and holds_levels(table, column)
    }
    if misnamed:
        kept = set(table.roles.values()) - misnamed
        table.roles = expected.roles([h if i in kept else "" for i, h in enumerate(table.headings)])


def _find_points(table: Table) -> None:
    if "x" in table.roles:
        return
    for column in table.columns_but(()):
        if table.holds(column, POINT.fullmatch):
            table.give(column, "x", "y", "lon", "lat")
            return


def _find_floor(table: Table, spare: list[int]) -> None:
    floors = [column for column in spare if _is_floor(table.headings[column], table.sample(column))]
    if floors and "floor" not in table.roles:
        table.give(floors[0], "floor")


def _is_floor(heading: str, values: list[str]) -> bool:
    if all(map(_FLOOR_NAME.fullmatch, values)):
        return True
    words = words_of(heading)
    if not hints_at(heading, "floor") or any(map(str.isdecimal, words)) or is_like_a_level(heading):
        return False
    if "level" in words and set(words) - _BESIDE_A_FLOORS_LEVEL:
        return False
    numbers = [parse_number(text, ",") for text in set(values) if is_number(text)]
    return all(number == round(number) and abs(number) <= HIGHEST_FLOOR for number in numbers)


def _refuse_twins(table: Table, expected: ExpectedTable) -> None:
    repeats = Counter(heading.casefold() for heading in table.headings if heading not in ("", "_"))
    twins = [i for i, heading in enumerate(table.headings) if repeats[heading.casefold()] > 1]
    if not twins:
        return
    anew, skipped = (read_option("rename", {f"#{twins[-1] + 1}": new}) for new in ("NAME", "_"))
    hint = f"Name one anew with {anew}, or skip it with {skipped}."
    if expected.beside:
        hint = "Rename or remove one."
    raise table.error(f'two columns are called "{table.headings[twins[0]]}". {hint}', table.header.line)
