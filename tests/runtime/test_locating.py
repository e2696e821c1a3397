from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from conftest import CASES, DATASETS, cells_by_frame, scenario_with
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from single_frames import conditions_of, empty_pool

import locbin
from locbin.runtime.problem import FrameProblem
from locbin.runtime.search.listing import list_sets


def lies_in_tube(model, levels, rows):
    """The definition, from what the model publishes: |y − 10 log₁₀(Ax + N)| ≤ η for each sensor heard."""
    sensors = model.sensors().set_index("sensor")
    kind = "interpolated" if "~" in rows["column"].iloc[0] else "surveyed"
    noise_mw = (10 ** (sensors["noise_floor_dbm"] / 10)).fillna(0)
    predicted = 10 * np.log10(model.dictionary(kind, milliwatts=True)[rows["column"]].sum(axis=1) + noise_mw)
    heard = levels[sensors.index].astype(float).clip(lower=sensors["noise_floor_dbm"].fillna(-np.inf))
    return not ((heard - predicted).abs() > sensors[f"eta_{kind}_db"]).any()


def check_statuses(model, readings, found):
    for frame, rows in found.groupby("frame"):
        explained = rows["status"].iloc[0] in ("ok", "ambiguous")
        assert explained == lies_in_tube(model, readings.set_index("frame").loc[frame], rows), frame
        assert explained == rows["disagreeing"].isna().all()


def test_several_targets_are_found_with_their_number_unknown(model):
    found = cells_by_frame(model.locate(DATASETS / "readings.csv"))
    truth = cells_by_frame(pd.read_csv(DATASETS / "readings.truth.csv"))
    assert sum(found[frame] == cells for frame, cells in truth.items()) >= 11


@pytest.mark.parametrize("method", ["pop", "sdp"])
def test_ok_and_ambiguous_mean_in_the_tube_and_unexplained_means_not(model, readings, method):
    noisy = pd.concat([readings] * 3, ignore_index=True).assign(frame=range(36))
    noisy[readings.columns[2:]] += (
        np.random.default_rng(0).normal(size=(36, 13)) * np.repeat([0, 2, 12], 12)[:, None]
    )
    found = model.locate(noisy, method=method)
    assert {"ok", "unexplained"} <= set(found["status"])
    check_statuses(model, noisy, found)


@pytest.mark.parametrize("method", ["pop", "sdp"])
def test_a_reading_that_nothing_explains_still_gets_a_best_guess(model, readings, method):
    found = model.locate(pd.DataFrame([dict.fromkeys(readings.columns[2:], -30)]), method=method)
    assert set(found["status"]) == {"unexplained"}
    assert found["cell"].notna().all() and found["disagreeing"].notna().all()


@pytest.mark.parametrize("level", [np.nan, 100, -125])
@pytest.mark.parametrize("targets", [None, 2])
def test_silence_is_empty_and_keeps_one_row(model, readings, level, targets):
    found = model.locate(pd.DataFrame([dict.fromkeys(readings.columns[2:], level)]), targets=targets)
    assert found[["frame", "status"]].values.tolist() == [[0, "empty"]] and found["x"].isna().all()


def test_twin_cells_are_ambiguous():
    levels = {"left": [-50, -70], "twin": [-50, -70], "right": [-70, -50]}
    survey = pd.DataFrame([[cell, *level] for cell, level in levels.items()] * 6, columns=["cell", "a", "b"])
    found = locbin.train(survey).locate(pd.DataFrame({"a": [-50, -70], "b": [-70, -50]}))
    assert found["status"].tolist() == ["ambiguous", "ok"]
    assert found["probability"].tolist() == pytest.approx([0.5, 1], abs=0.02)


@pytest.mark.parametrize("method", ["pop", "sdp"])
@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_known_count_is_kept_to(model, readings, method, count):
    assert set(model.locate(readings[:4], targets=count, method=method).groupby("frame").size()) == {count}


def test_sdp_finds_up_to_three_targets_and_the_same_on_two_cores(model, readings):
    few = readings[readings["frame"] % 4 != 3]
    alone, shared = (model.locate(few, method="sdp", jobs=jobs) for jobs in (1, 2))
    assert cells_by_frame(alone) == cells_by_frame(model.locate(few)) and alone.equals(shared)


def test_a_narrower_tube_explains_less(model, readings):
    assert set(model.locate(readings, eta=0.05)["status"]) == {"unexplained"}
    assert "unexplained" not in set(model.locate(readings, eta=6)["status"])


def test_a_target_between_survey_points_is_one_target_and_no_ghosts(model):
    scenario = scenario_with('[targets]\ncount = 1\nmode = "anywhere"\nframes = 30')
    *_, readings, truth = locbin.simulate(scenario, "site")
    paired = model.locate(readings).merge(pd.read_csv(truth), on="frame")
    assert len(paired) <= 33
    assert np.hypot(paired["x_x"] - paired["x_y"], paired["y_x"] - paired["y_y"]).median() < 1.5


def test_sensors_are_matched_by_name_in_any_order_wide_or_long(model, readings):
    expected = model.locate(readings)
    pd.testing.assert_frame_equal(model.locate(readings[readings.columns[::-1]]), expected)
    pd.testing.assert_frame_equal(
        model.locate(readings.melt(["frame", "time"], None, "sensor", "rssi")), expected
    )
    by_time = readings.drop(columns="frame").melt("time", None, "sensor", "rssi")
    pd.testing.assert_frame_equal(model.locate(by_time), expected)


def test_pop_returns_the_most_probable_point_of_the_tube(model, readings):
    conditions = conditions_of(model)
    names = np.array(model.dictionary().columns)
    pairs = np.array(list(combinations(range(85), 2)))
    found = cells_by_frame(model.locate(readings, targets=2))
    for frame in (2, 6, 10):
        pool = empty_pool(conditions, conditions.site.scorers[0], readings.iloc[frame, 2:].to_numpy(float))
        inside = pairs[pool.problem.holds(pairs)]
        assert sorted(names[inside[pool.likelihood.of(inside).argmax()]]) == found[frame]


def test_the_compiled_likelihood_is_the_student_t_of_the_docs(model, readings):
    level = readings.iloc[0, 2:].to_numpy(float)
    conditions = conditions_of(model)
    likelihood = empty_pool(conditions, conditions.site.scorers[0], level).likelihood
    columns = model._trained.columns[0]
    members = [3, 40, 77]
    power = columns.power_mw[:, members]
    spread = columns.spread_db[:, members]
    scale = np.sqrt(((power * spread) ** 2).sum(axis=1) / power.sum(axis=1) ** 2 + 0.2**2)
    expected = np.nansum(stats.t.logpdf(level, 4, 10 * np.log10(power.sum(axis=1)), scale))
    assert likelihood.of(np.array([members]))[0] == pytest.approx(expected, abs=1e-2)
    assert likelihood.extended(np.array([members[:2]]))[0, 77] == pytest.approx(expected, abs=1e-2)


@given(st.integers(0, 10**6), st.integers(1, 4), st.floats(0.1, 6))
def test_listing_finds_exactly_the_sets_that_brute_force_does(seed, k, eta_db):
    rng = np.random.default_rng(seed)
    power = 10 ** rng.uniform(-8, -5, (12, 4))
    level = 10 * np.log10(power[rng.choice(12, rng.integers(1, 5), replace=False)].sum(axis=0) + 1e-7)
    problem = FrameProblem.of(power, level, np.full(4, eta_db), np.full(4, 1e-7))
    listed, left = list_sets(power, problem.lower_mw, problem.upper_mw, k, 10**6)
    inside = [s for s in combinations(range(12), k) if problem.holds(np.array(s))]
    assert left >= 0 and sorted(tuple(sorted(s)) for s in listed.tolist()) == inside


def test_listing_says_when_its_budget_ran_out():
    assert list_sets(np.ones((40, 2)), np.zeros(2), np.full(2, 9.0), 4, 100)[1] < 0


@given(st.integers(0, 10**6))
def test_the_scaled_tube_is_the_papers_constraint(seed):
    rng = np.random.default_rng(seed)
    power = 10 ** rng.uniform(-7, -6, (5, 8))
    x = rng.integers(0, 2, 8)
    level_dbm = rng.uniform(-61, -55, 5)
    problem = FrameProblem.of(power.T, level_dbm, np.full(5, 2.0), np.full(5, 1e-7))
    is_broken = np.abs(level_dbm - 10 * np.log10(power @ x + 1e-7)) > 2
    assert ((np.abs(problem.A @ x - problem.y) > problem.eta) == is_broken).all()
    assert (problem.broken_rows(np.flatnonzero(x)) == is_broken).all()


@pytest.mark.parametrize(("case", "most"), [("surveyed", 0.05), ("later", 0.10)])
def test_few_real_frames_are_unexplained_and_every_status_is_true(office, case, most):
    readings = pd.read_csv(CASES / f"office/{case}.csv")
    found = office.locate(readings)
    assert (found.groupby("frame")["status"].first() == "unexplained").mean() <= most
    check_statuses(office, readings, found)


@pytest.mark.parametrize("method", ["bp", "rwr", "promp"])
def test_the_baselines_locate_too_and_their_statuses_are_true(model, readings, method):
    found = model.locate(readings, method=method)
    check_statuses(model, readings, found)
    assert cells_by_frame(found)[9] == cells_by_frame(model.locate(readings))[9]


@pytest.mark.parametrize("method", ["pop", "sdp"])
def test_two_targets_in_one_cell_are_found_on_request(model, method):
    A = model.dictionary(milliwatts=True)
    reading = pd.DataFrame([10 * np.log10(2 * A["Kitchen 5"] + A["Boardroom 9"])])
    found = model.locate(reading, per_cell=2, method=method, eta=0.3)
    assert sorted(found["column"]) == ["Boardroom 9", "Kitchen 5", "Kitchen 5"] and set(found["status"]) == {
        "ok"
    }


def test_many_targets_are_found_with_no_flag():
    sensors = [
        f'{{ name = "s{x}-{y}", x = {x}.7, y = {y}.4, z = 2.6 }},'
        for x in range(0, 26, 3)
        for y in range(0, 14, 3)
    ]
    scenario = scenario_with(
        f"sensors = [{''.join(sensors)}]\n[targets]\ncount = 14\nframes = 8", cut="sensors = ["
    )
    *_, readings, truth = locbin.simulate(scenario, "site")
    found = cells_by_frame(locbin.train(scenario).locate(readings))
    truth = cells_by_frame(pd.read_csv(truth))
    assert sum(found[frame] == cells for frame, cells in truth.items()) >= 7
