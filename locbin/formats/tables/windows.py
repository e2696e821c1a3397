"""From packets, which are one level each, to frames. Surveys and readings are both cut up here."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from locbin._common.arrays import Bools, Floats, Ints, Texts, to_dbm, to_mw
from locbin._common.options import read_option
from locbin.formats.tables.table import Table

# A beacon's packet reaches all receivers at once too, but several times a second.
QUICKEST_SCAN_S = 0.99


@dataclass(frozen=True)
class Packets:
    """The packets of one `source` that have one `key` are a window.

    A source is a device's tag, or a survey's point. A key is the frame's label, until a `Windower` gives
    another. An unknown `sensor` is -1.
    """

    key: NDArray[Any]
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
            self.key[rows], self.time_s[rows], self.source[rows], self.sensor[rows], self.level_dbm[rows]
        )


class Windows(NamedTuple):
    """The window `of_packet`, and each window's `first` packet. They are in order of appearance."""

    of_packet: Ints
    first: Ints

    @staticmethod
    def of(packets: Packets) -> "Windows":
        window = numbered(packets.source, packets.key)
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
        self._slice_s = given_s or usual_s
        self._remarks = table.remarks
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
                f"packets averaged over windows of {self._slice_s:.3g} s (set by {read_option('window')})"
            )

    def keyed(self, packets: Packets, start_s: Floats | float = 0.0) -> Packets:
        """Give it all packets in order. Slices count from `start_s`, and are known by their own start."""
        if self.rule == "frame":
            return packets
        if self.rule == "turn":
            turns = map(self._turn, packets.source.tolist(), packets.sensor.tolist())
            return replace(packets, key=np.fromiter(turns, int))
        time_s = packets.time_s
        if self.rule == "slice":
            time_s = np.floor((time_s - start_s) / self._slice_s + 1e-9) * self._slice_s
        is_timed = np.isfinite(time_s)
        self._remarks.tally("dropped: no time", int((~is_timed).sum()))
        return replace(packets, key=time_s, time_s=time_s)[is_timed]

    def _turn(self, source: object, sensor: int) -> int:
        """Without times, a sensor's nth level of a source belongs to the source's nth window."""
        turn = self._turns.get((source, sensor), -1) + 1
        self._turns[source, sensor] = turn
        return turn if sensor >= 0 else 0


def as_they_end(parts: Iterable[Packets]) -> Iterator[Packets]:
    """Whole windows, of packets whose keys come in runs. A window has ended once another key has come."""
    held: list[Packets] = []
    for packets in parts:
        last_run = _starts_of_runs(packets.key)[-1]
        if last_run or (held and held[-1].key[-1] != packets.key[-1]):
            yield Packets.joined([*held, packets[:last_run]])
            held = []
        held.append(packets[last_run:])
    if held:
        yield Packets.joined(held)


def come_in_order(parts: Iterable[Packets]) -> bool:
    """Return whether times never go back, or no other key returns. Only a hash of each run is kept."""
    runs = np.empty(0, np.uint64)
    times_s = np.empty(0)
    are_onward = True
    for packets in parts:
        if packets.key.dtype.kind == "f":
            times_s = np.append(times_s[-1:], packets.key)
            are_onward &= bool((np.diff(times_s) >= 0).all())
            continue
        keys = packets.key.astype(object) if packets.key.dtype.kind == "U" else packets.key
        hashes = np.append(runs[-1:], pd.util.hash_array(keys))
        runs = np.append(runs[:-1], hashes[_starts_of_runs(hashes)])
    return are_onward and len(np.unique(runs)) == len(runs)


def numbered(*keys: object) -> Ints:
    """Number the distinct combinations of the keys, in order of appearance."""
    number = np.zeros(1, int)
    for key in keys:
        codes, distinct = pd.factorize(np.asarray(key), use_na_sentinel=False)
        number = pd.factorize(number * len(distinct) + codes)[0]
    return number


def _starts_of_runs(values: NDArray[Any]) -> Ints:
    return np.flatnonzero(np.append(True, values[1:] != values[:-1]))


def _times_are_scans(packets: Packets) -> bool:
    """Whether the packets of a source that share a time are a whole scan, and not one or two of many."""
    rows = pd.DataFrame({"source": packets.source, "time": packets.time_s, "sensor": packets.sensor})
    sharing = rows.groupby(["source", "time"])["sensor"].transform("size")
    gaps_s = rows.sort_values("time").groupby("source")["time"].diff()
    if gaps_s[gaps_s > 0].median() < QUICKEST_SCAN_S:
        return False
    enough = max(2, min(rows["sensor"].nunique() / 2, 3))
    return bool(sharing.median() >= enough and rows.duplicated().mean() < 0.01)
