"""Where a survey's rows are: in metres, on floors, and in cells that have one spelling."""

import re
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import shapely

from locbin._common.arrays import Floats, Texts
from locbin._common.errors import some_of
from locbin.formats.tables.positions import Origin
from locbin.formats.tables.rows import Rows
from locbin.formats.tables.table import Table
from locbin.formats.values import METRES
from locbin.model.survey import Survey
from locbin.site.places import Places
from locbin.site.sensors import name_key

LOWEST_STOREY_M = 2.4
MOST_FLOORS = 40


def placed(table: Table, rows: Rows, origin: Origin) -> tuple[Survey, list[str]]:
    """Return a survey that has no levels yet, and which of "z" and "building" have told its floors."""
    telling = []
    xy = np.column_stack([rows["x"], rows["y"]])
    xy[~np.isfinite(xy).all(axis=1)] = np.nan
    xy_m = origin.in_metres(table, xy)
    floor = _in_one_spelling(table, rows["floor"])
    cell = _in_one_spelling(table, rows["cell"])
    survey = Survey((), np.empty((len(xy), 0)), Places(xy_m, floor), cell, rows["time"])
    if "z" in table.roles and "floor" not in table.roles:
        height_m = rows["z"] * METRES.get(table.unit("z"), 1.0)
        if _are_storeys(height_m):
            telling.append("z")
            table.note(f'the heights in "{table.heading("z")}" are a storey apart, so they are the floors')
            floor = np.char.mod("%g", height_m)
    if _coincide(survey, rows["building"]):
        floor = in_building(rows["building"], floor)
        table.note(f'the buildings of "{table.heading("building")}" overlap, so each has floors of its own')
        telling.append("building")
    return replace(survey, places=Places(xy_m, floor)), telling


def in_building(building: Texts, floor: Texts) -> Texts:
    """The name of a floor among several buildings: "B/2"."""
    return np.char.strip(np.char.add(np.char.add(building, "/"), floor), "/")


def _in_one_spelling(table: Table, names: Texts) -> Texts:
    """Names that differ only in case, spaces or hyphens take the spelling that came first."""
    codes, distinct = pd.factorize(names)
    first: dict[str, str] = {}
    keys = [re.sub(r"(?<=\w)[ _-]+(?=[^\W\d])", " ", name_key(name)) for name in distinct]
    spelt = list(map(first.setdefault, keys, distinct))
    if others := [f'"{name}" as "{one}"' for name, one in zip(distinct, spelt, strict=True) if name != one]:
        table.note(f"read as one name: {some_of(others)}")
    return np.asarray(np.array(spelt, str)[codes])


def _are_storeys(height_m: Floats) -> bool:
    heights_m = np.unique(height_m)
    return 1 < len(heights_m) <= MOST_FLOORS and bool(np.diff(heights_m).min() >= LOWEST_STOREY_M)


def _coincide(rows: Survey, building: Texts) -> bool:
    """Whether two buildings share their positions, or their cells' names."""
    members = [rows[building == name] for name in np.unique(building[building != ""])[:MOST_FLOORS]]
    if not rows.places.known.any():
        return any(set(one.cell) & set(other.cell) - {""} for one, other in combinations(members, 2))
    hulls = [shapely.multipoints(m.places.xy_m[m.places.known]).convex_hull.buffer(0.5) for m in members]
    return any(a.intersection(b).area > min(a.area, b.area) / 4 for a, b in combinations(hulls, 2))
