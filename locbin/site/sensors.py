"""The receivers."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import count
from typing import Self

import numpy as np

from locbin._common.arrays import Bools, Floats, Ints
from locbin._common.errors import LocbinError, did_you_mean
from locbin._common.limits import MAX_SENSORS
from locbin._common.options import option
from locbin.site.places import Places

_OF_A_LEVEL = frozenset({"rss", "rssi", "db", "dbm", "dbr", "dbn"})


def name_key(name: str) -> str:
    """Names match whatever their case and padding."""
    return " ".join(name.split()).casefold()


@lru_cache(4 * MAX_SENSORS)
def loose_key(name: str) -> str:
    """Without hyphens, spaces and a unit: "Front Room (dBm)" is frontroom. 1-11 stays apart from 11-1."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    words = [word for word in re.split(r"[\s_:.()\[\]–-]+", folded) if word]
    joined = " ".join([word for word in words if word not in _OF_A_LEVEL] or words)
    is_address = re.fullmatch(r"[0-9a-f]{2}( ?[0-9a-f]{2}){5}", joined)
    return joined.replace(" ", "") if is_address else re.sub(r"(?<!\d) | (?!\d)", "", joined)


class Names(dict[str, int]):
    """Numbers by `name_key`. Another spelling finds one too, unless it would fit two."""

    def __init__(self, numbers: Mapping[str, int]) -> None:
        super().__init__((name_key(name), number) for name, number in numbers.items())
        self._loose: dict[str, set[int]] = {}
        for name, number in numbers.items():
            self._loose.setdefault(loose_key(name), set()).add(number)

    def __missing__(self, name: str) -> int:
        fitting = self._loose.get(loose_key(name), set())
        if len(fitting) != 1:
            raise KeyError(name)
        return min(fitting)

    def __contains__(self, name: object) -> bool:
        return self.get(str(name)) is not None

    def get(self, name: str, default: int | None = None) -> int | None:  # type: ignore[override]
        try:
            return self[name_key(name)]
        except KeyError:
            return default


@dataclass(frozen=True)
class Sensors:
    """Named receivers. Position and height are NaN where unknown; `aliases` maps other names to theirs."""

    names: tuple[str, ...]
    places: Places
    height_m: Floats
    aliases: dict[str, str] = field(default_factory=dict)

    @classmethod
    def unplaced(cls, names: tuple[str, ...]) -> Self:
        return cls(names, Places.on("", np.full((len(names), 2), np.nan)), np.full(len(names), np.nan))

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, which: Ints) -> "Sensors":
        names = tuple(self.names[i] for i in which)
        aliases = {alias: name for alias, name in self.aliases.items() if name in names}
        return Sensors(names, self.places[which], self.height_m[which], aliases)

    def __add__(self, other: "Sensors") -> "Sensors":
        return Sensors(
            self.names + other.names,
            Places.joined([self.places, other.places]),
            np.concatenate([self.height_m, other.height_m]),
            self.aliases | other.aliases,
        )

    def index(self) -> Names:
        """Each sensor's row, under the `name_key` of its name and of its aliases."""
        rows = {name_key(name): i for i, name in enumerate(self.names)}
        return Names({name_key(alias): rows[name_key(name)] for alias, name in self.aliases.items()} | rows)

    def row_of(self, name: str) -> int:
        row = self.index().get(name_key(name))
        if row is None:
            raise LocbinError(f'the model has no sensor "{name}". {did_you_mean(name, self.names)}')
        return row

    def all_but(self, excluded: Iterable[str]) -> Bools:
        is_kept = np.ones(len(self), dtype=bool)
        is_kept[[self.row_of(name) for name in excluded]] = False
        if not is_kept.any():
            raise LocbinError(f"{option('exclude')} leaves no sensor.")
        return is_kept

    def by_row(self, by_name: Mapping[str, float]) -> Floats:
        """With 0 for the others."""
        values = np.zeros(len(self))
        values[[self.row_of(name) for name in by_name]] = list(by_name.values())
        return values

    def also_known_as(self, listed: "Sensors") -> "Sensors":
        """These sensors, with the other names that a list gives them."""
        known = self.index()
        aliases = dict(self.aliases)
        for pair in listed.aliases.items():
            for new, old in (pair, pair[::-1]):
                if name_key(old) in known and name_key(new) not in known:
                    aliases[new] = self.names[known[name_key(old)]]
        return replace(self, aliases=aliases)

    def arranged(self, names: tuple[str, ...]) -> "Sensors":
        """The sensors so named, in that order; one that is not listed here has no position."""
        index = self.index()
        spelt = Counter(map(loose_key, names))
        # Where two of the names are spelt alike, only the very spelling of the list will do.
        rows = [
            index.get(name) if spelt[loose_key(name)] == 1 else dict.get(index, name_key(name))
            for name in names
        ]
        unlisted = count(len(self))
        everyone = self + Sensors.unplaced(
            tuple(name for name, row in zip(names, rows, strict=True) if row is None)
        )
        return everyone[np.array([next(unlisted) if row is None else row for row in rows], dtype=int)]
