"""What may have happened to each particle since the last frame, and how probable that is beforehand.

Most events are rare. Each is tried with a chance that grows as the root of its probability, and its weight is
divided by that chance. So the rare ones are tried often enough to be found, and the weights stay a posterior.
"""

from functools import partial
from math import log, sqrt
from typing import Any

import numpy as np
from scipy.special import factorial

from locbin._common.arrays import Floats, Ints
from locbin._common.compiled import compiled
from locbin.runtime.sum_model import SumModel, followed
from locbin.runtime.sums.particles import DUE_BITS, EVENT, NOBODY, Particles, Records, is_due

MOST_PRESENT = 30
# More newcomers at once are an upheaval, for the search to find.
MOST_ARRIVALS = 4
SUREST_SWITCH = 0.95
# One particle in this many shows how many events there are to try.
REHEARSED = 16


def events_of(parents: Ints, weight: Floats, count: Ints) -> Records:
    """Return events in which no target switches or turns."""
    events = np.zeros(len(parents), EVENT)
    events["parent"] = parents
    events["weight"] = weight
    events["count"] = count
    for name in ("first", "second", "turning"):
        events[name] = NOBODY
    return events


class Prospects:
    """What may happen in the time since the last frame, in which `arrivals` newcomers are to be expected."""

    def __init__(self, particles: Particles, model: SumModel, elapsed_s: float, arrivals: float) -> None:
        self._accounts = particles.accounts
        self._model = model
        odds, log_none = _switching(particles, model, elapsed_s)
        is_on = np.arange(odds.shape[1]) < self._accounts["count"][:, None]
        self._all_off = odds.prod(axis=1, where=is_on) * (not model.given)
        self._none_switches = self._accounts["weight"] + log_none
        # Events are told by how they differ from the likeliest, in which each burst ends.
        ends = ((odds > 1) & is_on & (not model.given))[:, :DUE_BITS]
        self._due = ends @ (1 << np.arange(ends.shape[1]))
        self._count = self._accounts["count"] - ends.sum(axis=1)
        self._weight = self._none_switches + np.log(odds[:, :DUE_BITS].prod(axis=1, where=ends))
        odds[:, :DUE_BITS][ends] **= -1
        self._odds = odds
        self._turning = elapsed_s / model.mode_s * followed(model, elapsed_s)
        newcomers = np.arange(MOST_ARRIVALS + 1)
        self._coming = arrivals**newcomers / factorial(newcomers)

    def likeliest(self) -> Records:
        """Return the event, for each particle, in which nothing happens but that bursts end."""
        events = events_of(np.arange(len(self._weight)), self._weight, self._count)
        events["due"] = self._due
        return events

    def changes(self, tries: int, rng: np.random.Generator) -> Records:
        """Return about this many of the other events."""
        events = np.zeros(tries + len(self._weight), EVENT)
        roots = np.sqrt(self._odds), np.sqrt(self._coming), sqrt(self._turning)
        draw = partial(
            _draw_changes, self._accounts, self._due, self._count, *roots, self._model.given, events, rng
        )
        _, total = draw(REHEARSED, 0.0)
        found, _ = draw(1, tries / (REHEARSED * total + 1e-9))
        events = events[:found]
        events["weight"] += self._weight[events["parent"]]
        events["due"] = self._due[events["parent"]]
        return events

    def silences(self, rng: np.random.Generator) -> Records:
        """Return each particle's event if nothing is heard: all are off the air, or the frame was lost."""
        count = self._accounts["count"]
        either = self._all_off + self._model.lost_frame
        is_lost = rng.random(len(count)) * either >= self._all_off
        return events_of(np.arange(len(count)), self._none_switches + np.log(either), count * is_lost)


@compiled
def _switching(particles: Particles, model: SumModel, elapsed_s: float) -> tuple[Floats, Floats]:
    """Return each target's odds of going off the air or coming back, and the log chance that none does.

    A transmitter switches as often as it has so far, starting from what all of them do. So one that has long
    been on stays on, and one that sends in bursts stops at once.
    """
    accounts = particles.accounts
    targets = particles.targets
    odds = np.zeros(targets.shape)
    log_none = np.zeros(len(accounts))
    for n in range(len(accounts)):
        on_s = model.stay_s * model.stay_weight
        stops = model.stay_weight
        off_s = model.absence_s * model.absence_weight
        returns = model.absence_weight
        for j in range(accounts[n].held):
            on_s += targets[n, j].on_s
            stops += targets[n, j].stops
            off_s += targets[n, j].off_s
            returns += targets[n, j].returns
        none = 1.0
        for j in range(accounts[n].held):
            if j < accounts[n].count:
                rate = (targets[n, j].stops + 1) / (targets[n, j].on_s + on_s / stops)
                rate += 1 / model.longest_stay_s / accounts[n].count
            else:
                rate = (targets[n, j].returns + 1) / (targets[n, j].off_s + off_s / returns)
            chance = min(rate * elapsed_s, SUREST_SWITCH)
            odds[n, j] = chance / (1 - chance)
            none *= 1 - chance
        log_none[n] = log(none)
    return odds, log_none


@compiled
def _draw_changes(
    accounts: Records,
    due: Ints,
    likeliest_count: Ints,
    switching: Floats,
    coming: Floats,
    turning: float,
    given: int,
    events: Records,
    rng: Any,
    stride: int,
    effort: float,
) -> tuple[int, float]:
    """Fill in events, and return their number and the sum of all roots. The priors come as their roots.

    Up to two targets switch, or one switches as another arrives, or some arrive, or one turns.
    """
    found = 0
    total = 0.0
    for n in range(0, len(accounts), stride):
        count = accounts[n].count
        # One event is tried each time that the chances add up to a whole one.
        owed = rng.random()
        for first in range(NOBODY, accounts[n].held):
            for second in range(NOBODY, max(first, 0)):
                switches = 1.0
                staying = likeliest_count[n]
                for j in (first, second):
                    switches *= switching[n, j] if j >= 0 else 1.0
                    staying += 0 if j < 0 else -1 if j < count and not is_due(due[n], j) else 1
                most = MOST_ARRIVALS if first < 0 else int(second < 0)
                # The kinds up to `most` are numbers of arrivals, and those beyond say who turns.
                for kind in range(first < 0, most + 1 + count * (first < 0)):
                    arrivals = kind if kind <= most else 0
                    if staying + arrivals != given if given else staying + arrivals > MOST_PRESENT:
                        continue
                    root = switches * coming[kind] if kind <= most else turning
                    total += root
                    chance = min(effort * root, 1.0)
                    owed += chance
                    if owed >= 1 and found < len(events):
                        owed -= 1
                        event = events[found]
                        found += 1
                        event.parent = n
                        event.weight = log(root**2 / chance)
                        event.first = first
                        event.second = second
                        event.turning = max(kind - most - 1, NOBODY)
                        event.arrivals = arrivals
                        event.count = staying + arrivals
    return found, total
