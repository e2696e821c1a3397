"""When the other sensors blame one, and when they hold back."""

import numpy as np
import pandas as pd
import pytest
from conftest import SCENARIOS
from single_frames import calls_of, conditions_of, fix_of

from locbin.formats.plans.scenario import read_scenario
from locbin.runtime.frame import Frame
from locbin.runtime.health.diagnosis import Sample
from locbin.runtime.health.faults import OFFSET, STUCK
from locbin.runtime.health.states import SensorStates
from locbin.runtime.options import Options
from locbin.runtime.pipeline import Pipeline, locate_alone
from locbin.runtime.sum_model import ON_A_SPOT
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


@pytest.mark.parametrize(("scatter_db", "found_db"), [(0.3, -2), (6, 0)])
def test_an_offset_is_corrected_only_where_it_stands_out_of_its_scatter(
    model, on_spots, scatter_db, found_db
):
    conditions = conditions_of(model, targets=1).without(KITCHEN)
    on_spots[:, KITCHEN] += -2 + scatter_db * np.resize([-1, 0, 1], len(on_spots))
    sample = Sample(conditions, [fix_of(conditions, level_dbm) for level_dbm in on_spots[:21]], locate_alone)
    assert sample.clear_offsets_db() == pytest.approx(found_db * (np.arange(13) == KITCHEN), abs=0.4)


def test_surveyed_spots_are_expected_while_most_targets_stand_on_them(model, on_spots):
    def expects_them_after(levels_dbm):
        pipeline = Pipeline(model._trained, Options(targets=1))
        for level_dbm in levels_dbm:
            pipeline.locate(Frame("", level_dbm))
        return pipeline._learner.prior.of_place[ON_A_SPOT] > 0.5

    assert expects_them_after(on_spots[:12]) and not expects_them_after(anywhere(12))


def test_a_sensor_is_dead_once_its_silences_have_outweighed_a_days_odds(model):
    states = SensorStates(model._trained, Options())
    # Each counts half of what it is less likely than a level: a nat here, and nothing for the second.
    surprise = np.zeros(13)
    surprise[:2] = 2 + np.log(2), np.log(2)
    dead = []
    for _ in range(14):
        states.weigh_silence(surprise)
        dead.append(list(states.faults))
    assert dead == [[]] * 11 + [[0]] * 3


def test_a_sensor_works_for_a_minute_after_it_has_heard_somebody(model):
    states = SensorStates(model._trained, Options())
    working = []
    for sensor, time_s in ((0, 30), (1, 90), (1, 91)):
        states.hear(Frame("", np.where(np.arange(13) == sensor, -60.0, np.nan), time_s))
        working.append(np.flatnonzero(states.working).tolist())
    assert working == [[0], [0, 1], [1]]


def test_exact_matches_cost_no_check_of_the_sensors(model, on_spots, monkeypatch):
    samples = calls_of(monkeypatch, Sample, "__init__")
    faults_by_frame(model, on_spots)
    assert not samples
