"""Reading the list of sensors."""

import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from locbin._common.errors import LocbinError
from locbin._common.feedback import log
from locbin._common.limits import MAX_PLAN_BYTES, MAX_SENSORS
from locbin.formats.files import read_small
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.header import ExpectedTable
from locbin.formats.tables.headings import last_resort, may_have_a_place, roles_of
from locbin.formats.tables.positions import Origin
from locbin.formats.tables.reader import Source, open_table
from locbin.formats.tables.rows import Rows, joined, rows_of
from locbin.formats.tables.table import Table
from locbin.formats.text import text_of
from locbin.site.places import Places
from locbin.site.sensors import Sensors, name_key

ROLES = ("sensor", "alias", "x", "y", "z", "floor", "lon")


def _roles(headings: list[str]) -> dict[str, int]:
    roles = roles_of(headings)
    for role in ("sensor", "alias"):
        column = last_resort(headings, role)
        if column is not None:
            roles.setdefault(role, column)
    return roles


def _is_header(headings: list[str]) -> bool:
    roles = _roles(headings)
    return ("sensor" in roles) + ({"x", "y"} <= set(roles)) + ("alias" in roles) > 1


SENSORS = ExpectedTable(
    "sensors",
    _is_header,
    'a list of sensors needs their names in a column "sensor", and the columns "x" and "y".',
    lambda headings: "sensor" in _roles(headings) and may_have_a_place(headings),
    roles=_roles,
    beside=True,
)


def read_sensors(source: Source, options: ReadOptions, origin: Origin | None = None) -> Sensors:
    if isinstance(source, str | os.PathLike) and Path(source).suffix == ".dev":
        source = _device_file(Path(source))
    origin = origin or Origin()
    parts = []
    keys: set[str] = set()

    def settled(headings: list[str], roles: dict[str, int]) -> dict[str, int]:
        roles = origin.settled(headings, roles)
        if "sensor" not in roles and "alias" in roles:
            roles["sensor"] = roles.pop("alias")
        return {role: column for role, column in roles.items() if role in ROLES}

    with open_table(source, replace(SENSORS, settled=settled), options) as table:
        for block, rows in rows_of(table, ROLES):
            _check(table, block, rows, keys)
            parts.append({role: values[rows["sensor"] != ""] for role, values in rows.items()})
    if not keys:
        raise table.error("there is a header, and no sensor under it.")
    rows = joined(parts)
    names = rows["sensor"].tolist()
    aliases = {alias: name for alias, name in zip(rows["alias"].tolist(), names, strict=True) if alias}
    places = Places(origin.in_metres(table, np.column_stack([rows["x"], rows["y"]])), rows["floor"])
    if ignored := table.passed_over(ROLES):
        table.note(f"passed over: {ignored}")
    table.remarks.warn()
    return Sensors(tuple(names), places, rows["z"], aliases)


def _check(table: Table, block: pd.DataFrame, rows: Rows, keys: set[str]) -> None:
    """`keys` gains each name's."""
    given = np.isfinite(rows["x"]).astype(int) + np.isfinite(rows["y"])
    for line, name, coordinates in zip(block.index, rows["sensor"].tolist(), given, strict=True):
        if coordinates == 1 or (coordinates and not name):
            raise table.error("a sensor needs a name, and both x and y or neither.", line)
        if name_key(name) in keys:
            raise table.error(f'sensor "{name}" is listed twice.', line)
        if name:
            keys.add(name_key(name))
    if len(keys) > MAX_SENSORS:
        raise table.error(f"more sensors than the limit of {MAX_SENSORS:,}.")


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
