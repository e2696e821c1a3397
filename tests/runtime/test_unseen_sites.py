"""One target is right, or honestly unsure, where a site differs from what its model assumes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import CASES, SCENARIOS, needs_cases, scenario_with
from scipy.spatial.distance import cdist

import locbin
from locbin.formats.plans.scenario import read_scenario
from locbin.runtime.frame import Frame
from locbin.runtime.options import Options
from locbin.runtime.pipeline import Pipeline
from locbin.simulation.radio import Radio
from locbin.site.places import Places

RADIO = Radio(read_scenario(SCENARIOS / "office.toml"))
PLACES_M = np.random.default_rng(0).uniform((1, 1), (25, 13), (120, 2))
LEVELS_DBM = RADIO.later_dbm(Places.on("", PLACES_M)).T
MOUNTS_M = 6.0 * np.mgrid[0:6, 0:6].reshape(2, -1).T
SENSORS = pd.DataFrame(MOUNTS_M, columns=["x", "y"]).assign(sensor=[f"s{i}" for i in range(36)])


def in_the_office(level_dbm):
    return pd.DataFrame(level_dbm, columns=RADIO.scenario.sensors.names).assign(target="keys")


def scans(xy_m, heard, seed=0):
    """Only this share of the levels is heard."""
    rng = np.random.default_rng(seed)
    level_dbm = rng.normal(-55 - 25 * np.log10(cdist(xy_m, MOUNTS_M) + 1), 3)
    level_dbm[(rng.random(level_dbm.shape) > heard) | (level_dbm < -88)] = np.nan
    return pd.DataFrame(level_dbm, columns=SENSORS["sensor"].tolist())


def errors_m(found, truth_m):
    return np.linalg.norm(found[["x", "y"]].to_numpy() - np.asarray(truth_m), axis=1)


def last_gain(trained, levels_dbm):
    pipeline = Pipeline(trained, Options())
    for level_dbm in levels_dbm:
        pipeline.locate(Frame("", level_dbm.astype(float), tag="keys"))
    return pipeline.devices.gains()["keys"]


@pytest.mark.parametrize(("louder_db", "gain_db"), [(1.5, 0), (-1.5, 0), (8, 8), (-8, -8)])
def test_a_gain_is_used_only_once_the_maps_errors_cannot_explain_it(model, louder_db, gain_db):
    gain = last_gain(model._trained, LEVELS_DBM + louder_db)
    assert gain.db == pytest.approx(gain_db, abs=1.2 * bool(gain_db))


def test_a_site_whose_own_rows_seemed_to_have_a_gain_needs_a_larger_one(model):
    trained = replace(model._trained, tuning=replace(model._trained.tuning, false_gain_db=6.0))
    assert last_gain(trained, LEVELS_DBM + 8).db == 0


def test_a_device_whose_strength_varies_is_allowed_that(model):
    varying_dbm = LEVELS_DBM + np.random.default_rng(0).normal(0, 7, (len(LEVELS_DBM), 1))
    assert (
        last_gain(model._trained, varying_dbm).spread_db
        > 4
        > 2 * last_gain(model._trained, LEVELS_DBM).spread_db
    )


def test_packets_that_a_survey_lost_do_not_give_its_own_transmitter_a_gain():
    xy_m = np.mgrid[0:30:2.5, 0:30:2.5].reshape(2, -1).T
    survey = scans(xy_m, heard=0.55).assign(x=xy_m[:, 0], y=xy_m[:, 1])
    trained = locbin.train(survey, sensors=SENSORS)._trained
    assert abs(last_gain(trained, scans(xy_m[::2] + 1, 0.55, seed=1).to_numpy()).apparent_db) < 1.5


def test_a_thin_scan_is_not_sent_to_the_rim_where_few_would_hear_it():
    xy_m = np.random.default_rng(0).uniform(9, 21, (60, 2))
    found = locbin.train(no_survey=True, sensors=SENSORS).locate(scans(xy_m, heard=0.3), targets=1)
    assert errors_m(found, xy_m).mean() < 6


def test_single_packets_are_explained_though_the_survey_had_means(model):
    packets_dbm = LEVELS_DBM + np.random.default_rng(0).normal(0, 3.5, LEVELS_DBM.shape)
    found = model.locate(in_the_office(packets_dbm))[30:]
    assert (found["status"] == "unexplained").mean() < 0.1
    assert (errors_m(found, PLACES_M[30:]) <= found["radius"]).mean() > 0.83


def test_rooms_that_were_surveyed_from_one_spot_each_are_not_sure_elsewhere(survey):
    *_, readings, truth = locbin.simulate(scenario_with('[targets]\ncount = 1\nmode = "anywhere"'), "site")
    room = survey["cell"].str.rstrip(" 0123456789")
    spots = survey.groupby(room)["cell"].agg(lambda cells: cells.iloc[len(cells) // 2])
    model = locbin.train(survey.assign(cell=room)[survey["cell"].isin(spots)].drop(columns=["x", "y"]))
    found = model.locate(readings, targets=1)
    is_right = found["cell"] == pd.read_csv(truth)["cell"].str.rstrip(" 0123456789")
    assert (found["status"] == "ok")[~is_right].sum() <= 2
    assert found["room_probability"].mean() < is_right.mean() + 0.1
    assert "from one spot" in model.describe()


@pytest.mark.parametrize("track", [False, True])
def test_a_room_that_nobody_has_named_is_not_ok(track):
    rng = np.random.default_rng(0)
    means_dbm = {"hall": (-55, -80, -80), "kitchen": (-80, -55, -80), "attic": (-72, -92, -55)}
    rows = {
        room: pd.DataFrame(rng.normal(mean_dbm, 4, (100, 3)), columns=list("abc"))
        for room, mean_dbm in means_dbm.items()
    }
    model = locbin.train(pd.concat([rows[room][:60].assign(cell=room) for room in ("hall", "kitchen")]))
    ok = {
        room: (model.locate(own[60:], targets=1, track=track)["status"] == "ok").mean()
        for room, own in rows.items()
    }
    assert min(ok["hall"], ok["kitchen"]) > 0.85 and ok["attic"] < 0.1


@needs_cases
def test_the_check_chooses_nearest_neighbours_where_they_are_better():
    model = locbin.train(CASES / "tut2/survey.csv.gz")
    found = model.locate(CASES / "tut2/phone.csv", targets=1)
    assert errors_m(found, pd.read_csv(CASES / "tut2/phone.truth.csv")[["x", "y"]]).mean() < 8.6
    assert model._trained.tuning.nearest_share >= 0.3


def test_the_check_keeps_the_map_where_that_is_better(model):
    assert model._trained.tuning.nearest_share < 0.3


@needs_cases
@pytest.mark.parametrize(
    ("site", "readings", "has_survey", "least_ok"),
    [("lora", "walker", True, 0.15), ("square", "walks", True, 0.3), ("street", "later", False, 0.15)],
    ids=["a long thin route", "surveyed standing, then walked", "no survey"],
)
def test_the_radius_holds_on_real_sites_and_some_answers_are_ok(site, readings, has_survey, least_ok):
    sensors = next((CASES / site).glob("sensors.csv"), None)
    survey = CASES / site / "survey.csv" if has_survey else None
    found = locbin.train(survey, sensors=sensors, no_survey=not has_survey).locate(
        CASES / site / f"{readings}.csv"
    )
    truth_m = pd.read_csv(CASES / site / f"{readings}.truth.csv")[["x", "y"]]
    assert (errors_m(found, truth_m) <= found["radius"]).mean() > 0.83
    assert (found["status"] == "ok").mean() > least_ok


def test_three_points_with_no_sensor_positions_vouch_for_nothing_between_them(survey):
    cells = survey["cell"].drop_duplicates().iloc[[3, 40, 70]]
    found = locbin.train(survey[survey["cell"].isin(cells)]).locate(in_the_office(LEVELS_DBM))
    assert (found["status"] == "ok").mean() < 0.03


def test_fingerprints_serve_the_part_of_a_plan_that_the_survey_covers(tmp_path):
    (plan := tmp_path / "plan.toml").write_text("[[rooms]]\nrectangle = [0, 0, 30, 30]\n")
    xy_m = np.mgrid[1:15:2, 1:30:2].reshape(2, -1).T
    model = locbin.train(scans(xy_m, heard=1).assign(x=xy_m[:, 0], y=xy_m[:, 1]), sensors=SENSORS, plan=plan)
    beyond_m = np.random.default_rng(0).uniform((22, 2), (28, 28), (20, 2))
    assert model._trained.tuning.fingerprint_power > 0
    assert errors_m(model.locate(scans(beyond_m, heard=1, seed=1), targets=1), beyond_m).mean() < 3
