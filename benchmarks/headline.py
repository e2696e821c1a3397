"""locbin beside the best standard method, on what datasets/prepare.py has written. The README has some rows.

python benchmarks/headline.py FOLDER [SITE ...]
"""

import logging
import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from statistics import mean, stdev
from typing import Any, NamedTuple

import pandas as pd
from peers import centroid, fewest_targets, fingerprinting, least_misfit

import locbin

SCENARIO = Path(__file__).parents[1] / "scenarios" / "warehouse.toml"
REAL = "real"
SUMS = "sums of real recordings"
# A missed or false target counts as this far off.
CUTOFF_M = 5
# In the large buildings that phones have scanned, an `ok` answer is wrong if it is further off than this.
SCANS_CUTOFF_M = 20
MOST_FRAMES = 100_000
ONE = {"targets": 1}
TRACK = {"track": True}
ERROR = "error_mean_m", "{} off"
OSPA = "ospa_m", "{} by OSPA"
EXACT = "exact", "all exactly right in {} of readings"
ROOM = "exact", "room right in {}"


class Case(NamedTuple):
    """`figure` is a key of `locbin.evaluate`, and how it is shown. With no `peer`, locbin gets no survey.

    It then `learns` from a log with no positions, unless that is turned off.
    """

    title: str
    data: str
    readings: str
    options: dict[str, Any]
    figure: tuple[str, str]
    peer: Callable[[pd.DataFrame, pd.DataFrame], tuple[str, pd.DataFrame]] | None = fingerprinting
    learns: bool = True


CASES = [
    Case(
        "up to four anonymous transmitters in an office, on surveyed spots",
        SUMS,
        "office/surveyed",
        {},
        EXACT,
        least_misfit,
    ),
    Case(
        "up to five transmitters that come, stay and go, away from surveyed spots",
        SUMS,
        "office/visits",
        TRACK,
        OSPA,
        fewest_targets,
    ),
    Case("the same, not tracked", SUMS, "office/visits", {}, OSPA, fewest_targets),
    Case("six weak transmitters that send in bursts, seldom at once", SUMS, "office/bursts", TRACK, OSPA),
    Case("one BLE beacon in the office, nine months after the survey", REAL, "office/spots", {}, ERROR),
    Case("one BLE beacon in the office, with no survey", REAL, "office/spots", {}, ERROR, None, learns=False),
    Case(
        "one BLE beacon in the office, with no survey, after learning", REAL, "office/spots", {}, ERROR, None
    ),
    Case("one walker in the office, tracked", REAL, "office/walks", ONE | TRACK, ERROR),
    Case("the same, not tracked", REAL, "office/walks", ONE, ERROR),
    Case("a robot in a flat with six receivers", REAL, "flat/robot", {}, ERROR),
    Case("the same, tracked", REAL, "flat/robot", TRACK, ERROR),
    Case("a wrist tag in a house with three receivers, surveyed by room", REAL, "sphere/later", {}, ROOM),
    Case("the same, tracked", REAL, "sphere/later", TRACK, ROOM),
    Case("a phone on one floor, by Wi-Fi (dsi1)", REAL, "dsi1/phone", ONE, ERROR),
    Case("a phone on three floors (tut5)", REAL, "tut5/phone", ONE, ERROR),
    Case("a phone on five floors, with a crowdsourced survey (tut3)", REAL, "tut3/phone", ONE, ERROR),
    Case("a phone in three buildings (UJIIndoorLoc)", REAL, "uji1/phone", ONE, ERROR),
    # prepare.py does not write these sites.
    Case("a beacon in a nursing home, surveyed by a robot (ward)", REAL, "ward/beacon", ONE, ERROR),
    Case("a carer's phone among 23 beacons, surveyed by room (care)", REAL, "care/later", {}, ROOM),
    Case("a car in three zones of a test hall (works)", REAL, "works/later", {}, ROOM),
]


@cache
def surveyed(site: Path) -> locbin.Model:
    sensors = site / "sensors.csv"
    return locbin.train(site / "survey.csv", sensors=sensors if sensors.exists() else None)


def unsurveyed(site: Path, learns: bool) -> locbin.Model:
    model = locbin.train(no_survey=True, plan=site / "plan.toml", sensors=site / "sensors.csv")
    return model.learn(site / "unlabelled.csv") if learns else model


def figures_of(case: Case, result: pd.DataFrame, truth: pd.DataFrame) -> dict[str, float]:
    # The peers name no floor, so positions are compared on the plane.
    truth = truth.drop(columns="floor", errors="ignore")
    # A frame with nobody in it would flatter both.
    truth = truth.dropna(subset=truth.columns[1])
    cutoff_m = SCANS_CUTOFF_M if case.readings.endswith("phone") else CUTOFF_M
    return locbin.evaluate(result.filter([*truth.columns, "status"]), truth, cutoff=cutoff_m)


def row_of(case: Case, folder: Path) -> str:
    first = folder / f"{case.readings}.csv"
    site = first.parent
    files = [first, *sorted(site.glob(f"{first.stem}-[0-9].csv"))]
    readings = [_of_draw(number, file) for number, file in enumerate(files)]
    truths = [_of_draw(number, file.with_suffix(".truth.csv")) for number, file in enumerate(files)]
    model = surveyed(site) if case.peer else unsurveyed(site, case.learns)
    own = [
        figures_of(case, model.locate(each, **case.options), truth)
        for each, truth in zip(readings, truths, strict=True)
    ]
    ok, wrong = (pd.DataFrame(own)[name] for name in ("ok_share", "ok_wrong"))
    # A peer is slow, and answers each frame alone. So it gets an even sample of each draw.
    sample = pd.concat([each[:: len(files)] for each in readings], ignore_index=True)
    peer = case.peer or centroid(pd.read_csv(site / "sensors.csv"))
    name, by_peer = peer(pd.read_csv(site / "survey.csv"), sample)
    truth = pd.concat(truths, ignore_index=True)
    other = figures_of(case, by_peer, truth[truth["frame"].isin(sample["frame"])])
    key, wording = case.figure
    flags = " ".join(f"--{name}" + f" {value}" * (value is not True) for name, value in case.options.items())
    cells = case.title, case.data, flags and f"`{flags}`", wording.format(_mean(own, key))
    trust = f"{ok.mean():.2f} | {(ok * wrong).sum() / ok.sum():.2f}"
    return f"| {' | '.join(cells)} | {_mean([other], key)}, by {name} | {trust} |".replace("|  |", "| |")


def _of_draw(number: int, file: Path) -> pd.DataFrame:
    """Each draw's frames get numbers of their own."""
    table = pd.read_csv(file)
    return table.assign(frame=table["frame"] + number * MOST_FRAMES)


def _mean(draws: Sequence[dict[str, float]], key: str) -> str:
    """With the standard deviation, if there are several draws."""
    figures = [draw[key] for draw in draws]
    scale, unit = (100, "%") if key == "exact" else (1, " m")
    spread = f" ± {scale * stdev(figures):.1f}" if len(figures) > 1 else ""
    return f"{scale * mean(figures):.1f}{spread}{unit}"


def simulated_row() -> str:
    with tempfile.TemporaryDirectory() as folder:
        *_, readings, truth = locbin.simulate(SCENARIO, folder)
        figures = locbin.evaluate(locbin.train(SCENARIO).locate(readings), truth, cutoff=CUTOFF_M)
    key, wording = EXACT
    trust = f"{figures['ok_share']:.2f} | {figures['ok_wrong']:.2f}"
    title = f"two to four tags on pallets, in `scenarios/{SCENARIO.name}`"
    return f"| {title} | simulated | | {wording.format(_mean([figures], key))} | | {trust} |"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print("| case | data | flags | locbin | the best standard method | `ok` | wrong |")
    print("|---" * 7 + "|")
    for each in CASES:
        if (
            each.readings.startswith(tuple(sys.argv[2:]) or "")
            and Path(sys.argv[1], f"{each.readings}.csv").exists()
        ):
            print(row_of(each, Path(sys.argv[1])), flush=True)
    print(simulated_row())
