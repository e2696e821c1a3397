"""Finding, from the readings alone, that a sensor was moved or that two have traded places.

It is a generalised likelihood ratio test: the best change must raise the stays' log marginal likelihood,
log Σ P(levels | knot) over the knots, by NATS_A_PLACE for each place.
"""

from itertools import combinations

import numpy as np
from scipy.special import logsumexp, softmax

from locbin._common.arrays import Floats
from locbin.learning.e_step import DeviceStays
from locbin.model.tolerance import far_m
from locbin.model.trained import Trained
from locbin.runtime.measurement.radio_map import RadioMap
from locbin.site.places import Places
from locbin.site.sensors import Sensors
from locbin.training.path_loss import USUAL, Building

FEWEST_PLACES = 25
FEWEST_SENSORS = 5
# Another position must cut the sensor's own misfit by this share.
BETTER_BY = 0.4
# Any change must make the readings this many nats a place more probable. Furniture can give half as much.
NATS_A_PLACE = 1.0
MOST_STAYS = 300
MOST_MOUNTS = 200
MOST_SENSORS_PAIRED = 24
MOUNT_HEIGHT_M = 2.0

Moves = list[tuple[int, Places]]


def detected_moves(
    trained: Trained, building: Building, knots: Places, radio_map: RadioMap, devices: list[DeviceStays]
) -> Moves:
    """The one change that explains the readings best, if any does clearly: each sensor with its new place."""
    at = trained.sensors.places
    if at.known.sum() < FEWEST_SENSORS or sum(device.weight.sum() for device in devices) < FEWEST_PLACES:
        return []
    devices = thinned(devices)
    weight = np.concatenate([device.weight for device in devices])
    law = trained.path_loss
    terms = np.array([0, law.exponent, law.wall_share, law.floor_db, 0]) if law else USUAL
    here_dbm = building.paths(knots).terms @ terms
    placed = np.flatnonzero(at.known).tolist()

    def evidence(rows_dbm: dict[int, Floats]) -> float:
        """Per place, with these sensors' levels changed."""
        level_dbm = np.array([rows_dbm.get(i, row) for i, row in enumerate(radio_map.level_dbm)])
        changed = radio_map.with_levels(level_dbm)
        logs = np.vstack([device.fit(changed).log_likelihood for device in devices])
        return float(weight @ logsumexp(logs, axis=1) / weight.sum())

    findings: list[tuple[float, Moves]] = [(evidence({}) + NATS_A_PLACE, [])]
    own_db = (radio_map.level_dbm - here_dbm).mean(axis=1)
    for a, b in combinations(placed if len(placed) <= MOST_SENSORS_PAIRED else [], 2):
        rows_dbm = {i: radio_map.level_dbm[j] + own_db[i] - own_db[j] for i, j in ((a, b), (b, a))}
        findings.append((evidence(rows_dbm), [(a, at[b : b + 1]), (b, at[a : a + 1])]))
    mounts = knots[:: len(knots) // MOST_MOUNTS + 1]
    trial = Sensors(("",) * len(mounts), mounts, np.full(len(mounts), MOUNT_HEIGHT_M))
    elsewhere_dbm = Building(trained.plan, trial, building.width_m).paths(knots).terms @ terms
    least_move_m = far_m(trained)
    for sensor in placed:
        misfit_db2, offset_db = _misfits(
            sensor, np.vstack([here_dbm[sensor], elsewhere_dbm]), radio_map, devices
        )
        best = int(misfit_db2[1:].argmin())
        is_far = (
            np.linalg.norm(mounts.xy_m[best] - at.xy_m[sensor]) > least_move_m
            or mounts.floor[best] != at.floor[sensor]
        )
        if is_far and misfit_db2[best + 1] < (1 - BETTER_BY) * misfit_db2[0]:
            there_dbm = elsewhere_dbm[best] + offset_db[best + 1]
            findings.append((evidence({sensor: there_dbm}), [(sensor, mounts[best : best + 1])]))
    return max(findings, key=lambda finding: finding[0])[1]


def _misfits(
    sensor: int, laws_dbm: Floats, radio_map: RadioMap, devices: list[DeviceStays]
) -> tuple[Floats, Floats]:
    """The variance and mean of its residuals under each law, with the stays placed by the others."""
    level_dbm = np.concatenate([device.level_dbm[:, sensor] - device.gain_db for device in devices])
    weight = np.concatenate([device.weight for device in devices]) * np.isfinite(level_dbm)
    if np.count_nonzero(weight) < FEWEST_PLACES:
        return np.ones(len(laws_dbm)), np.zeros(len(laws_dbm))
    others = np.arange(len(radio_map.level_dbm)) != sensor
    posterior = softmax(np.vstack([device.fit(radio_map, others).tempered for device in devices]), axis=1)
    off_db = np.nan_to_num(level_dbm)[:, None] - posterior @ laws_dbm.T
    mean_db = weight @ off_db / weight.sum()
    return weight @ (off_db - mean_db) ** 2 / weight.sum(), mean_db


def thinned(devices: list[DeviceStays]) -> list[DeviceStays]:
    stays = sum(len(device.weight) for device in devices)
    return [device.only(slice(None, None, stays // MOST_STAYS + 1)) for device in devices]
