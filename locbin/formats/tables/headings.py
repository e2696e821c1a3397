"""What a column's heading says that it holds."""

import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache

from locbin._common.limits import MAX_SENSORS
from locbin.formats.tables.known_headings import HEADINGS_BY_ROLE, LIKE_A_LEVEL, NOT_A_SENSOR, OF_A_PLACE
from locbin.formats.values import METRES, RELATIVE_UNITS, is_number, unit_called

# The roles that complete a time, and those whose values are numbers and not names.
OF_TIME = ("date", "fraction")
OF_NUMBERS = (
    "x",
    "y",
    "z",
    "lon",
    "lat",
    "rssi",
    "probability",
    "room_probability",
    "radius",
)
ROLE_NAMES = {role: known.names.split() for role, known in HEADINGS_BY_ROLE.items() if known.names}
_BESIDE = {role: frozenset(known.beside.split()) for role, known in HEADINGS_BY_ROLE.items()}
_HINTS = {role: frozenset(f"{known.names} {known.hints}".split()) for role, known in HEADINGS_BY_ROLE.items()}
_COMPASS = {"e": "x", "n": "y"}
_LIKE_A_LEVEL = re.compile(LIKE_A_LEVEL)
_NOT_A_SENSOR = re.compile(NOT_A_SENSOR)
_BRACKETED = re.compile(r"\s*(?:[(\[]([^()\[\]]*)[)\]]|\s/\s*(\S+))$")


def _split(heading: str) -> tuple[str, str]:
    """The heading without a unit in brackets, and that unit."""
    found = _BRACKETED.search(heading)
    unit = unit_called(found[1] or found[2] or "") if found else ""
    return (heading[: found.start()], unit) if found and unit else (heading, "")


@lru_cache(4 * MAX_SENSORS)
def without_unit(heading: str) -> str:
    """In "Hall (in)" or "Lab (D)", the brackets are part of a sensor's name."""
    name, unit = _split(heading)
    return heading if unit in ("in", "h", "days", "us") else name


@lru_cache(4 * MAX_SENSORS)
def words_of(heading: str) -> tuple[str, ...]:
    """In lower case and without accents: "FloorID" is floor, id."""
    letters = "".join(
        c for c in unicodedata.normalize("NFKD", _split(heading)[0]) if not unicodedata.combining(c)
    )
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", letters).casefold()
    spaced = re.sub(r"\bd bm\b", "dbm", spaced.replace("_", " "))
    spaced = re.sub(
        r"\b(?:(pos|coord|loc)([xyz])|([xyz]|[en](?=coord))(pos|coord|loc))\b", r"\1\3 \2\4", spaced
    )
    spaced = re.sub(
        r"\b(floor|building|room|cell|frame|sensor|device)(id|no|number|name)\b", r"\1 \2", spaced
    )
    words = re.findall(r"\d+|[^\W\d]+", spaced)
    return (*words[:1], *(unit_called(word) or word for word in words[1:]))


def unit_of(heading: str) -> str:
    """Whether it is in brackets or the last word, as in "time_ms" and "millis"."""
    words = words_of(heading)
    unit = _split(heading)[1] or unit_called("".join(words[-1:]))
    return "px" if not unit and "px" in words else unit


def is_row_of_units(row: list[str]) -> bool:
    units = (unit_called(text) or re.fullmatch(r"\s*([(\[].*[)\]]|:?-+:?|)\s*", text) for text in row)
    if any(unit_called(text) in ("db", "dbm") for text in row):
        return not any(map(is_number, row))
    return all(units) and (any(map(str.isalpha, "".join(row))) or any("---" in text for text in row))


def relative_unit_of(heading: str) -> str:
    """Return "dBr" or "dBn" if the heading has that unit, or else ""."""
    return RELATIVE_UNITS.get(_split(heading)[1], "")


def role_of(heading: str) -> str:
    return _claim(heading)[0]


@lru_cache(4 * MAX_SENSORS)
def _claim(heading: str) -> tuple[str, tuple[int, int]]:
    """The role, or "", and a rank that is lowest for the heading with the best claim to it."""
    words = words_of(heading)
    for role, names in ROLE_NAMES.items():
        if "".join(words) in names:
            return role, (0, names.index("".join(words)))
    for role, names in ROLE_NAMES.items():
        core = _core(heading, role)
        if core in names:
            return role, (len(words), names.index(core))
    core = _core(heading, "x")
    if core in _COMPASS and (set(OF_A_PLACE.split()) & set(words) or unit_of(heading) in METRES):
        return _COMPASS[core], (len(words), len(ROLE_NAMES["x"]))
    return "", (0, 0)


def _core(heading: str, role: str) -> str:
    return "".join(word for word in words_of(heading) if word not in _BESIDE[role])


def roles_of(headings: list[str]) -> dict[str, int]:
    """The column that plays each role. Longitude and latitude stand in for x and y."""
    roles: dict[str, int] = {}
    for (role, _), column in sorted((_claim(heading), i) for i, heading in enumerate(headings)):
        if role:
            roles.setdefault(role, column)
    if {"lon", "lat"} <= set(roles) and not {"x", "y"} <= set(roles):
        roles |= {"x": roles["lon"], "y": roles["lat"]}
    return roles


def last_resort(headings: list[str], role: str) -> int | None:
    cores = [_core(heading, role) for heading in headings]
    wholes = ["".join(words_of(heading)) for heading in headings]
    names = HEADINGS_BY_ROLE[role].last_resort.split()
    return next((keys.index(name) for keys in (wholes, cores) for name in names if name in keys), None)


def hints_at(heading: str, role: str) -> bool:
    words = words_of(heading)
    return not _HINTS[role].isdisjoint([*words, "".join(words)])


def is_called(heading: str, role: str) -> bool:
    """Whether the whole heading is a word for the role, as "Rx Power" is and "max_power" is not."""
    return _core(heading, role) in _HINTS[role]


def roles_with_a_place(headings: list[str]) -> dict[str, int]:
    """For a table that must say where. With no better column, one such as "Label" names the cell."""
    roles = roles_of(headings)
    cell = None if has_place(roles) else last_resort(headings, "cell")
    return roles if cell is None else roles | {"cell": cell}


def may_have_a_place(headings: list[str]) -> bool:
    return any(last_resort(headings, role) is not None for role in ("cell", "geometry"))


def is_long(roles: Mapping[str, int]) -> bool:
    return "sensor" in roles and "rssi" in roles


def has_place(roles: Mapping[str, int]) -> bool:
    return "cell" in roles or {"x", "y"} <= set(roles)


def is_like_a_level(heading: str) -> bool:
    """Whether it names what may be negative numbers, and yet no sensor's levels."""
    is_position = role_of(heading) in ("x", "y", "lon", "lat")
    return is_position or _LIKE_A_LEVEL.fullmatch(" ".join(words_of(heading))) is not None


@lru_cache(4 * MAX_SENSORS)
def is_never_a_sensor(heading: str) -> bool:
    words = " ".join(words_of(heading))
    return bool(_NOT_A_SENSOR.fullmatch(words) or _LIKE_A_LEVEL.fullmatch(words))


def reserved(heading: str) -> bool:
    """Whether the heading is taken in a wide table, where "gateway" may well be a sensor's name."""
    return role_of(heading) not in ("", "sensor", "rssi")
