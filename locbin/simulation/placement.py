"""How many sensors, and where: layouts from the planner, judged in worlds that it has not seen."""

from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from locbin._common.arrays import Floats, Ints, to_mw
from locbin._common.errors import LocbinError
from locbin._common.feedback import progress
from locbin._common.options import option
from locbin._common.runner import Runner
from locbin.evaluation.scores import CUTOFF_M
from locbin.runtime.options import Options
from locbin.simulation.end_to_end import SimulatedRun, in_another_world, run_end_to_end
from locbin.simulation.mounts import free_mounts, kept_sensors
from locbin.simulation.radio import Radio
from locbin.simulation.scenario import Scenario, Targets
from locbin.simulation.sweep import with_intervals
from locbin.site.cells import cells_of_plan
from locbin.site.sensors import Sensors
from locbin.training.layout import sensors_on_plan

CURVE_POINTS = 5
FIRST_TRY = 4
# Rayleigh fading has a spread of 5.6 dB, and a BLE receiver averages three channels.
MULTIPATH_DB = 3.2
POSITION = "position"
ROOM = "room"
# Each goal, with what makes a frame right.
GOALS = {POSITION: "exact", ROOM: "right_rooms"}


@dataclass(frozen=True)
class Layout:
    """The first `kept` sensors were there already. `curve` has a row per number of sensors and figure."""

    sensors: Sensors
    kept: int
    curve: pd.DataFrame


def with_cautious_defaults(scenario: Scenario) -> Scenario:
    """Fill in what the scenario leaves unsaid as a real site would have it."""
    # Real transmitters do not stand where the survey's stood, and one that does is far easier to find.
    if "mode" not in scenario.targets.model_fields_set:
        scenario = scenario.with_targets(mode="anywhere")
    if "multipath_db" in scenario.propagation.model_fields_set:
        return scenario
    return replace(
        scenario, propagation=scenario.propagation.model_copy(update={"multipath_db": MULTIPATH_DB})
    )


class Placer:
    """`goal` is one of GOALS. With `is_tagged`, layouts are judged by one tagged device."""

    def __init__(
        self, scenario: Scenario, runner: Runner, goal: str = POSITION, is_tagged: bool = False
    ) -> None:
        if goal not in GOALS:
            raise LocbinError(f'{option("goal")} must be "{POSITION}" or "{ROOM}", not "{goal}".')
        if goal == ROOM and len(scenario.plan.rooms) < 2:
            raise LocbinError(f"{option('goal', ROOM)} needs a plan with two rooms or more.")
        if is_tagged:
            tolerance = None if scenario.targets.mode == "cells" else scenario.targets.tolerance
            scenario = replace(scenario, targets=Targets(count=[1], mode="anywhere", tolerance=tolerance))
        self._scenario = scenario
        self._runner = runner
        self._goal = goal
        self._is_tagged = is_tagged
        self._kept = kept_sensors(scenario)
        self._candidates = sensors_on_plan(self._kept + free_mounts(scenario, self._kept), scenario.plan)
        self._planner = Planner(scenario, self._candidates, len(self._kept), goal == ROOM)
        self._layouts: dict[int, Sensors] = {}
        self._runs: list[tuple[int, float, float]] = []
        self._fewest = max(len(self._kept), 1)

    def with_size(self, size: int) -> Layout:
        if size < len(self._kept):
            raise LocbinError(
                f"{option('sensors', size)} is fewer than the {len(self._kept)} that it already has. Ask "
                "for more, or set keep = false under [placement]."
            )
        if not 1 <= size <= len(self._candidates):
            raise LocbinError(
                f"{option('sensors')} must be from 1 to {len(self._candidates)}, the number of mounting "
                "points."
            )
        self._judge(
            np.unique(
                np.linspace(max(self._fewest, size / 3), size, CURVE_POINTS).round().astype(int)
            ).tolist()
        )
        return self._result(size)

    def with_accuracy(self, wanted: float) -> tuple[Layout, bool]:
        """The fewest sensors that reach it, by doubling and then halving; or the best tried, and False."""
        most = min(max(self._scenario.placement.most, self._fewest), len(self._candidates))
        too_few = self._fewest - 1
        enough = min(max(self._fewest, FIRST_TRY), most)
        while self._accuracy(enough) < wanted:
            if enough == most:
                tried = sorted({size for size, _, _ in self._runs})
                return self._result(max(tried, key=self._accuracy)), False
            too_few = enough
            enough = min(2 * enough, most)
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            too_few, enough = (too_few, middle) if self._accuracy(middle) >= wanted else (middle, enough)
        return self._result(enough), True

    def sensors(self, size: int) -> Sensors:
        if size not in self._layouts:
            chosen = self._planner.layout(size)
            kept = len(self._kept)
            places = self._candidates.places[chosen[kept:]]
            new = self._candidates[chosen[kept:][np.lexsort((*places.xy_m.T[::-1], places.floor))]]
            numbered = (f"s{number}" for number in count(1))
            names = (name for name in numbered if name not in self._kept.index())
            self._layouts[size] = self._candidates[chosen[:kept]] + replace(
                new, names=tuple(next(names) for _ in new.names)
            )
        return self._layouts[size]

    def _accuracy(self, size: int) -> float:
        if all(sensors != size for sensors, _, _ in self._runs):
            self._judge([size])
        return float(np.mean([accuracy for sensors, accuracy, _ in self._runs if sensors == size]))

    def _judge(self, sizes: list[int]) -> None:
        trials = [trial for size in sizes for trial in trials_of(self._scenario, self.sensors(size))]
        runs = [replace(trial, is_tagged=self._is_tagged) for trial in trials]
        results = progress(self._runner.map(run_end_to_end, runs), f"judging {sizes[-1]} sensors", len(runs))
        for run, scores in zip(runs, results, strict=True):
            accuracy, ospa_m = scores.frames[[GOALS[self._goal], "ospa_m"]].mean()
            self._runs.append((len(run.scenario.sensors), accuracy, ospa_m))

    def _result(self, size: int) -> Layout:
        runs = pd.DataFrame(sorted(self._runs), columns=["sensors", "accuracy", "ospa_m"])
        return Layout(
            self.sensors(size),
            len(self._kept),
            with_intervals(
                runs, ["sensors"], ["accuracy", "ospa_m"], self._scenario.frames_for(self._scenario.placement)
            ).assign(conditions=self._conditions),
        )

    @property
    def _conditions(self) -> str:
        who, _, how = self._scenario.targets.conditions.partition(", counted")
        who = who.replace("1 target", "one tagged device") if self._is_tagged else who
        return f"{who}, counted{' as found in the right room' if self._goal == ROOM else how}"


def trials_of(scenario: Scenario, sensors: Sensors) -> list[SimulatedRun]:
    equipped = replace(scenario.with_targets(frames=scenario.frames_for(scenario.placement)), sensors=sensors)
    options = Options(track=scenario.targets.mode == "visits", pace=scenario.targets.given_speed_m_s)
    return [
        SimulatedRun(in_another_world(equipped, run), options, is_checked=False)
        for run in range(scenario.placement.runs)
    ]


# Choosing mounting points that keep sets of targets from being mistaken for each other.
#
# For sample sets of targets, and for rivals of each, the Bhattacharyya coefficient at one sensor says
# how alike the two look. Coefficients multiply over sensors. Shadowing enters by its variance
# alone, in closed form, so the planner never sees a draw of it.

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
