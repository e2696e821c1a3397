"""Each column's role. Its heading proposes one, and its first values confirm or overrule that."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import permutations, product

from locbin._common.options import read_option
from locbin.formats.levels import MARKERS, WEAK_DBM, WEAKEST_DB
from locbin.formats.tables.description import Description
from locbin.formats.tables.header import ExpectedTable
from locbin.formats.tables.headings import (
    hints_at,
    is_called,
    is_like_a_level,
    is_long,
    is_never_a_sensor,
    last_resort,
    role_of,
    unit_of,
    words_of,
)
from locbin.formats.tables.known_headings import OF_A_PLACE
from locbin.formats.tables.time_columns import with_time
from locbin.formats.times import kind_of
from locbin.formats.values import SECONDS, is_number, parse_level, parse_number

IsSensor = Callable[[str], bool]

# Well-known text, as GIS programs write a geometry; or two or three numbers in brackets.
POINT = re.compile(
    r"\s*(?:(?:srid=\d+;)?point\s*z?m?\s*)?[(\[]\s*(?P<x>[^\s,]+)(?:\s*,\s*|\s+)(?P<y>[^\s,)\]]+)[^()]*[)\]]\s*",
    re.IGNORECASE,
)
# Numbered floors lie within this of the ground; levels without their sign lie beyond.
HIGHEST_FLOOR = 20
_FLOOR_NAME = re.compile(
    r"(floor|level|storey)[ _-]?\d+|\w+[ _-]floor|ground|basement|upstairs|downstairs"
    r"|eg|(\d\.? ?)?[ou]g\d?|(b?\d\d?|g)/?f",
    re.IGNORECASE,
)
_BESIDE_A_FLOORS_LEVEL = frozenset({"level", "id", "no", "nr", "number", "name", "index", "building", "z"})
_LIST_OF_LEVELS = re.compile(r"\s*[\[{(].*-\d\d\b.*|(.*(?<![\w-])-\d\d\b){2}.*", re.DOTALL)
_ADDRESS = re.compile(r"[0-9a-f]{2}([:-][0-9a-f]{2}){5}", re.IGNORECASE)
_RANK = re.compile(r"\b(\d+|st|nd|rd|th|first|second|third|serving|neighbou?r)\b ?|(?<= )[a-z]$")


def with_roles(table: Description, expected: ExpectedTable) -> Description:
    table = _with_sensors_unmasked(replace(table, roles=expected.roles(table.headings)), expected)
    if expected.has_levels:
        table = _with_slots(table, expected.is_sensor)
    table = _with_points(_with_packets(table, expected.is_sensor))
    floors = [i for i in _spare(table, expected) if _is_floor(table.headings[i], table.sample(i))]
    if floors and "floor" not in table.roles:
        table = table.giving(floors[0], "floor")
    table = with_time(table, _spare(table, expected))
    _refuse_twins(table, expected)
    return replace(table, roles=expected.settled(table.headings, dict(table.roles)))


def refuse_lists(table: Description) -> None:
    """Call this for a table in which no level was found."""
    for column in range(len(table.header.headings)):
        if any(_LIST_OF_LEVELS.fullmatch(text[:1000]) for text in table.sample(column)[:200]):
            cause = 'it holds lists of levels. Give each level a row of its own, under "sensor" and "rssi".'
            raise table.error(cause, column=column)


def _spare(table: Description, expected: ExpectedTable) -> list[int]:
    """Return the columns that have values, and no role yet."""
    roles = [role for role in table.roles if role != "rssi" or is_long(table.roles)]
    return [
        i for i in table.columns_but(roles) if not expected.is_sensor(table.headings[i]) and table.sample(i)
    ]


def _with_sensors_unmasked(table: Description, expected: ExpectedTable) -> Description:
    """A column of levels is a sensor's, even if it is called "Zone"."""
    misnamed = {
        column
        for role, column in table.roles.items()
        if role != "rssi" and unit_of(table.headings[column]) not in SECONDS and holds_levels(table, column)
    }
    kept = set(table.roles.values()) - misnamed
    headings = [heading if i in kept else "" for i, heading in enumerate(table.headings)]
    return replace(table, roles=expected.roles(headings)) if misnamed else table


def _with_slots(table: Description, is_sensor: IsSensor) -> Description:
    """mac, rssi, mac, rssi: each row lists what it heard, and a sensor has no column of its own.

    Each pair will be a row, in the frame that the whole row was.
    """
    names, levels = (
        [i for i, each in enumerate(table.headings) if each == role] for role in ("sensor", "rssi")
    )
    if not len(names) == len(levels) > 1:
        _ask_about_slots(table, is_sensor)
        return table
    table.note(f"each row lists up to {len(names)} sensors, each with its level")
    skipped = {*names[1:], *levels[1:]}
    return replace(
        table,
        headings=["_" if i in skipped else heading for i, heading in enumerate([*table.headings, "_"])],
        roles={"frame": len(table.headings), **table.roles, "sensor": names[0], "rssi": levels[0]},
        slots=tuple(zip(names, levels, strict=True)),
    )


def _ask_about_slots(table: Description, is_sensor: IsSensor) -> None:
    """Refuse numbered columns of levels beside as many of names that move from one to another."""
    series = defaultdict(list)
    for column in table.columns_but(("x", "y", "z")):
        if not is_sensor(table.headings[column]):
            series[_RANK.sub("", " ".join(words_of(table.headings[column]))).strip()].append(column)
    several = [columns for columns in series.values() if len(columns) > 1]
    for levels, names in permutations(several, 2):
        if len(levels) == len(names) and _lists_sensors(table, names) and _holds_numbers(table, levels[0]):
            pairs = sorted([*product(names, ["sensor"]), *product(levels, ["rssi"])])
            listed = read_option("rename", {f"#{column + 1}": role for column, role in pairs})
            raise table.error(
                f'this may name the sensor whose level is in "{table.headings[levels[0]]}". '
                f"If so, pass {listed}. If not, pass {table.renaming(dict.fromkeys(names, '_'))}.",
                column=names[0],
            )


def _lists_sensors(table: Description, columns: list[int]) -> bool:
    """A row seldom has a name twice, and names move from one column to another, or may further down."""
    first, second = (table.first_texts[column] for column in columns[:2])
    rows = len(table.sample(columns[1]))
    twice = sum(bool(one) and one == other for one, other in zip(first, second, strict=True))
    moves = rows if table.has_more_rows else sum(map(set(filter(None, first)).__contains__, second))
    return _may_name_sensors(table, columns[0]) and moves > 10 * twice and 4 * moves > rows


def _with_packets(table: Description, is_sensor: IsSensor) -> Description:
    """Beside a lone column of levels, another may say whose they are: x,y,beacon,power."""
    headings = table.headings
    # A phone's own name may stand under "gateway", beside the "bssid" that it heard.
    has_rivals = sum(role_of(heading) == "sensor" for heading in headings) > 1
    if is_long(table.roles) and not (has_rivals and len(set(table.sample("sensor"))) == 1):
        return table
    free = [i for i in table.columns_but(()) if role_of(headings[i]) in ("", "target", "sensor")]
    if any(is_sensor(headings[i]) for i in free):
        return table
    known = [i for i in free if any(map(is_sensor, set(table.sample(i))))]
    names = known or _recurring_names(table, free)
    if not names:
        return table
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
        return table.giving(names[0], "sensor").giving(levels[0], "rssi")
    return table


def _recurring_names(table: Description, columns: list[int]) -> list[int]:
    """Names recur, which a row's id does not. Of several such columns, the surest and finest comes first."""
    likely = [i for i in columns if i == table.roles.get("target") or _may_name_sensors(table, i)]
    distinct = {i: len(set(table.sample(i))) for i in likely}
    recurring = [i for i in likely if 1 < distinct[i] < len(table.sample(i))]

    def doubt(column: int) -> tuple[bool, bool, int]:
        is_likely = hints_at(table.headings[column], "sensor") or table.holds(column, _ADDRESS.fullmatch)
        is_likely |= column == table.roles.get("target")
        return column != table.roles.get("sensor"), not is_likely, -distinct[column]

    return sorted(recurring, key=doubt)


def _may_name_sensors(table: Description, column: int) -> bool:
    """Any words may. Numbers do only under a heading that says so."""
    heading = table.headings[column]
    if hints_at(heading, "sensor"):
        return not _are_dbm(table.sample(column))
    return not is_never_a_sensor(heading) and table.holds(column, _is_a_name)


def _is_a_name(text: str) -> bool:
    return not (is_number(text) or kind_of([text]) or _LIST_OF_LEVELS.fullmatch(text[:1000]))


def holds_levels(table: Description, column: int) -> bool:
    return not is_like_a_level(table.headings[column]) and _are_dbm(table.sample(column))


def _are_dbm(values: list[str]) -> bool:
    try:
        levels = [level for level in map(parse_level, values) if level not in MARKERS]
    except ValueError:
        return False
    return 2 * sum(WEAKEST_DB < level < WEAK_DBM for level in levels) > len(levels)


def _holds_numbers(table: Description, column: int) -> bool:
    return not is_like_a_level(table.headings[column]) and table.holds(column, is_number)


def _with_points(table: Description) -> Description:
    """Numbers in bare brackets could be levels, so they count only under a heading that speaks of a place."""
    for column in () if "x" in table.roles else table.columns_but(()):
        heading = table.headings[column]
        is_a_place = last_resort([heading], "geometry") is not None or set(words_of(heading)) & {
            *OF_A_PLACE.split()
        }
        if table.holds(column, POINT.fullmatch) and (
            is_a_place or "point" in table.sample(column)[0].lower()
        ):
            return table.giving(column, "x", "y", "lon", "lat")
    return table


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


def _refuse_twins(table: Description, expected: ExpectedTable) -> None:
    repeats = Counter(heading.casefold() for heading in table.headings if heading not in ("", "_"))
    twins = [i for i, heading in enumerate(table.headings) if repeats[heading.casefold()] > 1]
    if not twins:
        return
    anew, skipped = (read_option("rename", {f"#{twins[-1] + 1}": new}) for new in ("NAME", "_"))
    hint = f"Rename one with {anew}, or skip it with {skipped}."
    if expected.beside:
        hint = "Rename or remove one."
    raise table.error(f'two columns are called "{table.headings[twins[0]]}". {hint}', table.header.line)
