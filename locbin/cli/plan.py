"""`locbin evaluate`, `locbin sweep` and `locbin place`."""

from math import isnan
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import locbin
from locbin._common.errors import counted
from locbin.cli import flags
from locbin.cli.printing import print_facts, print_rows
from locbin.formats.read_options import ReadOptions

if TYPE_CHECKING:
    from locbin._api.planning import Placement


@flags.sharing(
    read=flags.read_options(
        "columns", "encoding", "decimal", "dates", "zone", "time_format", "time_columns", "rename", "sheet"
    )
)
def evaluate(
    found: Annotated[Path, Argument(metavar="FOUND", help="A result of `locbin locate`.")],
    truth: Annotated[Path, Argument(metavar="TRUTH", help="A table of frame,x,y.")],
    model: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="The model, whose cells decide what is next to what, and whose plan the map shows.",
        ),
    ] = None,
    tolerance: Annotated[
        float, Option(metavar="M", help="A target that is found within this many metres counts as right.")
    ] = 0.5,
    cutoff: Annotated[
        float,
        Option(
            metavar="M",
            help="The metres of error that a missed or false target counts as in the mean error (OSPA).",
        ),
    ] = 5.0,
    near: Annotated[
        float,
        Option(
            metavar="M", help="Without --model, how many metres away a target still counts as next to a cell."
        ),
    ] = 3.4,
    cdf: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Draw how large the errors are, and how often the stated probabilities came true.",
        ),
    ] = None,
    map: Annotated[Path | None, Option(metavar="FILE", help="Draw where the errors are.")] = None,
    force: flags.Force = False,
    *,
    read: ReadOptions,
) -> None:
    """Score a result against the true positions.

    Each frame, which is one moment's readings, is scored if the truth has it.
    """
    figures = locbin.evaluate(
        found,
        truth,
        model=model,
        tolerance=tolerance,
        cutoff=cutoff,
        near=near,
        cdf=cdf,
        map=map,
        read=read,
        force=force,
    )
    remarks = {
        "exact": f"count right, and each within {tolerance:g} m",
        "false_positive_rate": f"of the targets reported, with no true one within {tolerance:g} m",
        "false_negative_rate": f"of the true targets, with none reported within {tolerance:g} m",
        "ospa_m": f"mean error, a missed or false target counting as {cutoff:g} m",
        "calibration_error": "on the model's cells" if model else f"taking {near:g} m for next to the cell",
        "radius_coverage": "of targets lie within their radius, where the count is right",
        "ok_share": "of the frames",
        "ok_wrong": f"of ok frames: wrong count, floor or named cell, or over {cutoff:g} m off",
    }
    print_facts(
        [("frames", f"{figures.pop('frames'):,}")]
        + [(name, f"{value:.3f}  {remarks.get(name, '')}") for name, value in figures.items()]
    )


def sweep(
    scenario: flags.ScenarioFile,
    out: flags.Folder = Path("sweep"),
    seed: flags.Seed = None,
    jobs: flags.Jobs = -1,
    scheduler: flags.Scheduler = None,
    force: flags.Force = False,
) -> None:
    """Score a scenario under each setting in its [sweep] table."""
    summary = locbin.sweep(scenario, out, seed=seed, jobs=jobs, scheduler=scheduler, force=force)
    exact = summary[summary["figure"] == "exact"].drop(columns=["figure", "conditions"])
    exact = exact.rename(columns={"mean": "exact"})
    print(f"The share of simulated frames that are right, with {summary['conditions'].iloc[0]}:")
    print_rows(exact.to_dict("records"), list(exact))
    print(f"\nWrote runs.csv, summary.csv, exact.png and ospa.png in {out}")


def place(
    scenario: flags.ScenarioFile,
    sensors: Annotated[
        int | None,
        Option(metavar="N", help="How many sensors to place, counting those that the scenario keeps."),
    ] = None,
    accuracy: Annotated[
        float | None,
        Option(metavar="SHARE", help="Find the fewest sensors that get this share of frames right."),
    ] = None,
    goal: Annotated[
        str,
        Option(
            metavar="position|room",
            help="A frame is right if each target is near its true position, or if each is in its true room.",
        ),
    ] = "position",
    tagged: Annotated[bool, Option("--tagged", help="Plan for one device that is known by its id.")] = False,
    out: flags.Folder = Path("placement"),
    seed: flags.Seed = None,
    jobs: flags.Jobs = -1,
    scheduler: flags.Scheduler = None,
    force: flags.Force = False,
) -> None:
    """Choose how many sensors to mount, and where.

    Layouts are judged with targets anywhere on the floor, unless the scenario sets targets.mode.
    A frame is one moment's levels from all sensors.
    """
    from locbin._api.planning import OutOfReachError

    try:
        tables = locbin.place(
            scenario,
            out,
            sensors=sensors,
            accuracy=accuracy,
            goal=goal,
            tagged=tagged,
            seed=seed,
            jobs=jobs,
            scheduler=scheduler,
            force=force,
        )
    except OutOfReachError as error:
        _print_layout(error.tables, out)
        raise
    _print_layout(tables, out)


def _print_layout(tables: "Placement", out: Path) -> None:
    sensors, curve = tables
    print_rows(sensors.to_dict("records"), list(sensors))
    print(f"\nSimulated, with a full survey and {curve['conditions'].iloc[0]}.")
    print("The accuracy is the share of frames that are wholly right. In brackets are 95% intervals.")
    curve["value"] = [f"{row.mean:.2f} ({row.low:.2f} to {row.high:.2f})" for row in curve.itertuples()]
    wide = curve.pivot(index="sensors", columns="figure", values="value").reset_index()
    print_rows(wide.to_dict("records"), list(wide))
    print(f"\nWhat this layout of {counted(len(sensors), 'sensor')} can do, simulated, in single frames:")
    rows = [
        {
            "use": row.use if row.use.startswith("tagged") else f"summed, {row.use}",
            "targets": row.targets,
            "count right": _share(row.count_right),
            "all found": f"{row.all_found:.0%} within {row.within_m:g} m",
            "rooms right": _share(row.rooms_right),
            "mean error (m)": row.error_m,
        }
        for row in tables.abilities.itertuples()
    ]
    print_rows(rows, list(rows[0]), digits=1)
    print("On real sites, several summed targets were found less often than predicted (docs/figures.md).")
    print(f"\nWrote scenario.toml, three tables, layout.png, error.png and curve.png in {out}")


def _share(value: float) -> str:
    return "" if isnan(value) else f"{value:.0%}"
