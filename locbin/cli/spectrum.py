"""`locbin spectrum`."""

import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import locbin
from locbin._common.errors import LocbinError
from locbin._common.feedback import log
from locbin.cli import flags
from locbin.formats.files import STANDARD_STREAM
from locbin.formats.read_options import ReadOptions

SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}
_CLOCK = re.compile(r"(.+)=\s*([+-]?\d+(?:\.\d+)?)\s*(|s|m|min|h|d)")


@flags.sharing(
    read=flags.read_options("encoding", "decimal", "dates", "zone", "time_format", "rename", "sheet")
)
def spectrum(
    files: Annotated[
        list[str],
        Argument(
            metavar="SENSOR=FILE…", help="Each receiver's name and its file. Give - for standard input."
        ),
    ],
    band: Annotated[
        str,
        Option(
            metavar="LOW:HIGH",
            help="The frequencies whose power is added up, in hertz with k, M or G, such as 433.8M:434M.",
        ),
    ],
    out: Annotated[
        str | None, Option(metavar="FILE", help="The CSV file to write. By default the table is printed.")
    ] = None,
    spots: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Make a survey. This table says when the transmitter stood where, as from,to,x,y or "
            "from,to,cell.",
        ),
    ] = None,
    window: Annotated[
        float | None,
        Option(
            metavar="SECONDS",
            help="The seconds that one row stands for. The default is the time of the slowest sweep.",
        ),
    ] = None,
    clock: Annotated[
        list[str] | None,
        Option(
            metavar="SENSOR=AHEAD",
            help="How many seconds a receiver's clock is ahead, such as hall=-40. For hours, write hall=+2h.",
        ),
    ] = None,
    over_noise: Annotated[
        bool, Option("--over-noise", help="Give the signal alone, in dB over each receiver's own noise.")
    ] = False,
    mqtt: Annotated[
        str | None, Option(metavar="ADDRESS", help="Send one receiver's levels to this broker, for `live`.")
    ] = None,
    mqtt_ca: Annotated[
        Path | None, Option(metavar="FILE", help="The authority that signed the broker's certificate.")
    ] = None,
    topic: Annotated[
        str, Option(metavar="PREFIX", help="The start of the topics, as given to `live`.")
    ] = "locbin",
    force: flags.Force = False,
    *,
    read: ReadOptions,
) -> None:
    """Make readings or a survey from a software radio's sweeps.

    The sweeps may be those of rtl_power, soapy_power or hackrf_sweep. The flags about reading a table, such
    as --encoding and --zone, apply to the table of --spots.
    """
    locbin.spectrum(
        _named(files),
        band,
        window=window,
        spots=spots,
        clock=dict(map(_clock, flags.names(clock))),
        over_noise=over_noise,
        out=out or (None if mqtt else STANDARD_STREAM),
        mqtt=mqtt,
        mqtt_ca=mqtt_ca,
        topic=topic,
        read=read,
        force=force,
    )
    if out and out != STANDARD_STREAM:
        log.info("Wrote %s", out)


def _named(given: list[str]) -> dict[str, str]:
    """A file with no name before it is called as its stem."""
    files: dict[str, str] = {}
    for text in given:
        name, _, path = text.partition("=") if "=" in text else (Path(text).name.partition(".")[0], "", text)
        if text == "-" or not path:
            raise LocbinError(
                f'"{text}" needs a name and a file, such as door=door.csv, or door=- for a pipe.'
            )
        if name.strip() in files:
            raise LocbinError(
                f'two receivers are called "{name}". Give each its own name, as in door=door.csv.'
            )
        files[name.strip()] = path
    return files


def _clock(text: str) -> tuple[str, float]:
    found = _CLOCK.fullmatch(text)
    if found is None:
        raise LocbinError(
            f'--clock is a sensor and how far it is ahead, such as hall=-40 or hall=+2h, not "{text}".'
        )
    return found[1].strip(), float(found[2]) * SECONDS[found[3]]
