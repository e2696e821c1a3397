"""Flags that several commands share."""

from collections.abc import Callable
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from locbin._errors import LocbinError
from locbin.formats.tables.options import ReadOptions

Command = Callable[..., None]

DEFAULT_MODEL = Path("model.locbin")

ModelFile = Annotated[Path, Option("--model", metavar="FILE", help="The model that `locbin train` wrote.")]
Eta = Annotated[
    float | None,
    Option(metavar="DB", help="How far a level may be from the prediction and still fit. Default: measured."),
]
Folder = Annotated[Path, Option(metavar="FOLDER", help="Where to write the files.")]
ScenarioFile = Annotated[Path, Argument(metavar="SCENARIO", help="A scenario's .toml file.")]
Jobs = Annotated[int, Option(metavar="N", help="Processes to use; -1 for all cores.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster at this address.")]
Aliases = Annotated[
    Path | None, Option(metavar="FILE", help="A table of sensor,alias, for readings with other names.")
]
Plan = Annotated[
    Path | None, Option(metavar="FILE", help="The floor plan: TOML, GeoJSON, ESPresense YAML, or a picture.")
]
Anchors = Annotated[
    list[str] | None,
    Option(metavar="COLUMN,ROW,X,Y", help="A known point of the picture. Give two or three."),
]
Cells = Annotated[str | None, Option(metavar="rooms|METRES", help="Cut the plan into its rooms, or a grid.")]
Seed = Annotated[int | None, Option(metavar="N", help="Chooses the random numbers. Default: the scenario's.")]
Columns = Annotated[
    str | None, Option(metavar="A,B,…", help="Names for a table with no header, such as time,sensor,_,rssi.")
]
Encoding = Annotated[str | None, Option(metavar="NAME", help="The code page of a file that is not Unicode.")]
Decimal = Annotated[str | None, Option(metavar=".|,", help="The decimal mark, for a position such as 1,234.")]
Rename = Annotated[
    list[str] | None,
    Option(metavar="OLD=NEW,…", help="Say what a column is, such as ECoord=x. NEW may be _ to skip it."),
]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The sheet to read, in a workbook.")]


def table(
    columns: Columns = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    rename: Rename = None,
    sheet: Sheet = None,
) -> ReadOptions:
    """The flags of a table that holds no levels."""
    return reading(**locals())


def reading(
    columns: Columns = None,
    window: Annotated[
        float | None, Option(metavar="SECONDS", help="Average packets over windows this long.")
    ] = None,
    not_heard: Annotated[
        list[float] | None, Option(metavar="VALUE", help='A further value that means "not heard".')
    ] = None,
    levels: Annotated[
        str | None,
        Option(metavar="dbm|negated|db", help="negated: 71 means -71 dBm. db: levels may be positive."),
    ] = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    dates: Annotated[
        str | None, Option(metavar="dmy|mdy", help="The order in a date such as 01/02/2026.")
    ] = None,
    rename: Rename = None,
    sheet: Sheet = None,
) -> ReadOptions:
    pairs = [text.rpartition("=") for text in names(rename)]
    if not all(map(all, pairs)):
        raise LocbinError("--rename takes an old heading and a new one, such as ECoord=x,NCoord=y.")
    renamed = {old.strip(): new.strip() for old, _, new in pairs} or None
    headings = None if columns is None else tuple(name.strip() for name in columns.split(","))
    return ReadOptions(
        headings, window, tuple(not_heard or ()), levels, encoding, decimal, dates, renamed, sheet
    )


def locating(
    targets: Annotated[int | None, Option(metavar="K", help="How many targets there are, if known.")] = None,
    eta: Eta = None,
    exclude: Annotated[list[str] | None, Option(metavar="SENSOR,…", help="Leave these sensors out.")] = None,
    offset: Annotated[
        list[str] | None,
        Option(metavar="SENSOR=DB|auto", help="Correct a sensor that reads this much too high."),
    ] = None,
    gain: Annotated[bool, Option("--gain", help="Fit each transmitter's strength too.")] = False,
    gain_db: Annotated[
        float,
        Option(
            metavar="DB", help="How much stronger than the survey's all transmitters are. 0 changes nothing."
        ),
    ] = 0.0,
    pace: Annotated[
        float, Option(metavar="M/S", help="How fast tracked targets move: 1 on foot, 5 by bicycle.")
    ] = 1.0,
) -> dict[str, Any]:
    """The options that `locate` and `live` share, under their names in Python."""
    return locals() | {"exclude": names(exclude), "offset": _offsets(offset)}


def sharing(**groups: Callable[..., object]) -> Callable[[Command], Command]:
    """Give a command the flags of each group's function, and its result under the group's name."""
    members = {name: signature(group).parameters for name, group in groups.items()}

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(**given: Any) -> None:
            made = {
                name: group(**{flag: given.pop(flag) for flag in members[name]})
                for name, group in groups.items()
            }
            command(**given, **made)

        own = [flag for flag in signature(command).parameters.values() if flag.name not in groups]
        shared = [flag for flags in members.values() for flag in flags.values()]
        run.__signature__ = Signature([flag.replace(kind=Parameter.KEYWORD_ONLY) for flag in (*own, *shared)])  # type: ignore[attr-defined]
        run.__annotations__ = {flag.name: flag.annotation for flag in (*own, *shared)}
        return run

    return decorate


def listed(flag: str, text: str, kind: Callable[[str], Any]) -> list[Any]:
    try:
        return [kind(word.strip()) for word in text.split(",")]
    except ValueError:
        raise LocbinError(f'--{flag} takes numbers with commas between them, not "{text}".') from None


def anchors(given: list[str] | None) -> list[list[float]]:
    return [listed("anchor", text, float) for text in given or ()]


def names(given: list[str] | None) -> tuple[str, ...]:
    return tuple(name.strip() for text in given or () for name in text.split(",") if name.strip())


def _offsets(given: list[str] | None) -> dict[str, float] | str:
    if names(given) == ("auto",):
        return "auto"
    try:
        return {name: float(size_db) for name, _, size_db in (text.rpartition("=") for text in names(given))}
    except ValueError:
        raise LocbinError(
            '--offset is "auto" alone, or sensors and their errors in dB, such as door=-4.5.'
        ) from None
