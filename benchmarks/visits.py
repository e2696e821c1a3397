"""Simulated targets that come, stay and go, tracked with their number unknown.

python benchmarks/visits.py [WORLDS] [TRIAL ...]
"""

import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import locbin

# The tracker was tuned on lower seeds.
FIRST_SEED = 2_000
OFFICE = (Path(__file__).parents[1] / "scenarios/office.toml").read_text().partition("[propagation]")[0]
# The office less one sensor has twelve.
LEFT_OUT = "hall-2"
# Each trial's keys under [targets] and [propagation].
TRIALS = {
    **{f"up to {k} at rest": ({"count": k}, {}) for k in (3, 5, 8, 10, 12)},
    "a quarter are walkers": ({"walkers": 0.25, "frame_s": 1}, {}),
    "half walk on and rest again": ({"moves": 0.5, "frame_s": 1}, {}),
    "three there at the start": ({"at_start": 3}, {}),
    "a third come or go in pairs": ({"pairs": 0.33}, {}),
    "most come on again": ({"returns": 0.8}, {}),
    "a transmitter outside": ({"background": "[{x = -8, y = 3, gain_db = 10}]"}, {}),
    "powers differ by 4 dB": ({}, {"transmit_spread_db": 4}),
    "powers differ and some walk": ({"walkers": 0.25, "frame_s": 1}, {"transmit_spread_db": 4}),
    "weak and in bursts": (
        {"count": 6, "at_start": 6, "stay_s": 1e9, "frame_s": 2, "gain_db": -8, "on_air": 0.06},
        {"transmit_spread_db": 3},
    ),
    "a fifth of the levels lost": ({}, {"packet_loss": 0.2}),
    "1 s frames that fade by 2.5 dB": ({"frame_s": 1, "stay_s": 200, "frames": 600}, {"fading_db": 2.5}),
    "frames a minute apart": ({"frame_s": 60}, {}),
}
FIGURES = ["count_accuracy", "ospa_m", "ok_share", "ok_wrong", "radius_coverage"]


def trial(name: str, seed: int, folder: Path) -> dict[str, float]:
    targets, propagation = TRIALS[name]
    targets = {"mode": '"visits"', "count": 4, "frame_s": 10, "frames": 300} | targets
    tables = {"propagation": propagation, "targets": targets}
    text = "".join(
        f"[{table}]\n" + "".join(f"{k} = {v}\n" for k, v in keys.items()) for table, keys in tables.items()
    )
    (scenario := folder / "scenario.toml").write_text(OFFICE + text)
    survey, _, readings, truth = locbin.simulate(scenario, folder, seed=seed)
    model = locbin.train(survey, plan=scenario)
    found = model.locate(readings, track=True, exclude=[LEFT_OUT])
    alone = locbin.evaluate(
        model.locate(pd.read_csv(readings)[::5], exclude=[LEFT_OUT]),
        pd.read_csv(truth).query("frame % 5 == 0"),
    )
    figures = locbin.evaluate(found, truth)
    numbers = found["track"].nunique() / pd.read_csv(truth)["who"].nunique()
    return {name: figures.get(name, np.nan) for name in FIGURES} | {
        "numbers_per_target": numbers,
        "untracked_count": alone["count_accuracy"],
        "untracked_ospa_m": alone["ospa_m"],
    }


def main(worlds: str = "5", *starts: str) -> None:
    for name in (name for name in TRIALS if name.startswith(starts or "")):
        with tempfile.TemporaryDirectory() as folder:
            runs = [trial(name, seed, Path(folder)) for seed in range(FIRST_SEED, FIRST_SEED + int(worlds))]
        print(
            f"{name:32}",
            *(f"{key} {value:.2f}" for key, value in pd.DataFrame(runs).mean().items()),
            flush=True,
        )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main(*sys.argv[1:])
