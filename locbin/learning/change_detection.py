"""Finding, from the readings alone, that a sensor was moved or that two have traded places.

It is a generalised likelihood ratio test. Each change is judged by the stays' log marginal likelihood,
log Σ P(levels | knot) over the knots, with the sensors' offsets fitted. The map is the survey's, or else the
usual law: a learnt one has been bent to suit the present names, right or wrong.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from locbin._common.arrays import Floats
from locbin.learning.e_step import DeviceStays, nats_a_place
from locbin.learning.fitting import Fitter
from locbin.model.tolerance import far_m
from locbin.model.trained import Trained
from locbin.runtime.health.diagnosis import FEWEST_SENSORS
from locbin.runtime.measurement.radio_map import RadioMap
from locbin.site.places import Places
from locbin.site.sensors import Sensors
from locbin.training.overlay import Overlay
from locbin.training.path_loss import USUAL, Building

FEWEST_PLACES = 25
# Another position must cut the sensor's own misfit by this share.
BETTER_BY = 0.4
# A change is certain if it makes the readings this many nats a place more probable. Furniture can give half.
# With under the fewest places, it takes as many nats in all.
NATS_A_PLACE = 1.0
# Furniture seldom favours wrong names by more, for each sensor beyond the two that a position uses up.
NATS_A_SENSOR = 0.1
OFFSET_ROUNDS = 4
MOST_STAYS = 300
MOST_MOUNTS = 200
MOST_SENSORS_PAIRED = 24
MOUNT_HEIGHT_M = 2.0


class Change(NamedTuple):
    """Where some sensors would be, and the map's levels (m×n) if they were."""

    moves: dict[int, Places]
    level_dbm: Floats


class Verdict(NamedTuple):
    """The likeliest change. With a `doubt_db`, it is not certain: the model widens by that, and none moves.

    Among few sensors some place fits any reading, so a swap cannot be told from its mirror image.
    """

    moves: dict[int, Places]
    doubt_db: float = 0.0


def likeliest_change(trained: Trained, fitter: Fitter, devices: list[DeviceStays]) -> Verdict | None:
    overlay = fitter.overlay
    at = trained.sensors.places
    places = sum(device.weight.sum() for device in devices)
    may_be_certain = bool(at.known.sum() >= FEWEST_SENSORS)
    may_be_doubted = fitter.by_law.all() and at.known.all() and len(at) > 2
    if overlay is None or not (may_be_certain or may_be_doubted):
        return None
    stays = sum(len(device.weight) for device in devices)
    devices = [device.only(slice(None, None, stays // MOST_STAYS + 1)) for device in devices]
    given = fitter.unbent_map()
    fitted = _with_offsets(given, devices)
    as_given = nats_a_place(fitted, devices)

    def gain(change: Change) -> float:
        return nats_a_place(_with_offsets(given.with_levels(change.level_dbm), devices), devices) - as_given

    swaps = _best_swap(at, given, devices)
    changes = [*swaps, *_moves(trained, overlay, fitted, devices)] if may_be_certain else []
    best = max(changes, key=gain, default=None)
    if best and gain(best) > NATS_A_PLACE * max(FEWEST_PLACES / places, 1):
        return Verdict(best.moves)
    if may_be_doubted and swaps and gain(swaps[0]) > NATS_A_SENSOR * (len(at) - 2):
        moves, swapped_dbm = swaps[0]
        return Verdict(moves, float(np.sqrt(((swapped_dbm - given.level_dbm)[list(moves)] ** 2).mean())))
    return None


def _best_swap(at: Places, radio_map: RadioMap, devices: list[DeviceStays]) -> list[Change]:
    def swap(pair: tuple[int, int]) -> Change:
        a, b = pair
        level_dbm = radio_map.level_dbm.copy()
        level_dbm[[a, b]] = level_dbm[[b, a]]
        return Change({a: at[b : b + 1], b: at[a : a + 1]}, level_dbm)

    placed = np.flatnonzero(at.known).tolist()
    swaps = map(swap, combinations(placed if len(placed) <= MOST_SENSORS_PAIRED else [], 2))
    return sorted(swaps, key=lambda c: nats_a_place(radio_map.with_levels(c.level_dbm), devices))[-1:]


def _moves(
    trained: Trained, overlay: Overlay, radio_map: RadioMap, devices: list[DeviceStays]
) -> Iterator[Change]:
    """Yield each sensor that fits far better somewhere else, with the stays placed by the other sensors."""
    at = trained.sensors.places
    knots = overlay.knots.places
    mounts = knots[:: len(knots) // MOST_MOUNTS + 1]
    trial = Sensors(("",) * len(mounts), mounts, np.full(len(mounts), MOUNT_HEIGHT_M))
    elsewhere_dbm = Building(trained.plan, trial, overlay.building.width_m).paths(knots).level_dbm(USUAL)
    here_dbm = overlay.knots.level_dbm(USUAL)
    is_far = at.distances_m(mounts) > far_m(trained)
    for sensor in np.flatnonzero(at.known).tolist():
        heard_dbm = np.concatenate([device.level_dbm[:, sensor] - device.gain_db for device in devices])
        weight = np.concatenate([device.weight for device in devices]) * np.isfinite(heard_dbm)
        if np.count_nonzero(weight) < FEWEST_PLACES:
            continue
        others = np.arange(len(at)) != sensor
        posterior = softmax(np.vstack([d.fit(radio_map, others).tempered for d in devices]), axis=1)
        laws_dbm = np.vstack([elsewhere_dbm, here_dbm[sensor]])
        off_db = np.nan_to_num(heard_dbm)[:, None] - posterior @ laws_dbm.T
        offset_db = weight @ off_db / weight.sum()
        misfit_db2 = weight @ (off_db - offset_db) ** 2
        best = int(misfit_db2[:-1].argmin())
        if is_far[sensor, best] and misfit_db2[best] < (1 - BETTER_BY) * misfit_db2[-1]:
            there_dbm = np.where(others[:, None], radio_map.level_dbm, laws_dbm[best] + offset_db[best])
            yield Change({sensor: mounts[best : best + 1]}, there_dbm)


def _with_offsets(radio_map: RadioMap, devices: list[DeviceStays]) -> RadioMap:
    level_dbm = np.vstack([device.level_dbm - device.gain_db for device in devices])
    heard = np.concatenate([device.weight for device in devices])[:, None] * np.isfinite(level_dbm)
    for _ in range(OFFSET_ROUNDS):
        logs = np.vstack([device.fit(radio_map).log_likelihood for device in devices])
        off_db = np.nan_to_num(level_dbm - softmax(logs, axis=1) @ radio_map.level_dbm.T)
        offset_db = (heard * off_db).sum(axis=0) / np.maximum(heard.sum(axis=0), 1)
        radio_map = radio_map.with_levels(radio_map.level_dbm + offset_db[:, None])
    return radio_map
