"""What names and numbers mean to a model, whether they come in a table or in a message."""

import re
from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import Self

import numpy as np

from locbin._common.limits import MAX_SENSORS
from locbin.formats.levels import STRONGEST_DB, LevelCleaner, cleaner_for
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.headings import is_long, is_never_a_sensor, reserved, roles_of, without_unit
from locbin.formats.values import RelativeLevel, parse_name
from locbin.model.trained import Trained
from locbin.site.sensors import Sensors, name_key

UNKNOWN = -1


def snake_case(name: str) -> str:
    return re.sub(r"\W+", "_", parse_name(name).lower()).strip("_")


def node_id(name: str) -> str:
    """What ESPresense's firmware calls a node in its topics. It knows only ASCII: "Küche" is k_che."""
    return re.sub(r"\W+", "_", parse_name(name), flags=re.ASCII).strip("_").lower()


class Decoder:
    """It learns nothing from what it reads, so a row means the same wherever and whenever it comes.

    `row_of` gives a sensor's row for its name, an alias or its node's id, or else UNKNOWN.
    """

    def __init__(self, sensors: Sensors, cleaner: LevelCleaner) -> None:
        self.names = sensors.names
        self.cleaner = cleaner
        self._index = sensors.index()
        self._rows = {slug(name): row for slug in (node_id, snake_case) for name, row in self._index.items()}
        self._rows |= {node_id(name): row for row, name in enumerate(self.names)}
        # A name of signs alone has no slug.
        self._rows.pop("", None)
        self._rows |= self._index
        self.row_of = lru_cache(2 * MAX_SENSORS)(self._row_of)

    @classmethod
    def of(cls, trained: Trained, options: ReadOptions) -> Self:
        return cls(trained.sensors, cleaner_for(options, trained))

    def _row_of(self, name: str) -> int:
        name = parse_name(name)
        row = self._rows.get(
            name_key(name), self._rows.get(name_key(without_unit(name)), self._index.get(name))
        )
        return UNKNOWN if row is None else row

    def knows(self, name: str) -> bool:
        return self.row_of(name) != UNKNOWN

    def own_name(self, name: str) -> str:
        row = self.row_of(name)
        return name if row == UNKNOWN else self.names[row]

    def roles(self, headings: list[str]) -> dict[str, int]:
        """In a wide row, a sensor of the model is that sensor, even if it is called "Beacon" or "Zone"."""
        roles = roles_of(headings)
        if is_long(roles) and not all(self.knows(headings[roles[role]]) for role in ("sensor", "rssi")):
            return roles
        return roles_of(["" if self.knows(heading) else heading for heading in headings])

    def holds_levels(self, heading: str) -> bool:
        """Whether this heading of a wide row is a sensor's, be it of the model or not."""
        return self.knows(heading) or not (reserved(heading) or is_never_a_sensor(heading))

    def _stands(self, level: float) -> bool:
        return self.cleaner.is_plain(level) or (
            isinstance(level, RelativeLevel) and abs(level) < STRONGEST_DB
        )

    def plausible_dbm(self, raw: Collection[float]) -> Iterable[float]:
        """Those that are levels, with nothing counted."""
        if all(map(self._stands, raw)):
            return raw
        values = np.array(list(raw))
        is_level = ~self.cleaner.is_marker(values) & ~self.cleaner.is_glitch(values)
        return list(self.cleaner.in_dbm(values[is_level]).tolist())

    def levels(self, raw: dict[str, float]) -> tuple[dict[str, float], list[float]]:
        """A message's levels in dBm under the sensors' own names, and the glitches that were left out."""
        if all(map(self._stands, raw.values())):
            return {self.own_name(name): level for name, level in raw.items()}, []
        values = np.array(list(raw.values()))
        glitch = self.cleaner.is_glitch(values)
        level_dbm = self.cleaner.clean(values, np.array([self.row_of(name) for name in raw])).tolist()
        kept = {self.own_name(name): level_dbm[i] for i, name in enumerate(raw) if not glitch[i]}
        return kept, values[glitch].tolist()
