"""Collecting the levels of one transmitter under the name of the cell that it is in.

A survey, a room's lesson and "I am here" are all such a *stay*. They differ in their recipe, and in the store
that keeps their windows.
"""

import secrets
from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf, isnan
from types import MappingProxyType
from typing import NamedTuple, Protocol

from cachetools import FIFOCache

from locbin._common.errors import LocbinError
from locbin._common.limits import MAX_DEVICES, MAX_SENSORS
from locbin.formats.output.results import Record
from locbin.formats.phone_ids import shortened
from locbin.live.clock import Clock
from locbin.live.diagnostics import Diagnostics
from locbin.live.inbox import OpenWindow
from locbin.live.sensor_status import Turns

# Phones scan about once in this time.
REMEMBERED_S = 60.0
MOST_OFFERED = 40
# A transmitter that has missed this many of its turns may have been switched off and carried away.
MISSED_TURNS = 3


class Recipe(NamedTuple):
    """A stay ends after so many `windows`, or after `longest_s`. With under the `fewest`, none is kept.

    With no `window_s`, it is the transmitter's latest levels, which must be no older than `longest_s`.
    """

    name: str
    window_s: float
    windows: float = inf
    longest_s: float = inf
    fewest: int = 1


# Enough for a mean, a spread and a part held out. It stops by itself, so that the walk on is not recorded.
SURVEY = Recipe("survey", 10.0, windows=6)
LESSON = Recipe("teaching", 1.0, longest_s=60.0, fewest=5)
TAP = Recipe("learning", 0.0, windows=1)


class Store(Protocol):
    """`windows` counts those of each cell. `add` returns the number by which one can be removed."""

    windows: Counter[str]

    def cell_called(self, name: str) -> str: ...
    def add(self, cell: str, time_s: float, levels: dict[str, float], unit: str) -> int: ...
    def remove(self, cell: str, frames: list[int] | None) -> None: ...
    def has_changed(self) -> bool: ...


class _Latest(NamedTuple):
    heard_s: float = -inf
    levels: Mapping[str, float] = MappingProxyType({})


@dataclass(eq=False)
class _Stay:
    """Its present window was `opened` then. `frames` are the store's numbers of the windows it has `taken`.

    By its `id`, a page that is out of date cannot undo a stay that it never showed.
    """

    cell: str
    tag: str
    began_s: float
    opened_s: float
    samples: int = 0
    taken: int = 0
    frames: list[int] = field(default_factory=list)
    heard: OpenWindow = field(default_factory=OpenWindow)
    id: str = field(default_factory=lambda: secrets.token_hex(4))


class Collector:
    """`revision` grows whenever a stay has changed the store. `unit` is the levels' relative one, if any."""

    def __init__(self, recipe: Recipe, store: Store, diagnostics: Diagnostics, clock: Clock) -> None:
        self.recipe = recipe
        self.store = store
        self.stay: _Stay | None = None
        self.revision = 0
        self.unit = ""
        self._diagnostics = diagnostics
        self._clock = clock
        self._last: _Stay | None = None
        self._tag: str | None = None
        self._finished: str | None = None
        self._outcome = ""
        self._unwritten: deque[tuple[_Stay, float, dict[str, float]]] = deque()
        self._transmitters: FIFOCache[str, _Latest] = FIFOCache(MAX_DEVICES)
        self._turns = Turns(clock)
        # Each with when it last heard the chosen transmitter, and how strongly.
        self._sensors: FIFOCache[str, tuple[float, float]] = FIFOCache(MAX_SENSORS)

    def hear(self, tag: str, levels: dict[str, float], cell: str = "") -> bool:
        """Return whether the levels are used. A sender that names its `cell` needs no stay."""
        self._close_what_is_due()
        now = self._clock()
        self._transmitters[tag] = _Latest(now, levels)
        self._turns.hear(tag)
        if self._tag in (None, tag):
            self._sensors.update({name: (now, level) for name, level in levels.items() if not isnan(level)})
        stay = _Stay(cell, tag, now, now) if cell else self.stay
        if stay is None or stay.tag != tag or len(stay.heard) >= MAX_SENSORS:
            return False
        stay.samples += len(levels)
        stay.heard.add(levels)
        if cell:
            self._close_window(stay)
        return True

    def begin(self, cell: str, tag: str | None) -> None:
        """The tag may be left out if it cannot be mistaken."""
        cell = self.store.cell_called(cell)
        tag = self._chosen(tag)
        now = self._clock()
        transmitter = self._transmitters.get(tag, _Latest())
        if not self.recipe.window_s and now - transmitter.heard_s > self.recipe.longest_s:
            raise LocbinError(f'"{tag}" has not been heard just now. Wake it, wait a moment and tap again.')
        self.end()
        self.stay = self._last = _Stay(cell, tag, now, now)
        self._tag = tag
        if not self.recipe.window_s:
            self.stay.heard.add(transmitter.levels)
            self.end()

    def end(self) -> None:
        stay = self.stay
        self._finished = None
        self._outcome = ""
        self._diagnostics.alarm("transmitter", None)
        if stay is None:
            return
        # A shorter window may lack a sensor only because its turn had not come.
        if self._clock() - stay.opened_s >= self.recipe.window_s / 2:
            self._close_window(stay)
        self.stay = None
        if stay.taken < self.recipe.fewest:
            self._drop_unwritten(stay)
            self._outcome = "The device was heard too seldom. Keep its screen on, and try again."
        else:
            self._outcome = f"{stay.cell} is taught."
            self.revision += 1

    def undo(self, undo_id: str | None = None) -> str:
        """Take back the latest stay, whether it is under way or has ended, and return its cell."""
        stay = self._last
        if stay is None:
            raise LocbinError("There is nothing to undo. Only the latest step can be taken back.")
        if undo_id not in (None, stay.id):
            raise LocbinError(f"Nothing was undone, since the latest step is now another, in {stay.cell}.")
        if stay.frames:
            self.store.remove(stay.cell, stay.frames)
        self._drop_unwritten(stay)
        self._start_afresh(f"The last step in {stay.cell} is taken back.")
        return stay.cell

    def forget(self, cell: str) -> None:
        """Remove all that was ever collected in this cell."""
        if self.stay:
            raise LocbinError(f"{self.stay.cell} is being recorded. Stop that, or wait until it ends.")
        self.store.remove(cell, None)
        self._start_afresh(f"All of {cell} is removed.")

    def tick(self) -> None:
        with self._diagnostics.alarm_on_failure("file", "A file cannot be read."):
            if self.store.has_changed():  # Its windows may have other numbers now.
                self._last = None
                self.revision += 1
        self._close_what_is_due()
        self._write()

    def state(self) -> Record:
        stay = self.stay
        now = self._clock()
        recipe = self.recipe
        state: Record = {
            "cell": stay and stay.cell,
            "target": self._tag,
            "finished": self._finished,
            "outcome": "It is not saved yet." if self._unwritten and not stay else self._outcome,
            "undoable": self._last and self._last.cell,
            "undo_id": self._last and self._last.id,
            "windows": dict(self.store.windows),
            "samples": stay.samples if stay else 0,
            "taken": stay.taken if stay else 0,
        }
        if recipe.windows == inf:
            return state | {"left_s": stay and max(round(stay.began_s + recipe.longest_s - now), 0)}
        under_way = (now - stay.opened_s) / recipe.window_s if stay and stay.heard else 0
        progress = round((state["taken"] + under_way) / recipe.windows, 3)
        on_the_air = self._on_the_air()[:MOST_OFFERED]
        return state | {"wanted": recipe.windows, "progress": progress, "transmitters": on_the_air}

    def cell_of(self, tag: str) -> str:
        """Return where this transmitter is being collected, or "". A simulation may ask from its thread."""
        stay = self.stay
        return stay.cell if stay and stay.tag == tag else ""

    def levels(self) -> dict[str, int]:
        since_s = self._clock() - REMEMBERED_S
        return {sensor: round(level) for sensor, (at_s, level) in self._sensors.items() if at_s > since_s}

    def _chosen(self, tag: str | None) -> str:
        heard = self._on_the_air()
        if tag is None and self._tag is None and len(heard) != 1:
            raise LocbinError(
                "Choose the transmitter first." if heard else "No transmitter has been heard yet."
            )
        return next(choice for choice in (tag, self._tag, *heard) if choice is not None)

    def _on_the_air(self) -> list[str]:
        """Return the transmitters that were heard lately, the loudest first."""
        since_s = self._clock() - REMEMBERED_S
        heard = {tag: each.levels for tag, each in self._transmitters.items() if each.heard_s > since_s}
        return sorted(heard, key=lambda tag: -max(heard[tag].values(), default=-inf))

    def _close_what_is_due(self) -> None:
        stay = self.stay
        if stay is None:
            return
        recipe = self.recipe
        now = self._clock()
        name = shortened(stay.tag) or "the summed level"
        if now - stay.opened_s >= recipe.window_s:
            self._close_window(stay)
            silence = f"Nothing is heard of {name}. Is that the right transmitter?"
            self._diagnostics.alarm("transmitter", None if stay.samples or recipe.fewest > 1 else silence)
        silent_s = now - max(self._transmitters.get(stay.tag, _Latest()).heard_s, stay.began_s)
        patience_s = MISSED_TURNS * (self._turns.longest_s([stay.tag]) or REMEMBERED_S)
        if stay.taken >= recipe.windows or now - stay.began_s >= recipe.longest_s:
            self.end()
            self._finished = stay.cell
        elif recipe.longest_s == inf and silent_s > max(recipe.window_s, patience_s):
            self._close_window(stay)
            self.end()
            self._diagnostics.alarm(
                "transmitter",
                f"Recording in {stay.cell} has stopped after {stay.taken} of {recipe.windows} windows, "
                f"since {name} fell silent. Wake it there, and tap the cell again.",
            )

    def _close_window(self, stay: _Stay) -> None:
        now = self._clock()
        if stay.heard:
            stay.taken += 1
            self._unwritten.append((stay, self._clock.date_s(now), stay.heard.levels_dbm()))
            self._write()
        stay.heard = OpenWindow()
        stay.opened_s = now

    def _write(self) -> None:
        """A window that cannot be written waits, and is tried again."""
        with self._diagnostics.alarm_on_failure(
            "store", "The collected levels cannot be written now. locbin keeps them, and tries again."
        ):
            while self._unwritten and self._unwritten[0][0].taken >= self.recipe.fewest:
                stay, time_s, levels = self._unwritten[0]
                stay.frames.append(self.store.add(stay.cell, time_s, levels, self.unit))
                self._unwritten.popleft()
                self.revision += stay is not self.stay

    def _drop_unwritten(self, stay: _Stay) -> None:
        self._unwritten = deque(window for window in self._unwritten if window[0] is not stay)
        self._last = None

    def _start_afresh(self, outcome: str) -> None:
        self.stay = self._last = None
        self.end()
        self._outcome = outcome
        self.revision += 1
