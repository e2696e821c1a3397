from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import CASES, cells_by_frame, needs_cases, scenario_with

import locbin

FAULTS = {
    "is silent": lambda level: level * np.nan,
    "is stuck at -60 dBm": lambda level: level * 0 - 60,
    "dB too high": lambda level: level + 10,
    "dB too low": lambda level: level - 10,
    "disagrees with the others": lambda level: level + np.random.default_rng(0).choice([-15, 15], len(level)),
}


@pytest.fixture
def site():
    *_, readings, truth = locbin.simulate(scenario_with("[targets]\ncount = [1, 2, 3]\nframes = 45"), "site")
    return pd.read_csv(readings), truth


def named(caplog):
    return [record.getMessage() for record in caplog.records if record.getMessage().startswith("Sensor")]


@pytest.mark.parametrize("finding", FAULTS)
def test_a_faulty_sensor_is_named_and_does_not_spoil_the_fix(cli, model_file, site, finding):
    readings, truth = site
    readings.assign(kitchen=FAULTS[finding](readings["kitchen"])).to_csv("faulty.csv", index=False)
    run = cli("locate", "faulty.csv", "--model", model_file, "--out", "found.csv")
    (line,) = [line for line in run.err.splitlines() if line.startswith("Sensor")]
    assert line.startswith('Sensor "kitchen"') and finding in line
    assert locbin.evaluate("found.csv", truth)["exact"] >= 0.9


def test_no_sensor_is_blamed_on_sound_readings_or_for_one_odd_spot(model, site, caplog):
    model.locate(site[0])
    *_, anywhere, _ = locbin.simulate(
        scenario_with('[targets]\ncount = 1\nmode = "anywhere"\nframes = 12'), "site"
    )
    model.locate(anywhere)
    for frame in range(12):
        model.locate(pd.read_csv(anywhere).iloc[[frame] * 6].dropna(axis=1))
    assert not named(caplog)


def test_a_fault_that_sets_in_later_is_left_out_only_then(model, site, caplog):
    readings = pd.concat([site[0]] * 5, ignore_index=True)[:200].drop(columns="frame")
    readings.loc[100:, "hall-2"] = -45
    model.locate(readings)
    assert named(caplog) == ['Sensor "hall-2" is stuck at -45 dBm, and is left out in 91 of 200 frames.']


def test_an_excluded_sensor_has_no_say(model, readings):
    expected = model.locate(readings.drop(columns="kitchen"))
    pd.testing.assert_frame_equal(model.locate(readings.assign(kitchen=-31), exclude=["Kitchen"]), expected)
    with pytest.raises(locbin.LocbinError, match='Did you mean "kitchen"'):
        model.locate(readings, exclude=["kitchn"])


def test_a_lasting_offset_is_estimated_and_corrected(model, site, caplog):
    readings, _ = site
    off = readings.assign(kitchen=readings["kitchen"] + 7)
    pd.testing.assert_frame_equal(model.locate(off, offset={"kitchen": 7}), model.locate(readings))
    corrected, sound = (
        found.query("frame >= 9") for found in (model.locate(off, offset="auto"), model.locate(readings))
    )
    assert cells_by_frame(corrected) == cells_by_frame(sound)
    (line,) = named(caplog)
    assert "in 36 of 45 frames" in line
    assert "corrected" in line and float(line.split()[3]) == pytest.approx(7, abs=0.5)


def test_unknown_and_absent_sensors_are_reported(cli, model_file, readings):
    readings.rename(columns={"kitchen": "pantry"}).to_csv("renamed.csv", index=False)
    run = cli("locate", "renamed.csv", "--model", model_file)
    assert run.code == 0 and "not in the model: pantry" in run.err and "missing: kitchen" in run.err


def test_gain_finds_transmitters_that_are_all_stronger(model, site):
    readings, truth = site
    readings[readings.columns[2:]] += 8
    assert locbin.evaluate(model.locate(readings), truth)["exact"] >= 0.85
    found = model.locate(readings, gain=True)
    assert locbin.evaluate(found, truth)["exact"] >= 0.9 and found["gain_db"].median() == pytest.approx(
        8, abs=0.4
    )
    assert locbin.evaluate(model.locate(readings, gain_db=8), truth)["exact"] >= 0.9


def test_gain_finds_transmitters_that_each_have_their_own(model):
    scenario = scenario_with("[propagation]\ntransmit_spread_db = 4\n[targets]\ncount = [1, 2]\nframes = 20")
    *_, readings, truth = locbin.simulate(scenario, "site")
    assert locbin.evaluate(model.locate(readings, gain=True), truth)["exact"] >= 0.85


def test_an_update_replaces_and_adds_cells_and_leaves_the_rest(cli, survey):
    kitchen = survey["cell"].str.startswith("Kitchen")
    before = locbin.train(survey[~kitchen])
    before.save("model.locbin")
    again = survey[survey["cell"] == "Corridor 3"].assign(cell=None, workshop=-50)
    by_name = survey[survey["cell"] == "Corridor 4"].assign(x=None, y=None, workshop=-51)
    pd.concat([survey[kitchen], again, by_name]).to_csv("more.csv", index=False)
    assert "2 points replaced, 9 added" in cli("train", "more.csv", "--update").out
    after = locbin.load("model.locbin")
    assert (
        len(after.cells()) == 85
        and set(after.cells()["samples"]) == {12}
        and after.cells()["x"].notna().all()
    )
    assert after.dictionary().loc["workshop", ["Corridor 3", "Corridor 4"]].tolist() == pytest.approx(
        [-50, -51]
    )
    assert np.allclose(after.dictionary()["Boardroom 1"], before.dictionary()["Boardroom 1"])


@pytest.mark.external
def test_more_jobs_give_the_same_file(model, site):
    readings = pd.concat([site[0].assign(kitchen=-60)] * 10).drop(columns="frame")
    model.locate(readings, out="one.csv")
    model.locate(readings, out="two.csv", jobs=2)
    assert Path("one.csv").read_bytes() == Path("two.csv").read_bytes()


def test_a_phone_among_many_access_points_is_found_with_its_floor_and_better_than_by_knn():
    rng = np.random.default_rng(0)
    points = np.column_stack([rng.uniform(0, 60, (90, 2)), rng.integers(0, 2, 90)])

    def scans(at, gain_db):
        level = -40 - 30 * np.log10(1 + np.linalg.norm(at[:, None, :2] - points[:, :2], axis=2)) + gain_db
        level += rng.normal(0, 3, level.shape) - 15 * (at[:, None, 2] != points[:, 2])
        return pd.DataFrame(np.where(level < -80, 100, level.round())).add_prefix("WAP")

    grid = pd.DataFrame(np.mgrid[0:61:4, 0:61:4, 0:2].reshape(3, -1).T, columns=["x", "y", "floor"])
    truth = grid.sample(60, random_state=0) + [1, 1.5, 0]
    model = locbin.train(grid.join(scans(grid.to_numpy(), 0)))
    readings = scans(truth.to_numpy(), -3)
    pop, knn = (
        locbin.evaluate(model.locate(readings, targets=1, method=method), truth.assign(frame=range(60)))
        for method in ("pop", "knn")
    )
    assert pop["error_mean_m"] < 3 and pop["floor_accuracy"] == knn["floor_accuracy"] == 1
    assert pop["error_mean_m"] < knn["error_mean_m"] < 4


@pytest.mark.parametrize(
    ("sensor", "finding"), list(zip(["sensor10", "sensor41", "sensor22", "sensor30"], FAULTS, strict=False))
)
def test_the_real_office_survives_a_faulty_sensor(office, caplog, sensor, finding):
    readings = pd.read_csv(CASES / "office/surveyed.csv")
    found = office.locate(readings.assign(**{sensor: FAULTS[finding](readings[sensor])}))
    assert locbin.evaluate(found, CASES / "office/surveyed.truth.csv")["exact"] >= 0.9
    assert [line.split('"')[1] for line in named(caplog)] == [sensor]


@needs_cases
@pytest.mark.parametrize(("case", "targets"), [("surveyed", None), ("later", None), ("walks", 1)])
def test_on_the_real_office_no_sensor_is_blamed_and_probability_is_calibrated(office, caplog, case, targets):
    found = office.locate(CASES / f"office/{case}.csv", targets=targets)
    assert (
        locbin.evaluate(found, CASES / f"office/{case}.truth.csv", model=office)["calibration_error"] <= 0.1
    )
    assert not named(caplog)


def test_stronger_transmitters_are_noticed_and_allowed_for(model, site, caplog):
    readings, _ = site
    model.locate(readings)
    assert "than the survey's" not in caplog.text
    readings[readings.columns[2:]] += 3
    model.locate(readings[:20])
    assert "3.0 dB stronger than the survey's" in caplog.text


def test_an_update_that_lacks_a_sensor_is_refused(model, survey):
    with pytest.raises(locbin.LocbinError, match="no levels from kitchen"):
        model.update(survey[:12].drop(columns="kitchen"))
