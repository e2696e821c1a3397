"""`locbin.simulate` and `locbin.demo`."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from locbin._api.model import Model
from locbin._api.training import train
from locbin._common.errors import LocbinError
from locbin._common.limits import MAX_TARGETS
from locbin._common.options import option
from locbin.formats.files import DEFAULT_MODEL, FilePath, blaming, make_folder
from locbin.formats.output import exports
from locbin.formats.output.results import write_table
from locbin.formats.outputs import Output
from locbin.formats.plans.scenario import built_in_scenario, read_scenario
from locbin.simulation.scenario import Targets
from locbin.simulation.simulator import Simulator

WALK_FRAMES = 120


def simulate(
    scenario: FilePath,
    out: FilePath,
    *,
    seed: int | None = None,
    walk: int | None = None,
    visits: int | None = None,
    force: bool = False,
) -> list[Path]:
    """Invent a site's survey and readings, with the true positions to score a result against.

    scenario: the TOML file that describes the building, its sensors and its radio conditions.
    out: the folder for survey.csv, sensors.csv, readings.csv and readings.truth.csv.
    seed: chooses the random numbers, in place of the scenario's own seed. The same seed gives the same bytes.
    walk: have this many targets walk for two minutes, in place of the scenario's targets.
    visits: have targets come, rest and go, up to this many at once. A scenario that has visits already keeps
        its other settings for them.
    force: overwrite any file in the way. By default, one that you made or edited is first renamed.

    Returns the paths of the four files.
    """
    settings = read_scenario(scenario, seed)
    for flag, number in ((option("walk"), walk), (option("visits"), visits)):
        if number is not None and not 1 <= number <= MAX_TARGETS:
            raise LocbinError(f"{flag} must be a number of targets from 1 to {MAX_TARGETS}, not {number}.")
    if walk and visits:
        raise LocbinError(
            f"give {option('walk')} or {option('visits')}. For walkers among visits, set targets.walkers "
            "in the scenario."
        )
    if visits:
        base = settings.targets if settings.targets.mode == "visits" else Targets(mode="visits")
        settings = replace(settings, targets=base.model_copy(update={"count": [visits]}))
    if walk:
        settings = replace(settings, targets=Targets(count=[walk], mode="walk", frames=WALK_FRAMES))
    with blaming(scenario):
        simulator = Simulator(settings)
        survey = simulator.survey()
        recording = simulator.recording()
    files = {
        "survey.csv": exports.survey_table(survey),
        "sensors.csv": exports.sensors_table(settings.sensors),
        "readings.csv": exports.readings_table(recording, settings.sensors),
        "readings.truth.csv": exports.truth_table(
            recording, simulator.cells, who=settings.targets.mode == "visits"
        ),
    }
    folder = make_folder(out)
    for name, table in files.items():
        write_table(table, Output(folder / name, "simulation", force))
    return [folder / name for name in files]


def demo(out: FilePath = "locbin-demo", *, force: bool = False) -> pd.DataFrame:
    """Simulate an office, train, locate and draw.

    out: the folder that gets every file, with the map as found.png.
    force: overwrite any file in the way. By default, one that you made or edited is first renamed.

    Returns the result table, as `Model.locate` does.
    """
    scenario = built_in_scenario()
    folder = Path(out)
    survey, sensors, readings, _ = simulate(scenario, out, force=force)
    model = Model(train(survey, sensors=sensors, plan=scenario)._trained, is_simulated=True)
    model.save(folder / DEFAULT_MODEL, force=force)
    return model.locate(readings, out=folder / "found.csv", map=folder / "found.png", force=force)
