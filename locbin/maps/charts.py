"""Charts of scores: the error's distribution and map, sweeps, and accuracy against sensors."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from locbin._common.errors import LocbinError, counted
from locbin.evaluation.scores import CUTOFF_M, Scores
from locbin.maps.coverage import error_scale
from locbin.maps.site import SiteMap
from locbin.maps.style import (
    BLUE,
    FAINT,
    GREY,
    INK,
    MARKERS,
    SERIES,
    VERMILION,
    Destination,
    Sheet,
    drawing,
    marker,
)

LABELS = {
    "exact": "share of frames exact",
    "accuracy": "share of frames right",
    "count_accuracy": "share of counts right",
    "ospa_m": f"OSPA (m), with a cut-off of {CUTOFF_M:g} m",
    "noise_db": "fading (dB)",
}
# Lines are set this far apart, so that their error bars do not cover each other.
DODGE_POINTS = 5.0
# More true positions than this are averaged over squares.
MOST_DOTS = 300


def draw_distribution(results: Mapping[str, Scores], to: Destination) -> Figure:
    """Draw each result's errors, and how its probabilities hold. A single given Axes takes the errors."""
    with drawing(to, (9, 4)) as sheet:
        errors, *others = sheet.given if len(sheet.given) == 1 else sheet.panels(2, 2, width_ratios=(3, 2))
        longest_m = 0.0
        for (name, scores), colour in zip(results.items(), cycle(SERIES)):
            error_m = scores.truths["error_m"].dropna()
            if len(error_m):
                missed = f", {1 - len(error_m) / len(scores.truths):.0%} missed" * (
                    len(error_m) < len(scores.truths)
                )
                label = f"{name}{': ' * bool(name)}mean {error_m.mean():.2f} m{missed}"
                # A target that was missed is within no distance, so its curve ends under 1.
                shares = np.arange(len(error_m) + 1) / len(scores.truths)
                errors.step(
                    [0, *np.sort(error_m)], shares, where="post", color=colour, linewidth=2, label=label
                )
                longest_m = max(longest_m, error_m.quantile(0.99))
            bins = scores.reliability()
            for calibration in others:
                area = 15 + 250 * bins["targets"] / bins["targets"].sum()
                calibration.scatter(bins["stated"], bins["observed"], area, colour, alpha=0.8, linewidths=0)
        errors.set(xlabel="error (m)", ylabel="share of true targets found within it", title="Position error")
        errors.set(xlim=(0, 1.05 * longest_m or 1), ylim=(0, 1.02))
        errors.grid(color=FAINT)
        if errors.lines:
            errors.legend(errors.lines, [str(line.get_label()) for line in errors.lines], loc="lower right")
        else:
            errors.text(0.5, 0.5, "no positions to compare", ha="center", color=GREY)
        for calibration in others:
            calibration.plot([0, 1], [0, 1], color=FAINT, zorder=0)
            calibration.set(xlabel="stated probability", ylabel="share in or next to the cell")
            calibration.set_title("Calibration (larger dots hold more targets)")
    return sheet.figure


def draw_error_map(site: SiteMap, scores: Scores, to: Destination) -> Figure:
    """Draw a dot at each true position, coloured by the mean error there."""
    if scores.truths["x"].isna().all():
        raise LocbinError("a map of errors needs a truth with positions, and this one has only names.")
    truths = scores.truths.assign(lost=scores.truths["error_m"].isna())
    side_m = 0.0
    if len(truths.drop_duplicates(["floor", "x", "y"])) > MOST_DOTS:
        side_m = site.square_m or 1.0
        truths[["x", "y"]] = side_m * (truths[["x", "y"]] // side_m + 0.5)
    spots = (
        truths.groupby(["floor", "x", "y"], as_index=False)[["error_m", "lost"]].mean().sort_values("error_m")
    )
    scale = error_scale(np.append(spots["error_m"], 0))
    with drawing(to, site.size_inches()) as sheet:
        (panels,) = site.panels(sheet)
        for floor, panel in panels.items():
            here = spots[spots["floor"].isin([floor, ""]) | (len(panels) == 1)]
            points = np.clip(1.1 * side_m * panel.points_per_m, 4.5, 11) if side_m else 8
            colours = scale.to_rgba(here["error_m"].to_numpy())
            panel.axes.scatter(
                here["x"], here["y"], points**2, colours, edgecolors=GREY, linewidths=0.4, zorder=7.5
            )
            lost = here[here["lost"] >= 0.5]
            panel.axes.plot(lost["x"], lost["y"], "x", color=INK, markersize=5, zorder=9)
        site.colour_bar(panels, scale, "mean error (m)", extend="max")
        entries = [
            marker(
                f"true positions in a {side_m:g} m square" if side_m else "true position",
                "o",
                color=GREY,
                fillstyle="none",
            )
        ]
        site.legend(
            sheet, entries + [marker("mostly missed", "x", color=INK)] * bool((spots["lost"] >= 0.5).any())
        )
        sheet.headline("Where the errors are", site.plan.name)
    return sheet.figure


def draw_sweep(summary: pd.DataFrame, settings: list[str], score: str, to: Destination) -> Figure:
    """The first setting that varies runs along x, the last makes the lines, and the rest the panels."""
    varied = [name for name in settings if summary[name].nunique() > 1] or settings[:1]
    along = varied[0]
    lines = varied[1:][-1:]
    apart = varied[1:-1]
    groups = _grouped(summary[summary["figure"] == score], apart)
    columns = min(summary[apart[-1]].nunique() if apart else 1, 4 if len(apart) == 1 else len(groups))
    rows = -(-len(groups) // columns)
    with drawing(to, (max(3.2 * columns + 0.6, 6.5), 2.8 * rows + 1.4)) as sheet:
        panels = sheet.panels(len(groups), columns, sharey=True)
        for number, (axes, (title, table)) in enumerate(zip(panels, groups, strict=True)):
            series = _grouped(table, lines)
            for i, ((label, line), colour, shape) in enumerate(zip(series, cycle(SERIES), cycle(MARKERS))):
                dodge = DODGE_POINTS * (i - (len(series) - 1) / 2)
                _band(axes, line, along, score, dodge, color=colour, marker=shape, label=label)
            axes.set(title=title, ylabel="" if number % columns else LABELS.get(score, score))
        if summary["sensors"].nunique() == 1 and along != "sensors":
            panels[0].set_xlabel(
                f"{panels[0].get_xlabel()}, with {counted(summary['sensors'].iloc[0], 'sensor')}"
            )
        sheet.legend(axes.get_legend_handles_labels()[0] if lines else [])
        _say_how_it_was_simulated(sheet, summary)
    return sheet.figure


def draw_curve(curve: pd.DataFrame, chosen: int, wanted: float | None, to: Destination) -> None:
    with drawing(to, (9, 3.8)) as sheet:
        for axes, (name, rows) in zip(sheet.panels(2, 2), curve.groupby("figure"), strict=True):
            _band(axes, rows, "sensors", name, 0, color=BLUE, marker="o")
            axes.axvline(chosen, color=VERMILION, linestyle=":")
            axes.set_ylabel(LABELS[name])
            axes.annotate(
                "chosen ", (chosen, 0.5), xycoords=("data", "axes fraction"), ha="right", color=VERMILION
            )
            if wanted and name == "accuracy":
                axes.axhline(wanted, color=GREY, linestyle="--")
        _say_how_it_was_simulated(sheet, curve)


def _say_how_it_was_simulated(sheet: Sheet, table: pd.DataFrame) -> None:
    if not sheet.given:
        simulated = f"Simulated: mean of {table['runs'].min()} worlds, with 95% interval"
        sheet.headline(f"{simulated}\n{table['conditions'].iloc[0]}")


def _grouped(table: pd.DataFrame, keys: list[str]) -> list[tuple[str, pd.DataFrame]]:
    """Numbers come in their order, and methods in the user's."""
    groups = table.groupby(keys, sort=keys != ["method"]) if keys else [((), table)]
    return [
        (", ".join(f"{LABELS.get(k, k)}: {v}" for k, v in zip(keys, key, strict=True)), rows)
        for key, rows in groups
    ]


def _band(axes: Axes, rows: pd.DataFrame, along: str, score: str, dodge_points: float, **style: Any) -> None:
    is_named = along == "method"
    rows = rows if is_named else rows.sort_values(along)
    x = np.arange(len(rows)) if is_named else rows[along].to_numpy()
    reach = (rows["mean"] - rows["low"]).abs(), (rows["high"] - rows["mean"]).abs()
    bars = axes.errorbar(
        x, rows["mean"], reach, ls="" if is_named else "-", ms=5, capsize=2, elinewidth=0.9, **style
    )
    shifted = offset_copy(axes.transData, axes.figure.figure, dodge_points, units="points")
    for artist in bars.get_children():
        artist.set_transform(shifted)
    margin = 0.1 * np.ptp(x) or 0.5
    axes.set_xticks(x, [f"{value}" for value in rows[along]])
    top = 1.03 * (CUTOFF_M if score == "ospa_m" else 1)
    axes.set(
        xlabel=LABELS.get(along, along), xlim=(x.min() - margin, x.max() + margin), ylim=(-0.02 * top, top)
    )
    axes.grid(color=FAINT, linewidth=0.5)
