"""An option is stated once, and messages name it as the caller would write it."""

import ast
import inspect
from dataclasses import dataclass, fields
from pathlib import Path

import pandas as pd
import pytest
import typer
from conftest import DATASETS, ROOT
from typer.testing import CliRunner

import locbin
from locbin._common.options import as_flags, option, read_option, stated, taking
from locbin.cli import app, flags


def test_one_field_gives_a_flag_an_argument_and_their_help():
    @dataclass
    class Choices:
        top_speed: float = stated(1.0, "how fast it may go.", "M/S")

    @taking(fields(Choices))
    def function(**choices):
        """{options}"""

    @flags.sharing(choices=flags.FlagGroup(Choices, fields(Choices)))
    def command(*, choices: Choices):
        print(choices.top_speed)

    commands = typer.Typer()
    commands.command()(command)
    assert CliRunner().invoke(commands, ["--top-speed", "3"]).output == "3.0\n"
    assert "How fast it may go." in CliRunner().invoke(commands, ["--help"]).output
    assert str(inspect.signature(function)) == "(*, top_speed: float = 1.0)"
    assert function.__doc__ == "top_speed: how fast it may go."


def test_a_misspelt_or_unsuitable_argument_is_refused(model, readings):
    with pytest.raises(TypeError, match="trak"):
        model.locate(readings, trak=True)
    with pytest.raises(TypeError, match="smooth"):
        locbin.serve(model, smooth=True)


def calls_of(function):
    for path in (ROOT / "locbin").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            is_a_call = isinstance(node, ast.Call) and getattr(node.func, "id", "") == function
            if is_a_call and isinstance(node.args[0], ast.Constant):
                yield node.args[0].value


def test_every_option_that_a_message_names_is_a_flag_and_an_argument(as_a_command):
    callables = [*(getattr(locbin, name) for name in locbin.__all__), *vars(locbin.Model).values()]
    arguments = {
        name for f in filter(inspect.isfunction, callables) for name in inspect.signature(f).parameters
    }
    known = {flag for c in typer.main.get_command(app).commands.values() for p in c.params for flag in p.opts}
    named = set(calls_of("option"))
    for_reading = set(calls_of("read_option"))
    assert {"gain_db", "no_survey"} <= named <= arguments
    assert {"rename"} <= for_reading <= {field.name for field in fields(locbin.ReadOptions)}
    assert set(map(option, named | for_reading)) <= known


@pytest.mark.parametrize(
    ("naming", "name", "value", "flag", "argument"),
    [
        (option, "no_survey", True, "--no-survey", "no_survey=True"),
        (option, "targets", 1, "--targets 1", "targets=1"),
        (option, "anchors", None, "--anchor", "anchors"),
        (option, "offset", {"back door": -4.5}, '--offset "back door=-4.5"', 'offset={"back door": -4.5}'),
        (read_option, "not_heard", (-99.0,), "--not-heard -99", "read=ReadOptions(not_heard=(-99,))"),
        (read_option, "decimal", ",", "--decimal ,", 'read=ReadOptions(decimal=",")'),
        (read_option, "rename", {"#3": "x"}, '--rename "#3=x"', 'read=ReadOptions(rename={"#3": "x"})'),
    ],
)
def test_an_option_is_named_with_its_value(as_a_command, naming, name, value, flag, argument):
    assert naming(name, value) == flag
    as_flags.clear()
    assert naming(name, value) == f"`{argument}`"


def test_python_names_the_argument_where_the_command_names_the_flag(cli, model, model_file):
    readings = DATASETS / "readings.csv"
    cli("locate", readings, "--model", model_file, "--gain-db", 500).failed_with("--gain-db and --offset")
    with pytest.raises(locbin.LocbinError, match="^`gain_db` and `offset` are in dB"):
        model.locate(readings, gain_db=500)


def test_an_argument_is_named_as_the_function_that_was_called_has_it():
    with pytest.raises(locbin.LocbinError, match="^`window` must be 0.01 seconds"):
        locbin.spectrum({"door": "door.csv"}, "433M:434M", window=-1)
    with pytest.raises(locbin.LocbinError, match=r"^`read=ReadOptions\(window=…\)` is in seconds"):
        locbin.ReadOptions(window=-1)


def test_a_logged_hint_names_the_argument(model, readings, caplog):
    model.locate(readings.head(1), method="knn")
    assert '`method="knn"` takes every frame' in caplog.text


def test_a_users_file_and_headings_keep_what_looks_like_a_flag(survey):
    path = Path("with --gain on.csv")
    pd.DataFrame({"a --track b": [-60], "--smooth": [-70]}).to_csv(path, index=False)
    with pytest.raises(locbin.LocbinError) as refusal:
        locbin.train(path)
    assert all(text in str(refusal.value) for text in (str(path), "a --track b", "--smooth", "`dictionary`"))
    described = locbin.train(survey.assign(**{"my --gain note": "text"})).describe()
    assert "my --gain note" in described and "gain=True" not in described
