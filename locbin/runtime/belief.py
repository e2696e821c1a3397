"""The posterior over one frame's answers, and the positions, radii and probabilities that follow from it.

A position is the geometric median, by Weiszfeld's iteration. A radius is the WITHIN quantile of the distance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from locbin._common.arrays import Floats, Ints
from locbin._common.compiled import compiled, helper
from locbin.site.places import OTHER_FLOOR_M, Places
from locbin.site.plan import Plan

# The share of the time that a target lies within its radius.
WITHIN = 0.9
MEDIAN_ROUNDS = 8


class Spots(NamedTuple):
    """Where targets can be. `at` is x, y and the floor's number (n×3), with NaN for a cell's name alone.

    `room` numbers the plan's rooms, with -1 for none. A cell with a name alone is a room of its own.
    """

    at: Floats
    cell: Ints
    room: Ints

    @staticmethod
    def of(places: Places, cell: Ints, plan: Plan) -> "Spots":
        number = {name: i for i, name in enumerate(plan.floor_names)}
        storey = [number[name] for name in places.floor.tolist()]
        room = np.where(places.known, plan.rooms_holding(places), len(plan.rooms) + cell)
        return Spots(np.column_stack([places.xy_m, storey]), cell.astype(np.int64), room)

    def picked(self, which: Ints) -> "Spots":
        return Spots(self.at[which], self.cell[which], self.room[which])


@dataclass(frozen=True)
class Belief:
    """Each row of `members` is one answer: indices into `spots`, padded with -1. `weight` sums to 1."""

    spots: Spots
    members: Ints
    weight: Floats

    @staticmethod
    def of_one(spots: Spots, weight: Floats) -> "Belief":
        """One target, over the spots that matter."""
        likely = np.flatnonzero(weight > 1e-4 * weight.max())
        return Belief(spots, likely[:, None], weight[likely] / weight[likely].sum())

    def in_room(self, room: int) -> float:
        """The probability that this room holds a target; NaN for no room."""
        if room < 0:
            return np.nan
        is_there = (self.spots.room[self.members] == room) & (self.members >= 0)
        return min(float(self.weight @ is_there.any(axis=1)), 1.0)

    def radius_m(self, xy_m: Floats) -> float:
        """Around one target's position, as `confidence_of` has it."""
        off_m = np.linalg.norm(self.spots.at[self.members[:, 0], :2] - xy_m, axis=1)
        return _quantile(off_m, self.weight, np.arange(len(off_m)), WITHIN)

    def counts(self) -> dict[int, float]:
        """The probability of each number of targets."""
        return dict(enumerate(np.bincount((self.members >= 0).sum(axis=1), self.weight).tolist()))

    def occupancy(self, cell_count: int) -> Floats:
        """For each cell, the probability that it holds a target."""
        ordered = np.sort(np.append(self.spots.cell, -1)[self.members], axis=1)
        first = np.diff(ordered, axis=1, prepend=-1) > 0
        weight = np.broadcast_to(self.weight[:, None], ordered.shape)
        return np.minimum(np.bincount(ordered[first], weight[first], minlength=cell_count), 1.0, dtype=float)

    def paired_with(self, centres: Floats) -> tuple[Ints, Ints]:
        """The rows that have one target for each centre (k×3), and their members in the centres' order."""
        return _paired(self.members, self.spots.at, centres)

    def centres(self, start: Floats, softness_m: float) -> Floats:
        """Each target's geometric median over the answers with as many as `start` has (k×3).

        That is the estimate with the least expected distance, and a far second mode does not drag it.
        Distances under `softness_m` count as in a mean, which frees it from the grid.
        """
        return _centres(self.members, self.weight, self.spots.at, start, softness_m)


_NOWHERE = Spots(np.empty((0, 3)), np.empty(0, np.int64), np.empty(0, np.int64))
NOBODY = Belief(_NOWHERE, np.empty((1, 0), np.int64), np.ones(1))


class Confidence(NamedTuple):
    """Probabilities of the count, and of that with no target far off; per target, radius and nearness."""

    of_count: float
    right: float
    radius_m: Floats
    near: Floats

    def at_most(self, right: float) -> "Confidence":
        return self._replace(right=min(self.right, right))

    def times(self, chance: float) -> "Confidence":
        """Return the confidence in a belief that itself holds only with this chance."""
        return Confidence(self.of_count * chance, self.right * chance, self.radius_m, self.near)


def confidence_of(belief: Belief, reported: Spots, far_m: float, touching: tuple[Ints, Ints]) -> Confidence:
    """`touching` lists each cell's neighbourhood, as the starts and the entries of a sparse matrix's rows."""
    answers = belief.members, belief.weight, belief.spots.at, belief.spots.cell
    return Confidence(*_confidence(*answers, reported.at, reported.cell, far_m, *touching))


@helper
def _cost(at: Floats, spot: int, centres: Floats, target: int) -> float:
    dx = at[spot, 0] - centres[target, 0]
    dy = at[spot, 1] - centres[target, 1]
    return float(np.sqrt(dx * dx + dy * dy) + OTHER_FLOOR_M * (at[spot, 2] != centres[target, 2]))


@compiled
def _paired(members: Ints, at: Floats, centres: Floats) -> tuple[Ints, Ints]:
    """The rows that have one member per centre, and their members in the centres' order."""
    k = len(centres)
    found = 0
    rows = np.empty(len(members), np.int64)
    sets = np.empty((len(members), k), np.int64)
    for row in range(len(members) if k <= members.shape[1] else 0):
        if (k and members[row, k - 1] < 0) or (k < members.shape[1] and members[row, k] >= 0):
            continue
        own = sets[found]
        rows[found] = row
        found += 1
        for a in range(k):
            own[a] = members[row, a]
        for _ in range(k):
            settled = True
            for a in range(k):
                for b in range(a):
                    now = _cost(at, own[a], centres, a) ** 2 + _cost(at, own[b], centres, b) ** 2
                    if _cost(at, own[a], centres, b) ** 2 + _cost(at, own[b], centres, a) ** 2 < now:
                        own[a], own[b] = own[b], own[a]
                        settled = False
            if settled:
                break
    return rows[:found], sets[:found]


@compiled
def _centres(members: Ints, weight: Floats, at: Floats, start: Floats, softness_m: float) -> Floats:
    """Weiszfeld's iteration, on the floor with the most weight."""
    centres = start.copy()
    floors = 0
    for spot in range(len(at)):
        floors = max(floors, int(at[spot, 2]) + 1)
    for _ in range(min(len(centres), 2)):
        rows, sets = _paired(members, at, centres)
        for target in range(len(centres)):
            on_floor = np.zeros(floors)
            floor = 0
            for i in range(len(rows)):
                here = int(at[sets[i, target], 2])
                on_floor[here] += weight[rows[i]] * np.isfinite(at[sets[i, target], 0])
                floor = here if on_floor[here] > on_floor[floor] else floor
            for step in range(MEDIAN_ROUNDS + 1 if on_floor[floor] > 0 else 0):
                x = 0.0
                y = 0.0
                total = 0.0
                centres[target, 2] = floor
                for i in range(len(rows)):
                    spot = sets[i, target]
                    if at[spot, 2] == floor and np.isfinite(at[spot, 0]):
                        off = _cost(at, spot, centres, target) / softness_m if step else 0.0
                        pull = weight[rows[i]] / np.sqrt(off * off + 1)
                        x = x + pull * at[spot, 0]
                        y = y + pull * at[spot, 1]
                        total = total + pull
                centres[target, 0] = x / total
                centres[target, 1] = y / total
    return centres


@compiled
def _confidence(
    members: Ints,
    weight: Floats,
    at: Floats,
    cell: Ints,
    centres: Floats,
    in_cell: Ints,
    far_m: float,
    starts: Ints,
    touching: Ints,
) -> tuple[float, float, Floats, Floats]:
    k = len(centres)
    near = np.zeros(k)
    radius_m = np.full(k, np.nan)
    for target in range(k):
        for row in range(len(members)):
            found = False
            for spot in members[row]:
                for entry in range(starts[in_cell[target]], starts[in_cell[target] + 1] if spot >= 0 else 0):
                    found |= touching[entry] == cell[spot]
            near[target] += weight[row] * found
    rows, sets = _paired(members, at, centres)
    off_m = np.zeros((k, len(rows)))
    of_count = 0.0
    right = 0.0
    for i in range(len(rows)):
        is_right = True
        for target in range(k):
            spot = sets[i, target]
            off_m[target, i] = np.hypot(at[spot, 0] - centres[target, 0], at[spot, 1] - centres[target, 1])
            if np.isfinite(off_m[target, i]):
                is_right &= _cost(at, spot, centres, target) <= far_m
            else:  # With names alone, the named cells must be the very ones.
                surplus = 0
                for other in range(k):
                    surplus += int(cell[sets[i, other]] == in_cell[target])
                    surplus -= int(in_cell[other] == in_cell[target])
                is_right &= surplus == 0
                off_m[target, i] = 0.0
        of_count += weight[rows[i]]
        right += weight[rows[i]] * is_right
    for target in range(k):
        if np.isfinite(centres[target, 0]) and len(rows):
            radius_m[target] = _quantile(off_m[target], weight, rows, WITHIN * of_count)
    return min(of_count, 1.0), right, radius_m, near


@compiled
def _quantile(values: Floats, weight: Floats, rows: Ints, wanted: float) -> float:
    """By bisection, which needs no sorting."""
    low = 0.0
    high = 0.0
    for value in values:
        high = max(high, value)
    for _ in range(16):
        middle = (low + high) / 2
        total = 0.0
        for i in range(len(values)):
            total += weight[rows[i]] * (values[i] <= middle)
        low, high = (low, middle) if total >= wanted else (middle, high)
    return high
