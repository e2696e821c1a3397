"""Choosing mounting points that keep sets of targets from being mistaken for each other.

For sample sets of targets, and for rivals of each, the Bhattacharyya coefficient at one sensor says
how alike the two look. Coefficients multiply over sensors. Shadowing enters by its variance
alone, in closed form, so the planner never sees a draw of it.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from locbin._common.arrays import Floats, Ints, to_mw
from locbin._common.feedback import progress
from locbin.evaluation.scores import CUTOFF_M
from locbin.simulation.radio import Radio
from locbin.simulation.scenario import Scenario
from locbin.site.cells import cells_of_plan
from locbin.site.sensors import Sensors

# Sensors × samples × rivals held in memory, at four bytes each.
TABLE_ENTRIES = 40_000_000
MOST_SAMPLES = 1_000
MOST_CELLS = 600
SWAP_PASSES = 2


class Planner:
    """Of `sensors`, the first `kept` are in every layout. With `by_room`, only a wrong room costs."""

    def __init__(self, scenario: Scenario, sensors: Sensors, kept: int, by_room: bool) -> None:
        self._kept = list(range(kept))
        self._alike, self._cost_m = _likeness(replace(scenario, sensors=sensors), by_room)
        self._greedy = list(self._kept)

    def layout(self, size: int) -> Ints:
        """Add the best sensor until there are enough, then exchange each for a better one."""
        while len(self._greedy) < size:
            self._greedy.append(self._best_addition(self._greedy))
        chosen = self._greedy[:size]
        for _ in range(SWAP_PASSES):
            before = list(chosen)
            for slot in range(len(self._kept), size):
                chosen[slot] = self._best_addition(chosen[:slot] + chosen[slot + 1 :])
            if chosen == before:
                break
        return np.array(chosen, dtype=int)

    def _best_addition(self, chosen: list[int]) -> int:
        alike = self._alike[:, chosen].prod(axis=1)
        sums = self._alike @ np.stack([alike * self._cost_m, alike], axis=2)
        # A rival wins about as often as it looks alike; the truth itself counts for one.
        expected_m = (sums[..., 0] / (1 + sums[..., 1])).mean(axis=0)
        expected_m[chosen] = np.inf
        return int(expected_m.argmin())


def _likeness(scenario: Scenario, by_room: bool) -> tuple[Floats, Floats]:
    """Samples × sensors × rivals, and what each rival would cost. A rival moves one target, or loses it."""
    rng = np.random.default_rng(scenario.seed)
    radio = scenario.propagation
    places = cells_of_plan(scenario.plan).places
    places = places[rng.permutation(len(places))[:MOST_CELLS]]
    n = len(places)
    m = len(scenario.sensors)
    samples = int(np.clip(TABLE_ENTRIES / (m * n), 100, MOST_SAMPLES))
    # The last column is nobody.
    power = np.column_stack([to_mw(Radio(scenario).planned_dbm(places)), np.zeros(m)]).astype(np.float32)
    floor_mw = np.float32(to_mw(max(radio.noise_floor_dbm, radio.sensitivity_dbm)))
    apart_m = np.pad(cdist(places.apart(), places.apart()), (0, 1), constant_values=np.inf).astype(np.float32)
    link_db2 = radio.fading_db**2 + radio.drift_db**2 + radio.transmit_spread_db**2
    receiver_db2 = radio.quantisation_db**2 / 12 + 0.2**2
    # What the survey records tells cells apart. What it cannot record is noise.
    known_db2 = radio.shadowing_db**2 + radio.multipath_db**2
    shared_db2 = radio.shadowing_db**2 * np.exp(-apart_m / radio.shadowing_length_m)
    if scenario.targets.mode != "cells":
        link_db2 += radio.multipath_db**2 + radio.shadowing_db**2 / 3
        known_db2 = radio.shadowing_db**2 * 2 / 3
        shared_db2 = shared_db2 * 2 / 3
    alike = np.empty((samples, m, n + 1), np.float32)
    cost_m = np.empty((samples, n + 1), np.float32)
    room = np.append(scenario.plan.rooms_holding(places), -2)
    counts = np.resize([max(k, 1) for k in scenario.targets.count], samples)
    for sample in progress(range(samples), "weighing mounts", samples):
        moved = sample % n
        others = power[:, rng.integers(n, size=counts[sample] - 1)]
        total = power + (others.sum(axis=1, keepdims=True) + floor_mw)
        share = power / total
        true_total = total[:, moved, None]
        true_share = share[:, moved, None]
        noise = receiver_db2 + link_db2 * (
            true_share**2 + ((others / true_total) ** 2).sum(axis=1, keepdims=True)
        )
        luck = known_db2 * (share**2 + true_share**2) - 2 * shared_db2[moved] * share * true_share
        width = 8 * noise + 2 * np.maximum(luck, 0)
        alike[sample] = np.sqrt(8 * noise / width) * np.exp(
            -((10 * np.log10(total / true_total)) ** 2) / width
        )
        alike[sample, :, moved] = 0
        cost_m[sample] = room != room[moved] if by_room else np.minimum(apart_m[moved], CUTOFF_M)
    return alike, cost_m
