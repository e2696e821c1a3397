"""`locbin.train`."""

from dataclasses import replace

from locbin._api.model import Model
from locbin._feedback import log
from locbin.formats.files import FilePath
from locbin.formats.options import ReadOptions
from locbin.formats.scenario import blaming, built_in_scenario, is_scenario, read_plan, read_scenario
from locbin.formats.sensors import read_sensors
from locbin.formats.survey import read_survey
from locbin.formats.table import Source, name_of
from locbin.simulation.simulator import Simulator
from locbin.site.sensors import Sensors
from locbin.training.dictionary import DEFAULT_COVERAGE, Settings
from locbin.training.layout import sensors_on_plan
from locbin.training.trainer import fit


def train(
    survey: Source | None = None,
    *,
    sensors: Source | None = None,
    plan: FilePath | None = None,
    coverage: float = DEFAULT_COVERAGE,
    eta: float | None = None,
    read: ReadOptions | None = None,
) -> Model:
    """Build a model from a survey (a path or a DataFrame), or from a scenario's .toml file.

    With neither, the built-in scenario is simulated. `sensors` lists their positions, and `plan`
    is the floor plan. The tube holds the true answer in a share `coverage` of frames, unless
    `eta` sets its half-width in dB.
    """
    read = read or ReadOptions()
    settings = Settings(coverage, eta, levels=read.levels or "dbm")
    site = None if plan is None else read_plan(plan)
    listed: Sensors | None = None if sensors is None else read_sensors(sensors, read)
    if listed is None and site and len(site.sensors):
        listed = site.sensors
    if survey is None:
        log.info("No survey given, so the built-in scenario is used: a simulated office.")
        survey = built_in_scenario()
    if is_scenario(survey):
        scenario = read_scenario(survey)
        if site:
            cut = (
                {}
                if site.plan.defines_cells
                else {
                    "cell_size_m": scenario.plan.cell_size_m,
                    "cells_are_rooms": scenario.plan.cells_are_rooms,
                }
            )
            scenario = replace(scenario, plan=replace(site.plan, **cut))  # type: ignore[arg-type]
        with blaming(name_of(survey, "survey")):
            scenario = replace(scenario, sensors=sensors_on_plan(listed or scenario.sensors, scenario.plan))
            simulated = Simulator(scenario).survey()
            notes = (f"{len(simulated):,} rows simulated with seed {scenario.seed}",)
            return Model(fit(simulated, scenario.sensors, scenario.plan, settings, notes))
    file = read_survey(survey, read, frozenset(listed.index() if listed else ()))
    with blaming(name_of(survey, "survey")):
        settings = replace(settings, not_heard=file.not_heard)
        return Model(fit(file.survey, listed, site.plan if site else None, settings, file.notes))
