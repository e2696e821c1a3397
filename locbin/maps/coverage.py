"""Maps of a model's coverage, and of a planned layout."""

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from locbin._common.arrays import Floats, Ints
from locbin.maps.site import SiteMap, plot_places
from locbin.maps.style import GREEN, INK, ORANGE, PAPER, VERMILION, Destination, drawing, marker

MOST_PAIRS_DRAWN = 30
# A scale of errors reaches at least this far, so that a good layout looks good.
LEAST_SCALE_M = 4.0
# A position in the plane takes three sensors.
SENSORS_NEEDED = 3
NEW = {"color": VERMILION, "markersize": 12, "markerfacecolor": "none", "markeredgewidth": 1.5}
ERROR_COLOURS = LinearSegmentedColormap.from_list("", ["#FFFBEA", "#FBE3A1", ORANGE, VERMILION, "#7A2A08"])


def draw_coverage(
    site: SiteMap, level_dbm: Floats, mix_up_m: Floats, twins: Ints, visits: Floats | None, to: Destination
) -> Figure:
    """`level_dbm` is sensors × cells, and `twins` are pairs of cells that lie far apart and sound alike.

    `visits` says, from 0 to 1, how much has been learnt of each cell.
    """
    layers = 2 if visits is None else 3
    with drawing(to, site.size_inches(layers)) as sheet:
        heard, confused, *visited = site.panels(sheet, layers)
        if visits is not None:
            scale = ScalarMappable(Normalize(0, 1), LinearSegmentedColormap.from_list("", [PAPER, GREEN]))
            site.shade(
                visited[0], visits, scale, "visited while learning (0 never, 1 enough)", location="bottom"
            )
        site.shade(heard, *_weakest_needed(level_dbm), location="bottom")
        label = "distance to the places that sound most alike (m)"
        site.shade(confused, mix_up_m, error_scale(mix_up_m), label, location="bottom", extend="max")
        ends = [site.cells.places[pair] for pair in twins]
        drawn = [pair for pair in ends if pair.floor[0] == pair.floor[1]][:MOST_PAIRS_DRAWN]
        for pair in drawn:
            confused[pair.floor[0]].axes.plot(
                *pair.xy_m.T, ".-", color=INK, linewidth=0.6, markersize=3, zorder=6
            )
        entry = Line2D([], [], color=INK, linewidth=0.6, marker=".", label="far apart, and sound alike")
        site.legend(sheet, [entry] * bool(drawn))
        sheet.headline("Coverage", site.plan.name)
    return sheet.figure


def draw_sensor(site: SiteMap, level_dbm: Floats, sensor: int, to: Destination) -> Figure:
    with drawing(to, site.size_inches()) as sheet:
        (panels,) = site.panels(sheet)
        site.shade(panels, level_dbm[sensor], _level_scale(level_dbm[sensor]), "level (dBm)")
        plot_places(panels, site.sensors.places[sensor : sensor + 1], "o", zorder=8, **NEW)
        site.legend(sheet, [])
        sheet.headline(f"What {site.sensors.names[sensor]} hears", site.plan.name)
    return sheet.figure


def draw_layout(site: SiteMap, level_dbm: Floats, kept: int, title: str, to: Destination) -> None:
    with drawing(to, site.size_inches()) as sheet:
        (panels,) = site.panels(sheet)
        values, scale, label = _weakest_needed(level_dbm)
        site.shade(panels, values, scale, f"planned {label}")
        plot_places(panels, site.sensors.places[kept:], "o", zorder=9, **NEW)
        site.legend(sheet, [marker("new", "o", **(NEW | {"markersize": 10}))])
        sheet.headline(title, site.plan.name)


def draw_expected_error(site: SiteMap, error_m: Floats, title: str, to: Destination) -> None:
    with drawing(to, site.size_inches()) as sheet:
        (panels,) = site.panels(sheet)
        scale = ScalarMappable(Normalize(0, np.nanmax([LEAST_SCALE_M, *error_m])), ERROR_COLOURS)
        site.shade(panels, error_m, scale, "expected error (m)")
        site.legend(sheet, [])
        sheet.headline(title, site.plan.name)


def error_scale(error_m: Floats) -> ScalarMappable:
    """A few large errors must not make all the others look alike."""
    known_m = error_m[np.isfinite(error_m)]
    least_m, largest_m = np.quantile(known_m, [0, 0.97]).tolist() if len(known_m) else (0, 1)
    return ScalarMappable(Normalize(0.9 * least_m, max(largest_m, least_m + 0.5)), ERROR_COLOURS)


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
