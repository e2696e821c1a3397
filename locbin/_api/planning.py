"""`locbin.sweep` and `locbin.place`."""

from dataclasses import replace
from typing import Any

import pandas as pd

from locbin._common.errors import LocbinError, counted
from locbin._common.options import option
from locbin._common.runner import ALL_CORES, Runner
from locbin.formats.files import FilePath, blaming, make_folder
from locbin.formats.output.exports import sensors_table
from locbin.formats.output.results import write_table
from locbin.formats.outputs import Output
from locbin.formats.plans.equipped import equipped_scenario
from locbin.formats.plans.scenario import read_scenario
from locbin.maps.charts import draw_curve, draw_sweep
from locbin.maps.coverage import draw_expected_error, draw_layout
from locbin.maps.site import SiteMap
from locbin.recovery.methods import named_methods
from locbin.simulation.abilities import abilities_of
from locbin.simulation.placement import POSITION, Placer, with_cautious_defaults
from locbin.simulation.radio import Radio
from locbin.simulation.sweep import FIGURES, SETTINGS, conditions_of, run_sweep, with_intervals
from locbin.site.cells import cells_of_plan


class Placement(tuple[pd.DataFrame, pd.DataFrame]):
    """What `place` returns: a pair of tables, the sensors' positions and the curve of accuracy.

    abilities: a third table, of what the layout can do in each use. docs/planning.md describes its columns.
    """

    abilities: pd.DataFrame


class OutOfReachError(LocbinError):
    """No layout has the accuracy that was asked for. `tables` are what `place` gives for the best one."""

    tables: Placement


def sweep(
    scenario: FilePath,
    out: FilePath = "sweep",
    *,
    method: Any = (),
    seed: int | None = None,
    jobs: int = ALL_CORES,
    scheduler: str | None = None,
    force: bool = False,
) -> pd.DataFrame:
    """Simulate a site under each combination of the settings in its scenario's [sweep] table.

    scenario: the TOML file that describes the building, its sensors and its radio conditions.
    out: the folder for runs.csv, summary.csv and two plots.
    method: a function of your own from A, y and eta to x, which is run beside the scenario's methods. Or a
        list of functions, or a mapping from names to them. A list that also names built-in methods replaces
        the scenario's.
    seed: chooses the random numbers, in place of the scenario's own seed.
    jobs: how many processes to use; -1 for all cores.
    scheduler: the address of a Dask cluster to run on instead.
    force: overwrite any file in the way. By default, one that you made or edited is first renamed.

    Returns the summary: a row per setting and score, with its mean, its 95% interval and the
    `conditions` under which it holds.
    """
    settings = read_scenario(scenario, seed)
    runner = Runner(jobs, scheduler)
    with blaming(scenario):
        runs = run_sweep(settings, runner, named_methods(method))
    summary = with_intervals(runs, SETTINGS, FIGURES, settings.frames_for(settings.sweep))
    summary["conditions"] = conditions_of(settings)
    folder = Output(make_folder(out), "sweep", force)
    write_table(runs.round(6), folder / "runs.csv")
    write_table(summary.round(6), folder / "summary.csv")
    for score, name in (("exact", "exact.png"), ("ospa_m", "ospa.png")):
        draw_sweep(summary, SETTINGS, score, folder / name)
    return summary


def place(
    scenario: FilePath,
    out: FilePath = "placement",
    *,
    sensors: int | None = None,
    accuracy: float | None = None,
    goal: str = POSITION,
    tagged: bool = False,
    seed: int | None = None,
    jobs: int = ALL_CORES,
    scheduler: str | None = None,
    force: bool = False,
) -> Placement:
    """Choose where to mount sensors, by simulation. Give either `sensors` or `accuracy`.

    scenario: the TOML file that describes the building, its sensors and its radio conditions.
    out: the folder for the tables, the pictures, and a scenario with the chosen sensors.
    sensors: how many sensors in all, with those that the scenario keeps.
    accuracy: find the fewest sensors that get this share of frames right, such as 0.95. If it is out of
        reach, the best layout tried is written, and `LocbinError` raised.
    goal: what makes a frame right. With "position", each target is found within a tolerance, and with "room",
        each is found in its room.
    tagged: plan for one device that is known by its id, in place of the scenario's anonymous targets.
    seed: chooses the random numbers, in place of the scenario's own seed.
    jobs: how many processes to use; -1 for all cores.
    scheduler: the address of a Dask cluster to run on instead.
    force: overwrite any file in the way. By default, one that you made or edited is first renamed.

    Returns two tables: the sensors' positions, and the accuracy to expect for each number of sensors.
    The accuracy holds under the table's `conditions`. Targets stand anywhere, unless the scenario sets their
    `mode`. The pair also has the attribute `abilities`, a table of what the layout can do in each use.
    """
    if (sensors is None) == (accuracy is None):
        raise LocbinError(
            f"give either {option('sensors')}, such as 8, or {option('accuracy')}, such as 0.95."
        )
    if accuracy is not None and not 0 < accuracy <= 1:
        raise LocbinError(
            f"{option('accuracy')} must be a share above 0 and at most 1, such as 0.95, not {accuracy:g}."
        )
    settings = with_cautious_defaults(read_scenario(scenario, seed))
    runner = Runner(jobs, scheduler)
    with blaming(scenario):
        placer = Placer(settings, runner, goal, tagged)
        layout, reached = (
            (placer.with_size(sensors or 0), True) if accuracy is None else placer.with_accuracy(accuracy)
        )
        equipped = replace(settings, sensors=layout.sensors)
        abilities = abilities_of(equipped, runner)
    table = sensors_table(layout.sensors)
    curve = layout.curve
    tables = Placement((table, curve))
    tables.abilities = abilities.table
    size = len(layout.sensors)
    folder = Output(make_folder(out), "placement", force)
    expected = curve[curve["sensors"] == size].set_index("figure")["mean"]
    write_table(table, folder / "sensors.csv")
    write_table(curve.round(6), folder / "curve.csv")
    write_table(abilities.table.round(3), folder / "abilities.csv")
    (folder / "scenario.toml").write(equipped_scenario(scenario, equipped, layout.kept, folder))
    draw_curve(curve, size, accuracy, folder / "curve.png")
    cells = cells_of_plan(settings.plan)
    level_dbm = Radio(equipped).planned_dbm(cells.places)
    title = f"{counted(size, 'sensor')} and {expected['accuracy']:.0%} of simulated frames right"
    conditions = curve["conditions"].iloc[0]
    site = SiteMap(settings.plan, cells, layout.sensors)
    draw_layout(site, level_dbm, layout.kept, f"{title}\n{conditions}", folder / "layout.png")
    of_the_error = (
        f"The error to expect with {counted(size, 'sensor')}\none tagged device, after a survey (simulated)"
    )
    draw_expected_error(site, abilities.error_m_at(cells.places), of_the_error, folder / "error.png")
    if not reached:
        error = OutOfReachError(
            f"{scenario}: no layout of up to {counted(curve['sensors'].max(), 'sensor')} gets "
            f"{100 * (accuracy or 0):g}% of frames right with {conditions}. "
            f"The best has {title}. Its layout is in {folder}/. "
            "Ask for less, or raise placement.most or targets.tolerance."
        )
        error.tables = tables
        raise error
    return tables
