"""The receivers."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from locbin._arrays import Floats, Ints
from locbin._errors import LocbinError, did_you_mean
from locbin.site.places import Places


def name_key(name: str) -> str:
    """Names match whatever their case and padding."""
    return " ".join(name.split()).casefold()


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

    def index(self) -> dict[str, int]:
        """Each sensor's row, under the `name_key` of its name and of its aliases."""
        rows = {name_key(name): i for i, name in enumerate(self.names)}
        return {name_key(alias): rows[name_key(name)] for alias, name in self.aliases.items()} | rows

    def row_of(self, name: str) -> int:
        if (row := self.index().get(name_key(name))) is None:
            raise LocbinError(f'the model has no sensor "{name}". {did_you_mean(name, self.names)}')
        return row

    def also_known_as(self, listed: "Sensors") -> "Sensors":
        """These sensors, with the other names that a list gives them."""
        known, aliases = self.index(), dict(self.aliases)
        for pair in listed.aliases.items():
            for new, old in (pair, pair[::-1]):
                if name_key(old) in known and name_key(new) not in known:
                    aliases[new] = self.names[known[name_key(old)]]
        return replace(self, aliases=aliases)

    def arranged(self, names: tuple[str, ...]) -> "Sensors":
        """The sensors so named, in that order; one that is not listed here has no position."""
        listed = self.index()
        everyone = self + Sensors.unplaced(tuple(name for name in names if name_key(name) not in listed))
        rows = everyone.index()
        return everyone[np.array([rows[name_key(name)] for name in names], dtype=int)]
