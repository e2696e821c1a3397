"""The experiment's four figures: each a heat map over m and k, per method and noise level."""

import pandas as pd
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import NullFormatter

from locbin.formats.outputs import Output
from locbin.maps.style import drawing

FIGURES = {
    "exact": ("exact.png", "exact recovery rate"),
    "seconds": ("time.png", "median time (s)"),
    "false_positive_rate": ("false-positives.png", "false positive rate"),
    "false_negative_rate": ("false-negatives.png", "false negative rate"),
}


def draw_experiment(results: pd.DataFrame, methods: list[str], folder: Output) -> None:
    etas = sorted(set(results["eta"]))
    for column, (name, label) in FIGURES.items():
        low = results[column].min()
        high = results[column].max()
        scale = (
            LogNorm(low, high * 1.01)
            if column == "seconds"
            else Normalize(0, 1 if column == "exact" else high or 1)
        )
        with drawing(folder / name, (2.1 * len(methods) + 1.6, 2.1 * len(etas) + 0.5)) as figure:
            panels = figure.subplots(len(etas), len(methods), squeeze=False)
            for axes in panels.flat:
                axes.set_visible(False)
            for (eta, method), rows in results.groupby(["eta", "method"]):
                axes = panels[etas.index(eta), methods.index(method)]
                grid = rows.pivot(index="k", columns="m", values=column)
                image = axes.imshow(grid, origin="lower", aspect="auto", norm=scale, cmap="viridis")
                axes.set(visible=True, title=f"{method}, η = {eta:g}", xlabel="measurements m")
                axes.set_ylabel("" if methods.index(method) else "ones k")
                axes.set_xticks(range(grid.shape[1]), grid.columns)
                axes.set_yticks(range(grid.shape[0]), grid.index)
            # The usual labels of a logarithmic scale are mathematics, which `styled` turns off.
            figure.colorbar(
                image, ax=panels, label=label, pad=0.015, format="%g"
            ).minorformatter = NullFormatter()
            figure.suptitle(
                f"{label.capitalize()}: n = {results['n'].iloc[0]}, {results['runs'].min()} runs each"
            )
