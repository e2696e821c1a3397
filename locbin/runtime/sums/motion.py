"""What time does to each particle: walkers move and their errors fade, and resting targets' levels drift."""

from math import exp, hypot, sqrt
from typing import Any

import numpy as np

from locbin._common.compiled import compiled, helper
from locbin.runtime.sum_model import SumModel
from locbin.runtime.sums.ground import Ground
from locbin.runtime.sums.particles import Particles

MOST_STEPS = 30


@compiled
def predict(particles: Particles, ground: Ground, model: SumModel, elapsed_s: float, rng: Any) -> None:
    accounts, targets, level_db, covariance, _ = particles
    map_db = ground.level_db
    map_db2 = ground.variance_db2
    sensors = level_db.shape[2]
    drift_db2 = np.float32(model.drift_db**2 * elapsed_s)
    for n in range(len(accounts)):
        count = accounts[n].count
        for j in range(count, accounts[n].held):
            targets[n, j].off_s += elapsed_s
        for j in range(count):
            target = targets[n, j]
            target.on_s += elapsed_s
            newest = min(elapsed_s / min(target.on_s, model.gain_s), 1.0)
            target.usual_db += newest * (target.gain_db - target.usual_db)
            old_place = target.place
            if not target.walks:
                # No drift makes a level less certain than the map has it.
                for i in range(sensors):
                    room_db2 = max(map_db2[old_place, i] - covariance[j, j, n, i], np.float32(0))
                    covariance[j, j, n, i] += min(drift_db2, room_db2)
                continue
            x_m, y_m = _step(target, model, elapsed_s, rng)
            _go(target, ground, x_m, y_m)
            kept = exp(-target.pace_m_s * elapsed_s / model.memory_m)
            renewed = model.lasting * (1 - kept * kept)
            for other in range(count):
                for i in range(sensors):
                    covariance[max(j, other), min(j, other), n, i] *= kept
            for i in range(sensors):
                error_db = level_db[j, n, i] - map_db[old_place, i] - target.gain_db
                level_db[j, n, i] = map_db[target.place, i] + target.gain_db + kept * error_db
                covariance[j, j, n, i] = kept * covariance[j, j, n, i] + renewed * map_db2[target.place, i]


@helper
def _step(target: Any, model: SumModel, elapsed_s: float, rng: Any) -> tuple[float, float]:
    """Draw a walker's next step, and let its velocity's Kalman filter learn from that.

    The velocity is an Ornstein-Uhlenbeck process. Variances are shares of its usual one, pace² / 2.
    """
    pace_m_s = target.pace_m_s * exp(model.pace_change * sqrt(elapsed_s) * rng.standard_normal())
    target.pace_m_s = min(max(pace_m_s, model.slowest * model.top_pace_m_s), model.top_pace_m_s)
    kept = exp(-elapsed_s / model.heading_s)
    doubt = 1 - kept**2 * (1 - target.velocity_doubt)
    variance = doubt + model.stray**2 / elapsed_s
    spread_m_s = target.pace_m_s * sqrt(variance / 2)
    x_news = spread_m_s * rng.standard_normal()
    y_news = spread_m_s * rng.standard_normal()
    x_m = (kept * target.x_m_s + x_news) * elapsed_s
    y_m = (kept * target.y_m_s + y_news) * elapsed_s
    kalman_gain = doubt / variance
    target.x_m_s = kept * target.x_m_s + kalman_gain * x_news
    target.y_m_s = kept * target.y_m_s + kalman_gain * y_news
    target.velocity_doubt = (1 - kalman_gain) * doubt
    return x_m, y_m


@helper
def _go(target: Any, ground: Ground, step_x_m: float, step_y_m: float) -> None:
    """Take a step from neighbour to neighbour. Where none lies that way, stop, and lose the velocity."""
    xy_m = ground.xy_m
    parts = int(hypot(step_x_m, step_y_m) / ground.reach_m) + 1
    for _ in range(min(parts, MOST_STEPS)):
        x_m = target.x_m + step_x_m / parts
        y_m = target.y_m + step_y_m / parts
        nearest = target.place
        nearest_m2 = (xy_m[nearest, 0] - x_m) ** 2 + (xy_m[nearest, 1] - y_m) ** 2
        if nearest_m2 > ground.reach_m**2 / 2:
            for entry in range(ground.starts[target.place], ground.starts[target.place + 1]):
                place = ground.neighbours[entry]
                off_m2 = (xy_m[place, 0] - x_m) ** 2 + (xy_m[place, 1] - y_m) ** 2
                if off_m2 < nearest_m2:
                    nearest = place
                    nearest_m2 = off_m2
        if not nearest_m2 <= ground.reach_m**2:
            target.x_m_s = 0
            target.y_m_s = 0
            target.velocity_doubt = 1
            return
        target.place = nearest
        target.x_m = x_m
        target.y_m = y_m
