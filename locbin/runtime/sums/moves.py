"""Metropolis moves, so that the targets' places and gains do not collapse onto a few.

All frames so far amount to one Gaussian measurement of each of a target's levels. That measurement is the
particle's posterior divided by the prior, and any other place can be weighed against it. For a resting target
that is exact. For a walker it shifts the last few metres of its way, and forgets what lay before them.
"""

from math import hypot, log
from typing import Any

import numpy as np

from locbin._common.arrays import Floats
from locbin._common.compiled import compiled, helper, inlined
from locbin.runtime.search.scoring import fast_exp, fast_log
from locbin.runtime.sum_model import SumModel
from locbin.runtime.sums.births import GAIN_DOF, Births
from locbin.runtime.sums.gains import gain_sums, log_gains
from locbin.runtime.sums.ground import Ground
from locbin.runtime.sums.hearing import HEADROOM, NEPER
from locbin.runtime.sums.particles import Particles

f32 = np.float32
# A walker gets twice as many.
PROPOSALS = 3
GAIN_KNOWN_S = 5.0
# The share of proposals that go anywhere. The others go to a neighbour.
FAR = 0.25
# Where frames have left more than this share of a level's variance, they have said next to nothing.
UNMEASURED = f32(0.98)
# A faint target would have to move ever further to make up for a loud one, which no straight line describes.
STEEPEST = f32(2)
# In keeping a sum, no level counts as surer than this, and none shifts further than the next.
SUREST_DB2 = f32(0.3)
MOST_SHIFT_DB = f32(3)
# A walker who is moved up to this many reaches has lagged, and its velocity gains this share of the way.
LAG_REACHES = 5.0
CATCHING_UP = 0.15
# Per sensor, keeping a sum adds up the changes of its level and its variance, and the targets' whole doubt.
SHIFT, VARIANCE, WHOLE = range(3)


@compiled
def move(
    particles: Particles, births: Births, ground: Ground, model: SumModel, chance: float, rng: Any
) -> None:
    """Try to move every walker, and each resting target with this chance."""
    accounts, targets, level_db, covariance, _ = particles
    map_db = ground.level_db
    map_db2 = ground.variance_db2
    mean_db = births.law.mean_db
    sensors = level_db.shape[2]
    measured = np.empty((2, sensors), f32)
    slope = np.empty((len(covariance), sensors), f32)
    shares = np.empty((2, len(covariance) + 1, sensors), f32)
    of_the_sum = np.empty((3, sensors), f32)
    for n in range(len(accounts)):
        count = accounts[n].count
        has_moved = False
        sums = gain_sums(births.law, targets, n, accounts[n].held)
        keeps_sum = count > 1 and not accounts[n].walkers
        for j in range(count):
            target = targets[n, j]
            if not (target.walks or rng.random() < chance):
                continue
            lasting = f32(model.lasting if target.walks else 1)
            # A loop that reads a record's field is not vectorised.
            old_place = target.place
            old_db = target.gain_db
            for i in range(sensors):
                prior_db = map_db[old_place, i] + old_db
                prior_db2 = lasting * map_db2[old_place, i]
                error_db, error_db2 = _measurement(
                    level_db[j, n, i] - prior_db, covariance[j, j, n, i], prior_db2
                )
                measured[0, i] = prior_db + error_db
                measured[1, i] = error_db2
            place, gain_db = _chain(target, measured, accounts[n].held, sums, births, ground, model, rng)
            if gain_db == old_db:
                continue
            sums = _with_another_gain(sums, old_db - mean_db, gain_db - mean_db)
            if keeps_sum and not has_moved:
                _share_out(level_db, n, count, shares[0])
            has_moved = True
            # The measurement becomes the change of the level's mean and variance.
            for i in range(sensors):
                prior_db = map_db[place, i] + gain_db
                prior_db2 = lasting * map_db2[place, i]
                trust = prior_db2 / (prior_db2 + measured[1, i])
                measured[0, i] = prior_db + trust * (measured[0, i] - prior_db) - level_db[j, n, i]
                measured[1, i] = trust * measured[1, i] - covariance[j, j, n, i]
            _pass_on(level_db, covariance, n, j, count, measured, slope)
            _put(target, place, gain_db, ground)
        if keeps_sum and has_moved:
            _share_out(level_db, n, count, shares[1])
            _keep_the_sum(level_db, covariance, n, count, shares, slope, of_the_sum)


@inlined
def _measurement(error_db: Any, variance_db2: Any, prior_db2: Any) -> tuple[Any, Any]:
    """Return the error as the frames alone have it, and its variance."""
    variance_db2 = min(max(variance_db2, f32(1e-4)), UNMEASURED * prior_db2)
    stretch = prior_db2 / (prior_db2 - variance_db2)
    # Where little is measured, the stretch would blow up what the filter's approximations have left.
    most_db = abs(error_db) + f32(3) * np.sqrt(stretch * prior_db2)
    return min(max(stretch * error_db, -most_db), most_db), stretch * variance_db2


@helper
def _with_another_gain(sums: tuple[float, float], old_db: float, new_db: float) -> tuple[float, float]:
    return sums[0] - old_db + new_db, sums[1] - old_db**2 + new_db**2


@helper
def _chain(
    target: Any,
    measured: Floats,
    held: int,
    sums: tuple[float, float],
    births: Births,
    ground: Ground,
    model: SumModel,
    rng: Any,
) -> tuple[int, Any]:
    """Return the place and gain that a few proposals lead to. `sums` are of all the particle's gains."""
    starts = ground.starts
    map_db = ground.level_db
    map_db2 = ground.variance_db2
    dof = f32(model.dof)
    lasting = f32(model.lasting if target.walks else 1)
    law = births.law
    first_db = target.gain_db - law.mean_db
    place = target.place
    gain_db = target.gain_db
    # What a walker's older frames said of its gain is no longer in the measurement.
    firmness = target.walks * target.on_s / (target.on_s + GAIN_KNOWN_S) / model.gain_wander_db**2
    fit = 0.0
    # The first round scores the target where it is.
    for proposal in range(1 + PROPOSALS * (1 + target.walks)):
        new_place = place
        new_db = gain_db
        odds = 1.0
        if proposal and rng.random() > FAR:
            around = starts[place + 1] - starts[place]
            new_place = ground.neighbours[starts[place] + int(rng.random() * around)] if around else place
            new_db = f32(gain_db + (2 * rng.random() - 1) * rng.random() * 2 * births.scale_db)
            odds = max(around, 1) / max(starts[new_place + 1] - starts[new_place], 1)
        elif proposal:
            other = births.targets[int(rng.random() * len(births.targets))]
            new_place = other.place
            new_db = other.gain_db
            usual = GAIN_DOF * births.scale_db**2
            rarer = (usual + (new_db - births.mean_db) ** 2) / (usual + (gain_db - births.mean_db) ** 2)
            odds = rarer ** ((GAIN_DOF + 1) / 2) * (not target.walks or new_place < ground.anywhere)
        misfit = f32(0)
        for i in range(measured.shape[1]):
            variance = lasting * map_db2[new_place, i] + measured[1, i]
            tail = f32(1) + (measured[0, i] - map_db[new_place, i] - new_db) ** 2 / (variance * dof)
            misfit += (dof + f32(1)) * fast_log(tail) + fast_log(variance)
        total, squares = _with_another_gain(sums, first_db, new_db - law.mean_db)
        new_fit = log_gains(law, held, total, squares) - misfit / 2 / model.redundancy
        new_fit += target.outside_nats * (new_place >= ground.on_site)
        new_fit -= firmness * (new_db - target.usual_db) ** 2 / 2
        if not proposal or new_fit - fit > log(rng.random() / odds):
            place = new_place
            gain_db = new_db
            fit = new_fit
    return place, gain_db


@helper
def _put(target: Any, place: int, gain_db: float, ground: Ground) -> None:
    target.gain_db = gain_db
    if place == target.place:
        return
    x_m = ground.xy_m[place, 0]
    y_m = ground.xy_m[place, 1]
    if target.walks and hypot(x_m - target.x_m, y_m - target.y_m) < LAG_REACHES * ground.reach_m:
        target.x_m_s += CATCHING_UP * (x_m - target.x_m)
        target.y_m_s += CATCHING_UP * (y_m - target.y_m)
    target.place = place
    target.x_m = x_m
    target.y_m = y_m


@helper
def _pass_on(
    level_db: Floats, covariance: Floats, n: int, j: int, count: int, change: Floats, slope: Floats
) -> None:
    """Change one target's mean and variance, and the others' by their regression on it."""
    sensors = level_db.shape[2]
    for a in range(count):
        for i in range(sensors):
            own = covariance[max(a, j), min(a, j), n, i] / max(covariance[j, j, n, i], f32(1e-4))
            slope[a, i] = min(max(own, -STEEPEST), STEEPEST)
    for a in range(count):
        for i in range(sensors):
            level_db[a, n, i] += slope[a, i] * change[0, i]
        for b in range(a + 1):
            for i in range(sensors):
                covariance[a, b, n, i] += slope[a, i] * slope[b, i] * change[1, i]


@helper
def _share_out(level_db: Floats, n: int, count: int, shares: Floats) -> None:
    """Fill in each target's share of the power at each sensor, and after those the whole power."""
    sensors = level_db.shape[2]
    for i in range(sensors):
        shares[count, i] = 1e-30
    for a in range(count):
        for i in range(sensors):
            shares[a, i] = fast_exp(min(NEPER * level_db[a, n, i] - HEADROOM, f32(0)))
            shares[count, i] += shares[a, i]
    for a in range(count):
        for i in range(sensors):
            shares[a, i] /= shares[count, i]


@helper
def _keep_the_sum(
    level_db: Floats,
    covariance: Floats,
    n: int,
    count: int,
    shares: Floats,
    lever: Floats,
    of_the_sum: Floats,
) -> None:
    """Shift the levels until their sum has the mean and the variance that the moves meant it to have.

    The sum is curved in the levels, and a move takes it for straight. Without this, every move would cost
    several targets some of the next frame's likelihood, and one target none. The least sure shift the most.
    """
    sensors = level_db.shape[2]
    for row in range(3):
        for i in range(sensors):
            of_the_sum[row, i] = 0
    for a in range(count):
        for i in range(sensors):
            lever[a, i] = 0
        for b in range(count):
            high = max(a, b)
            low = min(a, b)
            for i in range(sensors):
                lever[a, i] += covariance[high, low, n, i] * (shares[0, b, i] - shares[1, b, i])
        for i in range(sensors):
            before = shares[0, a, i]
            after = shares[1, a, i]
            of_the_sum[SHIFT, i] += before * fast_log(after / before) / NEPER
            of_the_sum[VARIANCE, i] += lever[a, i] * (before - after)
            of_the_sum[WHOLE, i] += (covariance[a, a, n, i] + SUREST_DB2) * after**2
    for a in range(count):
        # Each target's part in the shift takes the place of its old share.
        for i in range(sensors):
            shares[0, a, i] = (covariance[a, a, n, i] + SUREST_DB2) * shares[1, a, i] / of_the_sum[WHOLE, i]
            level_db[a, n, i] += max(shares[0, a, i] * of_the_sum[SHIFT, i], -MOST_SHIFT_DB)
        for b in range(a + 1):
            for i in range(sensors):
                part = shares[0, a, i]
                pull = lever[a, i] + part * of_the_sum[VARIANCE, i]
                covariance[a, b, n, i] += part * lever[b, i] + shares[0, b, i] * pull
