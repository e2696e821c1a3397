"""`locbin train`, `locbin learn` and `locbin inspect`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import locbin
from locbin.cli import flags
from locbin.cli.printing import print_facts, print_rows
from locbin.formats.files import DEFAULT_MODEL, check_outputs
from locbin.formats.read_options import ReadOptions

MOST_SENSORS_SHOWN = 100
MOST_PAIRS_SHOWN = 20


@flags.sharing(read=flags.read_options())
def train(
    survey: Annotated[
        Path | None,
        Argument(
            metavar="SURVEY|SCENARIO",
            help="A table of the levels heard from known places, or a scenario's .toml file to simulate.",
        ),
    ] = None,
    sensors: Annotated[Path | None, Option(metavar="FILE", help="A table of sensor,x,y.")] = None,
    dictionary: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Use this table in place of a survey. It has a row per sensor and a column per cell.",
        ),
    ] = None,
    no_survey: Annotated[
        bool, Option("--no-survey", help="Build the model from the plan and the sensors' positions alone.")
    ] = False,
    update: Annotated[
        bool,
        Option(
            "--update",
            help="Add this survey to the model at --out. Its points replace old ones at the same places.",
        ),
    ] = False,
    plan: flags.Plan = None,
    anchor: flags.Anchors = None,
    cells: flags.Cells = None,
    out: Annotated[Path, Option(metavar="FILE", help="Where to write the model.")] = DEFAULT_MODEL,
    coverage: Annotated[
        float,
        Option(
            metavar="SHARE", help="Choose --eta so that the true answer fits in this share of the readings."
        ),
    ] = 0.99,
    eta: flags.Eta = None,
    force: flags.Force = False,
    *,
    read: ReadOptions,
) -> None:
    """Build a model from a survey, a scenario or a floor plan.

    If you give none of them, locbin simulates an office and trains on that.
    """
    from locbin.model.summary import summary

    check_outputs([out], [survey, dictionary, sensors, plan])
    anchors = flags.anchors(anchor)
    if not update:
        model = locbin.train(
            survey,
            dictionary=dictionary,
            sensors=sensors,
            plan=plan,
            anchors=anchors,
            cells=cells,
            coverage=coverage,
            eta=eta,
            read=read,
            no_survey=no_survey,
        )
    elif survey is None or any((no_survey, dictionary, sensors, plan, anchors, cells, eta, coverage != 0.99)):
        raise locbin.LocbinError(
            "--update takes a survey of some cells, and keeps the model's sensors, plan and --eta."
        )
    else:
        model = locbin.load(out).update(survey, read=read)
    model.save(out, force=force)
    print_facts([*summary(model._trained), ("wrote", str(out))])


@flags.sharing(read=flags.read_options())
def learn(
    readings: Annotated[
        str | None,
        Argument(metavar="READINGS", help="A table of levels with no positions, or - for standard input."),
    ] = None,
    model: flags.ModelFile = DEFAULT_MODEL,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Where to write the model. Default: in place.")
    ] = None,
    sensors: Annotated[
        Path | None, Option(metavar="FILE", help="A table of sensor,x,y, with new or moved sensors.")
    ] = None,
    targets: Annotated[
        int | None,
        Option(metavar="1", help="Pass 1 if each reading that names no device is of a single transmitter."),
    ] = None,
    reset: Annotated[bool, Option("--reset", help="First drop all that was learnt before.")] = False,
    force: flags.Force = False,
    *,
    read: ReadOptions,
) -> None:
    """Improve a model from readings that have no positions."""
    from locbin._api import learning
    from locbin.model.expect_line import expectation
    from locbin.model.summary import learning_summary

    out = out or model
    check_outputs([out], [readings, sensors])
    loaded = locbin.load(model)
    trained, report = learning.learn(loaded._trained, readings, sensors, targets, reset, read)
    loaded._successor(trained).save(out, force=force)
    print_facts([*report, *learning_summary(trained), *expectation(trained), ("wrote", str(out))])


def inspect(
    model: Annotated[Path, Argument(metavar="MODEL", help="The model's file.")] = DEFAULT_MODEL,
    export: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="Write the matrix A as CSV: the dBm that each sensor hears from each cell."
        ),
    ] = None,
    kind: Annotated[
        str | None,
        Option(
            metavar="surveyed|interpolated",
            help="Export the columns of the surveyed spots, or those of the grid between them.",
        ),
    ] = None,
    milliwatts: Annotated[bool, Option("--milliwatts", help="Export A in milliwatts.")] = False,
    positions: Annotated[
        bool, Option("--positions", help="Add two rows to the export, with each column's x and y.")
    ] = False,
    named: Annotated[Path | None, Option("--model", hidden=True)] = None,
    map: Annotated[Path | None, Option(metavar="FILE", help="Draw the coverage: .png, .svg or .pdf.")] = None,
    sensor: Annotated[str | None, Option(metavar="NAME", help="Map what this sensor hears instead.")] = None,
    force: flags.Force = False,
) -> None:
    """Show what a model holds, and where it is weak."""
    from locbin.model.summary import summary

    model = named or model
    check_outputs([export, map], [model])
    if sensor and not map:
        raise locbin.LocbinError("--sensor chooses what --map draws. Add --map coverage.png.")
    loaded = locbin.load(model)
    if map:
        loaded.draw_coverage(map, sensor, force=force)
    if export:
        loaded.export(export, kind, milliwatts=milliwatts, positions=positions, force=force)
    print_facts([*summary(loaded._trained), *(("wrote", str(path)) for path in (export, map) if path)])
    sensors = loaded.sensors().rename(
        columns=lambda name: name.replace("eta_", "η ").removesuffix("_dbm").removesuffix("_db")
    )
    sensors["heard"] = sensors["heard"].map("{:.0%}".format, na_action="ignore")
    print("\nLevels in dBm. η is how many dB a level may be from the prediction and still fit:")
    print_rows(sensors.head(MOST_SENSORS_SHOWN).to_dict("records"), list(sensors), digits=1)
    if len(sensors) > MOST_SENSORS_SHOWN:
        print(f"and {len(sensors) - MOST_SENSORS_SHOWN:,} more sensors")
    pairs = loaded.look_alikes()
    if len(pairs):
        print("\nThe cells most often mistaken for each other:")
        print_rows(pairs.head(MOST_PAIRS_SHOWN).to_dict("records"), list(pairs))
