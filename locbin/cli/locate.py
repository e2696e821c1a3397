"""`locbin locate`."""

import sys
from collections import deque
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from locbin._common.feedback import log
from locbin.cli import flags
from locbin.cli.printing import print_result
from locbin.formats.files import DEFAULT_MODEL, STANDARD_STREAM, check_outputs
from locbin.formats.read_options import ReadOptions
from locbin.runtime.options import OF_LOCATE, Options


@flags.sharing(options=flags.FlagGroup(Options, OF_LOCATE), read=flags.read_options())
def locate(
    readings: Annotated[
        str, Argument(metavar="READINGS", help="A table of levels, or - for standard input.")
    ],
    model: flags.ModelFile = DEFAULT_MODEL,
    out: Annotated[
        str | None, Option(metavar="FILE", help="Write the result as .csv, .jsonl or .parquet; - prints CSV.")
    ] = None,
    map: Annotated[
        Path | None, Option(metavar="FILE", help="Draw a map: .png, .svg, .pdf, .gif or .html.")
    ] = None,
    explain: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the evidence for one frame: .png, .svg or .pdf.")
    ] = None,
    frame: Annotated[
        str | None,
        Option(
            metavar="NAME|TIME",
            help="The frame to draw, by its name or by a time such as 14:05 or 90s. A track or an animation "
            "ends there.",
        ),
    ] = None,
    sensors: flags.Aliases = None,
    jobs: flags.Jobs = 1,
    scheduler: flags.Scheduler = None,
    force: flags.Force = False,
    *,
    options: Options,
    read: ReadOptions,
) -> None:
    """Find where the transmitters are in a table of readings.

    Each frame, which is one moment's levels from all sensors, gets an answer.
    """
    from locbin._api.locating import Request, locating
    from locbin._common.runner import Runner
    from locbin.formats.model_file import load_model
    from locbin.formats.output.results import json_line

    check_outputs([out, map, explain], [model])
    request = Request(options, read, out, map, frame, sensors, Runner(jobs, scheduler), force, explain)
    with locating(load_model(model), readings, request) as (layout, fixes):
        if out:
            deque(fixes, maxlen=0)
        elif readings == STANDARD_STREAM:
            for fix in fixes:
                sys.stdout.write(json_line(layout.as_object(fix)))
                sys.stdout.flush()
        else:
            print_result((row for fix in fixes for row in layout.as_rows(fix)), layout.columns)
    if out and out != STANDARD_STREAM:
        log.info("Wrote %s", out)
