"""Statuses, radii and probabilities, held against the truth."""

from itertools import combinations
from math import exp

import numpy as np
import pandas as pd
import pytest
from conftest import CASES, SCENARIOS, needs_cases, scenario_with
from scipy.special import logsumexp
from single_frames import conditions_of, empty_pool

import locbin
from locbin.formats.plans.scenario import read_scenario
from locbin.model.tolerance import far_m
from locbin.runtime.search.strategy import Search
from locbin.simulation.radio import Radio
from locbin.site.places import Places


def against_truth(model, readings, truth, **options):
    return locbin.evaluate(model.locate(readings, **options), truth, cutoff=far_m(model._trained))


@pytest.mark.parametrize("name", ["office", "warehouse", "two-storey"])
def test_ok_holds_nine_times_in_ten_and_so_does_the_radius(name):
    tail = '[targets]\ncount = [1, 2, 3]\nmode = "anywhere"\nframes = 90'
    scenario = scenario_with(tail, f"{name}.toml", "[targets]")
    survey, _, readings, truth = locbin.simulate(scenario, "site", seed=77)
    figures = against_truth(locbin.train(survey, plan=scenario), readings, truth)
    assert figures["ok_share"] >= 0.2 and figures["ok_wrong"] <= 0.1 and figures["radius_coverage"] >= 0.85


def test_the_status_does_not_depend_on_the_size_of_the_cells(survey):
    *_, readings, _ = locbin.simulate(
        scenario_with('[targets]\ncount = 1\nmode = "anywhere"\nframes = 20'), "site"
    )
    fine, coarse = (
        locbin.train(survey.drop(columns="cell"), plan=SCENARIOS / "office.toml", cells=cells).locate(
            readings
        )
        for cells in (0.5, "rooms")
    )
    assert fine["status"].tolist() == coarse["status"].tolist() and (fine["status"] == "ok").mean() > 0.5


def test_the_sampled_evidence_of_each_count_is_the_sum_over_all_its_sets():
    survey, *_ = locbin.simulate(scenario_with("[survey]\nwindows = 1", cut="[survey]"), "site")
    conditions = conditions_of(locbin.train(pd.read_csv(survey).query("x < 10")))
    trained = conditions.site.trained
    shortfalls = []
    scorer = conditions.site.scorers[-1]
    rng = np.random.default_rng(0)
    sets = {k: np.array(list(combinations(range(len(scorer.columns)), k))) for k in (2, 3)}
    for _ in range(6):
        members = rng.choice(len(scorer.columns), 3, replace=False)
        pool = empty_pool(
            conditions,
            scorer,
            10 * np.log10(scorer.power_mw(members)) + rng.normal(0, 2, len(trained.sensors)),
        )
        Search(trained).run(pool, None)
        whole = {k: logsumexp(pool.likelihood.of(sets[k])) + pool.log_prior(k) for k in sets}
        shortfalls.append(whole[3] - whole[2] - (pool.evidence(3) - pool.evidence(2)))
        assert pool.evidence(3) == pytest.approx(whole[3], abs=1.2)
    assert exp(abs(np.mean(shortfalls))) < 1.4


def test_one_input_gives_one_output(model):
    *_, readings, _ = locbin.simulate(
        scenario_with('[targets]\ncount = 3\nmode = "anywhere"\nframes = 4'), "site"
    )
    found = model.locate(pd.concat([pd.read_csv(readings)[:1]] * 2).assign(frame=[0, 1]))
    first, second = (rows.drop(columns="frame").values.tolist() for _, rows in found.groupby("frame"))
    assert first == second


def test_one_sensor_is_never_sure(model, readings):
    assert "ok" not in set(model.locate(readings[["kitchen"]].dropna())["status"])


def test_cells_whose_scans_overlap_are_ambiguous_even_for_the_surveys_own_rows():
    heard = [("A", {"b1": level}) for level in (-70, -76, -73)] + [("A", {"b2": -74}), ("B", {"b1": -71})]
    heard += [("B", {"b2": level}) for level in (-77, -72, -75)]
    heard += [
        ("C", {"b3": -70, "b4": -80}),
        ("C", {"b3": -74}),
        ("D", {"b5": -70, "b6": -78}),
        ("D", {"b6": -72}),
    ]
    survey = pd.DataFrame([{"cell": cell} | levels for cell, levels in heard])
    found = locbin.train(survey).locate(survey, targets=1)
    assert found["status"].tolist() == ["ambiguous"] * 8 + ["ok"] * 4
    assert found["probability"][:8].between(0.4, 0.7).all()


def test_sensors_that_err_together_do_not_count_twice(survey):
    names = list(survey.columns[-13:])[::3]
    tripled = lambda table: table.assign(**{f"{name}-{i}": table[name] for name in names for i in range(5)})  # noqa: E731
    *_, readings, truth = locbin.simulate(
        scenario_with('[targets]\ncount = 1\nmode = "anywhere"\nframes = 100'), "site"
    )
    model = locbin.train(tripled(survey[["x", "y", *names]]))
    assert (
        against_truth(model, tripled(pd.read_csv(readings)[names]), truth, targets=1)["radius_coverage"]
        >= 0.85
    )


def test_a_sensor_is_not_blamed_for_the_multipath_at_one_resting_target(model, caplog):
    radio = Radio(read_scenario(SCENARIOS / "office.toml"))
    rng = np.random.default_rng(0)
    names = radio.scenario.sensors.names
    beside = radio.scenario.sensors.places.xy_m[names.index("kitchen")] - 0.7
    resting_dbm = radio.later_dbm(Places.on("", beside))[:, 0] + 12 * (np.array(names) == "kitchen")
    others_dbm = radio.later_dbm(Places.on("", rng.uniform((1, 1), (12, 6), (60, 2)))).T
    model.locate(
        pd.DataFrame(10 * np.log10(10 ** (resting_dbm / 10) + 10 ** (others_dbm / 10)), columns=names)
    )
    assert "Sensor" not in caplog.text


def test_on_the_real_office_three_targets_are_counted_and_ok_can_be_believed(office, caplog):
    figures = locbin.evaluate(office.locate(CASES / "office/later.csv"), CASES / "office/later.truth.csv")
    assert (
        figures["count_accuracy"] >= 0.77
        and figures["ok_wrong"] <= 0.1
        and figures["radius_coverage"] >= 0.85
    )
    assert "Sensor" not in caplog.text


def test_half_the_sensors_do_not_make_chance_matches_sure(office):
    readings = pd.read_csv(CASES / "office/later.csv")
    found = office.locate(readings, exclude=list(readings)[1::2])
    figures = locbin.evaluate(found, CASES / "office/later.truth.csv")
    assert figures["ok_share"] * figures.get("ok_wrong", 0) <= 0.1 * max(figures["ok_share"], 20 / 300)


def test_cells_with_names_alone_allow_for_a_step_aside(survey, caplog):
    scenario = scenario_with('[targets]\ncount = 1\nmode = "anywhere"\nframes = 600')
    *_, readings, truth = locbin.simulate(scenario, "site")

    def in_rooms(table):
        return table.assign(cell=table["cell"].str.rstrip(" 0123456789")).drop(columns=["x", "y"])

    found = locbin.train(in_rooms(survey)).locate(readings)
    figures = locbin.evaluate(found, in_rooms(pd.read_csv(truth)))
    assert figures["ok_share"] > 0.3 and figures["ok_wrong"] <= 0.1
    assert (found["status"] == "unexplained").mean() < 0.05 and "Sensor" not in caplog.text


@needs_cases
def test_scans_with_no_flag_are_counted_as_one_target_and_need_no_hint(caplog):
    model = locbin.train(CASES / "shelves/survey.csv.gz")
    found = model.locate(pd.read_csv(CASES / "shelves/phone.csv")[:100])
    figures = locbin.evaluate(found, pd.read_csv(CASES / "shelves/phone.truth.csv")[:100], cutoff=6)
    assert figures.get("ok_wrong", 0) <= 0.1
    assert figures["count_accuracy"] >= 0.95
    assert "`targets=1`" not in caplog.text


def test_real_sums_get_no_hint_of_false_targets(model, caplog):
    *_, readings, _ = locbin.simulate(
        scenario_with('[targets]\ncount = [1, 1, 2]\nmode = "anywhere"'), "site"
    )
    model.locate(readings)
    assert "`targets" not in caplog.text
