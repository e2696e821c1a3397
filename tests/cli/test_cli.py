import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from conftest import DATASETS, FIXTURES, SCENARIOS, run_process

import locbin

READINGS = DATASETS / "readings.csv"


def test_the_demo_finds_several_targets_and_draws_them(cli):
    run = cli("demo")
    assert run.code == 0 and run.out.count(" ok ") >= 3
    assert Path("locbin-demo/found.png").read_bytes().startswith(b"\x89PNG")


def test_a_bare_train_says_what_it_uses_and_locate_then_works(cli):
    trained = cli("train")
    assert "built-in scenario" in trained.err and "13 × 85" in trained.out
    assert "Corridor 10" in cli("locate", READINGS).out


def test_the_command_writes_what_the_function_returns(cli, model, model_file):
    assert cli("locate", READINGS, "--model", model_file, "--out", "found.csv").code == 0
    found = pd.read_csv("found.csv")
    assert list(found)[:7] == ["frame", "status", "cell", "x", "y", "floor", "probability"]
    shared = ["frame", "status", "cell", "x", "y", "probability", "room"]
    pd.testing.assert_frame_equal(found[shared], model.locate(READINGS)[shared])


def test_jsonl_has_one_object_per_frame(cli, model_file):
    cli("locate", READINGS, "--model", model_file, "--out", "found.jsonl")
    frames = [json.loads(line) for line in Path("found.jsonl").read_text().splitlines()]
    assert [frame["frame"] for frame in frames] == list(range(12))
    assert frames[1]["status"] == "ok" and [(t["x"], t["y"]) for t in frames[1]["targets"]] == [(19, 7)]


def test_inspect_describes_the_model_and_exports_the_dictionary(cli, model, model_file):
    run = cli("inspect", model_file, "--export", "A.csv")
    assert "85 in 8 rooms" in run.out and "workshop" in run.out
    pd.testing.assert_frame_equal(pd.read_csv("A.csv", index_col=0), model.dictionary(), atol=1e-3)


def test_the_datasets_are_what_their_command_makes(cli):
    assert cli("simulate", SCENARIOS / "office.toml", "--out", "again").code == 0
    for path in DATASETS.glob("*.csv"):
        assert Path("again", path.name).read_bytes() == path.read_bytes()


@pytest.mark.parametrize("words", [["--help"], ["locate", "--help"]])
@pytest.mark.external
def test_help_imports_no_solver_and_no_plotting_library(words):
    command = [sys.executable, "-X", "importtime", "-m", "locbin", *words]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip().split(".")[0] for line in run.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"cvxpy", "clarabel", "numba", "scipy", "matplotlib", "pandas", "numpy"}


def test_every_public_name_resolves():
    assert all(getattr(locbin, name).__doc__ for name in locbin.__all__)


@pytest.mark.parametrize(
    "words", [["train", "gone.csv"], ["inspect", "gone.csv"], ["train", "--plan", "gone.csv"]]
)
def test_a_missing_file_is_named(cli, words):
    cli(*words).failed_with("gone.csv", "no such file")
    assert not list(Path().iterdir())


def test_a_word_among_the_readings_is_placed_and_leaves_the_old_result(cli, model_file, readings):
    long = pd.concat([readings[1:2]] * 7000).astype(object)
    long.iloc[:6999, 2:] = None
    long.iloc[6999, 3] = "-7O"
    long.to_csv("bad.csv", index=False)
    Path("found.csv").write_text("old")
    run = cli("locate", "bad.csv", "--model", model_file, "--out", "found.csv", "--map", "found.png")
    run.failed_with('bad.csv, line 7001, column "open-1": "-7O" is not a number')
    assert Path("found.csv").read_text() == "old"
    assert {path.name for path in Path().iterdir()} == {"bad.csv", "found.csv"}


def test_a_word_in_a_survey_is_placed(cli, survey):
    survey = survey.astype(object)
    survey.loc[12, "kitchen"] = "weak"
    survey.to_csv("bad.csv", index=False)
    cli("train", "bad.csv").failed_with('bad.csv, line 14, column "kitchen": "weak" is not a number')


@pytest.mark.parametrize("text", ["frame,door,window\n0,-60,-70\n", "frame,sensor,rssi\n0,door,-60\n"])
def test_readings_with_no_sensor_in_common_are_refused(cli, model_file, text):
    Path("other.csv").write_text(text)
    cli("locate", "other.csv", "--model", model_file).failed_with(
        "other.csv", "no sensor in common", "door", "open-1"
    )


@pytest.mark.parametrize("header", ["sensor,x,y,z", "sensor;x;y;floor"])
def test_a_list_of_sensors_is_not_taken_for_readings(cli, model_file, header):
    rows = "kitchen,1,2,3\nreception,4,5,3\n".replace(",", header[6])
    Path("sensors.csv").write_text(f"{header}\n{rows}")
    cli("locate", "sensors.csv", "--model", model_file).failed_with("has no levels", "after --sensors")


@pytest.mark.parametrize(
    ("flags", "phrase"),
    [
        (["--method", "spd"], 'Did you mean "sdp"'),
        (["--targets", "0"], "--targets"),
        (["--eta", "-1"], "--eta"),
        (["--coverage", "99"], "--coverage"),
        (["--out", "nowhere/found.csv"], "no folder"),
        (["--out", "found.csv", "--map", "found.bmp"], ".png"),
        (["--out", "found.csv", "--map", "found.png", "--frame", "77"], 'no frame "77"'),
    ],
)
def test_a_bad_flag_is_explained_and_nothing_is_written(cli, model_file, flags, phrase):
    cli("locate", READINGS, "--model", model_file, *flags).failed_with(phrase)
    assert not list(Path().iterdir())


def test_an_input_is_never_overwritten(cli, model_file):
    Path("mine.csv").write_bytes(READINGS.read_bytes())
    cli("locate", "mine.csv", "--model", model_file, "--out", "./mine.csv").failed_with(
        "would be overwritten"
    )
    assert Path("mine.csv").read_bytes() == READINGS.read_bytes()


@pytest.mark.parametrize(
    ("words", "unused"),
    [
        ("spectrum a={fixtures}/leakage.csv --band 433.8M:434M", {"numba", "matplotlib", "scipy.signal"}),
        ("evaluate {datasets}/readings.truth.csv {datasets}/readings.truth.csv", {"numba", "matplotlib"}),
        (
            "locate {datasets}/readings.csv --model {model} --out found.csv",
            {"matplotlib", "rich", "locbin.runtime.sums"},
        ),
    ],
    ids=lambda words: words.split()[0] if isinstance(words, str) else "",
)
@pytest.mark.external
def test_a_command_imports_no_large_part_that_it_does_not_use(words, unused, model_file):
    filled = [word.format(fixtures=FIXTURES, datasets=DATASETS, model=model_file) for word in words.split()]
    run = run_process(*filled, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert run.returncode == 0
    assert not unused & {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
