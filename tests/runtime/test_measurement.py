"""One target's likelihood, against its formula and against the truth."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import CASES, FIXTURES, SCENARIOS, needs_cases, room_at, scenario_with
from scipy import stats
from scipy.special import logsumexp

import locbin
from locbin.model.detection import LOST, detection
from locbin.model.validation import Kernel
from locbin.runtime.frame import Frame
from locbin.runtime.measurement.blend import ProductOfExperts
from locbin.runtime.measurement.fingerprints import Fingerprints
from locbin.runtime.measurement.interface import Reading
from locbin.runtime.measurement.radio_map import RadioMap
from locbin.runtime.options import Options
from locbin.runtime.pipeline import Pipeline

LEVELS_DBM = np.array([[-60.0, -75, -88], [-80, -62, -70], [-90, -84, -66]])
VARIANCES_DB2 = np.array([[4.0, 9, 16], [9, 4, 9], [16, 9, 4]])
EVERYONE = np.ones((1, 3), bool)


def off_m(found, truth):
    return np.hypot(found["x"] - truth["x"].to_numpy(), found["y"] - truth["y"].to_numpy())


def test_the_radio_map_is_students_t_times_the_chance_of_being_heard():
    chance = np.array([[0.9, 0.8, 0.3], [0.6, 0.9, 0.9], [0.1, 0.4, 0.9]])
    reading = np.array([-63, -77, np.nan])
    density = stats.t.pdf(reading[:2, None], 10, LEVELS_DBM[:2], np.sqrt(VARIANCES_DB2[:2]))
    heard = np.log(chance[:2] * density).sum(axis=0)
    radio_map = RadioMap(LEVELS_DBM, VARIANCES_DB2, chance, dof=10)
    with_silence = radio_map.fit(reading[None], EVERYONE, -95, 0).log_likelihood[0]
    without = radio_map.fit(reading[None], np.array([[True, True, False]]), -95, 0).log_likelihood[0]
    assert with_silence == pytest.approx(heard + np.log(1 - chance[2]), abs=0.01)
    assert without == pytest.approx(heard, abs=0.01)


def test_with_no_survey_a_silence_is_a_level_under_the_limit_or_a_lost_packet():
    radio_map = RadioMap(LEVELS_DBM, VARIANCES_DB2, np.full((3, 3), np.nan), dof=10)
    reading = np.array([[-63, -77, np.nan]])
    with_silence = radio_map.fit(reading, EVERYONE, -86, 0).log_likelihood[0]
    without = radio_map.fit(reading, np.array([[True, True, False]]), -86, 0).log_likelihood[0]
    under = stats.norm.cdf(-86, LEVELS_DBM[2], np.sqrt(VARIANCES_DB2[2]))
    assert np.exp(with_silence - without) == pytest.approx(LOST + (1 - LOST) * under, abs=0.01)


def test_the_gain_is_integrated_out():
    reading = LEVELS_DBM[:, 1] + [4, 5, 3]
    gains_db = np.linspace(-30, 30, 1201)
    density = stats.t.logpdf(reading - gains_db[:, None], 10, LEVELS_DBM[:, 1], np.sqrt(VARIANCES_DB2[:, 1]))
    integral = logsumexp(density.sum(axis=1) + stats.norm.logpdf(gains_db, 0, 4)) + np.log(0.05)
    fit = RadioMap(LEVELS_DBM, VARIANCES_DB2, np.full((3, 3), 0.9), 10).fit(reading[None], EVERYONE, -95, 4)
    assert fit.log_likelihood[0, 1] == pytest.approx(integral + 3 * np.log(0.9), abs=0.1)
    assert fit.gain_db[0, 1] == pytest.approx(3.7, abs=0.2)


def test_a_cell_is_the_mixture_of_its_frames():
    rows = [("den", -60, -80), ("den", -70, np.nan), ("shed", -66, -71), ("shed", -64, -73)]
    prints = Fingerprints(locbin.train(pd.DataFrame(rows, columns=["cell", "a", "b"]))._trained)
    den, shed = prints.log_likelihoods(np.array([-68, np.nan]), np.ones(2, bool), [Kernel(3.0, 0.2)])[0]
    bell = stats.norm(-68, 3).pdf
    assert np.exp([den, shed]) == pytest.approx(
        [bell(-60) / 4 + bell(-70), (bell(-66) + bell(-64)) / 4], 1e-4
    )


def test_by_the_sorensen_distance_a_scan_that_is_a_little_louder_is_still_the_same_scan():
    rows = [("den", -60, -70, -90), ("shed", -55, -67, -84)]
    prints = Fingerprints(locbin.train(pd.DataFrame(rows, columns=["cell", *"abc"]))._trained)
    den, shed = prints.log_likelihoods(np.array([-56.0, -66, -86]), np.ones(3, bool), [None], 4.0)[0]
    assert den > shed


def test_a_few_stray_packets_in_the_survey_do_not_turn_silence_off(caplog):
    model = locbin.train(FIXTURES / "silence.survey.csv")
    readings = pd.read_csv(FIXTURES / "silence.csv")
    assert model.locate(readings)["cell"].tolist() == ["den"] * 60 and "Sensor" not in caplog.text
    assert np.isfinite(model._trained.limits.limit_dbm).tolist() == [False, True, False]
    uncounted = model.locate(readings.drop(columns="target"))
    assert (uncounted["cell"] == "den").sum() == 60 and set(uncounted.query("status == 'ok'")["cell"]) <= {
        "den"
    }


def two_cornered_rooms(rows, seed):
    """The hall's two ends lie on either side of the den, so that their means are the same."""
    rng = np.random.default_rng(seed)
    corners = np.array([[-50, -80], [-80, -50], [-65, -65], [-66, -69], [-62, -62]])
    corner = rng.integers(5, size=rows)
    levels = pd.DataFrame(rng.normal(corners[corner], 2.5), columns=["a", "b"])
    return levels, np.array(["hall", "hall", "den", "den", "nook"])[corner]


def test_a_room_is_not_one_gaussian_and_its_probability_is_calibrated():
    (survey, rooms) = two_cornered_rooms(500, 0)
    (readings, truth) = two_cornered_rooms(1500, 1)
    found = locbin.train(survey.assign(cell=rooms)).locate(readings, targets=1)
    found["right"] = found["cell"] == truth
    assert found["right"][truth == "hall"].mean() > 0.99 and found["right"].mean() > 0.85
    bins = found.groupby(pd.cut(found["room_probability"], [0, 0.7, 0.95, 1]), observed=False)
    assert bins.size().min() > 100
    assert bins["right"].mean().tolist() == pytest.approx(bins["room_probability"].mean().tolist(), abs=0.08)


def test_the_probability_of_a_room_on_a_plan_is_calibrated(model):
    scenario = scenario_with('[targets]\ncount = 1\nmode = "anywhere"\nframes = 500')
    *_, readings, truth = map(pd.read_csv, locbin.simulate(scenario, "site"))
    found = model.locate(readings, targets=1)
    found["right"] = found["room"] == [
        room_at(model._trained.plan, x, y) for x, y in truth[["x", "y"]].values
    ]
    doubtful = found.query("room_probability < 0.9")
    sure = found.query("room_probability >= 0.9")
    assert list(found)[-2] == "room_probability" and len(doubtful) > 50
    assert doubtful["right"].mean() == pytest.approx(doubtful["room_probability"].mean(), abs=0.1)
    assert sure["right"].mean() == pytest.approx(sure["room_probability"].mean(), abs=0.04)


@pytest.mark.parametrize("has_sensors", [False, True])
def test_a_survey_by_room_is_a_mixture_on_a_plan_too(has_sensors):
    def walked(rows, seed):
        rng = np.random.default_rng(seed)
        x = rng.uniform(0, 12, rows)
        # A mirror-like wall makes the far end of the flat sound like its middle.
        apart_m = np.abs(np.where(x > 10.5, x - 8.5, x)[:, None] - [0.2, 6, 11.8]) + 1
        level_dbm = rng.normal(-55 - 25 * np.log10(apart_m), 1) - 12 * (x > 10.5)[:, None] * [1, 0, 0]
        rooms = np.array(["Parlour", "Galley", "Sleep"])[(x // 4).astype(int)]
        return pd.DataFrame(level_dbm, columns=["parlour", "galley", "sleep"]), rooms

    (survey, rooms) = walked(400, 0)
    (readings, truth) = walked(200, 1)
    unplaced = None if has_sensors else pd.DataFrame({"sensor": list(survey), "alias": ["p", "g", "s"]})
    model = locbin.train(survey.assign(cell=rooms), plan=FIXTURES / "flat.yaml", sensors=unplaced)
    assert (model.locate(readings, targets=1)["room"] == truth).mean() > 0.93
    assert "of readings in the right room" in model.describe()


ACCESS_POINTS = np.random.default_rng(0).uniform(0, 50, (40, 2))


def scans(xy_m, gain_db=0.0):
    level_dbm = -40 - 30 * np.log10(1 + np.linalg.norm(xy_m[:, None] - ACCESS_POINTS, axis=2)) + gain_db
    level_dbm += np.random.default_rng(1).normal(0, 3, level_dbm.shape)
    return pd.DataFrame(np.where(level_dbm < -80, np.nan, level_dbm.round())).add_prefix("ap")


@pytest.fixture(scope="module")
def hall():
    grid = pd.DataFrame(np.mgrid[0:51:4, 0:51:4].reshape(2, -1).T, columns=["x", "y"])
    return locbin.train(grid.join(scans(grid.to_numpy())))


@pytest.mark.parametrize(("gain_db", "most_m"), [(0, 2.4), (-9, 3.6), (9, 3.2)])
def test_a_phone_that_hears_fewer_or_more_access_points_than_the_surveys_is_found(hall, gain_db, most_m):
    truth = pd.DataFrame(np.random.default_rng(2).uniform(2, 48, (80, 2)), columns=["x", "y"])
    found = hall.locate(scans(truth.to_numpy(), gain_db).assign(target="phone"))
    assert off_m(found, truth).mean() < most_m and (off_m(found, truth) < found["radius"]).mean() > 0.75


def test_access_points_that_are_gone_are_named_in_one_line_and_left_out(hall, caplog):
    truth = pd.DataFrame(np.random.default_rng(2).uniform(2, 48, (400, 2)), columns=["x", "y"])
    readings = scans(truth.to_numpy())
    readings.iloc[:, :12] = np.nan
    found = hall.locate(readings, targets=1)
    assert caplog.text.count("12 sensors fell silent") == 1 and "Sensor" not in caplog.text
    assert off_m(found, truth)[200:].mean() < 2.8


def corridor(frames, exponent=3.5, seed=0):
    """Sensors along an L-shaped corridor, which nothing draws, and a walker in it."""
    rng = np.random.default_rng(seed)

    def along(way_m):
        return np.column_stack([np.minimum(way_m, 40), np.maximum(way_m - 40, 0)])

    mounts_m = along(np.arange(0, 81, 8))
    xy_m = along(rng.uniform(0, 80, frames))
    level_dbm = -45 - 10 * exponent * np.log10(1 + np.linalg.norm(xy_m[:, None] - mounts_m, axis=2))
    level_dbm += rng.normal(0, 5, level_dbm.shape)
    readings = pd.DataFrame(np.where(level_dbm < -90, np.nan, level_dbm)).add_prefix("s")
    sensors = pd.DataFrame(mounts_m, columns=["x", "y"]).assign(sensor=list(readings))
    return sensors, readings.assign(target="badge"), pd.DataFrame(xy_m, columns=["x", "y"])


def test_with_no_plan_a_target_is_looked_for_near_the_sensors_and_none_is_blamed_for_its_range(caplog):
    sensors, readings, truth = corridor(150)
    found = locbin.train(no_survey=True, sensors=sensors).locate(readings)
    assert off_m(found, truth).mean() < 3.5 and "silent" not in caplog.text


def test_with_no_survey_a_model_that_fits_badly_says_so_widens_and_is_not_ok(caplog):
    *_, sensors, readings, _ = map(
        pd.read_csv,
        locbin.simulate(scenario_with('[targets]\ncount = 1\nmode = "anywhere"\nframes = 60'), "s"),
    )
    plan = SCENARIOS / "office.toml"
    sound = locbin.train(no_survey=True, plan=plan, sensors=sensors).locate(readings, targets=1)
    assert "fits" not in caplog.text and (sound["status"] == "ok").mean() > 0.5
    muddled = sensors.assign(sensor=np.random.default_rng(0).permutation(sensors["sensor"]))
    found = locbin.train(no_survey=True, plan=plan, sensors=muddled).locate(readings, targets=1)
    assert caplog.text.count("fits these readings badly") == 1
    assert "ok" not in set(found["status"][6:]) and found["radius"].mean() > 1.5 * sound["radius"].mean()


@needs_cases
@pytest.mark.parametrize(("site", "least"), [("sphere", 0.9), ("passive", 0.93)])
def test_in_a_real_house_the_room_is_right_and_its_probability_honest(site, least):
    found = locbin.train(CASES / site / "survey.csv").locate(CASES / site / "later.csv")
    is_right = found["cell"] == pd.read_csv(CASES / site / "later.truth.csv")["cell"]
    assert is_right.mean() >= least and is_right[found["room_probability"] > 0.85].mean() > 0.9


def test_by_geometry_a_level_that_is_too_loud_is_believed_and_one_too_faint_may_be_a_wall():
    radio_map = RadioMap(LEVELS_DBM, VARIANCES_DB2, np.full((3, 3), np.nan), dof=10)
    loud, faint = radio_map.fit(LEVELS_DBM[:, 0] + [[12, 0, 0], [-12, 0, 0]], EVERYONE.repeat(2, 0), -99, 0)[
        0
    ]
    assert faint[0] - loud[0] == pytest.approx(36 / 2 - 5.5 * np.log1p(36 / 10), abs=0.01)


def test_a_reading_counts_for_ten_sensors_at_most_and_for_less_if_it_fits_badly():
    radio_map = RadioMap(np.full((40, 1), -70.0), np.ones((40, 1)), np.full((40, 1), 0.9), dof=10)
    readings = -70 + np.outer([0.5, 4], [1, -1] * 20)
    well, badly = radio_map.fit(readings, np.ones((2, 40), bool), -99, 0).power
    assert well == pytest.approx(10 / 40) and badly < well / 5


@pytest.mark.parametrize("gain_db", [0, -7])
def test_among_rooms_a_devices_gain_is_told_from_the_corner_that_it_rests_in(gain_db):
    def visits(seed):
        rng = np.random.default_rng(seed)
        corners = np.array([[-50, -62, -70], [-62, -74, -82], [-56, -66, -79], [-70, -55, -60]])
        corner = np.repeat([0, 1, 2, 3, 1, 2, 1, 2], 40)
        levels = pd.DataFrame(rng.normal(corners[corner], 1.2), columns=list("abc"))
        return levels, np.array(["hall", "hall", "den", "shed"])[corner]

    (survey, rooms) = visits(0)
    (readings, _) = visits(1)
    pipeline = Pipeline(locbin.train(survey.assign(cell=rooms))._trained, Options())
    fixes = [pipeline.locate(Frame("", levels + gain_db, tag="phone")) for levels in readings.to_numpy()]
    assert [fix.frame.gain_db for fix in fixes[160:]] == pytest.approx([gain_db] * 160, abs=1.5)


def test_where_a_sensor_seldom_hears_its_level_is_that_of_the_times_that_it_did(hall):
    trained = hall._trained
    chance, level_dbm = detection(trained, trained.columns[-1])
    assert level_dbm[chance < 0.2].min() > -81 and np.ptp(chance) == pytest.approx(0.88, abs=0.01)


def test_one_target_that_was_not_counted_beforehand_is_placed_as_well_as_one_that_was(hall):
    readings = scans(np.random.default_rng(2).uniform(2, 48, (12, 2)))
    found = hall.locate(readings, gain_db=0.01).groupby("frame").filter(lambda rows: len(rows) == 1)
    counted = hall.locate(readings, gain_db=0.01, targets=1).iloc[found["frame"]]
    assert len(found) >= 4 and off_m(found, counted).max() < 0.01


def test_where_the_survey_had_a_lone_sensor_too_its_level_still_tells_the_room():
    def visits(seed):
        rng = np.random.default_rng(seed)
        levels = {"porch": (-60, np.nan), "cellar": (-80, np.nan), "den": (-55, -60), "loft": (-75, -50)}
        rows = pd.DataFrame(levels, ["a", "b"]).T.loc[np.repeat(list(levels), 60)]
        return (rows + rng.normal(0, 3, rows.shape)).reset_index(names="cell").assign(time=range(240))

    sensors = pd.DataFrame({"sensor": ["a", "b"], "x": [1, 11], "y": 2})
    rooms = ["porch", "cellar", "den", "loft"]
    boxes = [
        f'{{ name = "{room}", rectangle = [{3 * i}, 0, {3 * i + 3}, 4] }}' for i, room in enumerate(rooms)
    ]
    Path("plan.toml").write_text(f"rooms = [{', '.join(boxes)}]")
    later = visits(1)
    found = locbin.train(visits(0), plan="plan.toml", sensors=sensors).locate(later.assign(target="fob"))
    assert (found["room"] == later["cell"]).mean() > 0.85


def test_a_scan_is_not_unexplained_for_one_access_point_that_was_moved(hall):
    readings = scans(np.random.default_rng(2).uniform(2, 48, (30, 2))).assign(ap0=np.linspace(-45, -40, 30))
    found = hall.locate(readings, targets=1)
    assert found["disagreeing"].notna().mean() > 0.5 and (found["status"] == "unexplained").mean() < 0.2


def test_a_sensor_that_hears_half_the_time_is_not_blamed_for_a_long_silence(caplog):
    survey = pd.DataFrame(np.random.default_rng(0).normal(-70, 3, (200, 3)), columns=list("abc"))
    survey = survey.assign(cell=["den"] * 100 + ["shed"] * 100, c=survey["c"][::2] - 20)
    locbin.train(survey).locate(survey.assign(c=np.nan, target="fob"))
    assert "Sensor" not in caplog.text


@needs_cases
def test_in_a_real_house_a_receiver_that_failed_is_named_and_does_not_empty_its_room(caplog):
    found = locbin.train(CASES / "sphere/survey.csv").locate(CASES / "sphere/outage.csv", track=True)
    assert (found["cell"] == pd.read_csv(CASES / "sphere/outage.truth.csv")["cell"]).mean() > 0.68
    assert 'Sensor "Lounge_AP" is silent' in caplog.text


@needs_cases
def test_a_real_building_with_no_plan_and_no_survey_is_located_honestly_before_and_after_learning(caplog):
    site = CASES / "cetc331"
    cold = locbin.train(no_survey=True, sensors=site / "sensors.csv")
    truth = pd.read_csv(site / "phone.truth.csv")
    for model in (cold, cold.learn(site / "unlabelled.csv")):
        found = model.locate(site / "phone.csv")
        assert off_m(found, truth).mean() < 5.7 and (off_m(found, truth) < found["radius"]).mean() > 0.85
    assert not re.search(r"\d\d sensors fell silent", caplog.text)


def test_the_loud_end_of_a_room_is_not_taken_for_a_stronger_device():
    ends = np.array([[-50, -62], [-66, -74], [-80, -50]])
    end = np.tile([0, 1, 2], 100)
    survey = pd.DataFrame(np.random.default_rng(0).normal(ends[end], 0.7), columns=["a", "b"])
    trained = locbin.train(survey.assign(cell=np.array(["hall", "hall", "shed"])[end]))._trained
    fit = ProductOfExperts(trained).explain_gain(Reading(ends[0].astype(float), np.ones(2, bool), -95.0), 0)[
        0
    ]
    assert abs(fit.gain_db[fit.log_likelihood.argmax()]) < 2
