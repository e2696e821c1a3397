"""From a table's positions to the site's metres, whatever unit they came in."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from locbin._arrays import Floats
from locbin._limits import MAX_COORDINATE_M
from locbin._options import option, read_option
from locbin.formats.tables.blocks import Block
from locbin.formats.tables.headings import METRES
from locbin.formats.tables.table import Table
from locbin.formats.tables.values import is_blank, parse_number
from locbin.site.projection import Projection, could_be_degrees

# As metres, these would be a site of a hand's breadth measured to under a millimetre, or one of a finger's.
WIDEST_FINE_DEG, WIDEST_ROUND_DEG = 0.2, 0.01
# Few sites are this wide. A flat in centimetres is.
WIDE_M = 500.0
# Well-known text, as GIS programs write a geometry.
POINT = re.compile(r"\s*(?:srid=\d+;)?point\s*z?m?\s*\(\s*(\S+)\s+([^\s)]+)[^()]*\)\s*", re.IGNORECASE)


def coordinates(table: Table, block: Block, role: str) -> Floats:
    """In metres, by the unit in its heading. Degrees and pixels are left to `Origin`."""
    if role not in table.roles:
        return np.full(len(block), np.nan)
    is_a_point = role != "z" and table.roles.get("x") == table.roles.get("y")
    axis = ("x", "y").index(role) if is_a_point else None
    values = table.role_numbers(
        block, role, _parser(axis, table.options.decimal, table.header.delimiter == ";")
    )
    table.refuse(block, role, np.abs(values) > MAX_COORDINATE_M, "is too large for a position in metres.")
    return values * METRES.get(table.unit(table.roles[role]), 1.0)


def positions(table: Table, block: Block) -> Floats:
    return np.column_stack([coordinates(table, block, role) for role in ("x", "y")])


@cache
def _parser(axis: int | None, decimal: str | None, has_semicolons: bool) -> Callable[[str], float]:
    """The same one each time, so that a table remembers its answers."""
    return partial(_of_a_number, decimal, has_semicolons) if axis is None else partial(_of_a_point, axis)


def _of_a_number(decimal: str | None, has_semicolons: bool, text: str) -> float:
    """Between semicolons a comma is the decimal mark, and so is a point that stands alone."""
    by_its_mark = ("," if "," in text else ".") if has_semicolons else None
    return parse_number(text.replace("°", ""), decimal or by_its_mark)


def _of_a_point(axis: int, text: str) -> float:
    if point := POINT.fullmatch(text):
        return parse_number(point[axis + 1], ".")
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
            xy_m, lon_lat = xy_m[both][0], lon_lat[both][0]
            projection = Projection(*lon_lat.tolist())
            for _ in range(3):
                projection = Projection(*projection.to_degrees(projection.to_metres(lon_lat) - xy_m).tolist())
            self.projection, self.settled_by = projection, name

    def choose_columns(self, table: Table) -> None:
        """Of a table with both, degrees are the surer way onto a projected site."""
        if self.projection and {"lon", "lat"} <= set(table.roles):
            table.roles |= {"x": table.roles["lon"], "y": table.roles["lat"]}

    def in_metres(self, table: Table, xy: Floats) -> Floats:
        """`xy` is all of the table's positions, with NaN where there is none."""
        known = xy[np.isfinite(xy).all(axis=1)]
        if not len(known):
            return xy
        if table.unit(table.roles["x"]) == "px":
            return self._of_pixels(table, xy)
        if not self._are_degrees(table, known):
            if self.projection and not self.takes_metres and table.unit(table.roles["x"]) not in METRES:
                x = table.written("x")
                raise table.error(
                    f"{self.settled_by} is in degrees, so these must be too, as lon and lat. If they are "
                    "metres east and north of its south-west corner, "
                    f"pass {read_option('rename', {x: 'x (m)'})}."
                )
            if not (self.settled_by or table.unit(table.roles["x"])):
                _note_if_wide(table, known)
            self.settled_by = self.settled_by or table.name
            return xy
        if np.abs(known[:, 1]).max() > 90:
            lon, lat = table.written("x"), table.written("y")
            raise table.error(
                f"no latitude is over 90 degrees. Try {read_option('rename', {lon: 'lat', lat: 'lon'})}."
            )
        if self.projection is None and self.settled_by:
            raise table.error(
                f"the positions are in degrees, and {self.settled_by} is in metres. Use one for both."
            )
        if self.projection is None:
            self.projection, self.settled_by = Projection.around(known), table.name
        table.note(
            f"degrees projected to metres from lon {self.projection.lon_deg}, lat {self.projection.lat_deg}"
        )
        return self.projection.to_metres(xy).round(3) + 0.0

    def _of_pixels(self, table: Table, xy: Floats) -> Floats:
        if self.from_pixels is None:
            raise table.error(
                f"positions in pixels need their picture as {option('plan')}, with {option('anchors')}. "
                "Or give them in metres.",
                column=table.roles["x"],
            )
        table.note("pixels turned into metres by the picture's anchors")
        return np.asarray((xy @ self.from_pixels[:, :2].T + self.from_pixels[:, 2]).round(3))

    def _are_degrees(self, table: Table, known: Floats) -> bool:
        """Some published sets have metres under LONGITUDE, and others degrees under x."""
        unit, is_fine = (
            table.unit(table.roles["x"]),
            not np.allclose(known, known.round(3), rtol=0, atol=1e-9),
        )
        is_spread = bool(np.ptp(known, axis=0).any())
        if unit in METRES:
            return False
        if table.roles["x"] == table.roles.get("lon"):
            return unit == "deg" or (
                could_be_degrees(known) and (is_spread or is_fine or bool(self.projection))
            )
        is_tiny = could_be_degrees(known, WIDEST_FINE_DEG if is_fine else WIDEST_ROUND_DEG)
        if unit == "deg" or (is_tiny and is_spread and np.abs(known).max() > 1):
            x, y = table.written("x"), table.written("y")
            raise table.error(
                f'"{x}" and "{y}" look like degrees. To have them projected to metres, say which is which: '
                f"{read_option('rename', {x: 'lon', y: 'lat'})} or "
                f"{read_option('rename', {x: 'lat', y: 'lon'})}. "
                f"For metres, {read_option('rename', {x: 'x (m)'})}."
            )
        return False


def _note_if_wide(table: Table, known: Floats) -> None:
    span_m = np.ptp(known, axis=0).max()
    if span_m >= WIDE_M:
        with_units = read_option(
            "rename", {table.written(role): f"{table.heading(role)} (mm)" for role in "xy"}
        )
        table.note(f"read as metres, the positions span {span_m:,.0f} m. For another unit, pass {with_units}")
