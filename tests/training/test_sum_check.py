"""A site checks how many transmitters it can tell apart."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import CASES, SCENARIOS, scenario_with

import locbin
from locbin.model.expect_line import of_sums
from locbin.runtime.frame import Frame
from locbin.runtime.options import Options
from locbin.runtime.pipeline import Pipeline
from locbin.training.self_check import calibrating_power


def sums_line(text):
    (line,) = (line for line in text.splitlines() if line.strip().startswith("sums"))
    return line


def promised(cli, model):
    model.save("site.locbin", force=True)
    return [int(share) / 100 for share in re.findall(r"(\d+)%", sums_line(cli("inspect", "site.locbin").out))]


def counted_rightly(model, readings, truth):
    found = model.locate(readings).groupby("frame")["x"].count()
    true = pd.read_csv(truth).groupby("frame")["x"].count()
    return (found == true).groupby(true).mean().tolist()


def test_the_line_foretells_sums_anywhere_on_a_simulated_site(cli, model):
    scenario = scenario_with('[targets]\ncount = [1, 2, 3]\nmode = "anywhere"\nframes = 150')
    *_, readings, truth = locbin.simulate(scenario, "site")
    assert promised(cli, model) == pytest.approx(counted_rightly(model, readings, truth), abs=0.25)


def test_the_line_foretells_real_sums_nine_months_later(cli, office):
    later = counted_rightly(office, CASES / "office/later.csv", CASES / "office/later.truth.csv")
    assert promised(cli, office) == pytest.approx(later, abs=0.2)


def test_few_sensors_promise_less(cli, model, survey):
    few = locbin.train(survey.drop(columns=survey.columns[-10:]))
    assert sum(promised(cli, few)) < sum(promised(cli, model)) - 0.4


def test_the_line_says_why_it_has_no_figure(cli, model):
    trained = cli("train", "--no-survey", "--plan", SCENARIOS / "office.toml", "--out", "cold.locbin")
    assert "no rows of a survey" in sums_line(trained.out)
    older = replace(model._trained, validation=replace(model._trained.validation, counts_right=()))
    assert "Train the model again" in of_sums(older)


@pytest.mark.parametrize(("true_power", "found"), [(0.5, 1), (1, 1), (2.5, 2.5)])
def test_the_power_lowers_chances_that_were_too_high_and_raises_none(true_power, found):
    rng = np.random.default_rng(0)
    chance = rng.uniform(0.4, 1, 1000)
    assert calibrating_power(chance, rng.random(1000) < chance**true_power) == pytest.approx(found, rel=0.15)


def test_the_power_calibrates_the_count_of_a_frame(model, levels_in):
    level_dbm = np.random.default_rng(0).normal(list(levels_in("Kitchen 2", "Kitchen 5").values()), 3)
    tunings = (replace(model._trained.tuning, count_power=power) for power in (1, 2))
    plain, calibrated = (
        Pipeline(replace(model._trained, tuning=tuning), Options()).locate(Frame("", level_dbm))
        for tuning in tunings
    )
    assert plain.count_probability < 0.95
    assert calibrated.count_probability == pytest.approx(plain.count_probability**2)
