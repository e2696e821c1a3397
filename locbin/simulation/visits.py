"""Targets that arrive anywhere, rest and go.

There are as many slots as targets may be present at once, and each is empty and taken by turns.
A frame has at most one change, unless it is a pair.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import count as numbers

import numpy as np
import shapely

from locbin.simulation.scenario import Targets
from locbin.simulation.walkways import WALK_GRID_M, Walkways
from locbin.site.cells import Cells
from locbin.site.places import Places
from locbin.site.plan import Plan

# The default stay grows with the count, so that something changes about every tenth frame.
STAY_FRAMES_PER_TARGET = 16
# A slot is empty for a fifth of the time, so that the site is often full.
ABSENCE_PER_STAY = 0.25
# Of the gamma distribution of a stay's length: few are under a third of the mean, or over twice it.
STAY_SHAPE = 4.0
# A campus gets a coarser grid to walk on than an office.
MOST_NODES = 40_000


@dataclass(frozen=True)
class Visit:
    """One transmitter's time on the air: a place for each frame from `first` on."""

    who: int
    first: int
    places: Places


@dataclass
class _Slot:
    due: int
    visit: Visit | None = None
    returning: Visit | None = None


class Visitors:
    def __init__(self, plan: Plan, cells: Cells, targets: Targets, rng: np.random.Generator) -> None:
        self.plan = plan
        self.cells = cells
        self.targets = targets
        self.rng = rng
        self._newcomers = numbers()

    def visits(self, most: int, frames: int) -> list[Visit]:
        """From a site that holds only `targets.at_start`."""
        targets = self.targets
        rng = self.rng
        stay = targets.stay_s / targets.frame_s if targets.stay_s else STAY_FRAMES_PER_TARGET * max(most, 2)
        slots = [_Slot(1 + int(rng.uniform(0, stay / 2))) for _ in range(most)]
        for slot in slots[: targets.at_start if frames else 0]:
            self._arrive(slot, 0, stay, frames)
        # Of two changes in a pair, only the first is drawn.
        pairing = targets.pairs / (2 - targets.pairs)
        ended: list[Visit] = []
        for frame in range(1, frames):
            slots.sort(key=lambda slot: slot.due)
            if not slots or slots[0].due > frame:
                continue
            alike = [slot for slot in slots if (slot.visit is None) == (slots[0].visit is None)]
            for slot in alike[: 1 + (rng.random() < pairing)]:
                if slot.visit is None:
                    self._arrive(slot, frame, stay, frames)
                else:
                    ended.append(self._leave(slot, slot.visit, frame, stay))
        return ended + [_until(slot.visit, frames) for slot in slots if slot.visit]

    def _arrive(self, slot: _Slot, frame: int, stay: float, frames: int) -> None:
        targets = self.targets
        rng = self.rng
        length = self._length(stay)
        if slot.returning is None and rng.random() < targets.walkers:
            # It walks on while it waits for a frame of its own to leave in.
            when_s = np.arange(min(length + 2 * max(targets.count), frames - frame)) * targets.frame_s
            places = self._walkways.roam(when_s, when_s[-1], rng)
        else:
            spot = slot.returning.places[-1:] if slot.returning else anywhere(self.cells, 1, rng)
            places = _resting(spot, min(length, frames))
            while len(places) < frames - frame and rng.random() < targets.moves:
                way = self._walkways.move(places[-1:], targets.frame_s, rng)
                places = Places.joined([places, way, _resting(way[-1:], min(self._length(stay), frames))])
            length = len(places)
        who = slot.returning.who if slot.returning else next(self._newcomers)
        slot.visit = Visit(who, frame, places)
        slot.due = frame + length

    def _leave(self, slot: _Slot, visit: Visit, frame: int, stay: float) -> Visit:
        visit = _until(visit, frame)
        slot.visit = None
        slot.due = frame + self._length(ABSENCE_PER_STAY * stay)
        slot.returning = visit if self.rng.random() < self.targets.returns else None
        return visit

    def _length(self, mean: float) -> int:
        return max(round(self.rng.gamma(STAY_SHAPE, mean / STAY_SHAPE)), 1)

    @cached_property
    def _walkways(self) -> Walkways:
        area_m2 = sum(self.plan.open_area(floor).area for floor in self.plan.floor_names)
        return Walkways(self.plan, self.targets.speed_m_s, max(WALK_GRID_M, (area_m2 / MOST_NODES) ** 0.5))


def _resting(spot: Places, frames: int) -> Places:
    return spot[np.zeros(frames, dtype=int)]


def _until(visit: Visit, frame: int) -> Visit:
    """Cut short, or drawn out at its last place."""
    steps = np.minimum(np.arange(frame - visit.first), len(visit.places) - 1)
    return Visit(visit.who, visit.first, visit.places[steps])


# Random spots on the floor.


def anywhere(cells: Cells, number: int, rng: np.random.Generator) -> Places:
    areas = shapely.area(cells.shapes)
    chosen = rng.choice(len(cells), number, p=areas / areas.sum())
    shapes = np.array(cells.shapes)[chosen]
    bounds = shapely.bounds(shapes)
    xy_m = np.empty((number, 2))
    missing = np.arange(number)
    while len(missing):
        xy_m[missing] = rng.uniform(bounds[missing, :2], bounds[missing, 2:]).round(3)
        missing = missing[~shapely.contains_xy(shapes[missing], *xy_m[missing].T)]
    return Places(xy_m, cells.places.floor[chosen])
