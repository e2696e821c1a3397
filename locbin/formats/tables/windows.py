"""Gathering the rows of a long table, one level each, into windows."""

from math import isnan, log10, nan
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from locbin._arrays import Floats, Ints, to_dbm, to_mw

Sensor = TypeVar("Sensor")

# A beacon's packet reaches all receivers at once too, but several times a second.
QUICKEST_SCAN_S = 0.99


class Heard(Generic[Sensor]):
    """The packets of one window so far. They are averaged as power, since that is what adds."""

    def __init__(self) -> None:
        self._sums: dict[Sensor, tuple[float, int]] = {}

    def __len__(self) -> int:
        return len(self._sums)

    def add(self, sensor: Sensor, level_dbm: float) -> None:
        """A sensor that gives nothing but NaN has heard nothing."""
        power_mw, number = self._sums.get(sensor, (0.0, 0))
        self._sums[sensor] = (
            (power_mw, number) if isnan(level_dbm) else (power_mw + 10 ** (level_dbm / 10), number + 1)
        )

    def levels_dbm(self) -> dict[Sensor, float]:
        return {
            sensor: round(10 * log10(power_mw / number), 9) if number else nan
            for sensor, (power_mw, number) in self._sums.items()
        }


def times_are_scans(group: Ints, time_s: Floats, sensor: Ints) -> bool:
    """Whether the rows of a group that share a time are a whole scan, and not a packet or two."""
    rows = pd.DataFrame({"group": group, "time": time_s, "sensor": sensor})
    sharing = rows.groupby(["group", "time"])["sensor"].transform("size")
    gaps_s = rows.sort_values("time").groupby("group")["time"].diff()
    if gaps_s[gaps_s > 0].median() < QUICKEST_SCAN_S:
        return False
    enough = max(2, min(rows["sensor"].nunique() / 2, 3))
    return bool(sharing.median() >= enough and rows.duplicated().mean() < 0.01)


def turns(group: Ints, sensor: Ints) -> Ints:
    """Without times, a sensor's nth level within a group belongs to the group's nth window."""
    return np.asarray(pd.Series(sensor).groupby([group, sensor]).cumcount())


def numbered(*keys: object) -> Ints:
    """Number the distinct combinations of the keys, in order of appearance."""
    table = pd.DataFrame(dict(enumerate(keys)))
    return np.asarray(table.groupby(list(table), sort=False, dropna=False).ngroup())


def mean_power_dbm(window: Ints, sensor: Ints, level_dbm: Floats, shape: tuple[int, int]) -> Floats:
    """Windows × sensors: what `Heard` gives, for a whole table at once."""
    heard = np.isfinite(level_dbm) & (sensor >= 0)
    slots, slot = np.unique(window[heard] * shape[1] + sensor[heard], return_inverse=True)
    mean = np.full(shape, np.nan)
    mean.flat[slots] = to_dbm(np.bincount(slot, to_mw(level_dbm[heard])) / np.bincount(slot)).round(9)
    return mean
