"""What keeps a model sensible where its data is thin."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import scenario_with

import locbin
from locbin.learning.e_step import DeviceStays, KnotMotion
from locbin.learning.stays import Stays
from locbin.runtime.frame import Frame
from locbin.runtime.measurement.radio_map import RadioMap
from locbin.runtime.pipeline import Pipeline
from locbin.site.places import Places
from locbin.site.sensors import Sensors
from locbin.training.geometry import around_sensors


def sensors_at(*xy_m):
    return Sensors(tuple("abcd"[: len(xy_m)]), Places.on("", xy_m), np.full(len(xy_m), np.nan))


def anywhere(count, frames):
    scenario = scenario_with(f'[targets]\ncount = {count}\nmode = "anywhere"\nframes = {frames}')
    return pd.read_csv(locbin.simulate(scenario, "site")[2]).drop(columns="time")


def test_a_stay_that_fits_two_places_alike_is_learnt_where_people_go(model):
    stays = Stays()
    nodes = Places.on("", [(0, 0), (9, 0)])
    stays.add(Frame("", np.array([-60.0, -70]), tag="phone"))
    device = DeviceStays(stays, np.ones((1, 2), bool), np.zeros(2))
    device.limit_dbm = -95.0
    alike = RadioMap(np.array([[-60.0, -60], [-70, -70]]), np.ones((2, 2)), np.full((2, 2), np.nan), 10)
    walks = KnotMotion(model._trained, nodes)
    walks.log_prior = np.log([0.9, 0.1])
    device.place(alike, walks)
    assert device.posterior[0] == pytest.approx([0.9, 0.1], abs=0.01)


def test_an_untagged_frame_that_is_only_probably_of_one_target_is_not_learnt_from(model, monkeypatch):
    readings = anywhere(1, 40)
    locate = Pipeline.locate
    assert model.learn(readings)._trained.learnt.frames > 20
    monkeypatch.setattr(Pipeline, "locate", lambda *given: replace(locate(*given), count_probability=0.6))
    assert model.learn(readings)._trained.learnt.frames == 0


def test_levels_a_hair_above_the_noise_floor_are_nobody_even_if_one_target_is_promised():
    xy_m = np.mgrid[0:16:2, 0:16:2].reshape(2, -1).T
    mounts_m = np.array([[0.5, 0.3], [13, 1], [1, 13]])
    level_dbm = 10 * np.log10(1e-5 / ((xy_m[:, None] - mounts_m) ** 2).sum(axis=2) + 10**-5.7)
    model = locbin.train(pd.DataFrame(np.hstack([xy_m, level_dbm]), columns=["x", "y", *"abc"]))
    quiet = model.sensors().set_index("sensor")[["noise_floor_dbm"]].T + 0.2
    assert model.locate(quiet, targets=1)["status"].tolist() == ["empty"]


def test_with_no_outline_a_large_site_reaches_well_past_its_sensors():
    assert around_sensors(sensors_at((0, 0), (100, 0), (0, 50))).bounds[0] < -5


def test_offset_auto_corrects_no_sound_sensor_between_survey_points(model, caplog):
    model.locate(anywhere(1, 40), targets=1, offset="auto")
    assert "corrected" not in caplog.text
