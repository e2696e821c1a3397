"""No command destroys a user's file, and running one again leaves no copies."""

import os
import runpy
import shutil
import stat
from pathlib import Path

import pandas as pd
import pytest
import typer.main
from conftest import DATASETS, FIXTURES, ROOT, SCENARIOS, files_here

import locbin
from locbin.cli import app

OFFICE = SCENARIOS / "office.toml"
READINGS = DATASETS / "readings.csv"
FLAT = (FIXTURES / "flat.csv", "--plan", FIXTURES / "flat.yaml", "--cells", 2)
MINE = "x,y,door\n1,2,-60\n"


def test_a_simulation_keeps_the_recorded_files_of_its_folder_and_says_so(cli):
    Path("mine").mkdir()
    for name in ("survey.csv", "sensors.csv"):
        Path("mine", name).write_text(MINE + name)
    run = cli("simulate", OFFICE, "--out", "mine")
    for name in ("survey", "sensors"):
        assert Path(f"mine/{name}.1.csv").read_text() == f"{MINE}{name}.csv"
        assert f"kept as {name}.1.csv" in run.err
    before = files_here("mine")
    assert cli("simulate", OFFICE, "--out", "mine", "--seed", 2).err == ""
    assert files_here("mine") == before


@pytest.mark.parametrize("survey_is_simulated", [False, True])
def test_a_result_does_not_destroy_a_survey(cli, model_file, survey_is_simulated):
    Path("survey.csv").write_text(MINE)
    if survey_is_simulated:
        locbin.simulate(OFFICE, ".", force=True)
    survey = Path("survey.csv").read_bytes()
    assert cli("locate", READINGS, "--model", model_file, "--out", "survey.csv").code == 0
    assert Path("survey.1.csv").read_bytes() == survey


@pytest.mark.parametrize("learns", [False, True])
def test_the_simulated_office_does_not_destroy_a_real_model(cli, learns):
    cli("train", *FLAT)
    if learns:
        cli("learn", FIXTURES / "flat.csv", "--targets", 1)
    home = Path("model.locbin").read_bytes()
    assert "kept as model.1.locbin" in cli("train").err
    assert Path("model.1.locbin").read_bytes() == home


def test_training_again_replaces_a_trained_model_but_keeps_one_that_has_learnt(cli):
    for words in ((), FLAT, (*FLAT, "--eta", 4)):
        assert cli("train", *words).code == 0
    assert files_here() == ["model.locbin"]
    for _ in range(2):
        locbin.load("model.locbin").learn(FIXTURES / "flat.csv", targets=1).save("learnt.locbin")
        cli("train", *FLAT, "--out", "learnt.locbin")
    assert files_here() == ["learnt.1.locbin", "learnt.locbin", "model.locbin"]
    assert locbin.load("learnt.1.locbin")._trained.learnt


def test_a_model_does_not_replace_that_of_another_site(model):
    flat = locbin.train(FLAT[0], plan=FLAT[2], cells=2)
    flat.save("trained.locbin")
    locbin.train(DATASETS / "survey.csv").save("trained.locbin")
    flat.learn(FLAT[0], targets=1).save("learnt.locbin")
    model.learn(READINGS).save("learnt.locbin")
    assert files_here() == ["learnt.1.locbin", "learnt.locbin", "trained.1.locbin", "trained.locbin"]


def test_a_result_is_replaced_until_its_user_types_in_it(model, readings, caplog):
    for rows in (1, 2):
        model.locate(readings.head(rows), out="found.csv", map="found.svg")
    assert files_here() == ["found.csv", "found.svg"] and "kept as" not in caplog.text
    annotated = Path("found.csv").read_text() + "checked by tape\n"
    Path("found.csv").write_text(annotated)
    model.locate(readings, out="found.csv")
    assert Path("found.1.csv").read_text() == annotated


def test_a_map_does_not_destroy_the_picture_of_a_floor(model, readings):
    for draw in (model.draw_coverage, lambda path: model.locate(readings.head(1), map=path)):
        shutil.copy(FIXTURES / "two-floors.png", "floor.png")
        draw("floor.png")
    assert files_here() == ["floor.1.png", "floor.png"]
    assert Path("floor.1.png").read_bytes() == (FIXTURES / "two-floors.png").read_bytes()


def test_force_replaces_a_file_and_every_command_has_it(cli, model_file):
    Path("A.csv").write_text(MINE)
    assert cli("inspect", model_file, "--export", "A.csv", "--force").code == 0
    assert files_here() == ["A.csv"] and len(pd.read_csv("A.csv")) == 13
    for name, command in typer.main.get_command(app).commands.items():
        assert "--force" in [flag for parameter in command.params for flag in parameter.opts], name


def test_an_empty_file_is_not_worth_keeping(model):
    Path("A.csv").touch()
    model.export("A.csv")
    assert files_here() == ["A.csv"]


@pytest.mark.parametrize("ledger", ["", "[1]", "null", '{"A.csv": 1}', "\0"])
def test_a_damaged_ledger_costs_one_copy_and_no_file(model, ledger):
    model.export("A.csv")
    Path(".locbin-outputs").write_text(ledger)
    for kind in ("interpolated", "surveyed"):
        model.export("A.csv", kind)
    assert files_here() == ["A.1.csv", "A.csv"]


@pytest.mark.skipif(os.name != "posix", reason="permissions are those of POSIX")
@pytest.mark.parametrize("mode", [0o600, 0o644])
def test_positions_are_as_private_as_their_readings(model, usual_umask, mode):
    Path(shutil.copy(READINGS, "heard.csv")).chmod(mode)
    model.locate("heard.csv", out="found.csv", map="found.html")
    assert {stat.S_IMODE(Path(name).stat().st_mode) for name in files_here()} == {mode}


@pytest.mark.skipif(os.name != "posix", reason="permissions are those of POSIX")
def test_positions_from_private_readings_are_private_in_a_file_that_was_public(model, usual_umask):
    model.locate(READINGS, out="found.csv")
    Path(shutil.copy(READINGS, "heard.csv")).chmod(0o600)
    model.locate("heard.csv", out="found.csv")
    assert not Path("found.csv").stat().st_mode & stat.S_IROTH


def test_the_radios_example_spares_real_recordings_and_can_be_run_twice():
    example = ROOT / "examples" / "radios.py"
    for _ in range(2):
        runpy.run_path(example)
    shutil.rmtree("later")
    Path("survey/door.csv").write_text("a real recording")
    with pytest.raises(SystemExit, match="door.csv is not this example's"):
        runpy.run_path(example)
    assert Path("survey/door.csv").read_text() == "a real recording" and files_here() == ["survey"]
