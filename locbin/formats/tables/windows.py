"""From packets, which are one level each, to frames. Surveys and readings are both cut up here."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from locbin._arrays import Bools, Floats, Ints, Texts, to_dbm, to_mw
from locbin._options import read_option
from locbin.formats.tables.table import Table

# A beacon's packet reaches all receivers at once too, but several times a second.
QUICKEST_SCAN_S = 0.99


@dataclass(frozen=True)
class Packets:
    """`source` tells transmitters apart: a device's tag, or a survey's point. An unknown `sensor` is -1."""

    frame: Texts
    time_s: Floats
    source: Texts | Ints
    sensor: Ints
    level_dbm: Floats

    @staticmethod
    def joined(parts: list["Packets"]) -> "Packets":
        return Packets(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Packets)))

    def __len__(self) -> int:
        return len(self.sensor)

    def __getitem__(self, rows: Ints | Bools | slice) -> "Packets":
        return Packets(
            self.frame[rows], self.time_s[rows], self.source[rows], self.sensor[rows], self.level_dbm[rows]
        )


class Windows(NamedTuple):
    """The window `of_packet`, and each window's `first` packet. They are in order of appearance."""

    of_packet: Ints
    first: Ints

    @staticmethod
    def of(source: NDArray[Any], key: NDArray[Any]) -> "Windows":
        window = numbered(source, key)
        return Windows(window, np.unique(window, return_index=True)[1])

    def levels_dbm(self, packets: Packets, sensors: int) -> Floats:
        """Windows × sensors. Packets are averaged as power, since that is what adds."""
        heard = np.isfinite(packets.level_dbm) & (packets.sensor >= 0)
        slots, slot = np.unique(self.of_packet[heard] * sensors + packets.sensor[heard], return_inverse=True)
        mean_dbm = np.full((len(self.first), sensors), np.nan)
        mean_mw = np.bincount(slot, to_mw(packets.level_dbm[heard].astype(float))) / np.bincount(slot)
        mean_dbm.flat[slots] = to_dbm(mean_mw).round(9)
        return mean_dbm


class Windower:
    """A source's packets belong together by their "frame", "time", "slice" of time, or "turn".

    The table's `first` packets show which. A slice is `usual_s` long, unless the user says otherwise.
    """

    def __init__(self, table: Table, first: Packets | None, is_timed: bool, usual_s: float) -> None:
        given_s = table.options.window
        self.slice_s = given_s or usual_s
        self._turns: dict[tuple[object, int], int] = {}
        if given_s and not is_timed:
            raise table.error(f"{read_option('window')} needs a time in every row.")
        if not given_s and "frame" in table.roles:
            self.rule = "frame"
        elif not is_timed:
            self.rule = "turn"
        elif not given_s and first and _times_are_scans(first[first.sensor >= 0]):
            self.rule = "time"
        else:
            self.rule = "slice"
            table.note(
                f"packets averaged over windows of {self.slice_s:.3g} s (set by {read_option('window')})"
            )

    def keys(self, packets: Packets, start_s: Floats | float = 0.0) -> NDArray[Any]:
        """Give it all packets in order. Slices count from `start_s`, and are known by their own start."""
        if self.rule == "frame":
            return packets.frame
        if self.rule == "turn":
            return np.array(list(map(self._turn, packets.source.tolist(), packets.sensor.tolist())), int)
        if self.rule == "time":
            return packets.time_s
        return np.floor((packets.time_s - start_s) / self.slice_s + 1e-9) * self.slice_s

    def _turn(self, source: object, sensor: int) -> int:
        """Without times, a sensor's nth level of a source belongs to the source's nth window."""
        turn = self._turns[source, sensor] = self._turns.get((source, sensor), -1) + 1
        return turn if sensor >= 0 else 0


def numbered(*keys: object) -> Ints:
    """Number the distinct combinations of the keys, in order of appearance."""
    number = np.zeros(1, int)
    for key in keys:
        codes, distinct = pd.factorize(np.asarray(key), use_na_sentinel=False)
        number = pd.factorize(number * len(distinct) + codes)[0]
    return number


def _times_are_scans(packets: Packets) -> bool:
    """Whether the packets of a source that share a time are a whole scan, and not one or two of many."""
    rows = pd.DataFrame({"source": packets.source, "time": packets.time_s, "sensor": packets.sensor})
    sharing = rows.groupby(["source", "time"])["sensor"].transform("size")
    gaps_s = rows.sort_values("time").groupby("source")["time"].diff()
    if gaps_s[gaps_s > 0].median() < QUICKEST_SCAN_S:
        return False
    enough = max(2, min(rows["sensor"].nunique() / 2, 3))
    return bool(sharing.median() >= enough and rows.duplicated().mean() < 0.01)
