"""Whether sensors are named in a table's rows, as in long form, though its headings do not say so."""

import re
from collections import defaultdict
from collections.abc import Callable
from itertools import chain

from locbin.formats.levels import MARKERS, WEAK_DBM, WEAKEST_DB
from locbin.formats.tables.headings import (
    hints_at,
    is_called,
    is_like_a_level,
    is_long,
    is_never_a_sensor,
    last_resort,
    role_of,
    words_of,
)
from locbin.formats.tables.typed.table import Table
from locbin.formats.times import kind_of
from locbin.formats.values import is_blank, is_number, parse_level

IsSensor = Callable[[str], bool]

_LIST_OF_LEVELS = re.compile(r"\s*[\[{(].*-\d\d\b.*|(.*(?<![\w-])-\d\d\b){2}.*", re.DOTALL)
_ADDRESS = re.compile(r"[0-9a-f]{2}([:-][0-9a-f]{2}){5}", re.IGNORECASE)
_RANK = re.compile(r"\d+|[a-z]|st|nd|rd|th|first|second|third|fourth|fifth|serving|neighbou?r")


def find_packets(table: Table, is_sensor: IsSensor) -> None:
    """Beside a lone column of levels, another may say whose they are: x,y,beacon,power."""
    if is_long(table.roles) and not _names_one_sensor(table):
        return
    headings = table.headings
    free = [i for i in table.columns_but(()) if role_of(headings[i]) in ("", "target", "sensor")]
    if any(is_sensor(headings[i]) for i in free):
        return
    known = [i for i in free if any(map(is_sensor, set(table.sample(i))))]
    names = known or _recurring_names(table, free)
    if not names:
        return
    called_so = [i for i in free if is_called(headings[i], "rssi") and _holds_numbers(table, i)]
    if "rssi" in table.roles:
        called_so = [table.roles["rssi"]]
    others = [i for i in free if i not in called_so and holds_levels(table, i)]
    levels = called_so + others
    # A device's name says nothing: beside it, each column of levels may be a sensor's own.
    names_are_sensors = bool(known) or role_of(headings[names[0]]) == "sensor"
    names_no_sensor = len(called_so) == 1 or last_resort([headings[i] for i in levels], "rssi") is not None
    signs = [names_are_sensors, names_no_sensor, len(levels) == 1]
    if sum(signs) >= 2 and len(others) < 2:
        table.give(names[0], "sensor")
        table.give(levels[0], "rssi")


def find_slots(table: Table, is_sensor: IsSensor) -> None:
    """MAC1, Signal1, MAC2, Signal2: each row lists what it heard, and a sensor has no column of its own."""
    series = _numbered_series(table, is_sensor)
    called_so = (c for stem, c in series.items() if hints_at(stem, "rssi") and _holds_numbers(table, c[0]))
    in_dbm = (columns for columns in series.values() if holds_levels(table, columns[0]))
    levels = next(chain(called_so, in_dbm), [])
    as_long = [columns for columns in series.values() if len(columns) == len(levels)]
    of_names = [columns for columns in as_long if _list_sensors(table, columns, is_sensor)]
    if not of_names:
        return
    names = max(of_names, key=lambda columns: len({name for c in columns for name in table.sample(c)}))
    for columns in as_long:
        for column in columns[1:]:
            table.headings[column] = "_"
    table.stack(names, levels)
    table.note(f"each row lists up to {len(names)} sensors, each with its level")


def refuse_lists(table: Table) -> None:
    """For a table in which no level was found."""
    for column in range(len(table.header.headings)):
        if any(_LIST_OF_LEVELS.fullmatch(text[:1000]) for text in table.sample(column)):
            cause = 'it holds lists of levels. Give each level a row of its own, under "sensor" and "rssi".'
            raise table.error(cause, column=column)


def holds_levels(table: Table, column: int) -> bool:
    return not is_like_a_level(table.headings[column]) and _are_dbm(table.sample(column))


def _are_dbm(values: list[str]) -> bool:
    try:
        levels = [level for level in map(parse_level, values) if level not in MARKERS]
    except ValueError:
        return False
    return 2 * sum(WEAKEST_DB < level < WEAK_DBM for level in levels) > len(levels)


def _holds_numbers(table: Table, column: int) -> bool:
    return not is_like_a_level(table.headings[column]) and table.holds(column, is_number)


def _may_name_sensors(table: Table, column: int) -> bool:
    """Any words may. Numbers do only under a heading that says so."""
    heading = table.headings[column]
    if hints_at(heading, "sensor"):
        return not _are_dbm(table.sample(column))
    return not is_never_a_sensor(heading) and table.holds(column, _is_a_name)


def _is_a_name(text: str) -> bool:
    return not (is_number(text) or kind_of([text]) or _LIST_OF_LEVELS.fullmatch(text[:1000]))


def _names_one_sensor(table: Table) -> bool:
    """As a phone's own name under "gateway" does, beside the "bssid" that it heard."""
    rivals = [heading for heading in table.headings if role_of(heading) == "sensor"]
    return len(rivals) > 1 and len(set(table.read_again(table.roles["sensor"]))) == 1


def _recurring_names(table: Table, columns: list[int]) -> list[int]:
    """Names recur, which a row's id does not. Of several such columns, the surest and finest comes first."""
    likely = [i for i in columns if i == table.roles.get("target") or _may_name_sensors(table, i)]
    distinct = {i: len(set(table.sample(i))) for i in likely}
    recurring = [i for i in likely if 1 < distinct[i] < len(table.sample(i))]

    def doubt(column: int) -> tuple[bool, bool, int]:
        is_likely = hints_at(table.headings[column], "sensor") or table.holds(column, _ADDRESS.fullmatch)
        is_likely |= column == table.roles.get("target")
        return column != table.roles.get("sensor"), not is_likely, -distinct[column]

    return sorted(recurring, key=doubt)


def _numbered_series(table: Table, is_sensor: IsSensor) -> dict[str, list[int]]:
    """The columns whose headings differ only in a rank, by what they share."""
    series = defaultdict(list)
    for column in table.columns_but(("x", "y", "z")):
        heading = table.headings[column]
        if not is_sensor(heading):
            words = words_of(heading)
            stem = " ".join(word for word in words if not _RANK.fullmatch(word))
            series[stem or "".join(filter(str.isalpha, words[:1]))].append(column)
    return {stem: columns for stem, columns in series.items() if len(columns) > 1}


def _list_sensors(table: Table, columns: list[int], is_sensor: IsSensor) -> bool:
    if not _may_name_sensors(table, columns[0]):
        return False
    if any(map(is_sensor, table.sample(columns[0]))):
        return True
    if _hold_ids(table, columns) or _repeat_within_rows(table, columns[0], columns[1]):
        return False
    return _vary_between_rows(table, columns)


def _hold_ids(table: Table, columns: list[int]) -> bool:
    """Numbers that seldom recur, as sensors' names would."""
    names = [name for column in columns for name in table.sample(column)]
    return all(map(is_number, names)) and 2 * len(set(names)) > len(names)


def _repeat_within_rows(table: Table, column: int, other: int) -> bool:
    """A row seldom lists a sensor twice."""
    pairs = zip(table.first_texts(column), table.first_texts(other), strict=True)
    twice = sum(first == second and not is_blank(first) for first, second in pairs)
    return 10 * twice > len(table.sample(column))


def _vary_between_rows(table: Table, columns: list[int]) -> bool:
    """If each column keeps to one name, the table is merely wide."""
    if any(len(set(table.sample(column))) > 1 for column in columns):
        return True
    return len({name for name in set(table.read_again(columns[-1])) if not is_blank(name)}) > 1
