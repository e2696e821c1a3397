"""The building as every map shows it: a panel per floor, with rooms, walls, cells and sensors."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from io import BytesIO
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import shapely
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Affine2D
from PIL import Image
from shapely.geometry.base import BaseGeometry

from locbin._common.arrays import Floats, Ints
from locbin._common.errors import LocbinError
from locbin._common.options import option
from locbin.maps.extent import Extent, label_spot, wall_width
from locbin.maps.labels import LETTER, Labels
from locbin.maps.style import FAINT, GREY, INK, PAPER, Sheet, marker
from locbin.site.geometry import polygons_of
from locbin.site.places import Places
from locbin.site.plan import Picture

SENSOR: dict[str, Any] = {"color": INK, "markersize": 7, "mec": "white", "mew": 0.6}
MOST_SENSOR_LABELS = 40
# An animation shades the same cells again and again.
PATHS_KEPT = 2_000
WIDTH_INCHES = 10.0
TALLEST_PANEL_INCHES = 7.5
# Room for a panel's ticks and their labels.
MARGIN_INCHES = 0.65
# Cells of which more than this many would lie across the site are too fine to see. Squares stand in for them.
MOST_ACROSS = 70
SQUARES_M = (0.25, 0.5, 1.0, 2.0, 3.0, 5.0, 10.0, 20.0, 50.0, 100.0)

# By floor.
Panels = dict[str, Labels]


class Tiles(NamedTuple):
    """What is shaded on one floor. Each of its `cells` lies in a `tile`, and each tile in a `home` cell."""

    shapes: Sequence[BaseGeometry]
    cells: Ints
    tile: Ints
    home: Ints

    def values(self, of_cells: Floats, adds_up: bool) -> Floats:
        """Return each tile's sum of its cells' values, or their mean. NaN counts for nothing."""
        known = np.isfinite(of_cells[self.cells])
        total = np.bincount(self.tile[known], of_cells[self.cells][known], len(self.shapes))
        number = np.bincount(self.tile[known], minlength=len(self.shapes))
        otherwise = np.nan if adds_up else of_cells[self.home]
        return np.where(number > 0, total / (1 if adds_up else np.maximum(number, 1)), otherwise)


@dataclass(frozen=True)
class SiteMap(Extent):
    """If some floors are `chosen`, only those are drawn."""

    chosen: Collection[str] = ()

    def __post_init__(self) -> None:
        if not self.is_mapped:
            raise LocbinError(
                "there is nothing to draw: the cells have names and no positions. Train with x and y, or "
                f"with a {option('plan')} whose rooms bear the cells' names."
            )

    @cached_property
    def shown(self) -> list[str]:
        return [floor for floor in self.floors if floor in self.chosen] or self.floors

    @cached_property
    def square_m(self) -> float | None:
        """The side of the squares that are shaded in place of the cells, if any are."""
        across_m = self._span_m.max() / MOST_ACROSS
        areas = shapely.area(np.array(self.cells.shapes)[self.cells.places.known])
        if self.plan.cells_are_rooms or np.sqrt(np.median(areas)) >= across_m:
            return None
        return next((side_m for side_m in SQUARES_M if side_m >= 0.85 * across_m), across_m)

    @property
    def patch(self) -> str:
        """What one shaded patch is called."""
        return f"{self.square_m:g} m square" if self.square_m else "cell"

    def size_inches(self, layers: int = 1) -> tuple[float, float]:
        rows, columns = self._grid(layers)
        across, up = self._span_m * self._inches_per_m(layers) + MARGIN_INCHES
        beside, under = (1.0, 0.9) if layers == 1 else (0.2, 1.6)
        return max(columns * across + beside, 7.0), rows * (up + 0.2 * (rows > 1)) + under

    def panels(self, sheet: Sheet, layers: int = 1) -> list[Panels]:
        """Draw the site once for each layer."""
        layered: list[Panels] = [{} for _ in range(layers)]
        for index, axes in enumerate(sheet.panels(len(self.shown) * layers, self._grid(layers)[1])):
            floor = self.shown[index // layers]
            self._frame(axes)
            room_inches = np.multiply(axes.get_position(original=True).size, sheet.figure.get_size_inches())
            inches_per_m = (
                (0.85 * room_inches / self._span_m).min() if sheet.given else self._inches_per_m(layers)
            )
            layered[index % layers][floor] = Labels(axes, 72 * inches_per_m)
            self._draw_floor(layered[index % layers][floor], floor)
        return layered

    def shade(self, panels: Panels, values: Floats, scale: ScalarMappable, label: str, **bar: Any) -> None:
        self.colour_cells(panels, values, scale)
        self.colour_bar(panels, scale, label, **bar)

    def colour_cells(
        self, panels: Panels, values: Floats, scale: ScalarMappable, adds_up: bool = False
    ) -> list[Artist]:
        """Colour each cell by its value; NaN leaves it clear. A square's value `adds_up`, or is a mean."""
        drawn = []
        for floor, panel in panels.items():
            tiles = self._tiles[floor]
            of_tiles = tiles.values(values, adds_up)
            shown = np.flatnonzero(np.isfinite(of_tiles))
            colours = scale.to_rgba(of_tiles[shown], alpha=0.7 if self.plan.pictures else 1.0)
            shapes = [tiles.shapes[tile] for tile in shown.tolist()]
            drawn.append(
                fill(panel.axes, shapes, facecolors=colours, edgecolors="none", antialiased=False, zorder=2)
            )
        return drawn

    def colour_bar(self, panels: Panels, scale: ScalarMappable, label: str, **bar: Any) -> None:
        axes = [panel.axes for panel in panels.values()]
        style: dict[str, Any] = {"shrink": 0.7, "pad": 0.02, "fraction": 0.04, "aspect": 25} | bar
        axes[0].figure.colorbar(scale, ax=axes, label=label, **style).outline.set_visible(False)

    def legend(self, sheet: Sheet, entries: Sequence[Artist]) -> None:
        own: list[Artist] = []
        if self.sensors.places.known.any():
            own.append(marker("sensor", "^", **SENSOR))
        if not self.square_m:
            own.append(Patch(facecolor=PAPER, edgecolor=FAINT, label="cell"))
        if self.plan.walls:
            own.append(Line2D([], [], color=INK, linewidth=2, label="wall"))
        if self.plan.no_go:
            own.append(
                Patch(facecolor=FAINT, edgecolor=GREY, hatch="////", linewidth=0.5, label="no-go area")
            )
        sheet.legend([*entries, *own[: 1 if sheet.given else None]])

    @cached_property
    def _bounds_m(self) -> Floats:
        return self.bounds()

    @property
    def _span_m(self) -> Floats:
        return self._bounds_m[2:] - self._bounds_m[:2]

    def _grid(self, layers: int) -> tuple[int, int]:
        """Return the rows and the columns of panels."""
        panels = len(self.shown) * layers
        columns = layers if layers > 1 else 1 if panels == 1 else 2 if panels <= 4 else 3
        return ceil(panels / columns), columns

    def _inches_per_m(self, layers: int) -> float:
        columns = self._grid(layers)[1]
        widest = (WIDTH_INCHES * (1 if columns == 1 else 1.4) - 1.0) / columns - MARGIN_INCHES
        return float(((widest, TALLEST_PANEL_INCHES) / self._span_m).min())

    @cached_property
    def _tiles(self) -> dict[str, Tiles]:
        return {floor: self._tiles_of(floor) for floor in self.shown}

    def _tiles_of(self, floor: str) -> Tiles:
        places = self.cells.places
        cells = np.flatnonzero(places.known & (places.floor == floor))
        shapes = np.array(self.cells.shapes)[cells]
        side_m = self.square_m
        if not (side_m and len(cells)):
            return Tiles(shapes.tolist(), cells, np.arange(len(cells)), cells)
        west, south, east, north = self._bounds_m // side_m
        corners = np.mgrid[west : east + 1, south : north + 1].reshape(2, -1).T
        covered, home = shapely.STRtree(shapes).query(shapely.points(side_m * (corners + 0.5)), "intersects")
        # A square is shaded if it holds a cell's own point, or if its middle lies in a cell.
        squares = np.vstack([places.xy_m[cells] // side_m, corners[covered]])
        squares, first, tile = np.unique(squares, return_index=True, return_inverse=True, axis=0)
        boxes = shapely.box(*(side_m * squares).T, *(side_m * (squares + 1)).T)
        return Tiles(boxes.tolist(), cells, tile[: len(cells)], np.append(cells, cells[home])[first])

    def _draw_floor(self, panel: Labels, floor: str) -> None:
        axes = panel.axes
        plan = self.plan
        tiles = self._tiles[floor].shapes
        pictures = [picture for picture in plan.pictures if picture.floor == floor]
        for picture in pictures:
            _draw_picture(axes, picture)
        if not pictures:
            is_of_squares = self.square_m and plan.footprint(floor).is_empty
            ground = shapely.union_all(tiles) if is_of_squares else self.ground(floor)
            fill(axes, [ground], facecolors=PAPER, edgecolors="none", zorder=1)
            fill(
                axes,
                [ground],
                facecolors="none",
                edgecolors=GREY,
                linewidths=0.4 if is_of_squares else 1.2,
                zorder=4,
            )
        if not self.square_m:
            fill(
                axes,
                tiles,
                facecolors="none",
                edgecolors=FAINT,
                linewidths=0.6 if len(tiles) < 600 else 0.3,
                zorder=3,
            )
        rooms = [room for room in plan.rooms if room.floor == floor]
        fill(
            axes, [room.shape for room in rooms], facecolors="none", edgecolors=GREY, linewidths=0.7, zorder=3
        )
        blocked = [zone.shape for zone in plan.no_go if zone.floor == floor]
        fill(axes, blocked, facecolors=FAINT, edgecolors=GREY, linewidths=0.5, hatch="////", zorder=3)
        for wall in (wall for wall in plan.walls if wall.floor == floor):
            lines = [shapely.get_coordinates(part) for part in shapely.get_parts(wall.shape)]
            axes.add_collection(
                LineCollection(
                    lines, colors=INK, linewidths=wall_width(wall), capstyle="projecting", zorder=5
                )
            )
        places = self.sensors.places
        here = np.flatnonzero(places.known & ((places.floor == floor) | (places.floor == "")))
        axes.plot(*places.xy_m[here].T, "^", zorder=11, **SENSOR)
        panel.keep_clear(places.xy_m[here])
        for room in rooms:
            self._name_room(panel, room.name, room.shape)
        for sensor in here if len(here) <= MOST_SENSOR_LABELS else ():
            panel.beside(self.sensors.names[sensor][:24], places.xy_m[sensor], fontsize=6.5, zorder=8)
        if len(self.floors) > 1 or any(other.title for other in plan.floors):
            axes.set_title(plan.title_of(floor), loc="left", color=GREY)

    def _name_room(self, panel: Labels, name: str, shape: BaseGeometry) -> None:
        """The name shrinks to fit the room, for as long as it can be read."""
        at_m, hangs, is_upright = label_spot(shape, self.plan)
        west, south, east, north = shape.bounds
        room_points = (north - south if is_upright else east - west) * panel.points_per_m
        size = min(9, room_points / (LETTER * max(len(name), 1)))
        aside = room_points / 4
        offsets = (
            [(0, -9), (0, -22), (0, -35)]
            if hangs
            else [(0, 0), (aside * (not is_upright), aside * is_upright)]
        )
        if size >= 5.5:
            panel.write(name, at_m, offsets, fontsize=size, rotation=90 * is_upright, color=GREY, zorder=7)

    def _frame(self, axes: Axes) -> None:
        west, south, east, north = self._bounds_m.tolist()
        xlim = (east, west) if self.plan.x_leftwards else (west, east)
        ylim = (north, south) if self.plan.y_downwards else (south, north)
        axes.set(xlim=xlim, ylim=ylim, aspect="equal")
        axes.set_xlabel("x (m)", color=GREY, fontsize=8)
        axes.set_ylabel("y (m)", color=GREY, fontsize=8)
        axes.ticklabel_format(useOffset=False, style="plain")
        axes.tick_params(color=FAINT, labelcolor=GREY, labelsize=7.5)
        axes.spines[:].set_color(FAINT)
        # A national grid's coordinates are long numbers.
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(
                MaxNLocator(4 if np.abs(self._bounds_m).max() > 1e4 else 7, steps=[1, 2, 5, 10])
            )


def fill(axes: Axes, shapes: Sequence[BaseGeometry], **style: Any) -> Artist:
    """Draw areas, holes and all, as one collection with a path per shape."""
    paths = list(map(_path_of, shapes))
    return axes.add_collection(PathCollection(paths, transform=axes.transData, **style), autolim=False)


@lru_cache(PATHS_KEPT)
def _path_of(shape: BaseGeometry) -> Path:
    polygons = shapely.orient_polygons(polygons_of(shape))
    rings = [ring for polygon in polygons for ring in (polygon.exterior, *polygon.interiors)]
    return Path.make_compound_path(*(Path(np.array(ring.coords), closed=True) for ring in rings))


def plot_places(panels: Panels, places: Places, shape: str, **style: Any) -> None:
    for floor, panel in panels.items():
        here = (places.floor == floor) | (places.floor == "")
        panel.axes.plot(*places.xy_m[here].T, linestyle="", marker=shape, **style)


def _draw_picture(axes: Axes, picture: Picture) -> None:
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    placed = Affine2D(np.vstack([picture.to_metres, [0, 0, 1]])) + axes.transData
    axes.imshow(Image.open(BytesIO(picture.data)), transform=placed, alpha=0.6, zorder=0)
    axes.set(**limits)
