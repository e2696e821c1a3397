"""The README's table: locbin beside the best standard method, on what datasets/prepare.py has written.

python benchmarks/headline.py FOLDER [SITE ...]
"""

import logging
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from peers import centroid, fewest_targets, fingerprinting, least_misfit

import locbin

SCENARIO = Path(__file__).parents[1] / "scenarios" / "warehouse.toml"
REAL = "real"
SUMS = "sums of real recordings"
# A missed or false target counts as this far off.
CUTOFF_M = 5
ONE = {"targets": 1}
TRACK = {"track": True}
ERROR = "error_mean_m", "{:.1f} m off"
OSPA = "ospa_m", "{:.1f} m by OSPA"
EXACT = "exact", "all exactly right in {:.1%}"
ROOM = "exact", "room right in {:.1%}"


class Case(NamedTuple):
    """`figure` is a key of `locbin.evaluate`, and how it is shown. With no `peer`, locbin gets no survey."""

    title: str
    data: str
    readings: str
    options: dict[str, Any]
    figure: tuple[str, str]
    peer: Callable[[pd.DataFrame, pd.DataFrame], tuple[str, pd.DataFrame]] | None = fingerprinting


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
        "up to five that come, stay and go on other spots, tracked",
        SUMS,
        "office/visits",
        TRACK,
        OSPA,
        fewest_targets,
    ),
    Case("six weak ones in bursts, seldom together, tracked", SUMS, "office/bursts", TRACK, OSPA),
    Case(
        "one BLE beacon in the office, with no survey, after learning", REAL, "office/spots", {}, ERROR, None
    ),
    Case("one walker in the office, tracked", REAL, "office/walks", ONE | TRACK, ERROR),
    Case("a robot in a flat with six receivers", REAL, "flat/robot", {}, ERROR),
    Case("a wrist tag in a house with three receivers, surveyed by room", REAL, "sphere/later", {}, ROOM),
    Case("a phone on one floor, by Wi-Fi (dsi1)", REAL, "dsi1/phone", ONE, ERROR),
    Case("a phone on three floors (tut5)", REAL, "tut5/phone", ONE, ERROR),
    Case("a phone on five floors, with a crowdsourced survey (tut3)", REAL, "tut3/phone", ONE, ERROR),
    Case("a phone in three buildings (UJIIndoorLoc)", REAL, "uji1/phone", ONE, ERROR),
]


@cache
def surveyed(site: Path) -> locbin.Model:
    sensors = site / "sensors.csv"
    return locbin.train(site / "survey.csv", sensors=sensors if sensors.exists() else None)


def learnt(site: Path) -> locbin.Model:
    model = locbin.train(no_survey=True, plan=site / "plan.toml", sensors=site / "sensors.csv")
    return model.learn(site / "unlabelled.csv")


def row_of(case: Case, folder: Path) -> str:
    site = (folder / case.readings).parent
    readings = pd.read_csv(folder / f"{case.readings}.csv")
    truth = pd.read_csv(folder / f"{case.readings}.truth.csv")
    # The peers name no floor, so positions are compared on the plane.
    truth = truth.drop(columns="floor", errors="ignore")
    # A frame with nobody in it would flatter both.
    truth = truth.dropna(subset=truth.columns[1])
    found = (surveyed(site) if case.peer else learnt(site)).locate(readings, **case.options)
    peer = case.peer or centroid(pd.read_csv(site / "sensors.csv"))
    name, by_peer = peer(pd.read_csv(site / "survey.csv"), readings)
    key, wording = case.figure
    own, other = (
        locbin.evaluate(result[truth.columns], truth, cutoff=CUTOFF_M)[key] for result in (found, by_peer)
    )
    number = f"{other:.1%}" if key == "exact" else f"{other:.1f} m"
    return f"| {case.title} | {case.data} | {wording.format(own)} | {number}, by {name} |"


def simulated_row() -> str:
    with tempfile.TemporaryDirectory() as folder:
        *_, readings, truth = locbin.simulate(SCENARIO, folder)
        figures = locbin.evaluate(locbin.train(SCENARIO).locate(readings), truth, cutoff=CUTOFF_M)
    key, wording = EXACT
    title = f"two to four tags on pallets, in `scenarios/{SCENARIO.name}`"
    return f"| {title} | simulated | {wording.format(figures[key])} | |"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print("| case | data | locbin | the best standard method |\n|---|---|---|---|")
    for each in CASES:
        if each.readings.startswith(tuple(sys.argv[2:]) or ""):
            print(row_of(each, Path(sys.argv[1])), flush=True)
    print(simulated_row())
