"""Reading the list of sensors."""

import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from locbin._errors import LocbinError
from locbin._feedback import log
from locbin._limits import MAX_PLAN_BYTES, MAX_SENSORS
from locbin.formats.files import read_small
from locbin.formats.tables.header import Expectation
from locbin.formats.tables.headings import last_resort, may_have_a_place, roles_of
from locbin.formats.tables.options import ReadOptions
from locbin.formats.tables.positions import Origin, coordinates, positions
from locbin.formats.tables.reader import Source, open_table
from locbin.formats.tables.values import parse_label
from locbin.formats.text import text_of
from locbin.site.places import Places
from locbin.site.sensors import Sensors, name_key

ROLES = ("sensor", "alias", "x", "y", "z", "floor", "lon")


def _roles(headings: list[str]) -> dict[str, int]:
    roles = roles_of(headings)
    for role in ("sensor", "alias"):
        if (column := last_resort(headings, role)) is not None:
            roles.setdefault(role, column)
    return roles


def _is_header(headings: list[str]) -> bool:
    roles = _roles(headings)
    return ("sensor" in roles) + ({"x", "y"} <= set(roles)) + ("alias" in roles) > 1


SENSORS = Expectation(
    "sensors",
    _is_header,
    'a list of sensors needs the columns "sensor", "x" and "y".',
    lambda headings: "sensor" in _roles(headings) and may_have_a_place(headings),
    roles=_roles,
    beside=True,
)


def read_sensors(source: Source, options: ReadOptions, origin: Origin | None = None) -> Sensors:
    if isinstance(source, str | os.PathLike) and Path(source).suffix == ".dev":
        source = _device_file(Path(source))
    names: dict[str, str] = {}
    aliases: dict[str, str] = {}
    parts, heights, origin = [], [], origin or Origin()
    with open_table(source, SENSORS, replace(options, columns=None)) as table:
        origin.choose_columns(table)
        if "sensor" not in table.roles and "alias" in table.roles:
            table.roles["sensor"] = table.roles.pop("alias")
        table.roles = {role: column for role, column in table.roles.items() if role in ROLES}
        for block in table.blocks():
            xy_m = positions(table, block)
            name, alias = table.texts(block, "sensor"), table.texts(block, "alias").tolist()
            for row, (line, text) in enumerate(zip(block.lines, name.tolist(), strict=True)):
                if np.isnan(xy_m[row]).sum() == 1 or (not text and np.isfinite(xy_m[row]).any()):
                    raise table.error("a sensor needs a name, and both x and y or neither.", line)
                if name_key(text) in names:
                    raise table.error(f'sensor "{text}" is listed twice.', line)
                if text:
                    names[name_key(text)] = text
                    aliases |= {alias[row]: text} if alias[row] else {}
            parts.append(Places(xy_m, table.texts(block, "floor", parse_label))[name != ""])
            heights.append(coordinates(table, block, "z")[name != ""])
            if len(names) > MAX_SENSORS:
                raise table.error(f"more sensors than the limit of {MAX_SENSORS:,}.")
    if not names:
        raise table.error("there is a header, and no sensor under it.")
    places = Places.joined(parts)
    places = Places(origin.in_metres(table, places.xy_m), places.floor)
    if ignored := table.passed_over(ROLES):
        table.note(f"passed over: {ignored}")
    for note in table.remarks.notes():
        log.warning("%s: %s", table.name, note)
    return Sensors(tuple(names.values()), places, np.concatenate(heights), aliases)


def _device_file(path: Path) -> pd.DataFrame:
    """The list that comes with .mbd packet logs: Dongles:{mac: [[x, y, z], colour, name], …}."""
    text = text_of(read_small(path, MAX_PLAN_BYTES), str(path), log.warning)
    try:
        dongles = json.JSONDecoder().raw_decode(text.partition("Dongles:")[2].lstrip())[0]
        rows = [(name, mac, *position) for mac, (position, _, name) in dongles.items()]
        return pd.DataFrame(rows, columns=["sensor", "alias", "x", "y", "z"])
    except (ValueError, TypeError, AttributeError, RecursionError):
        raise LocbinError(
            f'{path}: expected a line Dongles:{{"mac": [[x, y, z], colour, "name"], …}}.'
        ) from None
