"""Accuracy and trust on public recordings. docs/figures.md says where they come from, and the folder's form.

python benchmarks/accuracy.py FOLDER [CASE ...]
"""

import logging
import sys
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import locbin

ONE = {"targets": 1}
TRACK = {"track": True}
# Each case: its readings, the options, the cut-off in metres, and with no survey the plan and what to learn
# from.
CASES: list[tuple[str, dict[str, Any], float, tuple[str, ...]]] = [
    ("office/surveyed", {}, 5, ()),
    ("office/surveyed", {"method": "sdp"}, 5, ()),
    ("office/later", {}, 5, ()),
    ("office/walks", ONE, 5, ()),
    ("office/walks", ONE | TRACK, 5, ()),
    ("office/walks", ONE | {"smooth": True}, 5, ()),
    ("office/other-device", TRACK, 5, ()),
    ("office/visits", {}, 5, ()),
    ("office/visits", TRACK, 5, ()),
    ("office/visits", {"smooth": True}, 5, ()),
    *((f"office/{name}", TRACK, 5, ()) for name in ("unequal", "bursts", "mixed")),
    ("lab/together", {}, 3, ()),
    ("orbit/shifted", {}, 3, ()),
    ("flat/robot", {}, 3, ()),
    ("library/phone", ONE, 1, ()),
    ("shelves/phone", ONE, 6, ()),
    *((f"{site}/phone", ONE, 20, ()) for site in ("dsi1", "tut5", "uji1", "tut3")),
    *((f"{site}/later", {}, 1, ()) for site in ("sphere", "passive", "works")),
    *(
        (name, way, cutoff_m, ())
        for name, cutoff_m in (("mall/phone", 12), ("town/rider", 300))
        for way in (ONE, ONE | TRACK)
    ),
    *((f"{site}/later", TRACK, 1, ()) for site in ("sphere", "works")),
    ("flat/robot", TRACK, 3, ()),
    ("office/spots", {}, 5, ()),
    ("cetc331/phone", {}, 6, ()),
    *(("cetc331/phone", {}, 12, ("", *log)) for log in ((), ("unlabelled.csv",))),
    ("hall/crowd", {}, 5, ()),
    *(
        (readings, options, 3 if readings == "flat/robot" else 5, (plan, *log))
        for readings, options, plan, learnt in (
            ("office/spots", {}, "plan.toml", "unlabelled.csv"),
            ("office/walks", ONE | TRACK, "plan.toml", "unlabelled.csv"),
            ("flat/robot", TRACK, "plan.toml", "unlabelled.csv"),
            ("sphere/later", TRACK, "plan.toml", "unlabelled.csv"),
            ("mesh/nodes", ONE, "plan.toml", "links.csv"),
            ("house/devices", TRACK, "config.yaml", "unlabelled.csv"),
        )
        for log in ((), (learnt,))
    ),
]
SHOWN = [
    "exact",
    "count_accuracy",
    "ospa_m",
    "error_mean_m",
    "floor_accuracy",
    "ok_share",
    "ok_wrong",
    "radius_coverage",
    "radius_mean_m",
]
FAULTS = {
    "blank": lambda level: level * np.nan,
    "stuck": lambda level: level * 0 - 60,
    "high": lambda level: level + 10,
    "low": lambda level: level - 10,
}


@cache
def model_of(site: Path, *without_survey: str) -> locbin.Model:
    sensors = path if (path := site / "sensors.csv").exists() else None
    if not without_survey:
        return locbin.train(next(site.glob("survey.csv*")), sensors=sensors)
    if len(without_survey) == 1:
        plan = site / without_survey[0] if without_survey[0] else None
        return locbin.train(
            no_survey=True, plan=plan, sensors=sensors or next(site.glob("*-sensors.csv"), None)
        )
    return model_of(site, without_survey[0]).learn(site / without_survey[1])


def run(
    folder: Path, name: str, options: dict[str, Any], cutoff_m: float, without_survey: tuple[str, ...]
) -> None:
    found = model_of((folder / name).parent, *without_survey).locate(folder / f"{name}.csv", **options)
    truth = pd.read_csv(folder / f"{name}.truth.csv")
    # A frame with nobody in it would flatter each figure.
    truth = truth.dropna(subset="x" if "x" in truth else "cell")
    figures = locbin.evaluate(found, truth, cutoff=cutoff_m)
    shown = {key: figures[key] for key in SHOWN if np.isfinite(figures.get(key, np.nan))}
    shown["unexplained"] = (found.groupby("frame")["status"].first() == "unexplained").mean()
    if "room" in truth:
        shown["room"] = (found["room"].to_numpy() == truth["room"].to_numpy()).mean()
    print(
        name,
        *options,
        *without_survey,
        "|",
        *(f"{key} {value:.3f}" for key, value in shown.items()),
        flush=True,
    )
    counts = truth.groupby("frame")["frame"].transform("size")
    for k, rows in truth.groupby(counts) if counts.nunique() > 1 else ():
        figures = locbin.evaluate(found, rows, cutoff=cutoff_m)
        print(f"    {k} targets:", *(f"{key} {figures[key]:.3f}" for key in SHOWN[:3]))


class Named(logging.Handler):
    """The sensors that `locate` has named as faulty."""

    def __init__(self) -> None:
        super().__init__()
        self.sensors: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage().startswith("Sensor"):
            self.sensors.add(record.getMessage().split('"')[1])


def with_faults(office: Path) -> None:
    model = model_of(office)
    readings = pd.read_csv(office / "surveyed.csv")
    trials = []
    logging.getLogger("locbin").addHandler(named := Named())
    for sensor in model.sensors()["sensor"]:
        for fault in FAULTS.values():
            named.sensors.clear()
            found = model.locate(readings.assign(**{sensor: fault(readings[sensor])}))
            trials.append(
                (locbin.evaluate(found, office / "surveyed.truth.csv")["exact"], named.sensors == {sensor})
            )
    exact, right = zip(*trials, strict=True)
    print(
        f"faults | exact at least {min(exact):.3f}; that sensor alone named in {sum(right)} of {len(right)}"
    )


if __name__ == "__main__":
    logging.getLogger("locbin").addHandler(logging.NullHandler())
    recordings = Path(sys.argv[1])
    wanted = tuple(sys.argv[2:]) or ("",)
    for case in CASES:
        if case[0].startswith(wanted) and (recordings / f"{case[0]}.csv").exists():
            run(recordings, *case)
    if "faults".startswith(wanted) and (recordings / "office").exists():
        with_faults(recordings / "office")
