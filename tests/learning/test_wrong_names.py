"""Four sensors and no survey: some place fits any reading, whatever the sensors are called."""

import numpy as np
import pandas as pd
import pytest

import locbin
from locbin.learning import fitting

SCATTERED_M = np.array([(0.3, 2), (6, 7.7), (11.7, 3), (5, 0.3)])
SQUARE_M = np.array([(0, 0), (8, 0), (8, 8), (0, 8)], float)


def walk(mounts_m, names, seed):
    """Positions, and what is heard from them under these names."""
    rng = np.random.default_rng(seed)
    xy_m = rng.uniform(mounts_m.min(axis=0), mounts_m.max(axis=0), (150, 2)).repeat(2, axis=0)
    apart_m = np.linalg.norm(xy_m[:, None] - mounts_m, axis=2)
    level_dbm = -55 - 25 * np.log10(np.hypot(apart_m, 1)) + rng.normal(0, 2, (150, 4)).repeat(2, axis=0)
    return xy_m, pd.DataFrame(level_dbm, columns=list(names)).assign(target="keys")


def cold(mounts_m):
    sensors = pd.DataFrame(mounts_m, columns=["x", "y"]).assign(sensor=list("abcd"))
    return locbin.train(no_survey=True, sensors=sensors)


def ok_and_covered(model, mounts_m, names):
    xy_m, log = walk(mounts_m, names, seed=9)
    found = model.locate(log)
    error_m = np.linalg.norm(found[["x", "y"]].to_numpy() - xy_m, axis=1)
    return (found["status"] == "ok").mean(), (error_m <= found["radius"]).mean()


@pytest.fixture(autouse=True)
def with_a_coarser_grid(monkeypatch):
    monkeypatch.setattr(fitting, "MOST_POINTS", 150)


@pytest.mark.parametrize("names", ["bacd", "abdc", "acbd", "dbca"])
def test_learning_under_swapped_names_says_so_widens_and_is_not_ok(names, caplog):
    model = cold(SCATTERED_M).learn(walk(SCATTERED_M, names, seed=0)[1])
    assert "traded places" in caplog.text
    assert "fits badly" in " ".join(model.describe().split())
    ok, covered = ok_and_covered(model, SCATTERED_M, names)
    assert ok == 0
    assert covered > 0.88


@pytest.mark.parametrize("names", ["bacd", "abdc"])
def test_no_sensor_is_moved_where_swapping_the_other_two_explains_as_much(names, caplog):
    mounts_m = SQUARE_M * (2.5, 1.25)
    model = cold(mounts_m).learn(walk(mounts_m, names, seed=1)[1])
    assert np.array_equal(model.sensors()[["x", "y"]], mounts_m)
    assert "traded places" in caplog.text


def test_more_readings_under_swapped_names_do_not_wear_the_doubt_away():
    model = cold(SCATTERED_M)
    for seed in range(4):
        model = model.learn(walk(SCATTERED_M, "bacd", seed)[1])
    assert ok_and_covered(model, SCATTERED_M, "bacd")[0] == 0


@pytest.mark.parametrize("mounts_m", [SCATTERED_M, SQUARE_M], ids=["scattered", "square"])
def test_right_names_are_not_doubted_though_their_mirror_image_fits_as_well(mounts_m, caplog):
    model = cold(mounts_m).learn(walk(mounts_m, "abcd", seed=0)[1])
    assert "traded places" not in caplog.text
    ok, covered = ok_and_covered(model, mounts_m, "abcd")
    assert ok > 0.3
    assert covered > 0.88
