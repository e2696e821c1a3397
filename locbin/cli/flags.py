"""Flags that several commands share."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import Field, fields
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Argument, Option

from locbin._common.errors import LocbinError
from locbin._common.options import flag_of
from locbin.formats.files import FilePath
from locbin.formats.read_options import ReadOptions
from locbin.runtime.options import Method, Offsets

Command = Callable[..., None]

ModelFile = Annotated[Path, Option("--model", metavar="FILE", help="The model that `locbin train` wrote.")]
Eta = Annotated[
    float | None,
    Option(
        metavar="DB",
        help="How many dB a level may differ from the prediction and still fit. "
        "By default, training measures it.",
    ),
]
Folder = Annotated[Path, Option(metavar="FOLDER", help="Where to write the files.")]
ScenarioFile = Annotated[Path, Argument(metavar="SCENARIO", help="A scenario's .toml file, or a floor plan.")]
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
    Option(
        metavar="COLUMN,ROW,X,Y",
        help="A pixel of the plan's picture, and its position in metres. Give two or three.",
    ),
]
Cells = Annotated[
    str | None,
    Option(
        metavar="rooms|METRES",
        help="Make each room of the plan one cell, or cut the plan into squares of this size.",
    ),
]
Force = Annotated[
    bool,
    Option(
        "--force",
        help="Overwrite any file in the way. By default, one that you made or edited is first renamed, as in "
        "found.1.csv.",
    ),
]
Seed = Annotated[int | None, Option(metavar="N", help="Chooses the random numbers. Default: the scenario's.")]


class FlagGroup(NamedTuple):
    """Options that a command takes as flags. `make` gets their values as keywords."""

    make: Callable[..., Any]
    options: Sequence[Field[Any]]


def read_options(*names: str) -> FlagGroup:
    """These, or all."""
    return FlagGroup(ReadOptions, [each for each in fields(ReadOptions) if each.name in names or not names])


def sharing(**groups: FlagGroup) -> Callable[[Command], Command]:
    """Give a command a flag for each option of each group, and what the group makes under its name."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(**given: Any) -> None:
            for name, group in groups.items():
                given[name] = group.make(**{o.name: _value(o, given.pop(o.name)) for o in group.options})
            command(**given)

        own = [flag for flag in signature(command).parameters.values() if flag.name not in groups]
        shared = [_flag(each) for group in groups.values() for each in group.options]
        run.__dict__["__signature__"] = Signature([f.replace(kind=f.KEYWORD_ONLY) for f in (*own, *shared)])
        run.__annotations__ = {flag.name: flag.annotation for flag in (*own, *shared)}
        return run

    return decorate


def _flag(stated: Field[Any]) -> Parameter:
    explanation = stated.metadata["explanation"]
    name = flag_of(stated.name)
    names = f"{name}/--no-{name[2:]}" if stated.type == bool | None else name
    flag = Option(names, metavar=stated.metadata["metavar"], help=explanation[0].upper() + explanation[1:])
    if stated.type in _AS_TEXT:
        annotation = Annotated[_AS_TEXT[stated.type][0] | None, flag]  # type: ignore[valid-type]
        return Parameter(stated.name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
    return Parameter(
        stated.name, Parameter.KEYWORD_ONLY, default=stated.default, annotation=Annotated[stated.type, flag]
    )


def _value(stated: Field[Any], given: Any) -> Any:
    if given is None or given == []:
        return stated.default
    return _AS_TEXT[stated.type][1](given) if stated.type in _AS_TEXT else given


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
            "--offset needs a number of dB for each sensor, as in door=-4.5, or the word auto."
        ) from None


def _headings(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(","))


def _renames(given: list[str]) -> dict[str, str] | None:
    pairs = [text.rpartition("=") for text in names(given)]
    if not all(map(all, pairs)):
        raise LocbinError("--rename takes an old heading and a new one, such as ECoord=x,NCoord=y.")
    return {old.strip(): new.strip() for old, _, new in pairs} or None


# For each type of option that a flag cannot have: the flag's own type, and the way back.
_AS_TEXT: dict[object, tuple[Any, Callable[[Any], Any]]] = {
    Iterable[str]: (list[str], names),
    Sequence[str]: (list[str], tuple),
    FilePath | None: (str, str),
    Method: (str, str),
    Offsets: (list[str], _offsets),
    tuple[str, ...] | None: (str, _headings),
    tuple[float, ...]: (list[float], tuple),
    Mapping[str, str] | None: (list[str], _renames),
}
