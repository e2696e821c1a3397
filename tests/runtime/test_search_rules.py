"""What the search believes of a reading, and the work that it spares itself."""

import numpy as np
import pandas as pd
import pytest
from conftest import CASES, SCENARIOS, cells_by_frame, needs_cases
from single_frames import calls_of, conditions_of, fix_of

import locbin
from locbin.formats.plans.scenario import read_scenario
from locbin.runtime import pipeline as pipeline_module
from locbin.runtime.frame import Frame
from locbin.runtime.health.findings import FalseTargetCheck
from locbin.runtime.options import Options
from locbin.runtime.pipeline import Pipeline
from locbin.runtime.search import strategy
from locbin.runtime.search.likelihood import Likelihood
from locbin.runtime.search.strategy import Search
from locbin.runtime.sums import tracker
from locbin.simulation.radio import Radio
from locbin.site.places import Places

RADIO = Radio(read_scenario(SCENARIOS / "office.toml"))
NAMES = list(RADIO.scenario.sensors.names)
ALL = np.ones(len(NAMES), bool)


def sums_dbm(frames, targets):
    xy_m = np.random.default_rng(0).uniform((1, 1), (25, 13), (frames * targets, 2))
    power_mw = 10 ** (RADIO.later_dbm(Places.on("", xy_m)).T / 10)
    return 10 * np.log10(power_mw.reshape(frames, targets, -1).sum(axis=1))


@pytest.fixture(scope="module")
def conditions(model):
    return conditions_of(model)


def test_one_wild_level_is_outvoted_and_not_covered_by_ghosts(model, levels_in):
    levels = levels_in("Reception 5", "Workshop 1")
    levels["board-1"] += 5
    found = model.locate(pd.DataFrame([levels]))
    assert cells_by_frame(found) == {0: ["Reception 5", "Workshop 1"]}
    assert set(found["status"]) == {"unexplained"}


def test_a_sum_between_survey_points_is_expected_above_the_sum_of_its_medians(conditions):
    scorer = conditions.site.grid
    pair = np.array([[100, 101]])
    medians_dbm = 10 * np.log10(scorer.power_mw(pair[0]) + scorer.limits.noise_mw)
    above, below = (Likelihood(scorer, medians_dbm + db, ALL).of(pair)[0] for db in (2, -2))
    assert above > below + 0.1


def test_an_error_that_all_sensors_share_costs_less_than_errors_of_their_own(conditions):
    scorer = conditions.site.grid
    one = np.array([[100]])
    level_dbm = 10 * np.log10(scorer.power_mw(one[0]) + scorer.limits.noise_mw)
    shared, own = (
        Likelihood(scorer, level_dbm + db, ALL).of(one)[0] for db in (3, np.resize([3, -3], len(ALL)))
    )
    assert shared > own + 1


def test_a_silent_sensor_speaks_against_targets_beside_it():
    rows = [{"cell": "hall", "a": -40, "b": -60}, {"cell": "shed", "b": -60}, {"cell": "yard", "c": -50}]
    model = locbin.train(pd.DataFrame(rows * 8))
    found = model.locate(pd.DataFrame([{"a": np.nan, "b": -60, "c": -50}]))
    assert cells_by_frame(found) == {0: ["shed", "yard"]} and found["probability"].min() > 0.6


def test_few_sensors_do_not_make_a_crowd_of_three_targets(model):
    conditions = conditions_of(model, exclude=NAMES[1::2])
    fixes = [fix_of(conditions, level_dbm) for level_dbm in sums_dbm(30, 3)]
    of_more = [sum(p for k, p in fix.belief.counts().items() if k > 4) for fix in fixes]
    assert np.mean(of_more) < 0.04


def test_three_targets_are_counted_though_the_beam_holds_few_of_their_sets(conditions):
    counts = [len(fix_of(conditions, level_dbm).targets) for level_dbm in sums_dbm(30, 3)]
    assert np.mean(counts) == pytest.approx(3, abs=0.25)


def test_levels_far_under_all_that_the_survey_heard_are_nobody(model, conditions):
    assert fix_of(conditions, model._trained.weakest_dbm - 10).status == "empty"


def test_one_target_is_found_in_a_cell_that_has_no_position_among_cells_that_have(survey):
    rows = survey.groupby("cell").head(1)[:30].reset_index(drop=True)
    rows.loc[5, ["x", "y"]] = np.nan
    found = locbin.train(rows).locate(rows.loc[[5], NAMES], targets=1)
    assert found["cell"].tolist() == [rows["cell"][5]]


def test_ten_targets_on_surveyed_spots_are_found_beyond_the_reach_of_the_beam(model, levels_in):
    rng = np.random.default_rng(0)
    crowds = [sorted(rng.choice(model.dictionary().columns, 10, replace=False)) for _ in range(5)]
    found = model.locate(pd.DataFrame([levels_in(*cells) for cells in crowds]))
    assert list(cells_by_frame(found).values()) == crowds


def test_many_targets_guessed_with_one_wrong_are_polished(model, monkeypatch):
    conditions = conditions_of(model, targets=10)
    scorer = conditions.site.scorers[0]
    truth = np.arange(3, 83, 8)
    guess = np.array([[4, *truth[1:]]])
    monkeypatch.setattr(strategy, "guess_by_propagation", lambda pool, _: pool.add(guess))
    level_dbm = 10 * np.log10(scorer.power_mw(truth) + scorer.limits.noise_mw)
    fix = fix_of(conditions, level_dbm)
    assert sorted(target.cell for target in fix.targets) == sorted(scorer.columns.cell[truth])


def test_a_close_match_on_surveyed_spots_ends_the_search(conditions, levels_in, monkeypatch):
    beams = calls_of(monkeypatch, Search, "run")
    level_dbm = np.array(list(levels_in("Reception 5", "Workshop 1").values()))
    assert len(fix_of(conditions, level_dbm).targets) == 2 and not beams


def test_a_wide_tube_does_not_put_targets_on_surveyed_spots(model):
    conditions = conditions_of(model, eta=10, targets=1)
    kinds = {fix_of(conditions, level_dbm).kind for level_dbm in sums_dbm(10, 1)}
    assert kinds == {"interpolated"}


def test_with_no_survey_one_device_is_placed_with_no_search(monkeypatch):
    model = locbin.train(no_survey=True, plan=SCENARIOS / "office.toml")
    beams = calls_of(monkeypatch, Search, "run")
    fix = fix_of(conditions_of(model), sums_dbm(1, 1)[0], tag="keys")
    assert len(fix.targets) == 1 and not beams


def test_a_tracked_sum_is_searched_only_at_first_and_when_nothing_that_was_expected_explains_it(
    model, monkeypatch
):
    searches = calls_of(monkeypatch, tracker, "infer")
    pipeline = Pipeline(model._trained, Options(track=True))
    first, other = sums_dbm(1, 2)[0], sums_dbm(1, 6)[0] + 10
    counts = []
    for level_dbm in (first, first + 0.3, first, first, other):
        pipeline.locate(Frame("", level_dbm))
        counts.append(len(searches))
    assert counts == [1, 1, 1, 1, 2]


class CountingRunner:
    """Stands for several cores."""

    is_serial = False
    frames = 0

    def map(self, work, tasks):
        self.frames += sum(map(len, tasks))
        return map(work, tasks)


def test_sums_are_shared_out_among_cores_and_not_searched_twice(model, levels_in, monkeypatch):
    searches = calls_of(monkeypatch, pipeline_module, "infer")
    frames = [Frame("", np.array(list(levels_in("Reception 5", "Workshop 1").values())))] * 200
    runner = CountingRunner()
    fixes = list(Pipeline(model._trained, Options()).locate_all(frames, runner))
    assert runner.frames > 100 and len(searches) == len(fixes) == 200


def test_second_targets_that_one_could_explain_get_the_hint(model, conditions):
    fixes = [fix_of(conditions, level_dbm + 2) for level_dbm in sums_dbm(60, 1)]
    false_targets = FalseTargetCheck(model._trained)
    assert sum(false_targets.hint(fix) is not None for fix in fixes) == 1


@needs_cases
def test_a_crowd_on_surveyed_spots_is_not_lost_to_one_loud_target_or_to_the_usual_count():
    hall = CASES / "hall"
    model = locbin.train(next(hall.glob("survey.csv*")), sensors=hall / "sensors.csv")
    figures = locbin.evaluate(model.locate(hall / "crowd.csv"), hall / "crowd.truth.csv")
    assert figures["exact"] > 0.93 and figures["count_accuracy"] > 0.99
