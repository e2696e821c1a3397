"""With software radios: simulate what four dongles in a workshop would record, in the format of rtl_power.

It writes a survey's files into survey/, and a later day's into later/. docs/radios.md goes on from there.
If other files of those names are there, such as real recordings, it writes nothing.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

SENSORS = {"door": (0, 0), "hall": (8, 0), "desk": (0, 6), "store": (8, 6)}
SPOTS = [(x, y) for y in (1, 3, 5) for x in (1, 3, 5, 7)]
SECONDS_A_SPOT = 10
# On the later day, a second transmitter joins the first, and outlasts it.
LATER = [[(1, 3)]] * 10 + [[(1, 3), (7, 5)]] * 10 + [[(7, 5)]] * 10
LOW_HZ = 433_300_000
STEP_HZ = 10_000
BINS = 200
CARRIER_BIN = 62  # 433.92 MHz

rng = np.random.default_rng(0)
# Reflections make each path stronger or weaker than its length says, and the same on both days.
multipath_db = {(sensor, spot): rng.normal(0, 3) for sensor in SENSORS for spot in SPOTS}


def sweep(sensor: str, on_air: list[tuple[int, int]], when: pd.Timestamp) -> str:
    power = 10 ** (rng.normal(-50, 0.3, BINS) / 10)
    for spot in on_air:
        distance_m = np.linalg.norm(np.subtract(spot, SENSORS[sensor]))
        level_db = multipath_db[sensor, spot] - 20 * np.log10(distance_m) + rng.normal(0, 0.3)
        power[CARRIER_BIN] += 10 ** (level_db / 10)
    levels = ", ".join(f"{level_db:.2f}" for level_db in 10 * np.log10(power))
    return f"{when:%Y-%m-%d, %H:%M:%S}, {LOW_HZ}, {LOW_HZ + BINS * STEP_HZ}, {STEP_HZ}, 1000, {levels}\n"


def record(folder: str, start: str, seconds: list[list[tuple[int, int]]]) -> pd.DatetimeIndex:
    """A sweep is dated at its end. Returns when each began, and when the last ended."""
    times = pd.date_range(start, periods=len(seconds) + 1, freq="s")
    for sensor in SENSORS:
        rows = [sweep(sensor, on_air, when) for on_air, when in zip(seconds, times[1:], strict=True)]
        files[Path(folder, f"{sensor}.csv")] = "".join(rows)
    return times


files: dict[Path, str] = {}
times = record("survey", "2026-03-02 14:00", [[spot] for spot in SPOTS for _ in range(SECONDS_A_SPOT)])
edges = times[::SECONDS_A_SPOT].time
spots = pd.DataFrame(SPOTS, columns=["x", "y"]).assign(**{"from": edges[:-1], "to": edges[1:]})
files[Path("survey/spots.csv")] = spots.to_csv(index=False, lineterminator="\n")
sensors = pd.DataFrame(SENSORS, index=["x", "y"]).T
files[Path("survey/sensors.csv")] = sensors.to_csv(index_label="sensor", lineterminator="\n")
record("later", "2026-03-03 09:00", LATER)

for path, text in files.items():
    if path.exists() and path.read_text(errors="replace") != text:
        sys.exit(f"{path} is not this example's file, so nothing was written. Run it in an empty folder.")
for path, text in files.items():
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)
print("Wrote survey/ and later/. Later, one transmitter is at (1, 3), and then a second at (7, 5).")
