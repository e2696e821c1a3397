"""Maps of what was found: one moment, or a result beside its truth."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, PowerNorm, to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from locbin._common.arrays import Floats
from locbin._common.errors import counted
from locbin.evaluation.scores import TargetSet
from locbin.formats.output.results import Record
from locbin.formats.site_state import floor_of
from locbin.maps.labels import SIDES, Labels
from locbin.maps.site import Panels, SiteMap, fill, plot_places
from locbin.maps.style import BLUE, GREY, INK, PAPER, SKY, VERMILION, Destination, drawing, marker
from locbin.site.places import Places

# A square-root scale shows a rival of a few per cent, which a linear one would hide.
PROBABILITY = ScalarMappable(PowerNorm(0.5, 0, 1), LinearSegmentedColormap.from_list("", [PAPER, SKY, BLUE]))
MOST_LABELS = 60
# With more targets, circles and percentages would hide the plan.
MOST_IN_DETAIL = 12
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


def draw_moment(site: SiteMap, snapshot: Record, to: Destination) -> None:
    site = on_the_floors_of(site, [snapshot])
    with drawing(to, site.size_inches()) as sheet:
        (panels,) = site.panels(sheet)
        shade_probabilities(site, panels, snapshot)
        probability_bar(site, panels)
        draw_targets(site, panels, snapshot)
        entries = [target_entry(), *radius_entry([snapshot])]
        faulty = site.sensors.places[np.isin(site.sensors.names, list(snapshot["faults"]))]
        if faulty.known.any():
            plot_places(panels, faulty, "x", zorder=8, **AT_FAULT)
            entries.append(marker("sensor disagrees or is left out", "x", **(AT_FAULT | {"markersize": 8})))
        site.legend(sheet, entries)
        sheet.headline(title_of(snapshot), site.plan.name)


def draw_with_truth(
    site: SiteMap, frames: list[str], found: list[TargetSet], truth: list[TargetSet], to: Destination
) -> Figure:
    """Draw each frame's targets and the true ones, with a line between those that are paired."""
    size = 9 if len(frames) == 1 else 4
    found_style = FOUND | {"markersize": size, "markeredgewidth": size / 8}
    true_style = {"color": INK, "markersize": size, "markeredgewidth": size / 5}
    reported, true = (
        Places.joined([Places.on("", []), *(each.places for each in side)]) for side in (found, truth)
    )
    with drawing(to, site.size_inches()) as sheet:
        (panels,) = site.panels(sheet)
        errors = [error for pair in zip(found, truth, strict=True) for error in _errors(*pair)]
        for floor, panel in panels.items():
            lines = [ends.xy_m for ends in errors if (ends.floor == floor).all()]
            panel.axes.add_collection(
                LineCollection(lines, colors=GREY, linewidths=size / 8, alpha=0.6, zorder=8)
            )
        plot_places(panels, reported, "o", zorder=9, **found_style)
        plot_places(panels, true, "+", zorder=10, **true_style)
        entries: list[Artist] = [marker("found", "o", **found_style)] * bool(len(reported))
        entries += [marker("true", "+", **true_style)] * bool(len(true))
        entries += [Line2D([], [], color=GREY, linewidth=1, label="error")] * bool(errors)
        if len(frames) == 1 and np.isfinite(found[0].radius_m).any():
            entries.append(_radius_marker())
            for at_m, floor, radius_m in zip(reported.xy_m, reported.floor, found[0].radius_m, strict=True):
                draw_radius(panels[floor].axes, tuple(at_m), radius_m, VERMILION, len(reported))
        site.legend(sheet, entries)
        status = f" ({found[0].status})" if len(frames) == 1 and found[0].status else ""
        title = f"Frame {frames[0]}{status}" if len(frames) == 1 else counted(len(frames), "frame")
        sheet.headline(title if frames else "The site", site.plan.name)
    return sheet.figure


def _errors(found: TargetSet, truth: TargetSet) -> list[Places]:
    ours, theirs = (each.places[each.places.known] for each in (found, truth))
    pairs = zip(*linear_sum_assignment(cdist(ours.xy_m, theirs.xy_m)), strict=True)
    return [Places.joined([ours[i : i + 1], theirs[j : j + 1]]) for i, j in pairs]


def on_the_floors_of(site: SiteMap, snapshots: list[Record]) -> SiteMap:
    """Of a tall building, floors with no target are left out, so that the others can be seen."""
    floors = {floor_of(target) for snapshot in snapshots for target in placed_targets(snapshot)}
    return replace(site, chosen=floors) if len(site.floors) > 2 else site


def title_of(snapshot: Record) -> str:
    return f"Frame {snapshot['frame']}, {counted(len(snapshot['targets']), 'target')} ({snapshot['status']})"


def shade_probabilities(site: SiteMap, panels: Panels, snapshot: Record) -> list[Artist]:
    chances: Floats = np.array([snapshot["probability"].get(cell, np.nan) for cell in site.cells.names])
    return site.colour_cells(panels, chances, PROBABILITY, adds_up=True)


def probability_bar(site: SiteMap, panels: Panels) -> None:
    label = f"probability that the {site.patch} is occupied"
    site.colour_bar(panels, PROBABILITY, label, ticks=[0, 0.01, 0.1, 0.25, 0.5, 1])


def target_entry() -> Artist:
    return marker("target (% in or next to its cell)", "o", **FOUND)


def radius_entry(snapshots: list[Record]) -> list[Artist]:
    """For the legend, if any target has a radius."""
    few = (snapshot["targets"] for snapshot in snapshots if len(snapshot["targets"]) <= MOST_IN_DETAIL)
    return [_radius_marker()] * any(target["radius"] for targets in few for target in targets)


def _radius_marker() -> Artist:
    return marker("90% radius", "o", mfc=to_rgba(VERMILION, RADIUS_TINT), mec=VERMILION, markersize=13)


def draw_radius(
    axes: Axes, at: tuple[float, float], radius_m: float | None, colour: str, among: int
) -> list[Artist]:
    if not radius_m or among > MOST_IN_DETAIL:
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
    site: SiteMap, panels: Panels, snapshot: Record, colour_of: Callable[[str], str] = lambda name: VERMILION
) -> list[Artist]:
    targets = placed_targets(snapshot)
    drawn: list[Artist] = []
    tags = []
    for target in targets:
        axes = panels[floor_of(target)].axes
        at = (target["x"], target["y"])
        if not site.square_m and len(targets) <= MOST_IN_DETAIL:
            cell = site.cells.shapes[site.cells.names.index(target["cell"])]
            drawn.append(
                fill(axes, [cell], facecolors="none", edgecolors=VERMILION, linewidths=2.2, zorder=6)
            )
        style: dict[str, Any] = FOUND | {"color": colour_of(name_of(target))}
        drawn += draw_radius(axes, at, target["radius"], style["color"], len(targets))
        drawn += axes.plot(*at, "o", zorder=9, **style)
        chance = f" {target['probability']:.0%}" * (len(targets) <= MOST_IN_DETAIL)
        tags.append((f"{name_of(target)[:24]}{chance}".strip(), floor_of(target), at, VERMILION))
    return drawn + write_tags(panels, tags)


def write_tags(panels: Panels, tags: list[tuple[str, str, tuple[float, float], str]]) -> list[Artist]:
    """Write a boxed label by each target, under it if there is room. A tag is text, floor, place, colour."""
    free: dict[str, Labels] = {floor: panel.for_a_moment() for floor, panel in panels.items()}
    for _, floor, at, _ in tags:
        free[floor].keep_clear([at])
    drawn = []
    for text, floor, at, colour in tags if len(tags) <= MOST_LABELS else ():
        style = {"fontsize": 7.5, "bbox": TAG | {"edgecolor": colour}, "zorder": 12}
        drawn += free[floor].beside(text, at, ((0, -1), *SIDES), **style) if text else []
    return drawn
