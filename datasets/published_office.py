"""The office, from its published packets. Sums add up, in milliwatts, what was recorded one by one."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from published_sites import Tables, with_truth

SEED = 0
# Sums are drawn this many times, since the figure of one draw is partly luck.
DRAWS = 8
WINDOW_S = 10
SURVEYED_WINDOWS = 120
# Levels from here up are the receivers' glitches.
GLITCH_DBM = -20
PLAN = 'name = "Office"\nrooms = [{ name = "Office", rectangle = [0, 0, 20.7, 17.7] }]\n'


class Point(NamedTuple):
    """`power_mw` is windows × sensors, by each window's start. It is NaN where nothing was heard."""

    x: float
    y: float
    power_mw: pd.DataFrame


# A transmitter in one frame: its point, which of that point's windows it plays, and its gain in dB.
OnAir = tuple[Point, int, float]


def office(copy: Path) -> Tables:
    dongles = json.loads((copy / "cnf/tetam.dev").read_text().partition("\n")[0].removeprefix("Dongles:"))
    names = {address: name for address, (_, _, name) in dongles.items()}
    sensors = pd.DataFrame(
        [(name, *at) for at, _, name in dongles.values()], columns=["sensor", "x", "y", "z"]
    )
    first = _points(copy / "hst/set_1", names)
    second = _points(copy / "hst/set_2", names)
    survey = pd.concat(_rows(point, slice(SURVEYED_WINDOWS)) for point in first)
    unlabelled = pd.concat(_rows(point, slice(6)) for point in first).drop(columns=["x", "y"])
    rng = np.random.default_rng(SEED)
    spots = pd.concat(_rows(point, slice(None, None, 60)) for point in second).drop(columns="time")
    walks = pd.concat(_walk(file, names) for file in sorted(copy.glob("trk/*.mbd"))).sort_values("time")
    tables = {
        "survey.csv": survey,
        "sensors.csv": sensors,
        "plan.toml": PLAN,
        "unlabelled.csv": unlabelled.assign(target="beacon"),
        **with_truth("spots", spots.iloc[rng.permutation(len(spots))].assign(target="beacon"), ["x", "y"]),
        **with_truth("walks", walks, ["x", "y"]),
    }
    for mark in ("", *(f"-{draw}" for draw in range(2, DRAWS + 1))):
        tables |= _summed(f"surveyed{mark}", _on_survey_points(first, rng), None)
        tables |= _summed(f"visits{mark}", _visits(second, rng), WINDOW_S)
        tables |= _summed(f"bursts{mark}", _bursts(second, rng), 2)
    return tables


def _packets(file: Path, names: dict[str, str]) -> pd.DataFrame:
    packets = pd.read_csv(file, header=None, dtype={1: str}).rename(columns={0: "time", 4: "x", 5: "y"})
    packets = packets[packets[3] < GLITCH_DBM]
    return packets.assign(sensor=packets[1].map(names), power_mw=10 ** (packets[3] / 10))


def _averaged(packets: pd.DataFrame, window: pd.Series, names: dict[str, str]) -> pd.DataFrame:
    means = packets["power_mw"].groupby([window.astype(int), packets["sensor"]]).mean()
    return means.unstack().reindex(columns=list(names.values()))


def _points(folder: Path, names: dict[str, str]) -> list[Point]:
    """Each file is one sensor at one point: SENSOR_X_Y_Z.mbd."""
    points = []
    for place in sorted({file.stem.partition("_")[2] for file in folder.glob("*.mbd")}):
        packets = pd.concat(
            [_packets(file, names) for file in folder.glob(f"*_{place}.mbd")], ignore_index=True
        )
        start_s = packets["time"].min()
        window = start_s + (packets["time"] - start_s) // WINDOW_S * WINDOW_S
        x, y, _ = map(float, place.split("_"))
        # The last window is cut short.
        points.append(Point(x, y, _averaged(packets, window, names)[:-1]))
    if not points:
        raise FileNotFoundError(f"there is no .mbd file in {folder}")
    return sorted(points, key=lambda point: point.power_mw.index[0])


def _rows(point: Point, windows: slice) -> pd.DataFrame:
    levels = 10 * np.log10(point.power_mw.iloc[windows])
    return levels.reset_index(names="time").assign(x=point.x, y=point.y)


def _walk(file: Path, names: dict[str, str]) -> pd.DataFrame:
    packets = _packets(file, names)
    second = packets["time"].astype(int)
    levels = 10 * np.log10(_averaged(packets, second, names))
    return levels.join(packets[["x", "y"]].groupby(second).mean()).reset_index(names="time")


def _on_survey_points(points: list[Point], rng: np.random.Generator) -> list[list[OnAir]]:
    """A hundred frames each of one to four targets, from windows that are later than the survey's."""
    points = [point for point in points if len(point.power_mw) > SURVEYED_WINDOWS]
    frames = []
    for count in np.repeat([1, 2, 3, 4], 100):
        chosen = [points[i] for i in rng.choice(len(points), count, replace=False)]
        frames.append(
            [(point, int(rng.integers(SURVEYED_WINDOWS, len(point.power_mw))), 0.0) for point in chosen]
        )
    return frames


def _visits(points: list[Point], rng: np.random.Generator) -> list[list[OnAir]]:
    """Up to five at once, who stay for 50 to 170 frames and play their windows in order."""
    frames: list[list[OnAir]] = [[] for _ in range(1100)]
    arrival = 0
    while arrival < len(frames):
        point = points[rng.integers(len(points))]
        stay = min(int(rng.integers(50, 170)), len(point.power_mw))
        if len(frames[arrival]) < 5 and not any(other is point for other, _, _ in frames[arrival]):
            for window, frame in enumerate(frames[arrival : arrival + stay]):
                frame.append((point, window, 0.0))
        arrival += int(rng.integers(10, 70))
    return frames


def _bursts(points: list[Point], rng: np.random.Generator) -> list[list[OnAir]]:
    """Six at rest, 4 to 12 dB weaker than the survey's beacon, each on the air in one frame of 15 to 30."""
    frames: list[list[OnAir]] = [[] for _ in range(900)]
    for point in (points[i] for i in rng.choice(len(points), 6, replace=False)):
        gain_db = -rng.uniform(4, 12)
        period = rng.integers(15, 31)
        for window, frame in enumerate(frames[rng.integers(period) :: period]):
            frame.append((point, window % len(point.power_mw), gain_db))
    return frames


def _summed(name: str, frames: list[list[OnAir]], step_s: int | None) -> Tables:
    """A sensor that missed one of the transmitters has no level. A frame with none has a blank truth."""
    levels = []
    truth = []
    for number, frame in enumerate(frames):
        powers_mw = [point.power_mw.iloc[window] * 10 ** (gain_db / 10) for point, window, gain_db in frame]
        levels.append((10 * np.log10(sum(powers_mw))).to_dict() if frame else {})
        truth += [(number, point.x, point.y) for point, _, _ in frame] or [(number, np.nan, np.nan)]
    readings = pd.DataFrame(levels).reset_index(names="frame")
    if step_s:
        readings.insert(1, "time", readings["frame"] * step_s)
    return {f"{name}.csv": readings, f"{name}.truth.csv": pd.DataFrame(truth, columns=["frame", "x", "y"])}
