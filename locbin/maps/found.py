"""The map of one moment."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, PowerNorm, to_rgba
from matplotlib.patches import Circle

from locbin._common.arrays import Floats
from locbin._common.errors import counted
from locbin.formats.output.results import Record
from locbin.formats.outputs import Output
from locbin.formats.site_state import floor_of
from locbin.maps.site import SiteMap, fill, marker, plot_places, write
from locbin.maps.style import BLUE, PAPER, SKY, VERMILION, drawing, headline

# A square-root scale shows a rival of a few per cent, which a linear one would hide.
PROBABILITY = ScalarMappable(PowerNorm(0.5, 0, 1), LinearSegmentedColormap.from_list("", [PAPER, SKY, BLUE]))
MOST_LABELS = 10
# Faint enough for the shading to show through. Many circles share a total, or they would hide the plan.
RADIUS_TINT = 0.1
TOTAL_TINT = 0.4
FOUND: dict[str, Any] = {
    "color": VERMILION,
    "markersize": 10,
    "markeredgecolor": "white",
    "markeredgewidth": 1.3,
}
TAG = {"boxstyle": "round,pad=0.2", "facecolor": "white", "linewidth": 0.8}
AT_FAULT = {"color": VERMILION, "markersize": 13, "markeredgewidth": 2}


def draw_moment(site: SiteMap, snapshot: Record, output: Output) -> None:
    with drawing(output, site.size_inches()) as figure:
        (panels,) = site.panels(figure)
        site.colour_cells(panels, probabilities(site, snapshot), PROBABILITY)
        probability_bar(site, panels)
        draw_targets(site, panels, snapshot)
        entries = [target_entry(), *radius_entry([snapshot])]
        if faulty := [site.sensors.names.index(name) for name in snapshot["faults"]]:
            plot_places(panels, site.sensors.places[np.array(faulty)], "x", zorder=8, **AT_FAULT)
            entries.append(marker("sensor disagrees or is left out", "x", **(AT_FAULT | {"markersize": 8})))
        site.legend(figure, entries)
        headline(figure, title_of(snapshot), site.plan.name)


def title_of(snapshot: Record) -> str:
    return f"Frame {snapshot['frame']}, {counted(len(snapshot['targets']), 'target')} ({snapshot['status']})"


def probabilities(site: SiteMap, snapshot: Record) -> Floats:
    return np.array([snapshot["probability"].get(cell, np.nan) for cell in site.cells.names])


def probability_bar(site: SiteMap, panels: dict[str, Axes]) -> None:
    site.colour_bar(
        panels, PROBABILITY, "probability that the cell is occupied", ticks=[0, 0.01, 0.1, 0.25, 0.5, 1]
    )


def target_entry() -> Artist:
    return marker("target (% in or next to its cell)", "o", **FOUND)


def radius_entry(snapshots: list[Record]) -> list[Artist]:
    """For the legend, if any target has a radius."""
    if not any(target["radius"] for snapshot in snapshots for target in snapshot["targets"]):
        return []
    style = {
        "markerfacecolor": to_rgba(VERMILION, RADIUS_TINT),
        "markeredgecolor": VERMILION,
        "markersize": 13,
    }
    return [marker("90% radius", "o", **style)]


def draw_radius(
    axes: Axes, at: tuple[float, float], radius_m: float | None, colour: str, among: int
) -> list[Artist]:
    if not radius_m:
        return []
    tint = to_rgba(colour, min(RADIUS_TINT, TOTAL_TINT / among))
    circle = Circle(at, radius_m, facecolor=tint, edgecolor=colour, linewidth=1.1, zorder=6)
    return [axes.add_artist(circle)]


def placed_targets(snapshot: Record) -> list[Record]:
    return [target for target in snapshot["targets"] if target["x"] is not None]


def name_of(target: Record) -> str:
    """A device's tag, an anonymous track's number, or nothing."""
    return str(target["target"] or (f"#{target['track']}" if target.get("track") else ""))


def draw_targets(
    site: SiteMap,
    panels: dict[str, Axes],
    snapshot: Record,
    colour_of: Callable[[str], str] = lambda name: VERMILION,
) -> list[Artist]:
    drawn: list[Artist] = []
    for target in placed_targets(snapshot):
        axes = panels[floor_of(target)]
        at = (target["x"], target["y"])
        cell = site.cells.shapes[site.cells.names.index(target["cell"])]
        drawn.append(fill(axes, [cell], facecolors="none", edgecolors=VERMILION, linewidths=2.2, zorder=6))
        style: dict[str, Any] = FOUND | {"color": colour_of(name_of(target))}
        drawn += draw_radius(axes, at, target["radius"], style["color"], len(snapshot["targets"]))
        drawn += axes.plot(*at, "o", zorder=9, **style)
        if len(snapshot["targets"]) <= MOST_LABELS:
            label = f"{name_of(target)[:24]} {target['probability']:.0%}".strip()
            drawn.append(write_tag(axes, label, at))
    return drawn


def write_tag(axes: Axes, text: str, at: tuple[float, float], colour: str = VERMILION) -> Artist:
    """The boxed label under a target."""
    return write(
        axes, text, at, (0, -14), ha="center", fontsize=7.5, bbox=TAG | {"edgecolor": colour}, zorder=10
    )
