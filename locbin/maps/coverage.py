"""Maps of a model's coverage, and of a planned layout."""

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize, PowerNorm
from matplotlib.lines import Line2D

from locbin._common.arrays import Floats
from locbin.formats.outputs import Output
from locbin.maps.site import SiteMap, marker, plot_places
from locbin.maps.style import GREEN, INK, ORANGE, PAPER, VERMILION, drawing, headline
from locbin.model.weaknesses import LookAlikes

MOST_PAIRS_DRAWN = 150
# A position in the plane takes three sensors.
SENSORS_NEEDED = 3
NEW = {"color": VERMILION, "markersize": 12, "markerfacecolor": "none", "markeredgewidth": 1.5}


def draw_coverage(
    site: SiteMap, level_dbm: Floats, alike: LookAlikes, visits: Floats | None, output: Output
) -> None:
    """`level_dbm` is sensors × cells. `visits` says, from 0 to 1, how much has been learnt of each cell."""
    layers = 2 if visits is None else 3
    with drawing(output, site.size_inches(layers=layers)) as figure:
        heard, confused, *visited = site.panels(figure, layers=layers)
        if visits is not None:
            scale = ScalarMappable(Normalize(0, 1), LinearSegmentedColormap.from_list("", [PAPER, GREEN]))
            site.shade(
                visited[0], visits, scale, "visited while learning (0 never, 1 enough)", location="bottom"
            )
        site.shade(heard, *_weakest_needed(level_dbm), location="bottom")
        mixed_up = ScalarMappable(
            PowerNorm(0.5, 0, 0.5), LinearSegmentedColormap.from_list("", [PAPER, ORANGE, VERMILION])
        )
        site.shade(
            confused,
            alike.worst,
            mixed_up,
            "chance of a mix-up with the most similar cell",
            location="bottom",
        )
        for pair in alike.pairs[:MOST_PAIRS_DRAWN]:
            ends = site.cells.places[pair]
            if ends.floor[0] == ends.floor[1]:
                confused[ends.floor[0]].plot(
                    *ends.xy_m.T, ".-", color=INK, linewidth=0.7, markersize=3, zorder=6
                )
        site.legend(
            figure, [Line2D([], [], color=INK, linewidth=0.7, marker=".", label="cannot be told apart")]
        )
        headline(figure, "Coverage", site.plan.name)


def draw_sensor(site: SiteMap, level_dbm: Floats, sensor: int, output: Output) -> None:
    with drawing(output, site.size_inches()) as figure:
        (panels,) = site.panels(figure)
        site.shade(panels, level_dbm[sensor], _level_scale(level_dbm[sensor]), "level (dBm)")
        plot_places(panels, site.sensors.places[sensor : sensor + 1], "o", zorder=8, **NEW)
        site.legend(figure, [])
        headline(figure, f"What {site.sensors.names[sensor]} hears", site.plan.name)


def draw_layout(site: SiteMap, level_dbm: Floats, kept: int, title: str, output: Output) -> None:
    with drawing(output, site.size_inches()) as figure:
        (panels,) = site.panels(figure)
        values, scale, label = _weakest_needed(level_dbm)
        site.shade(panels, values, scale, f"planned {label}")
        plot_places(panels, site.sensors.places[kept:], "o", zorder=9, **NEW)
        site.legend(figure, [marker("new", "o", **(NEW | {"markersize": 10}))])
        headline(figure, title, site.plan.name).set_wrap(True)


def _weakest_needed(level_dbm: Floats) -> tuple[Floats, ScalarMappable, str]:
    rank = min(SENSORS_NEEDED, len(level_dbm))
    values = np.sort(level_dbm, axis=0)[-rank]
    return (
        values,
        _level_scale(values),
        f"level at the {('', 'second ', 'third ')[rank - 1]}strongest sensor (dBm)",
    )


def _level_scale(values: Floats) -> ScalarMappable:
    colours = LinearSegmentedColormap.from_list("", ["#FFFBE6", "#9FD8CB", "#3A8FC0"])
    return ScalarMappable(Normalize(float(np.nanmin(values)) - 0.5, float(np.nanmax(values)) + 0.5), colours)
