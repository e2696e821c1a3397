"""The one fit of a map, against a plain Gaussian process and against what is physical."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import locbin
from locbin.model.learnt import Learnt
from locbin.site.places import Places
from locbin.site.plan import Plan
from locbin.site.sensors import Sensors
from locbin.training.interpolated import OWN_SPREAD
from locbin.training.kernel import MaternKernel
from locbin.training.kriging import Kriging, Samples
from locbin.training.overlay import Overlay
from locbin.training.path_loss import USUAL, USUAL_SPREAD, Building

KERNEL = MaternKernel(3, 5, 1)
POINTS_M = np.random.default_rng(0).uniform(0, 10, (12, 2))


def building_with(*mounts_m):
    sensors = Sensors(
        tuple("abcdef"[: len(mounts_m)]), Places.on("", mounts_m), np.full(len(mounts_m), np.nan)
    )
    return Building(Plan(), sensors, width_m=10)


def samples_in(building, error_db2=0.0):
    paths = building.paths(Places.on("", POINTS_M))
    shape = len(building.sensors), len(POINTS_M)
    level_dbm = paths.level_dbm(USUAL) + np.random.default_rng(1).normal(0, 3, shape)
    return Samples(paths, level_dbm, np.broadcast_to(error_db2, shape))


@pytest.mark.parametrize("mounts_m", [[(0, 0), (9, 2)], [(np.nan, np.nan)] * 2], ids=["placed", "unplaced"])
@pytest.mark.parametrize("error_db2", [0.0, [[0.0], [2.0]]], ids=["exact", "one with errors"])
def test_the_mean_is_that_of_one_gaussian_process_over_all_sensors(mounts_m, error_db2):
    building = building_with(*mounts_m)
    samples = samples_in(building, error_db2)
    xy_m = np.vstack([POINTS_M, [(4, 4)]])
    paths = building.paths(Places.on("", xy_m))
    terms = np.broadcast_to(paths.terms, (2, 13, 5)).reshape(26, 5)
    own = terms * OWN_SPREAD**2 @ terms.T + np.tile(KERNEL.between(cdist(xy_m, xy_m)), (2, 2))
    covariance = terms * USUAL_SPREAD**2 @ terms.T + own * np.kron(np.eye(2), np.ones((13, 13)))
    known = np.arange(26) % 13 < 12
    among = covariance[np.ix_(known, known)] + np.diag(samples.error_db2.ravel() + KERNEL.multipath_db2)
    weights = np.linalg.solve(among, samples.level_dbm.ravel() - terms[known] @ USUAL)
    expected_dbm = terms[~known] @ USUAL + covariance[np.ix_(~known, known)] @ weights
    assert Kriging(samples, KERNEL, OWN_SPREAD).mean_dbm(paths)[:, 12] == pytest.approx(
        expected_dbm, abs=1e-3
    )


def test_leaving_a_point_out_matches_predicting_its_residual_from_the_others():
    samples = samples_in(building_with((0, 0), (9, 2)), [[0.0], [2.0]])
    fit = Kriging(samples, KERNEL, OWN_SPREAD)
    field_db2 = KERNEL.between(cdist(POINTS_M, POINTS_M))
    for sensor, residual_db in enumerate(fit.residual_db):
        among = field_db2[1:, 1:] + np.diag(samples.error_db2[sensor, 1:] + KERNEL.multipath_db2)
        missed_db = residual_db[0] - field_db2[0, 1:] @ np.linalg.solve(among, residual_db[1:])
        assert fit.left_out_dbm()[sensor, 0] == pytest.approx(
            samples.level_dbm[sensor, 0] - missed_db, abs=1e-3
        )


def test_a_far_sensor_takes_its_exponent_from_the_others():
    fit = Kriging(samples_in(building_with((1, 1), (7, 7), (4, 200))), KERNEL, OWN_SPREAD)
    assert fit.own_law[2, 1] == pytest.approx(2, abs=0.7)


def test_the_law_is_far_less_sure_of_a_sensor_with_no_position():
    sensors = pd.DataFrame({"sensor": list("abc"), "x": [0, 9, 0], "y": [0, 0, 9]})
    trained = locbin.train(no_survey=True, sensors=sensors)._trained
    places = trained.sensors.places.with_one(2, Places.on("", [np.nan, np.nan]))
    trained = replace(trained, sensors=replace(trained.sensors, places=places))
    nothing = Learnt.nothing(3, Places.on("", [(5, 5)]))
    overlay = Overlay(trained, nothing)
    placed_db2, _, unplaced_db2 = overlay.fit(nothing, 3.5).variance_db2(overlay.knots)[:, 0]
    assert unplaced_db2 > 3 * placed_db2


@pytest.mark.parametrize(("across_db", "is_reported"), [(8, False), (-5, True)], ids=["louder", "quieter"])
def test_no_wall_amplifies_and_only_a_loss_that_the_data_show_is_reported(tmp_path, across_db, is_reported):
    plan = tmp_path / "plan.toml"
    plan.write_text(
        "".join(f"[[rooms]]\nrectangle = [{x}, 0, {x + 5}, 10]\nloss_db = 2\n" for x in (0, 5, 10))
    )
    sensors = pd.DataFrame({"sensor": list("abcd"), "x": [1, 4, 6, 9], "y": [1, 9, 1, 9]})
    xy_m = np.mgrid[0.5:10:2, 0.5:10:2].reshape(2, -1).T + 0.2
    is_across = (xy_m[:, :1] < 5) != (sensors["x"].to_numpy() < 5)
    level_dbm = -50 - 20 * np.log10(cdist(xy_m, sensors[["x", "y"]]) + 0.3) + across_db * is_across
    survey = pd.DataFrame(np.hstack([xy_m, level_dbm]), columns=["x", "y", *"abcd"])
    model = locbin.train(survey, sensors=sensors, plan=plan)
    assert model._trained.path_loss.wall_share >= 0
    assert ("of their nominal loss" in model.describe()) == is_reported
