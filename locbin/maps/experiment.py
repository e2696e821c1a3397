"""The experiment's four figures: each a heat map over m and k, per method and noise level."""

import pandas as pd
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from locbin.maps.style import Destination, drawing

FIGURES = {
    "exact": ("exact.png", "exact recovery rate"),
    "seconds": ("time.png", "median time (s)"),
    "false_positive_rate": ("false-positives.png", "false positive rate"),
    "false_negative_rate": ("false-negatives.png", "false negative rate"),
}


def draw_experiment(results: pd.DataFrame, methods: list[str], score: str, to: Destination) -> Figure:
    etas = sorted(set(results["eta"]))
    label = FIGURES[score][1]
    low = results[score].min()
    high = results[score].max()
    scale = (
        LogNorm(low, high * 1.01)
        if score == "seconds"
        else Normalize(0, 1 if score == "exact" else high or 1)
    )
    with drawing(to, (2.1 * len(methods) + 1.6, 2.1 * len(etas) + 0.5)) as sheet:
        panels = sheet.panels(len(etas) * len(methods), len(methods))
        for axes in panels:
            axes.set_visible(False)
        for (eta, method), rows in results.groupby(["eta", "method"]):
            axes = panels[etas.index(eta) * len(methods) + methods.index(method)]
            grid = rows.pivot(index="k", columns="m", values=score)
            image = axes.imshow(grid, origin="lower", aspect="auto", norm=scale, cmap="viridis")
            axes.set(visible=True, title=f"{method}, η = {eta:g}", xlabel="measurements m")
            axes.set_ylabel("" if methods.index(method) else "ones k")
            axes.set_xticks(range(grid.shape[1]), grid.columns)
            axes.set_yticks(range(grid.shape[0]), grid.index)
        # The usual labels of a logarithmic scale are mathematics, which `styled` turns off.
        sheet.figure.colorbar(
            image, ax=panels, label=label, pad=0.015, format="%g"
        ).minorformatter = NullFormatter()
        if not sheet.given:
            sheet.headline(
                f"{label.capitalize()}: n = {results['n'].iloc[0]}, {results['runs'].min()} runs each"
            )
    return sheet.figure
