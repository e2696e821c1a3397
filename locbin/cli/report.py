"""`locbin report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import locbin
from locbin._common.errors import counted
from locbin.cli import flags
from locbin.formats.read_options import ReadOptions


@flags.sharing(read=flags.read_options("zone", "encoding", "decimal", "dates", "rename", "sheet"))
def report(
    source: Annotated[
        str, Argument(metavar="SOURCE", help="A history of `locbin live`, or a result of `locbin locate`.")
    ],
    out: flags.Folder = Path("report"),
    target: Annotated[
        list[str] | None, Option(metavar="NAME", help="Report only on this target. It may be repeated.")
    ] = None,
    start: Annotated[
        str | None, Option("--from", metavar="TIME", help="Begin here, as in 2026-05-31 or 2026-05-31T14:00.")
    ] = None,
    end: Annotated[
        str | None, Option("--to", metavar="TIME", help="End here. A date with no time includes that day.")
    ] = None,
    model: Annotated[
        Path | None, Option(metavar="FILE", help="The model whose plan the map shows. A history has its own.")
    ] = None,
    away: Annotated[
        float | None,
        Option(
            metavar="SECONDS",
            help="For a result, the seconds of silence after which a target has left. The default is 120, or "
            "more for a target that reports seldom.",
        ),
    ] = None,
    force: flags.Force = False,
    *,
    read: ReadOptions,
) -> None:
    """Show where each target has spent its time.

    A history's times are given in this machine's zone, and a result's in UTC, unless you pass --zone.
    """
    stays = locbin.report(
        source,
        out,
        targets=target or (),
        start=start,
        end=end,
        model=model,
        away=away,
        read=read,
        force=force,
    )
    print(f"{counted(len(stays), 'stay')} of {counted(stays['target'].nunique(), 'target')}.")
    print(f"Open {out / 'report.html'} in a browser. Its tables are beside it.")
