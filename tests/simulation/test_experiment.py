from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import locbin
from locbin.simulation.experiment import Trial

SMALL = {"n": 40, "m": [8, 30], "k": [5], "runs": 4, "methods": ["pop", "promp"]}


def rates(results):
    return results.drop(columns="seconds")


def test_signals_and_noise_are_drawn_as_in_the_paper():
    A, y, x = Trial(0, 100, 0.05, 50, 30, "pop", 0).draw()
    assert A.var() == pytest.approx(1 / 50, rel=0.1) and x.sum() == 30
    assert 0.04 < np.abs(A @ x - y).max() <= 0.05


def test_the_command_writes_a_table_and_four_figures(cli):
    run = cli("experiment", "--n", 40, "--m", "8,30", "--k", 5, "--runs", 3, "--jobs", 1)
    assert run.code == 0 and len(list(Path("experiment").glob("*.png"))) == 4
    results = pd.read_csv("experiment/results.csv").set_index(["eta", "m", "method"])
    assert len(results) == 24 and results.loc[(0, 30, "pop"), "exact"] == 1
    assert results.loc[(0, 8, "promp"), "false_negative_rate"] > 0


@pytest.mark.external
def test_more_cores_give_the_same_rates():
    pd.testing.assert_frame_equal(
        rates(locbin.experiment("a", jobs=1, **SMALL)), rates(locbin.experiment("b", jobs=2, **SMALL))
    )


def test_an_interrupted_experiment_resumes_without_repeating_a_trial():
    whole = locbin.experiment(jobs=1, **SMALL)
    journal = Path("experiment/trials.csv")
    lines = journal.read_text().splitlines(keepends=True)
    journal.write_text("".join(lines[:12]) + lines[12][:-4])
    pd.testing.assert_frame_equal(rates(locbin.experiment(jobs=1, **SMALL)), rates(whole))
    resumed = journal.read_text().splitlines(keepends=True)
    assert resumed[:12] == lines[:12] and len(resumed) == len(lines) == 33


@pytest.mark.parametrize(
    ("flags", "phrase"), [(["--k", "100"], "--k"), (["--m", "a"], "--m"), (["--methods", "po"], "pop")]
)
def test_bad_settings_are_refused_before_any_work(cli, flags, phrase):
    cli("experiment", *flags).failed_with(phrase)
    assert not Path("experiment").exists()
