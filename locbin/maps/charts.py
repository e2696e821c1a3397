"""Charts of scores: the error's distribution and map, sweeps, and accuracy against sensors."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from locbin.evaluation.scores import Scores
from locbin.formats.outputs import Output
from locbin.maps.site import SiteMap, marker
from locbin.maps.style import BLUE, FAINT, GREY, INK, MARKERS, SERIES, VERMILION, drawing, headline

LABELS = {
    "exact": "share of frames exact",
    "accuracy": "share of frames right",
    "ospa_m": "OSPA (m)",
    "noise_db": "fading (dB)",
}


def draw_distribution(scores: Scores, output: Output) -> None:
    with drawing(output, (9, 4)) as figure:
        errors, calibration = figure.subplots(1, 2, width_ratios=(3, 2))
        error_m = scores.truths["error_m"].dropna()
        if len(error_m):
            errors.ecdf(error_m, color=BLUE, linewidth=2)
        errors.set(
            xlabel="error (m)",
            ylabel="share of paired targets within",
            ylim=(0, 1.02),
            title="Position error",
        )
        bins = scores.reliability()
        calibration.plot([0, 1], [0, 1], color=FAINT, zorder=0)
        calibration.scatter(
            bins["stated"], bins["observed"], 15 + 250 * bins["targets"] / bins["targets"].sum(), BLUE
        )
        calibration.set(
            xlabel="stated probability",
            ylabel="share in or next to the cell",
            title="Calibration (area: targets)",
        )
        errors.grid(color=FAINT)


def draw_error_map(site: SiteMap, scores: Scores, output: Output) -> None:
    """A dot at each true position, coloured by the mean error there."""
    spots = (
        scores.truths.groupby(["floor", "x", "y"], as_index=False)["error_m"].mean().sort_values("error_m")
    )
    scale = Normalize(0, max(np.nan_to_num(spots["error_m"].quantile(0.98)), 0.5))
    lost_share = (
        scores.truths.assign(lost=scores.truths["error_m"].isna()).groupby(["floor", "x", "y"])["lost"].mean()
    )
    missed = lost_share[lost_share >= 0.5].reset_index()
    with drawing(output, site.size_inches()) as figure:
        (panels,) = site.panels(figure)
        for floor, axes in panels.items():
            here, lost = (
                rows[rows["floor"].isin([floor, ""]) | (len(panels) == 1)] for rows in (spots, missed)
            )
            dots = axes.scatter(
                here["x"],
                here["y"],
                60,
                here["error_m"],
                norm=scale,
                cmap="YlOrRd",
                edgecolors=GREY,
                zorder=8,
            )
            axes.plot(lost["x"], lost["y"], "x", color=INK, markersize=5, zorder=9)
        figure.colorbar(
            dots, ax=list(panels.values()), label="mean error (m)", shrink=0.55, pad=0.01, extend="max"
        )
        site.legend(
            figure,
            [
                marker("true position", "o", color=GREY, fillstyle="none"),
                marker("mostly missed", "x", color=INK),
            ],
        )
        headline(figure, "Where the errors are", site.plan.name)


def draw_sweep(summary: pd.DataFrame, settings: list[str], folder: Output) -> None:
    """The first setting that varies runs along x, the last makes the lines, and the rest the panels."""
    varied = [name for name in settings if summary[name].nunique() > 1] or settings[:1]
    along = varied[0]
    lines = varied[1:][-1:]
    apart = varied[1:-1]
    for name, file in (("exact", "exact.png"), ("ospa_m", "ospa.png")):
        groups = _grouped(summary[summary["figure"] == name], apart)
        columns = summary[apart[-1]].nunique() if apart else 1
        rows = len(groups) // columns
        with drawing(folder / file, (3.4 * columns + 2.4, 2.8 * rows + 1.0)) as figure:
            panels = figure.subplots(rows, columns, squeeze=False, sharey=True)
            for axes, (title, table) in zip(panels.flat, groups, strict=True):
                for (label, line), colour, shape in zip(
                    _grouped(table, lines), cycle(SERIES), cycle(MARKERS)
                ):
                    _band(axes, line, along, colour, marker=shape, label=label)
                axes.set_title(title)
            if lines:
                figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
            figure.supylabel(LABELS[name], fontsize=10)
            _headline_of_worlds(figure, summary)


def draw_curve(curve: pd.DataFrame, chosen: int, wanted: float | None, output: Output) -> None:
    with drawing(output, (9, 3.8)) as figure:
        for axes, (name, rows) in zip(figure.subplots(1, 2), curve.groupby("figure"), strict=True):
            _band(axes, rows, "sensors", BLUE, marker="o")
            axes.axvline(chosen, color=VERMILION, linestyle=":")
            axes.set(ylabel=LABELS[name], ylim=(0, 1.02 if name == "accuracy" else None))
            if wanted and name == "accuracy":
                axes.axhline(wanted, color=GREY, linestyle="--")
        _headline_of_worlds(figure, curve)


def _headline_of_worlds(figure: Figure, table: pd.DataFrame) -> None:
    simulated = f"Simulated: mean of {table['runs'].min()} worlds, with 95% interval"
    headline(figure, f"{simulated}\n{table['conditions'].iloc[0]}").set_wrap(True)


def _grouped(table: pd.DataFrame, keys: list[str]) -> list[tuple[str, pd.DataFrame]]:
    groups = table.groupby(keys, sort=False) if keys else [((), table)]
    return [
        (", ".join(f"{LABELS.get(k, k)}: {v}" for k, v in zip(keys, key, strict=True)), rows)
        for key, rows in groups
    ]


def _band(axes: Axes, rows: pd.DataFrame, along: str, colour: str, **style: str) -> None:
    rows = rows.sort_values(along)
    reach = (rows["mean"] - rows["low"]).abs(), (rows["high"] - rows["mean"]).abs()
    axes.errorbar(rows[along], rows["mean"], reach, color=colour, capsize=3, elinewidth=0.8, **style)  # type: ignore[arg-type]
    axes.set_xlabel(LABELS.get(along, along))
    if pd.api.types.is_integer_dtype(rows[along]):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(color=FAINT, linewidth=0.5)
