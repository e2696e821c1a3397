"""What `place` predicts for a real site from its plan and its sensors alone, beside what is measured there.

    python benchmarks/prediction.py FOLDER

Sums "anywhere" are rows of one real tagged device, drawn at random and added in milliwatts.
"""

import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import locbin
from locbin.formats.plans.toml_edit import toml_text
from locbin.simulation.abilities import ANYWHERE, COUNTS, ON_SPOTS, SURVEYED, UNSURVEYED

# Each site's recording of one tagged device.
SITES = {"office": "spots", "flat": "robot"}
SUMS_OF_EACH_COUNT = 200
WORLDS = 20


def predicted(site: Path) -> pd.DataFrame:
    sensors = pd.read_csv(site / "sensors.csv").rename(columns={"sensor": "name"})[["name", "x", "y", "z"]]
    added = toml_text({"sensors": sensors.to_dict("records"), "placement": {"runs": WORLDS}})
    with tempfile.TemporaryDirectory() as folder:
        scenario = Path(folder) / "site.toml"
        scenario.write_text((site / "plan.toml").read_text() + added)
        return locbin.place(scenario, folder, sensors=len(sensors)).abilities


def sums_of(
    readings: pd.DataFrame, truth: pd.DataFrame, sensors: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    frame = np.repeat(np.arange(SUMS_OF_EACH_COUNT * len(COUNTS)), np.tile(COUNTS, SUMS_OF_EACH_COUNT))
    rows = readings.iloc[np.random.default_rng(0).integers(len(readings), size=len(frame))]
    power_mw = (10 ** (rows[sensors] / 10)).groupby(frame).sum(min_count=1)
    places = truth.set_index("frame").loc[rows["frame"], ["x", "y"]]
    return 10 * np.log10(power_mw), places.assign(frame=frame).reset_index(drop=True)


def measured(site: Path, recording: str) -> pd.DataFrame:
    known = {"plan": site / "plan.toml", "sensors": site / "sensors.csv"}
    model = locbin.train(next(site.glob("survey.csv*")), **known)
    readings, truth = (pd.read_csv(site / f"{recording}{end}") for end in (".csv", ".truth.csv"))
    cases = {
        ANYWHERE: (model, *sums_of(readings, truth, model.sensors()["sensor"].tolist())),
        SURVEYED: (model, readings, truth),
        UNSURVEYED: (locbin.train(no_survey=True, **known), readings, truth),
    }
    if (site / "surveyed.csv").exists():
        cases[ON_SPOTS] = model, site / "surveyed.csv", pd.read_csv(site / "surveyed.truth.csv")
    rows = []
    for use, (trained, levels, places) in cases.items():
        found = trained.locate(levels)
        places = places.dropna(subset="x")
        for count, of_a_count in places.groupby(places.groupby("frame")["x"].transform("size")):
            figures = locbin.evaluate(found, of_a_count, tolerance=0.5 if use == ON_SPOTS else 3.0)
            rows.append((use, count, figures["count_accuracy"], figures["exact"], figures["error_mean_m"]))
    return pd.DataFrame(rows, columns=["use", "targets", "count_right", "all_found", "error_m"])


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for name, recording in SITES.items():
        site = Path(sys.argv[1]) / name
        both = predicted(site).merge(measured(site, recording), on=["use", "targets"], suffixes=("", "_real"))
        figures = [
            f"{figure}{side}" for figure in ("count_right", "all_found", "error_m") for side in ("", "_real")
        ]
        print(name, both[["use", "targets", *figures]].round(2).to_string(index=False), sep="\n")
