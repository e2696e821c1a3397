"""What a device's history shows: its gain, that it is outside, and that one sensor alone hears it."""

import numpy as np
import pandas as pd
import pytest
from conftest import SCENARIOS
from single_frames import conditions_of

import locbin
from locbin.formats.plans.scenario import read_scenario
from locbin.runtime.correction import correct
from locbin.runtime.device_gains import DeviceGains
from locbin.runtime.devices import Devices
from locbin.runtime.frame import Frame
from locbin.runtime.measurement.reception import Reception
from locbin.simulation.radio import Radio
from locbin.site.places import Places

RADIO = Radio(read_scenario(SCENARIOS / "office.toml"))
WALK_DBM = RADIO.later_dbm(Places.on("", np.random.default_rng(0).uniform((1, 1), (25, 13), (60, 2)))).T
ALL = np.ones(WALK_DBM.shape[1], bool)


class Receiver:
    """Gives frames their gains, as the pipeline does."""

    def __init__(self, model):
        self.conditions = conditions_of(model)
        self.gains = DeviceGains(self.conditions.site)
        self.devices = Devices()
        self.time_s = 0.0

    def hear(self, levels_dbm, every_s=20.0):
        """The last frame."""
        for level_dbm in levels_dbm:
            self.time_s += every_s
            frame = Frame("", level_dbm, self.time_s, "keys")
            frame = self.gains.applied(correct(frame, self.conditions), self.devices.hear(frame))
        return frame


def test_a_long_rest_on_one_spot_does_not_make_a_gain_sure(model):
    resting = Receiver(model).hear([WALK_DBM[0] - 8] * 30)
    walking = Receiver(model).hear(WALK_DBM[:30] - 8)
    assert resting.gain_spread_db > 1 > walking.gain_spread_db


def test_a_burst_of_fading_packets_does_not_make_a_gain_sure(model):
    fading_dbm = WALK_DBM[0] - 8 + np.random.default_rng(0).normal(0, 4, (30, len(ALL)))
    burst = Receiver(model).hear(fading_dbm, every_s=0.1)
    slow = Receiver(model).hear(fading_dbm)
    assert burst.gain_spread_db >= 2 * slow.gain_spread_db > 0


def test_a_device_that_is_pocketed_on_a_walk_has_its_new_gain_within_five_places(model):
    receiver = Receiver(model)
    receiver.hear(WALK_DBM[:55])
    assert receiver.hear(WALK_DBM[55:] - 7).gain_db == pytest.approx(-7, abs=1.5)


def test_a_device_that_is_pocketed_at_rest_has_its_new_gain_at_once(model):
    receiver = Receiver(model)
    receiver.hear(WALK_DBM[:20])
    receiver.hear([WALK_DBM[20]] * 15, every_s=1)
    assert receiver.hear([WALK_DBM[20] - 9], every_s=1).gain_db == pytest.approx(-9, abs=1.5)


def test_a_device_like_the_surveys_is_seldom_given_a_gain(model):
    receiver = Receiver(model)
    receiver.hear(WALK_DBM[:20])
    gains_db = [receiver.hear([level_dbm]).gain_db for level_dbm in WALK_DBM[20:]]
    assert gains_db.count(0) >= 0.8 * len(gains_db)


def test_with_no_survey_the_power_of_a_sum_is_not_taken_for_one_strong_target():
    model = locbin.train(no_survey=True, plan=SCENARIOS / "office.toml")
    pairs_dbm = 10 * np.log10(10 ** (WALK_DBM[:30] / 10) + 10 ** (WALK_DBM[30:] / 10))
    found = model.locate(pd.DataFrame(pairs_dbm, columns=RADIO.scenario.sensors.names))
    assert (found.groupby("frame").size() == 2).mean() >= 0.6


def test_a_gain_moves_with_the_level_of_a_new_model(model, survey):
    receiver = Receiver(model)
    before_db = receiver.hear(WALK_DBM[:20] - 8).gain_db
    survey[list(RADIO.scenario.sensors.names)] -= 5
    weaker = locbin.train(survey[::4], plan=SCENARIOS / "office.toml")
    receiver.conditions = conditions_of(weaker)
    receiver.gains.use(receiver.conditions.site, receiver.devices.gains().values())
    assert receiver.hear(WALK_DBM[20:21] - 8, every_s=1).gain_db == pytest.approx(before_db + 5, abs=1)


def heard_by(sensors, level_dbm, time_s=0.0):
    levels_dbm = np.full(len(ALL), np.nan)
    levels_dbm[sensors] = level_dbm
    return Frame("", levels_dbm, time_s, "phone")


class Receiving:
    def __init__(self, model):
        self.reception = Reception(model._trained)
        self.devices = Devices()

    def of(self, frame, listening, working):
        return self.reception.of(frame, self.devices.hear(frame), listening, working)


def is_outside(reception, frame, working=ALL):
    return bool(np.isnan(reception.of(frame, ALL, working).level_dbm).all())


def test_a_device_at_the_edge_does_not_flap_between_inside_and_outside(model):
    levels_dbm = range(-95, -40)
    outside = [is_outside(Receiving(model), heard_by([0], level)) for level in levels_dbm]
    edge_dbm = levels_dbm[outside.index(False)]
    for first_db, side in ((-2, True), (2, False)):
        reception = Receiving(model)
        sides = {is_outside(reception, heard_by([0], edge_dbm + db)) for db in [first_db, -first_db] * 3}
        assert sides == {side}


def test_a_device_in_a_pocket_is_not_outside_though_few_hear_it(model):
    nearest_dbm = model.dictionary("interpolated").max().min()
    loudest = int(model.dictionary("interpolated").median(axis=1).argmax())
    assert not is_outside(Receiving(model), heard_by([loudest], nearest_dbm - 5))


@pytest.mark.parametrize(("working", "expected"), [(2, False), (3, True)])
def test_it_takes_three_working_sensors_to_put_a_device_outside(model, working, expected):
    frame = heard_by([12], -90)
    assert is_outside(Receiving(model), frame, np.arange(len(ALL)) < working) == expected


@pytest.mark.parametrize(
    ("times_s", "is_lone"),
    [([1, 2, 3, 4], False), ([15, 30], False), ([5, 10, 15], True), ([600], True)],
    ids=["a short loss", "two lost rounds", "it keeps hearing", "after an absence"],
)
def test_lost_packets_are_told_from_a_device_within_reach_of_one_sensor(model, times_s, is_lone):
    reception = Receiving(model)
    reception.of(heard_by(ALL, -60), ALL, ALL)
    frames = [reception.of(heard_by([0], -50, time_s), ALL, ALL) for time_s in times_s]
    assert frames[-1].is_lone == is_lone
