"""The building as every map shows it: a panel per floor, with rooms, walls, cells and sensors."""

from collections.abc import Sequence
from dataclasses import dataclass
from io import BytesIO
from math import ceil
from typing import Any

import numpy as np
import shapely
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.path import Path
from matplotlib.transforms import Affine2D
from PIL import Image
from shapely.geometry.base import BaseGeometry

from locbin._common.arrays import Floats
from locbin._common.errors import LocbinError
from locbin._common.options import option
from locbin.maps.extent import Extent, label_spot, wall_width
from locbin.maps.style import FAINT, GREY, INK, PAPER
from locbin.site.geometry import polygons_of
from locbin.site.places import Places
from locbin.site.plan import Picture

BACKING = {"boxstyle": "round,pad=0.12", "facecolor": PAPER, "edgecolor": "none", "alpha": 0.95}
MOST_SENSOR_LABELS = 24
WIDTH_INCHES = 10.0


def marker(label: str, shape: str, **style: Any) -> Line2D:
    """A legend's entry."""
    return Line2D([], [], linestyle="", marker=shape, label=label, **style)


@dataclass(frozen=True)
class SiteMap(Extent):
    def __post_init__(self) -> None:
        if not self.is_mapped:
            raise LocbinError(
                "there is nothing to draw: the cells have names and no positions. Train with x and y, or "
                f"with a {option('plan')} whose rooms bear the cells' names."
            )

    def grid(self, layers: int = 1) -> tuple[int, int]:
        """Rows and columns of panels."""
        panels = len(self.floors) * layers
        columns = layers if layers > 1 else 1 if panels == 1 else 2 if panels <= 4 else 3
        return ceil(panels / columns), columns

    def size_inches(self, layers: int = 1) -> tuple[float, float]:
        (rows, columns) = self.grid(layers)
        (west, south, east, north) = self.bounds()
        width = WIDTH_INCHES * (1 if columns == 1 else 1.4)
        aspect = float(np.clip((north - south) / (east - west) + 0.05, 0.25, 0.9))
        return width, rows * (aspect * (width - 1.0) / columns + 0.2) + 0.8 + 0.9 * (layers > 1)

    def panels(self, figure: Figure, layers: int = 1) -> list[dict[str, Axes]]:
        """Draw the site once per layer; each result maps a floor to its axes."""
        layered: list[dict[str, Axes]] = [{} for _ in range(layers)]
        for index in range(len(self.floors) * layers):
            floor = self.floors[index // layers]
            axes = figure.add_subplot(*self.grid(layers), index + 1)
            layered[index % layers][floor] = axes
            self._draw_floor(axes, floor)
        return layered

    def shade(
        self, panels: dict[str, Axes], values: Floats, scale: ScalarMappable, label: str, **bar: Any
    ) -> None:
        self.colour_cells(panels, values, scale)
        self.colour_bar(panels, scale, label, **bar)

    def colour_cells(self, panels: dict[str, Axes], values: Floats, scale: ScalarMappable) -> list[Artist]:
        """Colour each cell by its value; NaN leaves it clear."""
        drawn = []
        for floor, axes in panels.items():
            shown = np.flatnonzero((self.cells.places.floor == floor) & np.isfinite(values))
            colours = scale.to_rgba(values[shown], alpha=0.7 if self.plan.pictures else 1.0)
            shapes = [self.cells.shapes[cell] for cell in shown]
            drawn.append(fill(axes, shapes, facecolors=colours, edgecolors="none", zorder=2))
        return drawn

    def colour_bar(self, panels: dict[str, Axes], scale: ScalarMappable, label: str, **bar: Any) -> None:
        axes = list(panels.values())
        style: dict[str, Any] = {"shrink": 0.55, "pad": 0.01, "fraction": 0.04} | bar
        axes[0].figure.colorbar(scale, ax=axes, label=label, **style).outline.set_visible(False)

    def legend(self, figure: Figure, entries: Sequence[Artist]) -> None:
        own: list[Artist] = []
        if self.sensors.places.known.any():
            own.append(marker("sensor", "^", color=INK, markersize=7))
        own.append(Patch(facecolor=PAPER, edgecolor=FAINT, label="cell"))
        if self.plan.walls:
            own.append(Line2D([], [], color=INK, linewidth=2, label="wall"))
        if self.plan.no_go:
            own.append(
                Patch(facecolor=FAINT, edgecolor=GREY, hatch="////", linewidth=0.5, label="no-go area")
            )
        figure.legend(handles=[*entries, *own], loc="outside lower center", ncols=8, columnspacing=1.4)

    def _draw_floor(self, axes: Axes, floor: str) -> None:
        plan = self.plan
        cells = [
            shape for shape, on in zip(self.cells.shapes, self.cells.places.floor, strict=True) if on == floor
        ]
        pictures = [picture for picture in plan.pictures if picture.floor == floor]
        for picture in pictures:
            _draw_picture(axes, picture)
        if not pictures:
            ground = self.ground(floor)
            fill(axes, [ground], facecolors=PAPER, edgecolors="none", zorder=1)
            fill(axes, [ground], facecolors="none", edgecolors=GREY, linewidths=1.2, zorder=4)
        fill(
            axes,
            cells,
            facecolors="none",
            edgecolors=FAINT,
            linewidths=0.6 if len(cells) < 600 else 0.3,
            zorder=3,
        )
        rooms = [room for room in plan.rooms if room.floor == floor]
        fill(
            axes,
            [room.shape for room in rooms],
            facecolors="none",
            edgecolors=GREY,
            linewidths=0.7,
            zorder=3,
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
        for room in rooms:
            at, along_the_top, upright = label_spot(room.shape, plan)
            style = {"ha": "center", "rotation": 90 * upright, "color": GREY, "zorder": 7}
            write(axes, room.name, at, (0, -9 * along_the_top), **style)
        self._draw_sensors(axes, floor)
        self._frame(axes)
        if len(self.floors) > 1 or any(other.title for other in plan.floors):
            axes.set_title(plan.title_of(floor), loc="left", color=GREY)

    def _draw_sensors(self, axes: Axes, floor: str) -> None:
        places = self.sensors.places
        here = np.flatnonzero(places.known & ((places.floor == floor) | (places.floor == "")))
        axes.plot(
            *places.xy_m[here].T,
            "^",
            color=INK,
            markersize=7,
            markeredgecolor="white",
            markeredgewidth=0.6,
            zorder=11,
        )
        west, _, east, _ = self.bounds()
        for i in here if len(here) <= MOST_SENSOR_LABELS else ():
            side = -1 if (places.xy_m[i, 0] > west + 0.75 * (east - west)) != self.plan.x_leftwards else 1
            style = {"ha": "left" if side > 0 else "right", "fontsize": 6.5, "zorder": 8}
            write(axes, self.sensors.names[i], places.xy_m[i], (8 * side, -0.5), **style)

    def _frame(self, axes: Axes) -> None:
        """Fix the view, and put a scale bar of a round length under the plan."""
        west, south, east, north = self.bounds().tolist()
        strip = 0.035 * max(east - west, north - south)
        left, right = (east, west) if self.plan.x_leftwards else (west, east)
        bottom, top = (north + strip, south) if self.plan.y_downwards else (south - strip, north)
        axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
        axes.set_axis_off()
        decade = 10 ** np.floor(np.log10((east - west) / 4))
        length_m = max(step * decade for step in (1, 2, 5) if step * decade <= (east - west) / 3.99)
        ends = left + (right - left) * (0.03 + np.array([0, length_m / (east - west)]))
        y = bottom + np.sign(top - bottom) * strip * 0.7
        axes.plot(ends, [y, y], "|-", color=INK, linewidth=1.3, markersize=6, markeredgewidth=1.3, zorder=7)
        write(axes, f"{length_m:g} m", (ends[1], y), (5, 0))


def fill(axes: Axes, shapes: Sequence[BaseGeometry], **style: Any) -> Artist:
    """Draw areas, holes and all, as one collection with a path per shape."""
    paths = []
    for shape in shapes:
        polygons = shapely.orient_polygons(polygons_of(shape))
        rings = [ring for polygon in polygons for ring in (polygon.exterior, *polygon.interiors)]
        paths.append(Path.make_compound_path(*(Path(np.array(ring.coords), closed=True) for ring in rings)))
    return axes.add_collection(PathCollection(paths, transform=axes.transData, **style), autolim=False)


def write(axes: Axes, text: str, at: Any, offset: tuple[float, float], **style: Any) -> Artist:
    """A label some typographic points from a position, legible on any ground."""
    style = {"va": "center", "bbox": BACKING} | style
    return axes.annotate(text, tuple(at), xytext=offset, textcoords="offset points", **style)


def plot_places(panels: dict[str, Axes], places: Places, shape: str, **style: Any) -> None:
    for floor, axes in panels.items():
        here = (places.floor == floor) | (places.floor == "")
        axes.plot(*places.xy_m[here].T, linestyle="", marker=shape, **style)


def _draw_picture(axes: Axes, picture: Picture) -> None:
    placed = Affine2D(np.vstack([picture.to_metres, [0, 0, 1]])) + axes.transData
    axes.imshow(Image.open(BytesIO(picture.data)), transform=placed, alpha=0.6, zorder=0)
