"""Each column's role, from its heading and its first values together."""

import re
from collections import defaultdict
from collections.abc import Callable

from locbin.formats.tables.clock import find_time
from locbin.formats.tables.header import Expectation
from locbin.formats.tables.headings import (
    SECONDS,
    hints_at,
    is_called,
    is_like_a_level,
    is_long,
    role_of,
    unit_of,
    words_of,
)
from locbin.formats.tables.levels import MARKERS, WEAK_DBM, WEAKEST_DB
from locbin.formats.tables.positions import POINT
from locbin.formats.tables.table import Table
from locbin.formats.tables.values import is_blank, is_number, parse_level, parse_number

IsSensor = Callable[[str], bool]

# Numbered floors lie within this of the ground; levels without their sign lie beyond.
HIGHEST_FLOOR = 20
_FLOOR_NAME = re.compile(
    r"(floor|level|storey)[ _-]?\d+|\w+[ _-]floor|ground|basement|upstairs|downstairs"
    r"|eg|(\d\.? ?)?[ou]g\d?|(b?\d\d?|g)/?f",
    re.I,
)
_BESIDE_A_FLOORS_LEVEL = frozenset({"level", "id", "no", "nr", "number", "name", "index", "building", "z"})
_LIST_OF_LEVELS = re.compile(r"\s*[\[{(].*-\d\d\b.*|(.*(?<![\w-])-\d\d\b){2}.*", re.DOTALL)
_ADDRESS = re.compile(r"[0-9a-f]{2}([:-][0-9a-f]{2}){5}", re.IGNORECASE)
_RANK = re.compile(r"\d+|[a-z]|st|nd|rd|th|first|second|third|fourth|fifth")


def settle_roles(table: Table, expected: Expectation) -> None:
    """Headings propose, and values confirm or overrule."""
    table.roles = expected.roles(table.headings)
    # Headings that leave no doubt need no values, and so keep no stream waiting for its first row.
    plain = ("frame", "time", "target", *("sensor", "rssi") * is_long(table.roles))
    if all(heading in plain or expected.is_sensor(heading) for heading in table.headings):
        return
    _unmask_sensors(table, expected)
    if expected.has_levels:
        _find_slots(table, expected.is_sensor)
    if not is_long(table.roles) or _names_one_sensor(table):
        _find_packets(table, expected.is_sensor)
    _find_points(table)
    for column in _spare(table, expected.is_sensor):
        if "floor" not in table.roles and _is_floor(table.headings[column], table.sample(column)):
            _give(table, column, "floor")
    find_time(table, _spare(table, expected.is_sensor))


def holds_dbm(values: list[str]) -> bool:
    try:
        levels = [level for level in map(parse_level, values) if level not in MARKERS]
    except ValueError:
        return False
    return 2 * sum(WEAKEST_DB < level < WEAK_DBM for level in levels) > len(levels)


def refuse_lists(table: Table) -> None:
    """For a table in which no level was found."""
    for column in range(len(table.header.headings)):
        values = table.sample(column)
        if values and any(_LIST_OF_LEVELS.fullmatch(text[:1000]) for text in values):
            cause = 'it holds lists of levels. Give each level a row of its own, under "sensor" and "rssi".'
            raise table.error(cause, column=column)


def _spare(table: Table, is_sensor: IsSensor) -> list[int]:
    """Columns that have values, and no role yet."""
    taken = {column for role, column in table.roles.items() if role != "rssi" or is_long(table.roles)}
    free = (i for i, heading in enumerate(table.headings) if i not in taken and heading != "_")
    return [i for i in free if not is_sensor(table.headings[i]) and table.sample(i)]


def _holds_levels(table: Table, column: int) -> bool:
    return not is_like_a_level(table.headings[column]) and holds_dbm(table.sample(column))


def _holds_numbers(table: Table, column: int) -> bool:
    return not is_like_a_level(table.headings[column]) and all(map(is_number, table.sample(column) or [""]))


def _may_name_sensors(table: Table, column: int) -> bool:
    values = table.sample(column)
    is_called_so = hints_at(table.headings[column], "sensor") and not holds_dbm(values)
    return is_called_so or all(map(_ADDRESS.fullmatch, values or [""]))


def _give(table: Table, column: int, *roles: str) -> None:
    """In place of the role that it had."""
    others = {role: other for role, other in table.roles.items() if other != column}
    table.roles = others | dict.fromkeys(roles, column)


def _unmask_sensors(table: Table, expected: Expectation) -> None:
    """A column of levels is a sensor's, even if it is called "Zone"."""
    roles = table.roles
    named = [c for role, c in roles.items() if role != "rssi" and unit_of(table.headings[c]) not in SECONDS]
    misnamed = [column for column in named if _holds_levels(table, column)]
    if misnamed:
        kept = set(roles.values()) - set(misnamed)
        table.roles = expected.roles([h if i in kept else "" for i, h in enumerate(table.headings)])


def _find_slots(table: Table, is_sensor: IsSensor) -> None:
    """MAC1, Signal1, MAC2, Signal2: each row lists what it heard, and a sensor has no column of its own."""
    alike = defaultdict(list)
    for column, heading in enumerate(table.headings):
        if heading != "_" and not is_sensor(heading):
            alike[tuple(word for word in words_of(heading) if not _RANK.fullmatch(word))].append(column)
    groups = {" ".join(stem): columns for stem, columns in alike.items() if len(columns) > 1}
    levels = [c for stem, c in groups.items() if hints_at(stem, "rssi") and _holds_numbers(table, c[0])]
    names = [columns for columns in groups.values() if _may_name_sensors(table, columns[0])]
    names = [c for c in names if levels and len(c) == len(levels[0]) and _name_sensors(table, c, is_sensor)]
    if not names:
        return
    finest = max(names, key=lambda columns: len({name for c in columns for name in table.sample(c)}))
    table.slots = list(zip(finest, levels[0], strict=True))
    table.note(f"each row lists up to {len(finest)} sensors, each with its level")
    for columns in (each for each in groups.values() if len(each) == len(finest)):
        for column in columns[1:]:
            table.headings[column] = "_"
    table.roles = {role: c for role, c in table.roles.items() if c not in (*finest, *levels[0])}
    table.roles |= {"sensor": finest[0], "rssi": levels[0][0]}
    table.roles.setdefault("frame", len(table.headings))
    table.headings.append("_")


def _name_sensors(table: Table, columns: list[int], is_sensor: IsSensor) -> bool:
    """If each column keeps to one name, the table is merely wide."""
    if any(map(is_sensor, table.sample(columns[0]))) or any(len(set(table.sample(c))) > 1 for c in columns):
        return True
    return len({name for name in set(table.read_again(columns[-1])) if not is_blank(name)}) > 1


def _names_one_sensor(table: Table) -> bool:
    """As a phone's own name under "gateway" does, beside the "bssid" that it heard."""
    rivals = [heading for heading in table.headings if role_of(heading)[0] == "sensor"]
    return len(rivals) > 1 and len(set(table.read_again(table.roles["sensor"]))) == 1


def _find_packets(table: Table, is_sensor: IsSensor) -> None:
    """Beside a lone column of levels, another may say whose they are: x,y,beacon,power."""
    headings = table.headings
    roles = table.roles
    others = [i for i, h in enumerate(headings) if role_of(h)[0] in ("", "target", "sensor") and h != "_"]
    if any(is_sensor(headings[i]) for i in others):
        return
    known = [i for i in others if any(map(is_sensor, set(table.sample(i))))]
    likely = [i for i in others if i == roles.get("target") or _may_name_sensors(table, i)]
    # Names recur, which a row's id does not. Of several columns, the finest is meant.
    distinct = {i: len(set(table.sample(i))) for i in likely}
    recurring = [i for i in likely if 1 < distinct[i] < len(table.sample(i))]
    names = known or sorted(recurring, key=lambda i: (i != roles.get("sensor"), -distinct[i]))
    if not names:
        return
    called_so = [i for i in others if is_called(headings[i], "rssi") and _holds_numbers(table, i)]
    called_so = [roles["rssi"]] if "rssi" in roles else called_so
    levels = list(dict.fromkeys([*called_so, *(i for i in others if _holds_levels(table, i))]))
    # A device's name says nothing: beside it, each column of levels may be a sensor's own.
    is_sure = bool(known) or role_of(headings[names[0]])[0] == "sensor"
    if (len(called_so) == 1 and (is_sure or len(levels) == 1)) or (is_sure and len(levels) == 1):
        _give(table, names[0], "sensor")
        _give(table, levels[0], "rssi")


def _find_points(table: Table) -> None:
    for column in range(len(table.header.headings)) if "x" not in table.roles else ():
        if table.headings[column] != "_" and all(map(POINT.fullmatch, table.sample(column) or [""])):
            _give(table, column, "x", "y", "lon", "lat")
            return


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
