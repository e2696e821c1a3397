"""From a table's positions to the site's metres, whatever unit they came in."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from locbin._common.arrays import Floats
from locbin._common.limits import MAX_COORDINATE_M
from locbin._common.options import option
from locbin.formats.tables.roles import POINT
from locbin.formats.tables.table import Table
from locbin.formats.values import METRES, is_blank, parse_number
from locbin.site.projection import Projection, could_be_degrees

# As metres, these would be a site of a hand's breadth measured to under a millimetre, or one of a finger's.
WIDEST_FINE_DEG = 0.2
WIDEST_ROUND_DEG = 0.01
# Few sites are this wide. A flat in centimetres is.
WIDE_M = 500.0


def coordinates(table: Table, block: pd.DataFrame, role: str) -> Floats:
    """In metres, by the unit in its heading or the other axis's. Degrees and pixels are left to `Origin`."""
    if role not in table.roles:
        return np.full(len(block), np.nan)
    is_a_point = role != "z" and table.roles.get("x") == table.roles.get("y")
    parse = partial(_parse_point, role) if is_a_point else partial(parse_number, decimal=table.decimal)
    values = table.role_numbers(block, role, parse)
    table.refuse(block, role, np.abs(values) > MAX_COORDINATE_M, "is too large for a position in metres.")
    other = {"x": "y", "y": "x"}.get(role, "")
    unit = table.unit(role) or (table.unit(other) if other in table.roles else "")
    return values * METRES.get(unit, 1.0)


def _parse_point(axis: str, text: str) -> float:
    if point := POINT.fullmatch(text):
        return parse_number(point[axis], ".")
    if is_blank(text) or text.strip().upper().endswith("EMPTY"):
        return np.nan
    raise ValueError(f'"{text[:40]}" is not a point such as POINT (1.5 2).')


@dataclass
class Origin:
    """What a site's positions are measured from, so that all its files agree.

    The first file with positions settles that, and is named in `settled_by`. With `takes_metres`, plain
    x and y are on the projection's own plane, as they are in a model's results. `from_pixels` (2×3) is the
    placement of a picture that is the plan.
    """

    projection: Projection | None = None
    settled_by: str = ""
    takes_metres: bool = False
    from_pixels: Floats | None = None

    @classmethod
    def of_model(cls, projection: Projection | None) -> "Origin":
        return cls(projection, "the model", takes_metres=True)

    def take_from(self, xy_m: Floats, lon_lat: Floats, name: str) -> None:
        """Find the projection of a result that gives its positions both ways."""
        both = np.isfinite(xy_m + lon_lat).all(axis=1)
        if both.any() and could_be_degrees(lon_lat[both]) and not np.array_equal(xy_m[both], lon_lat[both]):
            xy_m = xy_m[both][0]
            lon_lat = lon_lat[both][0]
            projection = Projection(*lon_lat.tolist())
            for _ in range(3):
                projection = Projection(*projection.to_degrees(projection.to_metres(lon_lat) - xy_m).tolist())
            self.projection = projection
            self.settled_by = name

    def settled(self, headings: list[str], roles: dict[str, int]) -> dict[str, int]:
        """Of a table with both, degrees are the surer way onto a projected site."""
        has_degrees = self.projection and {"lon", "lat"} <= set(roles)
        return roles | {"x": roles["lon"], "y": roles["lat"]} if has_degrees else roles

    def in_metres(self, table: Table, xy: Floats) -> Floats:
        """`xy` is all of the table's positions, with NaN where there is none."""
        known = xy[np.isfinite(xy).all(axis=1)]
        if not len(known):
            return xy
        if table.unit("x") == "px":
            return self._of_pixels(table, xy)
        if self._are_degrees(table, known):
            return self._of_degrees(table, xy, known)
        if self.projection and not self.takes_metres and table.unit("x") not in METRES:
            raise table.error(
                f"{self.settled_by} is in degrees, so these must be too, as lon and lat. If they are "
                f"metres east and north of its south-west corner, pass {table.renaming({'x': 'x (m)'})}."
            )
        if not (self.settled_by or self.takes_metres or table.unit("x")):
            _note_if_wide(table, known)
        self.settled_by = self.settled_by or table.name
        return xy

    def _of_degrees(self, table: Table, xy: Floats, known: Floats) -> Floats:
        if np.abs(known[:, 1]).max() > 90:
            raise table.error(
                "a latitude cannot be over 90 degrees. If the columns are swapped, pass "
                f"{table.renaming({'x': 'lat', 'y': 'lon'})}."
            )
        if self.projection is None and self.settled_by:
            cause = f"the positions are in degrees, and {self.settled_by} is in metres."
            raise table.error(f"{cause} Use one for both.")
        if self.projection is None:
            self.projection = Projection.around(known)
            self.settled_by = table.name
        origin = f"lon {self.projection.lon_deg}, lat {self.projection.lat_deg}"
        as_metres = table.renaming({"x": f"{table.heading('x')} (m)"})
        table.note(f"degrees projected to metres from {origin} (if they are metres, pass {as_metres})")
        return self.projection.to_metres(xy).round(3) + 0.0

    def _of_pixels(self, table: Table, xy: Floats) -> Floats:
        if self.from_pixels is None:
            raise table.error(
                f"positions in pixels need their picture as {option('plan')}, with {option('anchors')}, "
                "when a model is trained. Otherwise give them in metres.",
                column=table.roles["x"],
            )
        table.note("pixels turned into metres by the picture's anchors")
        return np.asarray((xy @ self.from_pixels[:, :2].T + self.from_pixels[:, 2]).round(3))

    def _are_degrees(self, table: Table, known: Floats) -> bool:
        """Some published sets have metres under LONGITUDE, and others degrees under x."""
        unit = table.unit("x")
        is_fine = not np.allclose(known, known.round(3), rtol=0, atol=1e-9)
        is_spread = bool(np.ptp(known, axis=0).any())
        if unit in METRES:
            return False
        if table.roles["x"] == table.roles.get("lon"):
            is_borne_out = is_spread or is_fine or bool(self.projection)
            return unit == "deg" or (could_be_degrees(known) and is_borne_out)
        is_tiny = could_be_degrees(known, WIDEST_FINE_DEG if is_fine else WIDEST_ROUND_DEG)
        if unit == "deg" or (is_tiny and is_spread and np.abs(known).max() > 1):
            raise table.error(
                f'"{table.written("x")}" and "{table.written("y")}" look like degrees. '
                "To have them projected to metres, say which is which: "
                f"{table.renaming({'x': 'lon', 'y': 'lat'})} or {table.renaming({'x': 'lat', 'y': 'lon'})}. "
                f"For metres, {table.renaming({'x': 'x (m)'})}."
            )
        return False


def _note_if_wide(table: Table, known: Floats) -> None:
    span_m = np.ptp(known, axis=0).max()
    if span_m >= WIDE_M:
        with_units = table.renaming({role: f"{table.heading(role)} (mm)" for role in "xy"})
        table.note(f"read as metres, the positions span {span_m:,.0f} m. For another unit, pass {with_units}")
