"""Learning tests itself, and takes no lost packet for distance."""

import numpy as np
import pandas as pd
import pytest
from conftest import CASES, needs_cases
from scipy.spatial.distance import cdist

import locbin
from locbin.learning.fitting import Fitter

MOUNTS_M = 8.0 * np.mgrid[0:4, 0:4].reshape(2, -1).T
SENSORS = pd.DataFrame(MOUNTS_M, columns=["x", "y"]).assign(sensor=list("abcdefghijklmnop"))
OFFSETS_DB = np.random.default_rng(0).normal(0, 4, len(SENSORS))


def walk(seed, frames=150, has_losses=False):
    """With losses, a sensor hears two packets in three from close by, and one in six from afar."""
    rng = np.random.default_rng(seed)
    xy_m = rng.uniform(0, 24, (frames, 2))
    apart_m = np.hypot(cdist(xy_m, MOUNTS_M), 1)
    level_dbm = rng.normal(-60 - 18 * np.log10(apart_m) + OFFSETS_DB, 4)
    level_dbm[(rng.random(apart_m.shape) > 0.7 * np.exp(-apart_m / 20)) & has_losses] = np.nan
    return pd.DataFrame(level_dbm, columns=SENSORS["sensor"].tolist()).assign(target="keys"), xy_m


@pytest.fixture(scope="module")
def cold():
    return locbin.train(no_survey=True, sensors=SENSORS)


def test_lost_packets_do_not_bend_the_law(cold):
    learnt = cold.learn(walk(1, has_losses=True)[0])
    readings, xy_m = walk(2, has_losses=True)
    before_m, after_m = (
        np.linalg.norm(model.locate(readings)[["x", "y"]] - xy_m, axis=1) for model in (cold, learnt)
    )
    assert np.nanmean(after_m) < np.nanmean(before_m)
    assert learnt._trained.path_loss.exponent == pytest.approx(1.8, abs=0.4)


def test_learn_says_how_its_test_went(cli, cold):
    cold.save("model.locbin")
    walk(1)[0].to_csv("walk.csv", index=False)
    said = cli("learn", "walk.csv").out
    assert "held-out stays" in said and "the new model is used" in " ".join(said.split())


def test_a_model_that_predicts_worse_does_not_replace_the_old_one(cli, cold, monkeypatch):
    good = cold.learn(walk(1)[0])
    good.save("model.locbin")
    refitted = Fitter.refitted

    def astray(self, before, devices, radio_map):
        for device in devices:
            device.level_dbm = np.roll(device.level_dbm, 1, axis=1)
        return refitted(self, before, devices, radio_map)

    monkeypatch.setattr(Fitter, "refitted", astray)
    walk(2)[0].to_csv("walk.csv", index=False)
    assert "the old model is kept" in " ".join(cli("learn", "walk.csv").out.split())
    kept = locbin.load("model.locbin")
    assert np.allclose(kept.dictionary("interpolated"), good.dictionary("interpolated"), atol=0.01)


@pytest.mark.parametrize(("seed", "frames"), [(0, 12), (1, 12), (2, 150), (3, 150)])
def test_noise_changes_neither_the_map_nor_a_sensors_position(cold, seed, frames):
    good = cold.learn(walk(1)[0])
    noise_dbm = np.random.default_rng(seed).uniform(-95, -50, (frames, len(SENSORS)))
    after = good.learn(pd.DataFrame(noise_dbm, columns=SENSORS["sensor"].tolist()).assign(target="keys"))
    assert np.allclose(after.dictionary("interpolated"), good.dictionary("interpolated"), atol=0.01)
    assert np.allclose(after.sensors()[["x", "y"]], MOUNTS_M)


def test_noise_leaves_a_model_that_has_learnt_nothing_yet_unsure_until_a_good_log_comes(cold):
    noise_dbm = np.random.default_rng(0).uniform(-95, -50, (150, len(SENSORS)))
    after = cold.learn(pd.DataFrame(noise_dbm, columns=SENSORS["sensor"].tolist()).assign(target="keys"))
    assert np.allclose(after.dictionary("interpolated"), cold.dictionary("interpolated"), atol=0.01)
    assert (after.locate(walk(2)[0])["status"] != "ok").all()
    levels = walk(2)[0]
    assert after.learn(walk(1)[0]).locate(levels)["radius"].mean() < 1.1 * (
        cold.learn(walk(1)[0]).locate(levels)["radius"].mean()
    )


@needs_cases
def test_real_beacons_that_are_heard_in_a_third_of_the_scans_are_learnt():
    cold = locbin.train(no_survey=True, sensors=CASES / "twente/sensors.csv")
    found = cold.learn(CASES / "twente/unlabelled.csv").locate(CASES / "twente/phone.csv")
    truth = pd.read_csv(CASES / "twente/phone.truth.csv")
    assert np.linalg.norm(found[["x", "y"]] - truth[["x", "y"]], axis=1).mean() < 5.4
