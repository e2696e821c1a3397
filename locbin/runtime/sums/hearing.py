"""What a frame tells each particle: its likelihood, and the targets' levels.

Each sensor has an iterated extended Kalman filter over the targets' levels. Only their sum is heard, but each
arrival and departure shows one target's part of it, and the covariance passes that on to the others.

A *link* is one sensor of one particle. The loops run over the links of many particles with the same count,
so that they vectorise.
"""

from math import log
from typing import Any, NamedTuple

import numpy as np

from locbin._common.arrays import Floats, Ints
from locbin._common.compiled import compiled, helper
from locbin.runtime.search.scoring import LEVEL, SILENCE, chance_of_silence, fast_exp, fast_log
from locbin.runtime.sum_model import SumModel
from locbin.runtime.sums.particles import Particles

f32 = np.float32
# A level in dB, times this, is the natural logarithm of its power.
NEPER = f32(log(10) / 10)
# Powers are relative to the reading, and this many nepers under it, where `fast_exp` holds.
HEADROOM = f32(20)
LINKS_AT_ONCE = 768
ITERATIONS = 3


class Heard(NamedTuple):
    """A frame on the ground's scale, as `observed` gives it, with each sensor's noise floor as a power."""

    level_db: Floats
    use: Ints
    noise: Floats
    jitter_db: float = 0.0


@compiled
def hear(particles: Particles, heard: Heard, model: SumModel, learn: bool) -> Floats:
    """Return each particle's log-likelihood, less a constant for each level. To `learn` is to update them.

    It is quickest with the particles in the order of their counts.
    """
    accounts = particles.accounts
    logs = np.zeros(len(accounts))
    at_once = max(LINKS_AT_ONCE // len(heard.use), 1)
    start = 0
    for end in range(1, len(accounts) + 1):
        if end == len(accounts) or accounts[end].count != accounts[start].count or end - start == at_once:
            _hear_alike(particles, start, end, heard, f32(model.dof), learn, logs)
            start = end
    return logs


@helper
def _hear_alike(
    particles: Particles, start: int, end: int, heard: Heard, dof: Any, learn: bool, logs: Floats
) -> None:
    accounts, _, level_db, covariance, _ = particles
    heard_db, use, noise, jitter_db = heard
    k = accounts[start].count
    sensors = len(use)
    links = (end - start) * sensors
    jitter_db2 = f32(jitter_db**2)
    # Jitter keeps the mean power, and so lowers the mean level.
    bias_db = NEPER / f32(2) * jitter_db2
    # Per target: its level over the reading, how far the step moves that, its share of the sum's power, and
    # its level's covariance with the sum's.
    above = np.empty((k, links), f32)
    moved = np.zeros((k, links), f32)
    share = np.empty((k, links), f32)
    lever = np.empty((k, links), f32)
    floor = np.empty(links, f32)
    is_level = np.empty(links, f32)
    total = np.empty(links, f32)
    residual = np.empty(links, f32)
    variance = np.empty(links, f32)
    precision = np.empty(links, f32)
    step = np.empty(links, f32)
    score = np.empty(links, f32)
    is_curved = k > 1
    for i in range(sensors):
        own_floor = noise[i] * np.exp(-NEPER * heard_db[i] - HEADROOM) + 1e-30
        is_curved |= own_floor > 1e-12
        for n in range(end - start):
            floor[n * sensors + i] = own_floor
            is_level[n * sensors + i] = use[i] == LEVEL
            for j in range(k):
                above[j, n * sensors + i] = level_db[j, start + n, i] - heard_db[i]
    for _iteration in range(ITERATIONS if is_curved else 1):
        for x in range(links):
            total[x] = floor[x]
        for j in range(k):
            for x in range(links):
                share[j, x] = fast_exp(min(NEPER * (above[j, x] + moved[j, x]) - HEADROOM, f32(0)))
                total[x] += share[j, x]
        for x in range(links):
            residual[x] = bias_db - (fast_log(total[x]) + HEADROOM) / NEPER
            variance[x] = 0
        for j in range(k):
            for x in range(links):
                share[j, x] /= total[x]
                residual[x] += share[j, x] * moved[j, x]
                lever[j, x] = 0
        for j in range(k):
            for other in range(k):
                entry = covariance[max(j, other), min(j, other), start:end].reshape(links)
                for x in range(links):
                    lever[j, x] += entry[x] * share[other, x]
            for x in range(links):
                variance[x] += lever[j, x] * share[j, x]
        for x in range(links):
            variance[x] = max(variance[x], f32(0)) + jitter_db2
            # An outlier is taken for jitter, and moves the levels less.
            oddness = max((residual[x] ** 2 / variance[x] - f32(1)) / (dof + f32(1)), f32(0))
            precision[x] = is_level[x] / (variance[x] + jitter_db2 * oddness)
            step[x] = residual[x] * precision[x]
        for j in range(k):
            for x in range(links):
                moved[j, x] = lever[j, x] * step[x]
    for x in range(links):
        tails = fast_log(f32(1) + residual[x] ** 2 / (variance[x] * dof))
        score[x] = is_level[x] * f32(-0.5) * ((dof + f32(1)) * tails + fast_log(variance[x]))
    for i in range(sensors):
        for x in range(i, links if use[i] == SILENCE else 0, sensors):
            score[x], step[x], precision[x] = _of_silence(residual[x], variance[x])
        for n in range(end - start):
            logs[start + n] += score[n * sensors + i]
    for j in range(k if learn else 0):
        own_db = level_db[j, start:end].reshape(links)
        for x in range(links):
            own_db[x] += lever[j, x] * step[x]
        for other in range(j + 1):
            entry = covariance[j, other, start:end].reshape(links)
            for x in range(links):
                entry[x] -= lever[j, x] * lever[other, x] * precision[x]


@helper
def _of_silence(under_db: Any, variance: Any) -> tuple[Any, Any, Any]:
    """Return the log chance of no report, and the Kalman step and precision that match its moments."""
    spread_db = np.sqrt(variance)
    margin = under_db / spread_db
    chance = chance_of_silence(margin)
    pull = f32(0.39) * fast_exp(-margin * margin / f32(2)) / chance
    return fast_log(chance), -pull / spread_db, min(max(pull * (pull + margin), f32(0)), f32(0.9)) / variance
