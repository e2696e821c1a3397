"""Rooms with no plan in the sphere house: from each sensor's area alone, and taught from the survey's start.

python benchmarks/teaching.py FOLDER
"""

import logging
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import locbin
from locbin.model.settings import Settings
from locbin.model.survey import Survey
from locbin.site.places import Places
from locbin.training.areas import Taught, from_areas

AREAS = {"Kitchen_AP": "kitchen", "Lounge_AP": "living", "Upstairs_AP": "stairs"}


def taught_from(rows: pd.DataFrame) -> locbin.Model:
    level_dbm = rows[list(AREAS)].to_numpy(np.float32)
    nowhere = Places.on("", np.full((len(rows), 2), np.nan))
    survey = Survey(
        tuple(AREAS), level_dbm, nowhere, rows["cell"].to_numpy(str), rows["time"].to_numpy(float)
    )
    return locbin.Model(from_areas(AREAS, Taught(survey, np.ones(level_dbm.shape, bool)), Settings()))


def main(site: Path) -> None:
    survey = pd.read_csv(site / "survey.csv")
    readings = pd.read_csv(site / "later.csv")
    truth = pd.read_csv(site / "later.truth.csv")["cell"]
    loudest = readings[list(AREAS)].fillna(-np.inf).idxmax(axis=1).map(AREAS)
    print(f"the loudest sensor's room: right {(loudest == truth).mean():.3f}")
    # The survey has a row a second.
    lessons = {f"{seconds} s of each room": survey.groupby("cell").head(seconds) for seconds in (0, 60, 300)}
    minutes = lessons["60 s of each room"]
    lessons["60 s of the sensors' own rooms"] = minutes[minutes["cell"].isin(AREAS.values())]
    lessons |= {f"60 s of {room} alone": rows for room, rows in minutes.groupby("cell")}
    for name, rows in lessons.items():
        found = taught_from(rows).locate(readings, track=True)
        is_right = found["cell"] == truth
        is_ok = found["status"] == "ok"
        wrong = (~is_right[is_ok]).mean()
        print(f"{name}: right {is_right.mean():.3f}, ok {is_ok.mean():.2f}, wrong {wrong:.2f}")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main(Path(sys.argv[1]) / "sphere")
