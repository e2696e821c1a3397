"""What `train` says to expect, held against fresh readings."""

import re

import numpy as np
import pandas as pd
import pytest
from conftest import DATASETS, FIXTURES, scenario_with

import locbin
from locbin.formats.model_file import load_model
from locbin.training.folds import FOLDS, blocks_of
from locbin.training.tuning import energy_scores


def expected(text):
    (line,) = [line for line in text.splitlines() if line.startswith("expect")]
    return float(re.search(r"\d+(\.\d+)?", line)[0])


def test_train_and_inspect_say_what_error_to_expect_and_fresh_readings_bear_it_out(cli):
    scenario = scenario_with('[targets]\ncount = 1\nmode = "anywhere"\nframes = 150')
    survey, sensors, readings, truth = locbin.simulate(scenario, "site")
    said = cli("train", survey, "--sensors", sensors).out
    found = locbin.load("model.locbin").locate(readings, targets=1)
    assert 1 / 1.5 < locbin.evaluate(found, truth)["error_mean_m"] / expected(said) < 1.5
    assert expected(cli("inspect").out) == expected(said)


def test_without_positions_it_expects_a_percentage_and_names_the_cells_that_are_confused():
    def visits(seed):
        centres = pd.DataFrame({"a": [-50, -52, -75], "b": [-70, -69, -55]}, ["pantry", "kitchen", "attic"])
        rows = centres.loc[np.repeat(centres.index, 150)]
        return (rows + np.random.default_rng(seed).normal(0, 2, rows.shape)).reset_index(names="cell")

    model = locbin.train(visits(0))
    later = visits(1)
    right = (model.locate(later, targets=1)["cell"] == later["cell"]).mean()
    assert expected(model.describe()) == pytest.approx(100 * right, abs=6) and right < 0.9
    (line,) = [line for line in model.describe().splitlines() if line.startswith("confused")]
    assert "kitchen and pantry" in line and "attic" not in line


@pytest.mark.parametrize("has_times", [False, True])
def test_a_survey_whose_walks_each_had_a_bias_of_their_own_does_not_mislead(caplog, has_times):
    survey, truth = (pd.read_csv(FIXTURES / f"walked.{name}.csv") for name in ("survey", "readings"))
    model = locbin.train(survey.assign(time=2.0 * survey.index) if has_times else survey)
    figures = locbin.evaluate(model.locate(truth, targets=1), truth.assign(frame=truth.index))
    assert 0.85 <= figures["radius_coverage"] <= 0.98 and figures.get("ok_wrong", 0) <= 0.1
    assert "fits these readings badly" in caplog.text


def test_a_point_is_held_out_whole_and_a_named_cell_in_runs(model):
    survey = model._trained.survey
    point = survey.point_of_row
    assert set(pd.Series(blocks_of(survey, True)).groupby(point).nunique()) == {1}
    fold = blocks_of(survey, False)[point == 0] % FOLDS
    assert set(fold) == set(range(FOLDS)) and np.count_nonzero(np.diff(fold)) == FOLDS - 1


def test_the_energy_score_of_a_small_belief_worked_by_hand():
    spots = np.array([[0.0, 0, 0], [4, 0, 0]])
    logs = np.log([[0.75, 0.25]], dtype=np.float32)
    # The truth is 3 and 5 away, and two draws differ in 2 × ¾ × ¼ of cases.
    assert energy_scores(logs, spots, np.array([[0.0, 3, 0]]), np.inf) == pytest.approx([3.5 - 0.375 * 4 / 2])
    # With distances of 0 or 1 it is half the Brier score.
    assert energy_scores(logs, spots, spots[:1], 1.0) == pytest.approx([(0.25**2 + 0.25**2) / 2])


def test_with_nothing_to_hold_out_it_says_so():
    tiny = locbin.train(pd.DataFrame({"cell": ["den", "shed"], "a": [-50, -70], "b": [-70, -50]}))
    cold = locbin.train(no_survey=True, sensors=DATASETS / "sensors.csv")
    assert "expect: no figure" in tiny.describe() and "No survey has checked that" in cold.describe()


@pytest.mark.parametrize("name", ["format-1", "format-2", "two-floors-1"])
def test_an_older_model_is_checked_on_the_survey_that_it_holds(name):
    stored = load_model(FIXTURES / f"{name}.locbin")
    opened = locbin.load(FIXTURES / f"{name}.locbin")
    assert stored.validation is None and "expect" in opened.describe()
    assert (opened._trained.validation is None) == (len(stored.points) < 9)
    np.testing.assert_equal(opened._trained.columns[-1].power_mw, stored.columns[-1].power_mw)


def test_a_room_with_one_row_is_named_as_unchecked_and_not_confidently_taken_for_others():
    model = locbin.train(FIXTURES / "one-row.survey.csv")
    readings = pd.read_csv(FIXTURES / "one-row.csv")
    found = model.locate(readings, targets=1)
    assert "will often be missed: Bath" in model.describe()
    assert (found["cell"] == readings["truth"])[found["status"] == "ok"].mean() > 0.85
