"""Where a survey's rows are, when its columns do not plainly say: floors, buildings and cells."""

import re
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import shapely

from locbin._arrays import Floats, Texts
from locbin._errors import some_of
from locbin._options import read_option
from locbin.formats.tables.table import Table
from locbin.model.survey import Survey
from locbin.site.places import Places
from locbin.site.sensors import name_key

LOWEST_STOREY_M = 2.4
MOST_FLOORS = 40
# A floor takes more than this off a signal. Turning round or changing phones mostly takes less.
FLOOR_LOSS_DB = 8.0
# Of the variance of real positions, less than this lies within cells, even with just two that are long.
WITHIN_CELLS = 0.9


def in_building(building: Texts, floor: Texts) -> Texts:
    """The name of a floor among several buildings: "B/2"."""
    return np.char.strip(np.char.add(np.char.add(building, "/"), floor), "/")


def with_floors(table: Table, rows: Survey, building: Texts, height_m: Floats) -> Survey:
    """Heights that lie a storey apart are floors. So are buildings whose positions or names coincide."""
    floor, heights = rows.places.floor, np.unique(height_m)
    if (
        "floor" not in table.roles
        and 1 < len(heights) <= MOST_FLOORS
        and np.diff(heights).min() >= LOWEST_STOREY_M
    ):
        table.roles["floor"], floor = table.roles["z"], np.char.mod("%g", height_m)
    if _coincide(rows, building):
        floor = in_building(building, floor)
        table.note(f'the buildings of "{table.heading("building")}" overlap, so each has floors of its own')
    else:
        table.roles.pop("building", None)
    return replace(rows, places=Places(rows.places.xy_m, floor))


def ask_if_a_floor(
    table: Table, column: int, values: Floats, rows: Survey, sensor: Texts | None = None
) -> None:
    """Refuse a spare column under whose few values one spot sounds quite different, as on two floors."""
    floors = np.unique(values)
    if "floor" in table.roles or not 1 < len(floors) <= MOST_FLOORS or (np.diff(floors) != 1).any():
        return
    spot = [rows.point_of_row(), *([] if sensor is None else [sensor])]
    means = pd.DataFrame(rows.level_dbm).groupby([*spot, values]).mean()
    by_spot = means.groupby(level=list(range(len(spot))))
    apart_db = (by_spot.max() - by_spot.min()).to_numpy()[by_spot.count().to_numpy() > 1]
    # The range of more values is wider by chance alone.
    if len(apart_db) > 2 and np.median(apart_db) > FLOOR_LOSS_DB * np.sqrt(len(floors) - 1):
        name = table.headings[column] or f"#{column + 1}"
        yes, no = (read_option("rename", {name: role}) for role in ("floor", "_"))
        cause = "this looks like a floor, as the levels at a spot change with it."
        raise table.error(f"{cause} Pass {yes} if it is, or {no} if not.", column=column)


def ask_if_positions(table: Table, rows: Survey) -> None:
    """Refuse an x and y that wander over one range in every cell, as an accelerometer's do."""
    rows = rows[rows.places.known & (rows.cell != "")]
    if len(set(rows.cell.tolist())) < 2 or 2 * len(np.unique(rows.places.xy_m, axis=0)) <= len(rows):
        return
    xy = pd.DataFrame(rows.places.xy_m)
    in_cells = (xy - xy.groupby([rows.places.floor, rows.cell]).transform("mean")).var().sum()
    on_floors = (xy - xy.groupby(rows.places.floor).transform("mean")).var().sum()
    shares_a_floor = pd.Series(rows.cell).groupby(rows.places.floor).nunique().max() > 1
    if shares_a_floor and in_cells > WITHIN_CELLS * on_floors:
        x, y, cell = map(table.written, ("x", "y", "cell"))
        raise table.error(
            f'"{x}" and "{y}" cover the same range in every "{cell}", so they cannot be where its cells are. '
            f"If they are no positions, pass {read_option('rename', {x: '_', y: '_'})}. "
            f"If they are, pass {read_option('rename', {cell: '_'})}."
        )


def in_one_spelling(table: Table, names: Texts) -> Texts:
    """Names that differ only in case, spaces or hyphens take the spelling that came first."""
    codes, distinct = pd.factorize(names)
    first: dict[str, str] = {}
    spelt = [
        first.setdefault(re.sub(r"(?<=\w)[ _-]+(?=[^\W\d])", " ", name_key(name)), name) for name in distinct
    ]
    if others := [f'"{name}" as "{one}"' for name, one in zip(distinct, spelt, strict=True) if name != one]:
        table.note(f"read as one name: {some_of(others)}")
    return np.asarray(np.array(spelt, str)[codes])


def _coincide(rows: Survey, building: Texts) -> bool:
    members = [rows[building == name] for name in np.unique(building[building != ""])[:MOST_FLOORS]]
    if not rows.places.known.any():
        return any(set(one.cell) & set(other.cell) - {""} for one, other in combinations(members, 2))
    hulls = [shapely.multipoints(m.places.xy_m[m.places.known]).convex_hull.buffer(0.5) for m in members]
    return any(a.intersection(b).area > min(a.area, b.area) / 4 for a, b in combinations(hulls, 2))
