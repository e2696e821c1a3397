"""Error against effort in the real office, from no survey to a full one. It draws docs/effort.png.

python benchmarks/effort.py FOLDER
"""

import logging
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import locbin
from locbin.formats.outputs import Output
from locbin.maps.style import BLUE, GREY, VERMILION, drawing

POINTS = (4, 8, 16)
DRAWS = 8


def main(office: Path) -> None:
    site = {"plan": office / "plan.toml", "sensors": office / "sensors.csv"}
    survey = pd.read_csv(office / "survey.csv")
    readings = pd.read_csv(office / "spots.csv")
    truth_m = pd.read_csv(office / "spots.truth.csv")[["x", "y"]].to_numpy()
    sensors = pd.read_csv(site["sensors"])

    def error_m(xy_m: np.ndarray) -> float:
        return float(np.linalg.norm(xy_m - truth_m, axis=1).mean())

    def without_and_with_learning(model: locbin.Model) -> list[float]:
        both = (model, model.learn(office / "unlabelled.csv"))
        return [error_m(one.locate(readings)[["x", "y"]].to_numpy()) for one in both]

    point = survey.groupby(["x", "y"]).ngroup()
    errors_m = {0: without_and_with_learning(locbin.train(no_survey=True, **site))}
    for size in POINTS:
        draws = (np.random.default_rng(seed).permutation(point.nunique())[:size] for seed in range(DRAWS))
        models = (locbin.train(survey[point.isin(drawn)], **site) for drawn in draws)
        errors_m[size] = np.mean(list(map(without_and_with_learning, models)), axis=0).tolist()
    errors_m[point.nunique()] = without_and_with_learning(locbin.train(survey, **site))
    power_mw = 10 ** (readings[sensors["sensor"]].to_numpy() / 10)
    at_m = sensors[["x", "y"]].to_numpy()
    baselines_m = {
        "nearest sensor": error_m(at_m[power_mw.argmax(axis=1)]),
        "centroid by power": error_m(power_mw @ at_m / power_mw.sum(axis=1, keepdims=True)),
    }
    print(pd.DataFrame(errors_m, ["as trained", "after learning"]).round(2), baselines_m, sep="\n")
    with drawing(Output(Path(__file__).parents[1] / "docs/effort.png", "", force=True), (7.0, 4.2)) as sheet:
        axes = sheet.figure.subplots()
        for row, (label, colour) in enumerate((("as trained", BLUE), ("after locbin learn", VERMILION))):
            axes.plot([pair[row] for pair in errors_m.values()], "o-", color=colour, label=label)
        for label, baseline_m in baselines_m.items():
            axes.axhline(baseline_m, color=GREY, linestyle="--", linewidth=1)
            axes.annotate(
                label, (len(errors_m) - 1, baseline_m), (0, 3), textcoords="offset points", ha="right"
            )
        axes.set_xticks(range(len(errors_m)), [str(size or "none") for size in errors_m])
        axes.set(xlabel="surveyed points", ylabel="mean error (m)", ylim=(0, 5))
        axes.legend(loc="lower left", frameon=False)
        sheet.headline("One real beacon, nine months after the survey")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main(Path(sys.argv[1]) / "office")
