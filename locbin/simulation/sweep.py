"""A scenario over a grid of settings, each in several worlds."""

from collections import ChainMap, defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from locbin._common.errors import LocbinError
from locbin._common.feedback import progress
from locbin._common.runner import Runner
from locbin.evaluation.scores import CUTOFF_M
from locbin.runtime.options import Method, Options
from locbin.simulation.end_to_end import SimulatedRun, in_another_world, scores_with, surveyed_model
from locbin.simulation.mounts import free_mounts, spread_out
from locbin.simulation.scenario import Scenario
from locbin.site.sensors import Sensors
from locbin.training.layout import sensors_on_plan

SETTINGS = ["sensors", "targets", "noise_db", "method"]
FIGURES = ["exact", "count_accuracy", "false_positive_rate", "false_negative_rate", "ospa_m"]
CONFIDENCE = 0.95

# The values of the SETTINGS, and the number of a run.
Key = tuple[int, int, float, str, int]


def run_sweep(scenario: Scenario, runner: Runner, given: Mapping[str, Method]) -> pd.DataFrame:
    """A row per setting and run. Run r of every setting is in the same world.

    The methods that are `given` run beside the scenario's if all are functions, and otherwise in their place.
    """
    sweep = scenario.sweep
    if not (sweep.sensors or sweep.targets or sweep.noise_db or sweep.method or given):
        raise LocbinError("there is nothing to sweep. Add [sweep] with sensors, targets, noise_db or method.")
    counts = sweep.sensors or [len(scenario.sensors)]
    sensors = _in_spreading_order(scenario, max(counts)) if sweep.sensors else scenario.sensors
    usual = (sweep.method or ["pop"]) if all(map(callable, given.values())) else []
    methods: dict[str, Method] = {**{name: name for name in usual}, **given}
    axes = (
        counts,
        sweep.targets or scenario.targets.count,
        sweep.noise_db or [scenario.propagation.fading_db],
        list(methods),
    )
    grid = list(dict.fromkeys(product(*axes, range(sweep.runs))))
    frames = scenario.frames_for(sweep)
    track = sweep.track or scenario.targets.mode == "visits"
    # The settings that share a world and its sensors share a model too, and training takes the most time.
    worlds: defaultdict[tuple[int, float, int], dict[Key, SimulatedRun]] = defaultdict(dict)
    for key in grid:
        count, targets, noise_db, method, run = key
        world = replace(
            in_another_world(scenario, run),
            sensors=sensors[np.arange(count)],
            targets=scenario.targets.model_copy(update={"count": [targets], "frames": frames}),
            propagation=scenario.propagation.model_copy(update={"fading_db": noise_db}),
        )
        options = Options(method=methods[method], track=track, pace=scenario.targets.given_speed_m_s)
        worlds[count, noise_db, run][key] = SimulatedRun(world, options)
    figures = dict(ChainMap(*progress(runner.map(_figures, worlds.values()), "sweeping", len(worlds))))
    return pd.DataFrame(
        [[*key, *figures[key]] for key in grid],
        columns=[*SETTINGS, "run", *FIGURES],
    )


def conditions_of(scenario: Scenario) -> str:
    return scenario.with_targets(count=scenario.sweep.targets or scenario.targets.count).targets.conditions


def with_intervals(runs: pd.DataFrame, keys: list[str], figures: list[str], frames: int) -> pd.DataFrame:
    """A row per setting and figure: the mean over runs, and Student's interval for it.

    Runs of a few `frames` may all agree by chance, so a share's interval is never narrower than Wilson's.
    No interval goes past what its figure can be, which for OSPA is the cut-off.
    """
    tidy = runs.melt(keys, figures, "figure").groupby([*keys, "figure"], sort=False)["value"]
    table = tidy.agg(["mean", "sem", "count"]).reset_index()
    reach = table.pop("sem") * stdtrit(table["count"] - 1, (1 + CONFIDENCE) / 2)
    mean = table["mean"]
    is_share = ~table["figure"].str.endswith("_m")
    low, high = _wilson(mean.where(is_share), table["count"] * frames)
    table["low"] = np.fmin(mean - reach, low).clip(lower=0)
    table["high"] = np.fmax(mean + reach, high).clip(upper=np.where(is_share, 1.0, CUTOFF_M))
    table["runs"] = table.pop("count")
    return table


def _wilson(share: pd.Series, trials: pd.Series) -> tuple[pd.Series, pd.Series]:
    pull = ndtri((1 + CONFIDENCE) / 2) ** 2 / trials
    centre = share + pull / 2
    reach = np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    return np.minimum((centre - reach) / (1 + pull), share), np.maximum((centre + reach) / (1 + pull), share)


def _figures(runs: dict[Key, SimulatedRun]) -> dict[Key, list[float]]:
    trained = surveyed_model(next(iter(runs.values())))
    scored = {key: scores_with(trained, run).figures() for key, run in runs.items()}
    return {key: [figures[name] for name in FIGURES] for key, figures in scored.items()}


def _in_spreading_order(scenario: Scenario, needed: int) -> Sensors:
    sensors = scenario.sensors
    if needed > len(sensors):
        sensors = sensors_on_plan(sensors + free_mounts(scenario, sensors), scenario.plan)
    if needed > len(sensors):
        raise LocbinError(f"sweep.sensors asks for {needed}, and there is room for {len(sensors)}.")
    return sensors[spread_out(sensors, len(scenario.sensors))]
