"""The map of one fix."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, PowerNorm

from locbin._errors import counted
from locbin.formats.files import FilePath
from locbin.maps.site import SiteMap, fill, marker, plot_places, write
from locbin.maps.style import BLUE, INK, PAPER, SKY, VERMILION, drawing, headline
from locbin.runtime.frame import Fix
from locbin.runtime.posterior import occupancy
from locbin.site.places import Places

# A square-root scale shows a rival of a few per cent, which a linear one would hide.
PROBABILITY = ScalarMappable(PowerNorm(0.5, 0, 1), LinearSegmentedColormap.from_list("", [PAPER, SKY, BLUE]))
FAINTEST = 0.001
MOST_LABELS = 10
FOUND = {"color": VERMILION, "markersize": 10, "markeredgecolor": "white", "markeredgewidth": 1.3}
TRUE = {"color": INK, "markersize": 17, "markerfacecolor": "none", "markeredgewidth": 1.2}
TAG = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": VERMILION, "linewidth": 0.8}
DISAGREES = {"color": VERMILION, "markersize": 13, "markeredgewidth": 2}


def draw_fix(site: SiteMap, fix: Fix, path: FilePath, truth: Places | None = None) -> None:
    with drawing(path, site.size_inches()) as figure:
        (panels,) = site.panels(figure)
        probability = occupancy(fix.belief, len(site.cells))
        shown = np.where(probability > FAINTEST, probability, np.nan)
        site.shade(
            panels,
            shown,
            PROBABILITY,
            "probability that the cell is occupied",
            ticks=[0, 0.01, 0.1, 0.25, 0.5, 1],
        )
        draw_targets(site, panels, fix)
        entries = [marker("target (% in or next to its cell)", "o", **FOUND)]
        if truth is not None:
            plot_places(panels, truth, "o", zorder=8, **TRUE)
            entries.append(marker("true position", "o", **(TRUE | {"markersize": 11})))
        if fix.disagreeing:
            plot_places(panels, site.sensors.places[np.array(fix.disagreeing)], "x", zorder=8, **DISAGREES)
            entries.append(marker("sensor disagrees", "x", **(DISAGREES | {"markersize": 8})))
        site.legend(figure, entries)
        headline(figure, title_of(fix), site.plan.name)


def title_of(fix: Fix) -> str:
    return f"Frame {fix.frame.label}, {counted(len(fix.targets), 'target')} ({fix.status})"


def draw_targets(site: SiteMap, panels: dict[str, Axes], fix: Fix) -> list[Artist]:
    drawn: list[Artist] = []
    for target in (target for target in fix.targets if np.isfinite(target.x_m)):
        axes, at = panels[target.floor], (target.x_m, target.y_m)
        drawn.append(
            fill(
                axes,
                [site.cells.shapes[target.cell]],
                facecolors="none",
                edgecolors=VERMILION,
                linewidths=2.2,
                zorder=6,
            )
        )
        drawn += axes.plot(*at, "o", zorder=9, **FOUND)  # type: ignore[arg-type]
        if len(fix.targets) <= MOST_LABELS:
            label = f"{target.probability:.0%}"
            drawn.append(write(axes, label, at, (0, -14), ha="center", fontsize=7.5, bbox=TAG, zorder=10))
    return drawn
