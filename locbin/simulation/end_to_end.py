"""A scenario from end to end: survey, train, locate and score, as a user would."""

from dataclasses import dataclass, field, replace

import numpy as np

from locbin.evaluation.scores import Scores, TargetSet, Tolerances, score
from locbin.model.settings import Settings
from locbin.runtime.options import Options
from locbin.runtime.pipeline import Pipeline
from locbin.simulation.scenario import Scenario
from locbin.simulation.simulator import Simulator
from locbin.training.trainer import fit


@dataclass(frozen=True)
class SimulatedRun:
    """Only a model that `is_checked` is tuned on held-out blocks, which is most of the work of training."""

    scenario: Scenario
    options: Options = field(default_factory=Options)
    is_checked: bool = True


def in_another_world(scenario: Scenario, run: int) -> Scenario:
    """The same building with other shadowing and other targets."""
    return replace(scenario, seed=int(np.random.SeedSequence([scenario.seed, run]).generate_state(1)[0]))


def run_end_to_end(run: SimulatedRun) -> Scores:
    scenario = run.scenario
    simulator = Simulator(scenario)
    trained = fit(simulator.survey(), scenario.sensors, scenario.plan, Settings(), is_checked=run.is_checked)
    recording = simulator.recording()
    pipeline = Pipeline(trained, run.options)
    heard = np.isin(scenario.sensors.names, trained.sensors.names)
    fixes = (
        pipeline.locate(replace(frame, level_dbm=frame.level_dbm[heard])) for frame in recording.frames()
    )
    truth = recording.truth
    pairs = (
        (TargetSet.of_fix(fix, trained.cells), TargetSet.at(truth.places[truth.frame == i]))
        for i, fix in enumerate(fixes)
    )
    return score(pairs, Tolerances(scenario.targets.tolerance_m, cells=trained.cells))
