"""Particles, and how events make children of them.

A particle is one account of who is on the air: each target's place, gain and mode. Given those, the targets'
levels at one sensor are jointly Gaussian, so a particle holds their mean and covariance and samples neither.
That is Rao-Blackwellisation.
"""

from typing import Any, NamedTuple

import numpy as np

from locbin._common.arrays import Floats
from locbin._common.compiled import compiled, helper
from locbin.runtime.sums.ground import Ground

Records = np.ndarray[Any, np.dtype[np.void]]

# Transmitters that are off the air, and whose signatures are kept.
MOST_REMEMBERED = 12
NOBODY = -1
DUE_BITS = 62

# `usual_db` is the gain's recent mean, and `outside_nats` corrects the ground's prior on places outside.
# A walker's velocity is not sampled: it has a mean, and a variance that is a share of the usual one for its
# pace. The last four fields count how long the target has been on the air and off it, and how often it has
# stopped and returned.
TARGET = np.dtype(
    [("id", np.int64), ("place", np.int32), ("walks", np.int32)]
    + [(name, np.float32) for name in ("gain_db", "usual_db", "outside_nats", "x_m", "y_m")]
    + [(name, np.float32) for name in ("pace_m_s", "x_m_s", "y_m_s", "velocity_doubt")]
    + [(name, np.float32) for name in ("on_s", "off_s", "stops", "returns")]
)
# `weight` is a logarithm. Of the targets that a particle has `held`, `count` are on the air.
ACCOUNT = np.dtype(
    [("weight", np.float64)] + [(name, np.int32) for name in ("count", "held", "walkers", "island")]
)
# The bits of `due` mark the parent's targets that go off the air as a matter of course, as one does after a
# burst. The targets `first` and `second` go or come back, or stay if they were due to go. `turning` sets off
# or comes to rest. Then `arrivals` come, who are listed from `newcomer` on, and `count` are on the air. If
# that leaves no room for the parent's, they have all gone.
EVENT = np.dtype(
    [("weight", np.float64), ("due", np.int64)]
    + [
        (name, np.int32) for name in ("parent", "first", "second", "turning", "arrivals", "newcomer", "count")
    ],
    align=True,
)


class Particles(NamedTuple):
    """For n particles with up to k targets on the air, heard by m sensors. Those come first in `targets`.

    `level_db` (targets×n×m) is the mean of their levels. `covariance` (k×k×n×m) is filled in up to its
    diagonal, and `absent_db2` (n×absent×m) holds the variances of those that are off the air.
    """

    accounts: Records
    targets: Records
    level_db: Floats
    covariance: Floats
    absent_db2: Floats


def blank(n: int, most: int, absent: int, sensors: int) -> Particles:
    """Return particles that hold nobody, with room for `most` on the air and some who are `absent`."""
    return Particles(
        np.zeros(n, ACCOUNT),
        np.empty((n, most + absent), TARGET),
        np.empty((most + absent, n, sensors), np.float32),
        np.empty((most, most, n, sensors), np.float32),
        np.empty((n, absent, sensors), np.float32),
    )


def children(
    parents: Particles, events: Records, newcomers: Records, ground: Ground, remember: bool = False
) -> Particles:
    """Return a particle for each event. Unless it is to `remember`, it forgets who is off the air."""
    most = int(events["count"].max(initial=1))
    made = blank(len(events), most, MOST_REMEMBERED * remember, len(ground.scale_dbm))
    _inherit(parents, events, made)
    _welcome(events, newcomers, ground, made)
    return made


@helper
def is_due(due: int, target: int) -> bool:
    return target < DUE_BITS and bool(due >> target & 1)


@compiled
def _inherit(parents: Particles, events: Records, made: Particles) -> None:
    accounts, targets, level_db, covariance, absent_db2 = parents
    new_accounts, new_targets, new_level_db, new_covariance, new_absent_db2 = made
    sensors = level_db.shape[2]
    most_absent = new_absent_db2.shape[1]
    source = np.empty(new_targets.shape[1], np.int64)
    for n in range(len(events)):
        event = events[n]
        p = event.parent
        before = accounts[p].count
        staying = 0
        held = event.count
        for j in range(accounts[p].held):
            switches = is_due(event.due, j) != (j == event.first or j == event.second)
            if event.count > event.arrivals and (j < before) != switches:
                source[staying] = j
                staying += 1
            elif held < event.count + most_absent:
                source[held] = j
                held += 1
            elif most_absent:
                # Whoever is least likely to come back makes room.
                for a in range(event.count, held):
                    kept = targets[p, source[a]]
                    if kept.off_s / (kept.returns + 1) > targets[p, j].off_s / (targets[p, j].returns + 1):
                        source[a], j = j, source[a]
        account = new_accounts[n]
        account.weight = event.weight
        account.island = accounts[p].island
        account.count = event.count
        account.held = held
        for a in range(held):
            if staying <= a < event.count:
                continue
            j = source[a]
            is_on = a < staying
            was_on = j < before
            new_targets[n, a] = targets[p, j]
            target = new_targets[n, a]
            target.returns += is_on and not was_on
            target.stops += was_on and not is_on
            target.walks = is_on and target.walks != (j == event.turning)
            account.walkers += target.walks
            for i in range(sensors):
                new_level_db[a, n, i] = level_db[j, p, i]
            if not is_on:
                for i in range(sensors):
                    own_db2 = covariance[j, j, p, i] if was_on else absent_db2[p, j - before, i]
                    new_absent_db2[n, a - event.count, i] = own_db2
            elif was_on:
                for b in range(a + 1):
                    other = source[b]
                    for i in range(sensors):
                        new_covariance[a, b, n, i] = covariance[j, other, p, i]
            else:
                for b in range(a + 1):
                    for i in range(sensors):
                        new_covariance[a, b, n, i] = absent_db2[p, j - before, i] * (a == b)


@compiled
def _welcome(events: Records, newcomers: Records, ground: Ground, made: Particles) -> None:
    accounts, targets, level_db, covariance, _ = made
    map_db = ground.level_db
    map_db2 = ground.variance_db2
    for n in range(len(events)):
        for arrival in range(events[n].arrivals):
            a = events[n].count - events[n].arrivals + arrival
            target = newcomers[events[n].newcomer + arrival]
            targets[n, a] = target
            accounts[n].walkers += target.walks
            for i in range(level_db.shape[2]):
                level_db[a, n, i] = map_db[target.place, i] + target.gain_db
                for b in range(a + 1):
                    covariance[a, b, n, i] = map_db2[target.place, i] * (a == b)
