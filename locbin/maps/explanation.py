"""The evidence for one frame, as a picture."""

from collections.abc import Sequence
from itertools import cycle
from textwrap import fill

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from locbin._common.errors import counted
from locbin.maps.style import BLUE, FAINT, GREY, INK, PURPLE, SERIES, SKY, VERMILION, Destination, drawing

MOST_SENSORS = 30
MOST_SILENT = 5
MOST_LETTERS = 46
MOST_LINES = 2
GIVEN = "your x"


def draw_explanation(
    sensors: pd.DataFrame, shares: pd.DataFrame, sets: pd.DataFrame, title: str, to: Destination
) -> Figure:
    """Of many sensors, those that disagree are shown, then the loudest, and a few that have no reading."""
    loudest = sensors[["level_dbm", "expected_dbm"]].max(axis=1).fillna(-np.inf)
    order = np.lexsort((-loudest, sensors["level_dbm"].isna(), sensors["fits"].fillna(True).astype(bool)))
    shown = sensors.iloc[np.sort(order[: min(MOST_SENSORS, sensors["level_dbm"].count() + MOST_SILENT)])]
    heights = (0.23 * len(shown) + 0.9, 0.25 * len(sets) + 0.5)
    are_shared = bool(((shares > 0.05).sum(axis=1) > 1).any() or (shares.columns != "noise").sum() > 1)
    with drawing(to, (10, sum(heights) + 1.5)) as sheet:
        if sheet.given:
            tube, share, rivals = sheet.panels(3, 3)
        else:
            upper, lower = sheet.figure.subfigures(2, squeeze=False, height_ratios=heights).flat
            tube, share = (
                upper.subplots(1, 2, width_ratios=(3, 2), sharey=True)
                if are_shared
                else [upper.subplots()] * 2
            )
            rivals = lower.subplots()
            sheet.headline(title)
        _draw_tube(tube, shown)
        of_all = f", for {len(shown)} of {counted(len(sensors), 'sensor')}" * (len(shown) < len(sensors))
        tube.set_title(f"Each reading against the answer{of_all}", loc="left")
        if sheet.given or are_shared:
            _draw_shares(share, shares.loc[shown.index])
        _draw_sets(rivals, sets)
    return sheet.figure


def _draw_tube(axes: Axes, sensors: pd.DataFrame) -> None:
    rows = np.arange(len(sensors))
    level_dbm = sensors["level_dbm"]
    is_broken = ~sensors["fits"].fillna(True).astype(bool)
    axes.barh(
        rows,
        2 * sensors["eta_db"],
        0.6,
        level_dbm - sensors["eta_db"],
        color=SKY,
        alpha=0.45,
        label="tube: reading ± η",
    )
    axes.plot(level_dbm, rows, "|", color=INK, markersize=9, markeredgewidth=1.5, label="reading")
    axes.plot(sensors["expected_dbm"].where(~is_broken), rows, "o", color=BLUE, markersize=5, label="answer")
    if is_broken.any():
        axes.plot(
            sensors["expected_dbm"].where(is_broken), rows, "X", color=VERMILION, label="answer, outside"
        )
    if "given_dbm" in sensors:
        axes.plot(sensors["given_dbm"], rows, "D", color=PURPLE, markersize=5, fillstyle="none", label=GIVEN)
    names = [f"{name[:24]}{' (no reading)' * bool(np.isnan(level))}" for name, level in level_dbm.items()]
    axes.set_yticks(rows, names, fontsize=8)
    axes.set(xlabel="level (dBm)", ylim=(len(rows) - 0.4, -0.6))
    axes.use_sticky_edges = False
    axes.grid(axis="x", color=FAINT, linewidth=0.5)
    _legend_under(axes, 5)


def _draw_shares(axes: Axes, shares: pd.DataFrame) -> None:
    left = np.zeros(len(shares))
    for (name, share), colour in zip(shares.items(), cycle(SERIES[:-1])):
        axes.barh(
            range(len(shares)),
            share,
            0.6,
            left,
            color=FAINT if name == "noise" else colour,
            label=str(name)[:18],
        )
        left += share.fillna(0).to_numpy()
    axes.set(xlabel="share of the predicted power", xlim=(0, 1), ylim=(len(shares) - 0.4, -0.6))
    axes.set_title("Each target's share", loc="left")
    if 0 < shares.shape[1] <= 9:
        _legend_under(axes, 3)


def _label_of(cells: Sequence[str]) -> str:
    """A long label is wrapped between its cells' names, and never within one."""
    text = " + ".join(cell.replace(" ", "\N{NO-BREAK SPACE}") for cell in cells) or "nobody"
    wrapped = fill(text, MOST_LETTERS, max_lines=MOST_LINES, placeholder=" …", break_on_hyphens=False)
    return wrapped.replace("\N{NO-BREAK SPACE}", " ")


def _draw_sets(axes: Axes, sets: pd.DataFrame) -> None:
    names = [_label_of(cells) for cells in sets["cells"]]
    colours = [{"answer": BLUE, GIVEN: PURPLE}.get(which, GREY) for which in sets["which"]]
    bars = axes.barh(range(len(sets)), sets["probability"], 0.6, color=colours)
    texts = [f"{chance:.1%}" if chance >= 0.001 else "under 0.1%" for chance in sets["probability"]]
    remarks = [row.which or f"{row.apart_m:.1f} m away" * (row.apart_m > 0) for row in sets.itertuples()]
    if (sets["which"] == "answer")[1:].any() and sets["apart_m"][0] > 0:
        remarks = [
            "answer, which lies amid the likely places" if each == "answer" else each for each in remarks
        ]
    axes.bar_label(
        bars, [f" {text}  {remark}" for text, remark in zip(texts, remarks, strict=True)], fontsize=8
    )
    axes.set_yticks(range(len(sets)), names, fontsize=8)
    axes.set(xlim=(0, 1.3 * sets["probability"].max() or 1), ylim=(len(sets) - 0.4, -0.6), xticks=[])
    axes.spines["bottom"].set_visible(False)
    axes.set_title("The likeliest sets of cells, and the probability of each exact set", loc="left")


def _legend_under(axes: Axes, columns: int) -> None:
    under = offset_copy(axes.transAxes, axes.figure.figure, y=-30, units="points")
    axes.legend(
        loc="upper left",
        bbox_to_anchor=(0, 0),
        bbox_transform=under,
        ncols=columns,
        fontsize=8,
        columnspacing=1,
    )
