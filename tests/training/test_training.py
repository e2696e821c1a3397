import numpy as np
import pandas as pd
import pytest
import shapely
from conftest import CASES, DATASETS, SCENARIOS, needs_cases, scenario_with

import locbin


def grid_survey(windows, noise_floor_dbm=-200.0, noise_db=0.3, seed=0):
    """An 8×8 grid under free-space loss, with a sensor near each corner."""
    rng = np.random.default_rng(seed)
    xy = np.repeat(np.mgrid[0:16:2, 0:16:2].reshape(2, -1).T, windows, axis=0)
    sensors = pd.DataFrame({"sensor": list("abcd"), "x": [0.5, 13, 1, 13.6], "y": [0.3, 1, 13, 13.4]})
    signal_mw = 1e-4 / ((xy[:, None] - sensors[["x", "y"]].to_numpy()) ** 2).sum(axis=2)
    level = 10 * np.log10(signal_mw + 10 ** (noise_floor_dbm / 10)) + rng.normal(0, noise_db, signal_mw.shape)
    return pd.DataFrame(np.hstack([xy, level]), columns=["x", "y", *"abcd"]), sensors


def test_a_surveyed_column_is_the_mean_level_of_its_cell(model, survey):
    means = survey.drop(columns=["time", "x", "y"]).groupby("cell").mean().T
    A = model.dictionary()
    assert A.shape == (13, 85)
    assert np.allclose(A, means.loc[A.index, A.columns], atol=1e-3)


@pytest.mark.parametrize("keys", [["time", "cell", "x", "y"], ["cell", "x", "y"]])
def test_a_long_survey_gives_the_dictionary_of_the_wide_one(model, survey, keys):
    long = survey.melt(keys, list(survey.columns[4:]), "sensor", "rssi")
    again = locbin.train(long, plan=SCENARIOS / "office.toml")
    assert np.allclose(again.dictionary(), model.dictionary(), atol=1e-3)
    assert np.allclose(again.sensors()["eta_surveyed_db"], model.sensors()["eta_surveyed_db"], atol=1e-3)


def test_cells_may_have_names_alone(survey, readings):
    found = locbin.train(survey.drop(columns=["x", "y"])).locate(readings[1:2])
    assert found["cell"].tolist() == ["Corridor 10"] and found["x"].isna().all()


def test_cells_may_have_positions_alone(survey, readings):
    found = locbin.train(survey.drop(columns="cell")).locate(readings[1:2])
    assert found[["x", "y"]].values.tolist() == [[19, 7]]


def test_named_cells_take_their_positions_from_the_plan(survey, readings):
    found = locbin.train(survey.drop(columns=["x", "y"]), plan=SCENARIOS / "office.toml").locate(
        readings[1:2]
    )
    assert found[["x", "y", "room"]].values.tolist() == [[19, 7, "Corridor"]]


def test_a_scenario_trains_as_its_simulated_files_do(model):
    assert np.allclose(locbin.train(SCENARIOS / "office.toml").dictionary(), model.dictionary())


def test_the_report_counts_dropped_rows_and_names_thin_cells(survey):
    survey = survey.drop(survey.index[survey["cell"] == "Kitchen 1"][2:])
    survey.loc[survey.index[-3:], survey.columns[4:]] = np.nan
    survey.loc[survey.index[-5:-3], ["cell", "x"]] = np.nan
    report = locbin.train(survey).describe()
    assert "1,005 of 1,010 rows kept" in report
    assert "3 rows dropped: no level" in report and "2 rows dropped: no position or cell" in report
    assert "1 cell with too few samples (under 5): Kitchen 1" in report


def test_a_noise_floor_is_found_and_counted_once():
    survey, sensors = grid_survey(8, noise_floor_dbm=-57, noise_db=0.1)
    trained = locbin.train(survey, sensors=sensors)
    assert np.allclose(trained.sensors()["noise_floor_dbm"], -57, atol=0.8)
    a, b = (10 ** (survey[list("abcd")].iloc[8 * cell] / 10) for cell in (0, 63))
    found = trained.locate(pd.DataFrame([10 * np.log10(a + b - 10**-5.7), a * 0 - 57]))
    assert found[["x", "y"]][:2].values.tolist() == [[0, 0], [14, 14]]
    assert found["status"].iloc[-1] == "empty"


def test_path_loss_alone_is_not_taken_for_a_noise_floor():
    survey, sensors = grid_survey(8)
    assert locbin.train(survey, sensors=sensors).sensors()["noise_floor_dbm"].isna().all()


def test_one_row_per_cell_gives_only_interpolated_columns():
    survey, sensors = grid_survey(1)
    trained = locbin.train(survey, sensors=sensors)
    with pytest.raises(locbin.LocbinError, match="only interpolated"):
        trained.dictionary("surveyed")
    between = 1e-4 / (([5, 9] - sensors[["x", "y"]].to_numpy()) ** 2).sum(axis=1)
    found = trained.locate(pd.DataFrame([10 * np.log10(between)], columns=list("abcd")), targets=1)
    assert np.hypot(found["x"][0] - 5, found["y"][0] - 9) < 1.5


@pytest.mark.parametrize("coverage", [0.8, 0.95])
def test_the_tube_covers_fresh_windows_as_often_as_asked(coverage):
    (survey, _) = grid_survey(80, noise_db=1)
    (fresh, _) = grid_survey(40, noise_db=1, seed=1)
    trained = locbin.train(survey, coverage=coverage)
    residual = fresh[list("abcd")].to_numpy() - np.repeat(trained.dictionary().to_numpy().T, 40, axis=0)
    covered = (np.abs(residual) <= trained.sensors()["eta_surveyed_db"].to_numpy()).all(axis=1)
    assert covered.mean() == pytest.approx(coverage, abs=0.03)


def test_eta_is_calibrated_on_a_later_block_and_so_sees_drift():
    survey, _ = grid_survey(20, noise_db=0.1)
    survey["time"] = np.tile(np.arange(20), 64)
    survey.loc[survey["time"] >= 15, "a"] += 3
    eta = locbin.train(survey.sample(frac=1, random_state=0)).sensors()["eta_surveyed_db"]
    assert eta[0] > 3 and eta[1] < 0.6


def test_interpolated_columns_stay_out_of_no_go_areas(model):
    trained = model._trained
    assert not shapely.contains_xy(trained.plan.no_go[0].shape, *trained.columns[1].places.xy_m.T).any()


def test_sensors_that_hear_only_part_of_the_site_still_locate():
    scenario = scenario_with("[propagation]\nsensitivity_dbm = -78\n[targets]\ncount = [1, 2]\nframes = 40")
    survey, _, readings, truth = locbin.simulate(scenario, "site")
    assert pd.read_csv(survey).isna().to_numpy().mean() > 0.15
    found = locbin.train(survey, plan=scenario).locate(readings)
    truth = pd.read_csv(truth)
    assert len(found.merge(truth, on=["frame", "cell"])) >= 0.9 * max(len(found), len(truth))


def test_a_sensor_list_that_matches_nothing_is_refused():
    with pytest.raises(locbin.LocbinError, match="no name in common"):
        locbin.train(DATASETS / "survey.csv", sensors=pd.DataFrame({"sensor": ["q"], "x": [0], "y": [0]}))


@needs_cases
def test_the_real_lab_has_noise_floors_and_the_real_office_none(office):
    assert np.allclose(locbin.train(CASES / "lab/survey.csv").sensors()["noise_floor_dbm"], -48.2, atol=0.3)
    assert office.sensors()["noise_floor_dbm"].isna().all()
