"""A scenario from end to end: survey, train, locate and score, as a user would."""

from dataclasses import dataclass, field, replace

import numpy as np

from locbin.evaluation.scores import Scores, TargetSet, Tolerances, score
from locbin.model.settings import Settings
from locbin.model.trained import Trained
from locbin.runtime.options import Options
from locbin.runtime.pipeline import Pipeline
from locbin.simulation.scenario import Scenario
from locbin.simulation.simulator import Simulator
from locbin.site.places import Places
from locbin.site.plan import Plan
from locbin.training.trainer import fit, validated


@dataclass(frozen=True)
class SimulatedRun:
    """Only a model that `is_checked` is tuned on held-out blocks, which is most of the work of training.

    A target that `is_tagged` is one device that is told apart by its id.
    """

    scenario: Scenario
    options: Options = field(default_factory=Options)
    is_checked: bool = True
    is_tagged: bool = False


def in_another_world(scenario: Scenario, run: int) -> Scenario:
    """The same building with other shadowing and other targets."""
    return replace(scenario, seed=int(np.random.SeedSequence([scenario.seed, run]).generate_state(1)[0]))


def run_end_to_end(run: SimulatedRun) -> Scores:
    return scores_with(surveyed_model(run), run)


def surveyed_model(run: SimulatedRun) -> Trained:
    scenario = run.scenario
    survey = Simulator(scenario).survey()
    trained = fit(survey, scenario.sensors, scenario.plan, Settings(), is_checked=False)
    return validated(trained, counts_sums=False) if run.is_checked else trained


def scores_with(trained: Trained, run: SimulatedRun) -> Scores:
    """The frames' table also says whether each has the `right_rooms`, with as many targets in each."""
    scenario = run.scenario
    recording = Simulator(scenario).recording()
    pipeline = Pipeline(trained, run.options)
    heard = np.isin(scenario.sensors.names, trained.sensors.names)
    tag = "device" * run.is_tagged
    fixes = [
        pipeline.locate(replace(frame, level_dbm=frame.level_dbm[heard], tag=tag))
        for frame in recording.frames()
    ]
    truths = [recording.truth.places[recording.truth.frame == i] for i in range(len(fixes))]
    pairs = zip(
        (TargetSet.of_fix(fix, trained.cells) for fix in fixes), map(TargetSet.at, truths), strict=True
    )
    scores = score(pairs, Tolerances(scenario.targets.tolerance_m, cells=trained.cells))
    scores.frames["right_rooms"] = [
        sorted((target.room, target.floor) for target in fix.targets) == _rooms_of(truth, scenario.plan)
        for fix, truth in zip(fixes, truths, strict=True)
    ]
    return scores


def _rooms_of(places: Places, plan: Plan) -> list[tuple[str, str]]:
    names = [plan.rooms[room].name if room >= 0 else "" for room in plan.rooms_holding(places)]
    return sorted(zip(names, places.floor.tolist(), strict=True))
