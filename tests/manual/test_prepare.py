"""The script that prepares public recordings, on copies of their published files."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import CASES, DATASETS

import locbin

PUBLISHED = CASES.parent / "published"
needs_published = pytest.mark.skipif(
    not PUBLISHED.is_dir(), reason="the published files are not beside the project"
)


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(DATASETS)
    return runpy.run_path(DATASETS / "prepare.py")


@pytest.fixture
def prepare(script, monkeypatch, capsys):
    def run(site):
        monkeypatch.setattr(sys, "argv", ["prepare.py", "out", "--from", str(PUBLISHED), site])
        script["main"]()
        return capsys.readouterr().out

    return run


@pytest.mark.external
@needs_published
@pytest.mark.parametrize(
    ("site", "readings", "licence"),
    [("flat", "robot", "CC BY 4.0"), ("sphere", "later", "none stated"), ("dsi1", "phone", "CC BY")],
)
def test_a_site_has_the_readings_and_the_truth_of_the_acceptance_cases(prepare, site, readings, licence):
    assert f"Licence: {licence}" in prepare(site)
    own, known = (pd.read_csv(folder / site / f"{readings}.truth.csv") for folder in (Path("out"), CASES))
    pd.testing.assert_frame_equal(own, known)
    own, known = (
        pd.read_csv(folder / site / f"{readings}.csv").filter(regex="rssi|AP")
        for folder in (Path("out"), CASES)
    )
    assert own.to_numpy() == pytest.approx(known.to_numpy(), abs=0.011, nan_ok=True)


@pytest.mark.external
@needs_published
def test_the_offices_sums_are_of_windows_that_the_survey_lacks_and_are_pulled_apart(prepare):
    assert "Daniş" in prepare("office")
    survey, sums = (
        pd.read_csv(f"out/office/{name}.csv").filter(like="sensor") for name in ("survey", "surveyed")
    )
    assert sums[:100].merge(survey).empty
    model = locbin.train("out/office/survey.csv", sensors="out/office/sensors.csv")
    figures = locbin.evaluate(model.locate("out/office/surveyed.csv"), "out/office/surveyed.truth.csv")
    assert figures["exact"] > 0.95
    assert np.ptp(pd.read_csv("out/office/visits.truth.csv").groupby("frame")["x"].count()) >= 4


@pytest.mark.external
def test_a_repository_is_cloned_at_its_commit_also_a_second_time(script):
    def git(*words):
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        return subprocess.check_output(["git", "-C", "origin", *identity, *words], text=True).strip()

    Path("origin").mkdir()
    git("init", "--quiet")
    for text in ("then", "now"):
        Path("origin/file").write_text(text)
        git("add", "file")
        git("commit", "--quiet", "-m", text)
    for _ in range(2):
        script["clone"](Path("origin").resolve().as_uri(), git("rev-parse", "HEAD~"), Path("copy"))
        assert Path("copy/file").read_text() == "then"


def test_a_copy_that_is_a_folder_is_read_where_it_is(script):
    Path("copies/recordings").mkdir(parents=True)
    assert script["copy_of"]("owner/recordings", Path("clones"), Path("copies")) == Path("copies/recordings")
    assert not Path("clones").exists()


def test_a_copy_that_is_not_there_is_named(script, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["prepare.py", "out", "flat", "--from", "copies"])
    with pytest.raises(SystemExit, match="flat could not be prepared: there is no folder copies"):
        script["main"]()
