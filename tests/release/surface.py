"""What a program can rely on, read off the package. Each JSON file holds the same of a release."""

import inspect

import typer.main

import locbin
from locbin.cli import app


def parameters_of(function):
    """Each parameter as [name, how it is passed, its default]."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    found = {}
    for name in locbin.__all__:
        member = getattr(locbin, name)
        if inspect.isfunction(member) or name in ("ReadOptions", "Recovery"):
            found[name] = parameters_of(member)
    for name, method in inspect.getmembers(locbin.Model, inspect.isfunction):
        if not name.startswith("_"):
            found[f"Model.{name}"] = parameters_of(method)
    return found


def flags():
    """Per command and flag: whether it is a switch, may be repeated, and is required."""
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        found[name] = {
            f"argument {i + 1}": [False, p.nargs != 1, p.required] for i, p in enumerate(arguments)
        }
        for option in (p for p in command.params if p.param_type_name == "option"):
            found[name] |= dict.fromkeys(
                option.opts, [bool(option.is_flag), option.multiple, option.required]
            )
    return found


def surface():
    return {
        "names": locbin.__all__,
        "signatures": signatures(),
        "flags": flags(),
    }
