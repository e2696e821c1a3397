"""`locbin learn` on a simulated day of ten devices, one frame in 5 s each, beside a quarter of it.

python benchmarks/learning.py
"""

import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from speed import command

import locbin
from locbin.formats.plans.scenario import read_scenario
from locbin.simulation.radio import Radio
from locbin.site.places import Places

OFFICE = Path(__file__).resolve().parents[1] / "scenarios/office.toml"
DEVICES = 10
FRAMES = 17_280
FRAME_S = 5
FRAMES_PER_STAY = 12
FADING_DB = 2.5


def a_day() -> pd.DataFrame:
    """Nobody rests for more than a minute, which is the most work."""
    scenario = read_scenario(OFFICE)
    rng = np.random.default_rng(0)
    spots_dbm = Radio(scenario).later_dbm(Places.on("", rng.uniform((0.3, 0.3), (25.7, 13.7), (2_000, 2)))).T
    spot = rng.integers(len(spots_dbm), size=(FRAMES // FRAMES_PER_STAY, DEVICES)).repeat(
        FRAMES_PER_STAY, axis=0
    )
    level_dbm = spots_dbm[spot] + rng.normal(0, 3, (DEVICES, 1))
    level_dbm = (level_dbm + rng.normal(0, FADING_DB, level_dbm.shape)).reshape(FRAMES * DEVICES, -1).round()
    return pd.DataFrame(level_dbm, columns=scenario.sensors.names).assign(
        time=np.arange(FRAMES).repeat(DEVICES) * FRAME_S,
        target=[f"device {i}" for i in range(DEVICES)] * FRAMES,
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        locbin.train(no_survey=True, plan=OFFICE).save("model.locbin")
        day = a_day()
        runs = []
        for rows in (len(day) // 4, len(day)):
            day[:rows].to_csv("log.csv", index=False)
            runs.append(command("learn", "log.csv", "--out", "learnt.locbin"))
        time, memory = np.divide(runs[1], runs[0])
        print(f"a day: {runs[1][0]:.0f} s, {runs[1][1]:.0f} MB")
        print(f"against a quarter of it: {time:.1f}× the time, {memory:.2f}× the memory")
