import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import CASES, DATASETS, FIXTURES, SCENARIOS, needs_cases
from PIL import Image

import locbin
from locbin.formats.plans.scenario import read_scenario
from locbin.learning import learner
from locbin.simulation.radio import Radio
from locbin.site.places import Places

OFFICE = SCENARIOS / "office.toml"
SCENARIO = read_scenario(OFFICE)
NAMES = list(SCENARIO.sensors.names)
# Receivers differ, and a model from geometry cannot know how.
OFFSETS_DB = np.random.default_rng(5).normal(0, 4, len(NAMES))


def anywhere(number, seed):
    return np.random.default_rng(seed).uniform((0.3, 0.3), (25.7, 13.7), (number, 2))


def heard(xy_m, gain_db=0.0, offsets_db=OFFSETS_DB, scenario=SCENARIO, noise_db=0.6, **columns):
    level_dbm = Radio(scenario).later_dbm(Places.on("", xy_m)).T + offsets_db + np.reshape(gain_db, (-1, 1))
    level_dbm += np.random.default_rng(0).normal(0, noise_db, level_dbm.shape)
    return pd.DataFrame(level_dbm, columns=NAMES).assign(**{"target": "keys"} | columns)


def error_m(model, **how):
    xy_m = anywhere(120, 1)
    found = model.locate(heard(xy_m, **how))
    return np.linalg.norm(found[["x", "y"]].to_numpy() - xy_m, axis=1).mean()


def apart_db(first, second):
    difference = (first.dictionary("interpolated") - second.dictionary("interpolated")).to_numpy()
    return (difference - difference.mean()).std()


@pytest.fixture(scope="module")
def cold():
    return locbin.train(no_survey=True, plan=OFFICE)


@pytest.fixture(scope="module")
def learnt(cold):
    return cold.learn(heard(anywhere(200, 2)))


def test_geometry_alone_locates_and_says_that_it_assumes(cli, cold):
    assert "assumed" in cli("train", "--no-survey", "--plan", OFFICE).out
    assert error_m(cold) < 3 and error_m(cold, gain_db=60 - 70) < 3
    cli("train", "--no-survey").failed_with("positions")
    run = cli("train", "--plan", OFFICE)
    assert "from the plan" in run.err and not len(locbin.load("model.locbin")._trained.survey)


def test_sensors_alone_or_a_picture_will_do_for_a_plan(cli):
    Image.new("L", (260, 140), 255).save("plan.png")
    picture = ["--plan", "plan.png", "--anchor", "0,140,0,0", "--anchor", "260,0,26,14"]
    for plan in ([], picture):
        assert cli("train", "--no-survey", "--sensors", DATASETS / "sensors.csv", *plan).code == 0
        assert error_m(locbin.load("model.locbin"), offsets_db=0) < 3.2
        assert cli("inspect", "--map", "coverage.png", "--export", "A.csv").code == 0


def test_sums_are_pulled_apart_with_no_survey(cold, learnt):
    pairs = np.hstack([anywhere(40, 3) * (0.35, 1), anywhere(40, 4) * (0.35, 1) + (17, 0)])
    power_mw = sum(10 ** (heard(xy_m)[NAMES] / 10) for xy_m in np.hsplit(pairs, 2))
    truth = pd.DataFrame(pairs.reshape(-1, 2), columns=["x", "y"]).assign(frame=np.arange(80) // 2)
    before, after = (
        locbin.evaluate(model.locate(10 * np.log10(power_mw)), truth) for model in (cold, learnt)
    )
    assert after["ospa_m"] < min(before["ospa_m"], 2.5) and after["count_accuracy"] > 0.6
    assert before["ok_share"] * before.get("ok_wrong", 0) < 0.05


def test_learning_finds_the_offsets_narrows_the_tube_and_cuts_the_error(cold, learnt):
    assert error_m(learnt) < 0.75 * error_m(cold)
    assert np.corrcoef(learnt._trained.path_loss.offset_db, OFFSETS_DB)[0, 1] > 0.85
    assert (learnt.sensors()["eta_interpolated_db"] < 0.8 * cold.sensors()["eta_interpolated_db"]).all()


def test_the_command_reports_runs_again_and_resets(cli, cold):
    cold.save("model.locbin")
    heard(anywhere(80, 2) * (0.45, 1)).to_csv("west.csv", index=False)
    heard(anywhere(80, 3) * (0.5, 1) + (13, 0)).to_csv("east.csv", index=False)
    first = cli("learn", "west.csv").out
    assert (
        "exponent from" in first
        and "80 frames of 1 device" in first
        and "Workshop" in first.partition("not yet")[2]
    )
    assert (
        "Workshop" in cli("inspect", "--map", "map.svg").out
        and "visited while" in Path("map.svg").read_text()
    )
    again = cli("learn", "east.csv", "--out", "both.locbin").out
    assert "160 frames" in again and "Workshop" not in again
    assert "keys" not in str(zipfile.ZipFile("both.locbin").read("model.json"))
    assert cli("learn", "--reset").code == 0
    pd.testing.assert_frame_equal(locbin.load("model.locbin").dictionary(), cold.dictionary())
    cli("learn").failed_with("--reset")


@pytest.mark.parametrize(
    "nuisance",
    [
        heard([(3, 3)] * 1500),
        heard([(3, 3)] * 1500, noise_db=3),
        heard([(-9, 5)] * 500, noise_db=2, target="next door"),
        heard(anywhere(200, 6) * (0.3, 1) - (14, 0), gain_db=-8, target="next door"),
    ],
    ids=["a night", "a noisy night", "a neighbour at rest", "a neighbour who moves"],
)
def test_a_night_at_one_spot_or_a_neighbour_does_not_warp_the_model(cold, learnt, nuisance):
    troubled = cold.learn(pd.concat([heard(anywhere(200, 2)), nuisance]))
    assert apart_db(troubled, learnt) < 0.6 and error_m(troubled) < 1.08 * error_m(learnt)


@pytest.mark.parametrize("level", [np.nan, -60])
def test_a_dead_or_stuck_sensor_teaches_nothing(cold, learnt, level):
    troubled = cold.learn(heard(anywhere(200, 2)).assign(kitchen=level))
    assert troubled._trained.path_loss.offset_db[NAMES.index("kitchen")] == 0
    assert error_m(troubled) < 1.25 * error_m(learnt)


def test_untagged_frames_are_used_only_where_surely_of_one_target(learnt):
    singles = heard(anywhere(60, 7))[NAMES]
    sums = 10 * np.log10(sum(10 ** (heard(anywhere(60, seed))[NAMES] / 10) for seed in (8, 9, 10)))
    used = [learnt.learn(frames)._trained.learnt.frames - 200 for frames in (singles, sums)]
    assert used[0] > 25 and used[1] < 4
    assert learnt.learn(singles, targets=1)._trained.learnt.frames == 260


def test_a_noise_floor_is_learnt_from_frames_with_nobody(cold):
    floor_dbm = -88 + OFFSETS_DB
    levels = 10 * np.log10(10 ** (heard(anywhere(100, 2))[NAMES] / 10) + 10 ** (floor_dbm / 10))
    quiet = pd.DataFrame(np.random.default_rng(0).normal(floor_dbm, 0.2, (20, len(NAMES))), columns=NAMES)
    model = cold.learn(pd.concat([levels, quiet]), targets=1)
    assert model.sensors()["noise_floor_dbm"].tolist() == pytest.approx(floor_dbm, abs=0.3)
    assert set(model.locate(quiet)["status"]) == {"empty"}


@pytest.mark.parametrize("prefix", ["", "node:"])
def test_links_between_sensors_teach_offsets_and_a_sensors_own_gap_is_no_sign(cold, prefix):
    links = heard(SCENARIO.sensors.places.xy_m + 0.01, gain_db=6, target=[prefix + name for name in NAMES])
    links[NAMES] = links[NAMES].mask(np.eye(len(NAMES), dtype=bool))
    model = cold.learn(links)
    assert "156 links" in model.describe() and error_m(model) < 0.9 * error_m(cold)


def test_learning_leaves_a_sound_survey_as_it_is_and_finds_a_drift(model):
    sound = heard(anywhere(200, 2), gain_db=-5, offsets_db=0)
    pd.testing.assert_frame_equal(model.learn(sound).dictionary(), model.dictionary())
    drifted = model.learn(sound.assign(kitchen=sound["kitchen"] + 6))
    change_db = (drifted.dictionary() - model.dictionary()).mean(axis=1)
    assert change_db.pop("kitchen") == pytest.approx(6, abs=1) and np.allclose(change_db, 0)
    pd.testing.assert_frame_equal(drifted.learn(reset=True).dictionary(), model.dictionary())


def test_a_new_sensor_joins_a_survey_without_a_new_one(survey, readings):
    sensors = pd.read_csv(DATASETS / "sensors.csv")
    without = locbin.train(
        survey.drop(columns="workshop"), sensors=sensors.query("sensor != 'workshop'"), plan=OFFICE
    )
    joined = without.learn(heard(anywhere(200, 2), offsets_db=0), sensors=sensors)
    joined.save("joined.locbin")
    assert error_m(locbin.load("joined.locbin"), offsets_db=0) < error_m(without, offsets_db=0)
    truth = pd.read_csv(DATASETS / "readings.truth.csv")[["frame", "cell"]]
    before, after = (truth.merge(model.locate(readings)) for model in (without, joined))
    assert len(before.merge(after, on=["frame", "cell"])) == len(before) >= len(truth) - 2


@pytest.mark.parametrize("is_told", [False, True])
def test_a_moved_sensor_is_noticed_and_the_survey_is_kept(cli, model, is_told):
    sensors = SCENARIO.sensors
    row = NAMES.index("kitchen")
    moved = replace(
        SCENARIO, sensors=replace(sensors, places=sensors.places.with_one(row, Places.on("", (3, 7))))
    )
    heard(anywhere(200, 2), offsets_db=0, scenario=moved).to_csv("now.csv", index=False)
    pd.DataFrame({"sensor": ["kitchen"], "x": [3], "y": [7]}).to_csv("sensors.csv", index=False)
    model.save("model.locbin")
    assert (
        cli("learn", "now.csv", *["--sensors", "sensors.csv"] * is_told).out.count('"kitchen" has moved') == 1
    )
    after = locbin.load("model.locbin")
    assert np.hypot(*(after.sensors().loc[row, ["x", "y"]] - [3, 7])) < 2.5
    assert error_m(after, offsets_db=0, scenario=moved) < 1.6
    pd.testing.assert_frame_equal(after.learn(reset=True).dictionary(), model.dictionary())


def test_two_sensors_that_trade_places_are_both_named(learnt):
    traded = heard(anywhere(200, 3), offsets_db=0)
    traded[["kitchen", "board-1"]] = traded[["board-1", "kitchen"]].to_numpy()
    traded[NAMES] += OFFSETS_DB
    before, after = (
        model.sensors().set_index("sensor")[["x", "y"]] for model in (learnt, learnt.learn(traded))
    )
    assert after.rename({"kitchen": "board-1", "board-1": "kitchen"}).loc[NAMES].equals(before)


def test_a_survey_shows_a_swap_from_a_few_places_and_calls_it_no_drift(model):
    traded = heard(anywhere(18, 3), offsets_db=0).rename(columns={"kitchen": "board-2", "board-2": "kitchen"})
    described = model.learn(traded).describe()
    assert "moved: kitchen, board-2" in described and "since the survey" not in described


def test_what_needs_a_survey_says_so(cli, cold):
    with pytest.raises(locbin.LocbinError, match="has none"):
        cold.locate(DATASETS / "readings.csv", method="knn")
    cold.save("model.locbin")
    assert "nan" not in cli("inspect").out


def test_a_long_log_is_held_a_window_at_a_time(cold, learnt, monkeypatch):
    monkeypatch.setattr(learner, "WINDOW", 50)
    assert error_m(cold.learn(heard(anywhere(400, 2)))) < 1.15 * error_m(learnt)


def test_a_model_of_format_1_learns_and_keeps_its_survey():
    old = locbin.load(FIXTURES / "format-1.locbin")
    new = old.learn(old.dictionary("interpolated").T.assign(target="keys"))
    assert new.cells().equals(old.cells()) and np.allclose(new.dictionary(), old.dictionary())


def test_each_point_of_a_thin_survey_helps(cold):
    spots = anywhere(32, 11)
    survey = pd.concat([heard(spots, x=spots[:, 0], y=spots[:, 1]).drop(columns="target")] * 4).sort_index()
    errors_m = [error_m(locbin.train(survey.loc[: n - 1], plan=OFFICE, cells=2)) for n in (1, 4, 16)]
    assert errors_m == sorted(errors_m, reverse=True) and errors_m[0] < error_m(cold)


def test_a_floor_that_was_never_surveyed_is_still_found():
    scenario = SCENARIOS / "two-storey.toml"
    survey, _, readings, truth = map(pd.read_csv, locbin.simulate(scenario, "site", seed=4))
    lower = survey["floor"][0]
    singles = truth.groupby("frame").filter(lambda rows: len(rows) == 1)
    upstairs = singles[singles["floor"] != lower]
    model = locbin.train(survey[survey["floor"] == lower], plan=scenario)
    found = model.locate(readings[readings["frame"].isin(upstairs["frame"])], targets=1)
    assert len(found) >= 5 and (found["floor"] == lower).mean() < 0.2


def test_a_device_keeps_its_gain_over_a_gap_and_is_followed_into_a_pocket(model):
    xy_m = np.vstack([anywhere(30, 12), [(8.3, 2.6)] * 12])
    time_s = np.r_[np.arange(20), 9_000 + np.arange(22)] * 20
    gain_db = np.r_[[-8] * 35, [-17] * 7]
    found, plain = (model.locate(heard(xy_m, g, 0, time=time_s)) for g in (gain_db, 0))
    off_m = np.linalg.norm(found[["x", "y"]] - plain[["x", "y"]], axis=1)
    assert off_m[5:].mean() < 0.3 and off_m[20] < 0.5 and off_m[35:].max() < 1
    assert (found["status"] == "unexplained").equals(plain["status"] == "unexplained")
    told = model.locate(heard(xy_m, -8, 0), gain_db=4)
    assert np.linalg.norm(told[["x", "y"]] - xy_m, axis=1).mean() > 3 or "unexplained" in set(told["status"])


@needs_cases
def test_the_real_flats_furniture_is_not_taken_for_a_move():
    flat = CASES / "flat"
    model = locbin.train(no_survey=True, plan=flat / "plan.toml", sensors=flat / "sensors.csv")
    assert "moved" not in model.learn(flat / "unlabelled.csv").describe()


@needs_cases
def test_the_real_office_is_located_with_no_survey():
    office = CASES / "office"
    model = locbin.train(no_survey=True, plan=office / "plan.toml", sensors=office / "sensors.csv")
    model = model.learn(office / "unlabelled-night.csv.gz")
    figures = locbin.evaluate(model.locate(office / "spots.csv"), office / "spots.truth.csv")
    assert figures["error_mean_m"] < 2.3 and figures["ok_wrong"] <= 0.1 and "moved" not in model.describe()
