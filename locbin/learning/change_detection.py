"""Finding, from the readings alone, that a sensor was moved or that two have traded places.

It is a generalised likelihood ratio test: the best change must raise the stays' log marginal likelihood,
log Σ P(levels | knot) over the knots, by NATS_A_PLACE for each place.

Among few sensors some place fits any reading, and learning bends the law to suit wrong names. The likelihood
then shows a swap by too little to tell it from its mirror image. Such a rival is not adopted: the model
widens by as much as the two disagree.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from locbin._common.arrays import Floats
from locbin.learning.e_step import DeviceStays, nats_a_place
from locbin.model.columns import INTERPOLATED
from locbin.model.expect_line import USUAL_SPREAD_DB
from locbin.model.tolerance import far_m
from locbin.model.trained import Trained
from locbin.runtime.measurement.radio_map import RadioMap
from locbin.runtime.sum_model import SHAPES
from locbin.site.places import Places
from locbin.site.sensors import Sensors
from locbin.training.path_loss import USUAL, Building, Paths

FEWEST_PLACES = 25
FEWEST_SENSORS = 5
# Another position must cut the sensor's own misfit by this share.
BETTER_BY = 0.4
# Any change must make the readings this many nats a place more probable. Furniture can give half as much.
NATS_A_PLACE = 1.0
# Furniture seldom favours wrong names by more, for each sensor beyond the two that a position uses up.
NATS_A_SENSOR = 0.1
OFFSET_ROUNDS = 4
MOST_STAYS = 300
MOST_MOUNTS = 200
MOST_SENSORS_PAIRED = 24
MOUNT_HEIGHT_M = 2.0

Moves = list[tuple[int, Places]]


class Swap(NamedTuple):
    """The two sensors, and the root mean square by which swapping them changes the site's levels."""

    pair: tuple[int, int]
    apart_db: float


def detected_moves(
    trained: Trained, building: Building, knots: Places, radio_map: RadioMap, devices: list[DeviceStays]
) -> Moves:
    """The one change that explains the readings best, if any does clearly: each sensor with its new place."""
    at = trained.sensors.places
    if at.known.sum() < FEWEST_SENSORS or sum(device.weight.sum() for device in devices) < FEWEST_PLACES:
        return []
    devices = _thinned(devices)
    law = trained.path_loss
    terms = np.array([0, law.exponent, law.wall_share, law.floor_db, 0]) if law else USUAL
    here_dbm = building.paths(knots).level_dbm(terms)
    placed = np.flatnonzero(at.known).tolist()

    def evidence(rows_dbm: dict[int, Floats]) -> float:
        """Per place, with these sensors' levels changed."""
        level_dbm = np.array([rows_dbm.get(i, row) for i, row in enumerate(radio_map.level_dbm)])
        return nats_a_place(radio_map.with_levels(level_dbm), devices)

    findings: list[tuple[float, Moves]] = [(evidence({}) + NATS_A_PLACE, [])]
    own_db = (radio_map.level_dbm - here_dbm).mean(axis=1)
    for a, b in combinations(placed if len(placed) <= MOST_SENSORS_PAIRED else [], 2):
        rows_dbm = {i: radio_map.level_dbm[j] + own_db[i] - own_db[j] for i, j in ((a, b), (b, a))}
        findings.append((evidence(rows_dbm), [(a, at[b : b + 1]), (b, at[a : a + 1])]))
    mounts = knots[:: len(knots) // MOST_MOUNTS + 1]
    trial = Sensors(("",) * len(mounts), mounts, np.full(len(mounts), MOUNT_HEIGHT_M))
    elsewhere_dbm = Building(trained.plan, trial, building.width_m).paths(knots).level_dbm(terms)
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


def likeliest_swap(knots: Paths, devices: list[DeviceStays]) -> Swap | None:
    """Names are compared under the usual law, since a learnt one has been fitted to the present names."""
    law_dbm = knots.level_dbm(USUAL)
    margin = NATS_A_SENSOR * (len(law_dbm) - 2)
    # With more sensors, a swap that passes the margin is clear enough for `detected_moves`.
    if not 0 < margin < NATS_A_PLACE:
        return None
    devices = _thinned(devices)
    pairs = combinations(range(len(law_dbm)), 2)
    pair = max(pairs, key=lambda pair: _evidence(_swapped(law_dbm, pair), devices, rounds=0))
    swapped_dbm = _swapped(law_dbm, pair)
    if _evidence(swapped_dbm, devices, OFFSET_ROUNDS) < _evidence(law_dbm, devices, OFFSET_ROUNDS) + margin:
        return None
    return Swap(pair, float(np.sqrt(((swapped_dbm - law_dbm)[list(pair)] ** 2).mean())))


def _swapped(law_dbm: Floats, pair: tuple[int, int]) -> Floats:
    swapped_dbm = law_dbm.copy()
    swapped_dbm[list(pair)] = law_dbm[list(pair[::-1])]
    return swapped_dbm


def _evidence(law_dbm: Floats, devices: list[DeviceStays], rounds: int) -> float:
    """The log marginal likelihood per place, after so many rounds of fitting each sensor's offset."""
    level_dbm = np.vstack([device.level_dbm - device.gain_db for device in devices])
    weight = np.concatenate([device.weight for device in devices])
    heard = weight[:, None] * np.isfinite(level_dbm)
    law_dbm = law_dbm + (heard * np.nan_to_num(level_dbm - law_dbm.mean(axis=1))).sum() / heard.sum()
    variance_db2 = np.full_like(law_dbm, USUAL_SPREAD_DB**2)
    radio_map = RadioMap(law_dbm, variance_db2, np.full_like(law_dbm, np.nan), SHAPES[INTERPOLATED].dof)
    for _ in range(rounds):
        logs = np.vstack([device.fit(radio_map).log_likelihood for device in devices])
        off_db = np.nan_to_num(level_dbm - softmax(logs, axis=1) @ radio_map.level_dbm.T)
        offset_db = (heard * off_db).sum(axis=0) / np.maximum(heard.sum(axis=0), 1)
        radio_map = radio_map.with_levels(radio_map.level_dbm + offset_db[:, None])
    return nats_a_place(radio_map, devices)


def _thinned(devices: list[DeviceStays]) -> list[DeviceStays]:
    stays = sum(len(device.weight) for device in devices)
    return [device.only(slice(None, None, stays // MOST_STAYS + 1)) for device in devices]
