"""The flat, the SPHERE house and the Wi-Fi sets, from their published files."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import loadmat

Tables = dict[str, pd.DataFrame | str]

SPHERE_SENSORS = ["Kitchen_AP", "Lounge_AP", "Upstairs_AP"]
# Each session counts its seconds from 0, and lasts half an hour.
SESSION_S = 3600


def with_truth(name: str, rows: pd.DataFrame, truth: list[str]) -> Tables:
    """Readings with a frame for each row, and those columns as their truth."""
    rows = rows.reset_index(drop=True).reset_index(names="frame")
    return {f"{name}.csv": rows.drop(columns=truth), f"{name}.truth.csv": rows[["frame", *truth]]}


def flat(copy: Path) -> Tables:
    anchors = pd.read_csv(copy / "anchors.csv")
    sensors = anchors.assign(id="rssi_" + anchors["id"].astype(str)).rename(columns={"id": "sensor"})
    columns = ["x", "y", *sensors["sensor"]]
    survey = pd.read_csv(copy / "calibration/calibration_df.csv")[columns]
    test = pd.read_csv(copy / "tests/test_robot_df.csv")
    robot = test.assign(time=test["ts"] / 1e9, target="tag")[["time", "target", *columns]]
    return {"survey.csv": survey, "sensors.csv": sensors, **with_truth("robot", robot, ["x", "y"])}


def sphere(copy: Path) -> Tables:
    sessions = [_session(copy, number) for number in range(1, 6)]
    later = pd.concat(sessions[3:]).assign(target="wrist")
    return {"survey.csv": pd.concat(sessions[:3]), **with_truth("later", later, ["cell"])}


def _session(copy: Path, number: int) -> pd.DataFrame:
    """A row for each second that has a level and whose middle is in a known room."""
    folder = copy / f"public_data/train/{number:05}"
    packets = pd.read_csv(folder / "acceleration.csv")
    levels = packets[SPHERE_SENSORS].groupby(packets["t"].astype(int)).mean().dropna(how="all")
    room = pd.Series(None, levels.index, object)
    for stay in pd.read_csv(folder / "location_0.csv").itertuples():
        room[(stay.start <= levels.index + 0.5) & (levels.index + 0.5 < stay.end)] = stay.name
    rows = levels.assign(time=levels.index + number * SESSION_S, cell=room).dropna(subset="cell")
    return rows[["time", "cell", *SPHERE_SENSORS]]


def wifi(name: str, copy: Path) -> Tables:
    """A level of 100 means "not heard", as published."""
    database = loadmat(copy / f"original_datasets/{name}.mat", simplify_cells=True)["database"]

    def scans(part: str) -> pd.DataFrame:
        levels = pd.DataFrame(database[f"{part}Macs"]).rename(columns=lambda column: f"WAP{column + 1:03}")
        x, y, _, floor, _ = np.asarray(database[f"{part}Labels"], float).T
        return pd.concat([pd.DataFrame({"x": x, "y": y, "floor": floor.astype(int)}), levels], axis=1)

    return {"survey.csv": scans("training"), **with_truth("phone", scans("test"), ["x", "y", "floor"])}
