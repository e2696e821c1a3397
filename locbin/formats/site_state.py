"""The site at one moment: the latest fix of each device and of the anonymous sum, put together."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from math import isfinite

import numpy as np
from cachetools import FIFOCache

from locbin._common.arrays import Floats
from locbin._common.limits import MAX_DEVICES
from locbin.formats.output.results import Record, ResultLayout
from locbin.runtime.frame import Fix, Frame

FAINTEST = 0.001
OF_THE_LAST_FIX = ("frame", "time", "status", "count_probability")
NOBODY: Record = dict.fromkeys(OF_THE_LAST_FIX) | {
    "targets": [],
    "probability": {},
    "rooms": {},
    "levels": {},
    "faults": {},
}


def floor_of(target: Record) -> str:
    return "" if target["floor"] is None else str(target["floor"])


class CountedRooms:
    """What targets are counted in: the plan's rooms, or cells that are known by name alone."""

    def __init__(self, layout: ResultLayout) -> None:
        plan = layout.trained.plan
        cells = layout.trained.cells
        self.plan = plan
        self.are_assumed = bool(layout.trained.assumed_cells)
        # For rooms that are known by name alone.
        self.floors: dict[str, str] = {}
        self._are_cells = not cells.places.known.any()
        self._labels = {(room.name, room.floor): plan.label_of(room) for room in plan.rooms}
        # By label, each one's own name and floor.
        self.places = {label: place for place, label in self._labels.items()}
        if self._are_cells:
            self.places = {name: (name, "") for name in cells.names}
        self.names = list(self.places)

    def of(self, target: Record) -> str | None:
        room = (target.get("room") or "", floor_of(target))
        return target["cell"] if self._are_cells else self._labels.get(room)


@dataclass(frozen=True)
class Entry:
    """A fix, with its record as in a result and each target's room.

    If its device was taken to be outside, the fix is empty, and `outside` is the frame that was heard.
    """

    fix: Fix
    record: Record
    rooms: list[str | None]
    cell_names: tuple[str, ...]
    outside: Frame | None = None

    @property
    def is_outside(self) -> bool:
        return self.outside is not None

    @property
    def heard_dbm(self) -> Floats:
        return (self.outside or self.fix.frame).level_dbm

    @cached_property
    def probability(self) -> dict[str, float]:
        share = self.fix.belief.occupancy(len(self.cell_names))
        return {self.cell_names[cell]: float(share[cell]) for cell in np.flatnonzero(share > FAINTEST)}


class SiteState:
    def __init__(self, layout: ResultLayout) -> None:
        self.layout = layout
        self.rooms = CountedRooms(layout)
        self._entries: FIFOCache[str, Entry] = FIFOCache(MAX_DEVICES + 1)
        self.outside: set[str] = set()
        self._last: Entry | None = None

    def add(self, fix: Fix, outside: Frame | None = None) -> Entry:
        record = self.layout.as_object(fix)
        rooms = [self.rooms.of(target) for target in record["targets"]]
        entry = Entry(fix, record, rooms, self.layout.trained.cells.names, outside)
        self._last = entry
        (self.outside.add if outside else self.outside.discard)(fix.frame.tag)
        if fix.targets:
            self._entries[fix.frame.tag] = entry
        else:
            self.drop(fix.frame.tag)
        return entry

    def drop(self, tag: str) -> None:
        self._entries.pop(tag, None)

    def entries(self) -> list[Entry]:
        return list(self._entries.values())

    def snapshot(self) -> Record:
        """All that a map shows of the moment."""
        entries = self.entries()
        last = self._last
        vacant: dict[str, float] = {}
        for entry in entries:
            for cell, probability in entry.probability.items():
                vacant[cell] = vacant.get(cell, 1.0) * (1 - probability)
        return {
            **{key: last.record.get(key) if last else None for key in OF_THE_LAST_FIX},
            "targets": [
                target
                | {"room": room, "target": entry.fix.frame.tag or None}
                | {key: entry.record[key] for key in ("status", "count_probability")}
                for entry in entries
                for target, room in zip(entry.record["targets"], entry.rooms, strict=True)
            ],
            "probability": {cell: round(1 - share, 3) for cell, share in vacant.items()},
            "rooms": dict(Counter(room for entry in entries for room in entry.rooms if room is not None)),
            **self._sensors([entry.fix for entry in entries], last.fix if last else None),
        }

    def _sensors(self, fixes: list[Fix], last: Fix | None) -> Record:
        """Each sensor's strongest level, and what is wrong with those that are not sound."""
        if last is None:
            return {"levels": {}, "faults": {}}
        names = self.layout.trained.sensors.names
        level_dbm = np.fmax.reduce([fix.frame.level_dbm for fix in (*fixes, last)]).tolist()
        against = Counter(sensor for fix in fixes for sensor in fix.disagreeing)
        faults = {i: "disagrees with the answer" for i, number in against.items() if 2 * number > len(fixes)}
        faults |= dict.fromkeys(np.flatnonzero(~last.listening).tolist(), "is not in use")
        faults |= {fault.sensor: fault.finding for fault in last.faults}
        return {
            "levels": {
                name: round(level) for name, level in zip(names, level_dbm, strict=True) if isfinite(level)
            },
            "faults": {names[sensor]: finding for sensor, finding in faults.items()},
        }
