"""Options: each is stated once, and a message names it as a flag or as an argument, to suit the caller."""

import json
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import Field, field
from inspect import Parameter, cleandoc, signature
from textwrap import fill
from threading import Event
from typing import Any, TypeVar

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])

# Set while a command runs. Not a context variable, since the threads of `live` must see it too.
as_flags = Event()

# A flag that may be repeated has the singular of its argument's name.
_SINGULAR = {
    "allow_origins": "allow_origin",
    "anchors": "anchor",
    "devices": "device",
    "gateway_topics": "gateway_topic",
    "levels_topics": "levels_topic",
}


def stated(default: T, explanation: str, metavar: str | None = None, *, is_live: bool = True) -> T:
    """A dataclass's field that is an option. Its flag, its argument and their help all come from here."""
    metadata = {"explanation": explanation, "metavar": metavar, "is_live": is_live}
    return field(default=default, metadata=metadata)


def explained(options: Iterable[Field[Any]]) -> str:
    """As arguments in a docstring."""
    lines = (f"{each.name}: {each.metadata['explanation']}" for each in options)
    return "\n".join(fill(line, 106, subsequent_indent="    ") for line in lines)


def taking(options: Iterable[Field[Any]]) -> Callable[[Function], Function]:
    """Show these in place of a function's last, `**` parameter, and of `{options}` in its docstring."""
    options = list(options)

    def decorate(function: Function) -> Function:
        own = signature(function)
        more = [
            Parameter(o.name, Parameter.KEYWORD_ONLY, default=o.default, annotation=o.type) for o in options
        ]
        shown = own.replace(parameters=[*list(own.parameters.values())[:-1], *more])
        function.__dict__["__signature__"] = shown
        function.__doc__ = cleandoc(function.__doc__ or "").replace("{options}", explained(options))
        return function

    return decorate


def option(name: str, value: object = None) -> str:
    """For a message. `name` and `value` are as in Python, so a switch has the value True."""
    return _as_flag(name, value) if as_flags.is_set() else f"`{_as_argument(name, value)}`"


def read_option(name: str, value: object = None) -> str:
    """The same for one of `ReadOptions`."""
    if as_flags.is_set():
        return _as_flag(name, value)
    return f"`read=ReadOptions({f'{name}=…' if value is None else _as_argument(name, value)})`"


def flag_of(name: str) -> str:
    return "--" + _SINGULAR.get(name, name).replace("_", "-")


def _as_flag(name: str, value: object) -> str:
    flag = flag_of(name)
    if value is None or value is True:
        return flag
    if isinstance(value, Mapping):
        text = ",".join(f"{key}={_plain(each)}" for key, each in value.items())
    else:
        text = ",".join(map(_plain, value)) if isinstance(value, tuple) else _plain(value)
    is_safe_in_a_shell = re.fullmatch(r"[\w.,:=+/-]+", text)
    return f"{flag} {text}" if is_safe_in_a_shell else f'{flag} "{text}"'


def _as_argument(name: str, value: object) -> str:
    return name if value is None else f"{name}={_literal(value)}"


def _plain(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _literal(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_literal(key)}: {_literal(each)}" for key, each in value.items()) + "}"
    if isinstance(value, tuple):
        return "(" + ", ".join(map(_literal, value)) + "," * (len(value) == 1) + ")"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else _plain(value)
