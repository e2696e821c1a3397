"""When the other sensors blame one, and when they hold back."""

import numpy as np
import pandas as pd
import pytest
from conftest import SCENARIOS

from locbin.formats.plans.scenario import read_scenario
from locbin.runtime.frame import Frame
from locbin.runtime.health.diagnosis import Sample
from locbin.runtime.health.faults import OFFSET, STUCK
from locbin.runtime.locator import Locator
from locbin.runtime.options import Options
from locbin.runtime.pipeline import Pipeline
from locbin.simulation.radio import Radio
from locbin.site.places import Places

RADIO = Radio(read_scenario(SCENARIOS / "office.toml"))
KITCHEN = RADIO.scenario.sensors.names.index("kitchen")


def anywhere(frames):
    xy_m = np.random.default_rng(0).uniform((1, 1), (25, 13), (frames, 2))
    return RADIO.later_dbm(Places.on("", xy_m)).T


@pytest.fixture
def on_spots(model, levels_in):
    cells = np.random.default_rng(0).choice(model.dictionary().columns, 100)
    return pd.DataFrame(map(levels_in, cells)).to_numpy(copy=True)


def faults_by_frame(model, levels_dbm):
    pipeline = Pipeline(model._trained, Options(targets=1))
    fixes = (pipeline.locate(Frame("", level_dbm)) for level_dbm in levels_dbm)
    return [{fault.sensor: fault.kind for fault in fix.faults} for fix in fixes]


def calls_of(monkeypatch, owner, name):
    calls = []
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(arguments) or original(*arguments))
    return calls


def test_a_sensor_comes_back_once_it_agrees_with_the_others_again(model, on_spots):
    on_spots[:30, KITCHEN] += 10
    faults = faults_by_frame(model, on_spots)
    assert faults[29] == {KITCHEN: OFFSET} and faults[-1] == {}


def test_a_sensor_that_comes_unstuck_is_not_blamed_for_its_old_levels(model):
    levels_dbm = anywhere(40)
    levels_dbm[:14, KITCHEN] = -40
    faults = faults_by_frame(model, levels_dbm)
    assert faults[13] == {KITCHEN: STUCK} and not any(faults[14:])


def test_an_offset_inside_the_tube_is_named_when_it_lasts_between_survey_points(model):
    levels_dbm = anywhere(60)
    levels_dbm[:, KITCHEN] -= 7
    assert faults_by_frame(model, levels_dbm)[-1] == {KITCHEN: OFFSET}


def test_sensors_that_all_disagree_blame_nobody(model):
    levels_dbm = anywhere(40) + np.random.default_rng(1).normal(0, 8, (40, len(RADIO.scenario.sensors)))
    assert not any(faults_by_frame(model, levels_dbm))


def test_a_free_gain_that_holds_still_is_not_centred_again(model, on_spots, monkeypatch):
    searches = calls_of(monkeypatch, Locator, "locate")
    pipeline = Pipeline(model._trained, Options(targets=1, gain=True))
    for level_dbm in on_spots[:50] + np.random.default_rng(0).normal(0, 0.2, on_spots[:50].shape):
        pipeline.locate(Frame("", level_dbm))
    assert len(searches) == 50


def test_exact_matches_cost_no_check_of_the_sensors(model, on_spots, monkeypatch):
    samples = calls_of(monkeypatch, Sample, "__init__")
    faults_by_frame(model, on_spots)
    assert not samples
