"""How many sensors, and where: layouts from the planner, judged in worlds that it has not seen."""

from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import pandas as pd

from locbin._common.errors import LocbinError
from locbin._common.feedback import progress
from locbin._common.options import option
from locbin._common.runner import Runner
from locbin.runtime.options import Options
from locbin.simulation.end_to_end import SimulatedRun, in_another_world, run_end_to_end
from locbin.simulation.mounts import free_mounts, kept_sensors
from locbin.simulation.planner import Planner
from locbin.simulation.scenario import Scenario, Targets
from locbin.simulation.sweep import with_intervals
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
            raise LocbinError(f'{option("goal")} is "{POSITION}" or "{ROOM}", not "{goal}".')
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
        if not 0 < wanted <= 1:
            raise LocbinError(
                f"{option('accuracy')} is a share above 0 and at most 1, such as 0.95, not {wanted:g}."
            )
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
        runs = [replace(trial, is_checked=False, is_tagged=self._is_tagged) for trial in trials]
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
    return [SimulatedRun(in_another_world(equipped, run), options) for run in range(scenario.placement.runs)]
