"""Keeping a survey's floors and buildings apart, where its columns do not plainly say them."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import shapely

from locbin._arrays import Floats, Texts
from locbin._options import read_option
from locbin.formats.tables.chunked_rows import Table
from locbin.model.survey import Survey
from locbin.site.places import Places

LOWEST_STOREY_M = 2.4
MOST_FLOORS = 40
# A floor takes more than this off a signal. Turning round or changing phones mostly takes less.
FLOOR_LOSS_DB = 8.0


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
        raise table.error(
            (
                "this looks like a floor, as the levels at a spot change with it. Pass "
                f'{read_option("rename")} "{name}=floor" if it is, or {read_option("rename")} "{name}=_" if '
                "not."
            ),
            column=column,
        )


def _coincide(rows: Survey, building: Texts) -> bool:
    members = [rows[building == name] for name in np.unique(building[building != ""])[:MOST_FLOORS]]
    if not rows.places.known.any():
        return any(set(one.cell) & set(other.cell) - {""} for one, other in combinations(members, 2))
    hulls = [shapely.multipoints(m.places.xy_m[m.places.known]).convex_hull.buffer(0.5) for m in members]
    return any(a.intersection(b).area > min(a.area, b.area) / 4 for a, b in combinations(hulls, 2))
