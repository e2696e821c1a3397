"""Targets that come, stay and go."""

import numpy as np
import pandas as pd
import pytest
from conftest import CASES, SCENARIOS, scenario_with

import locbin
from locbin.runtime.frame import Frame
from locbin.runtime.options import Options
from locbin.runtime.pipeline import Pipeline
from locbin.runtime.tracking.sums.signatures import SignatureFilter


def visits(model, targets="", propagation="", **how):
    tail = f'[propagation]\n{propagation}\n[targets]\nmode = "visits"\ncount = 4\nframes = 160\n{targets}'
    *_, readings, truth = locbin.simulate(
        scenario_with(tail + "\nframe_s = 10" * ("frame_s" not in targets)), "site"
    )
    return model.locate(readings, **how or {"track": True}), pd.read_csv(truth), readings


@pytest.mark.parametrize(
    ("targets", "propagation", "least"),
    [
        ("", "", 0.95),
        ("frame_s = 60", "", 0.95),
        ("", "packet_loss = 0.2", 0.9),
        ("", "transmit_spread_db = 4", 0.8),
        ("pairs = 0.4", "", 0.8),
        ("at_start = 3", "", 0.7),
        ("moves = 0.5\nframe_s = 1", "", 0.75),
        ("walkers = 0.25\nframe_s = 1", "", 0.7),
        ("background = [{x = -8, y = 3, gain_db = 10}]", "", 0.9),
    ],
)
def test_visitors_are_counted_and_ok_holds(model, targets, propagation, least):
    found, truth, _ = visits(model, targets, propagation)
    figures = locbin.evaluate(found, truth)
    assert figures["count_accuracy"] >= least and figures["ospa_m"] < 1.9
    assert figures["ok_share"] * figures.get("ok_wrong", 0) <= 0.1 * max(figures["ok_share"], 0.125)


def test_a_transmitter_that_goes_on_and_off_keeps_its_number(model):
    found, truth, _ = visits(model, "returns = 1\nstay_s = 200")
    spells = truth.dropna().groupby("who")["frame"].agg(lambda frames: (frames.diff() != 1).sum())
    assert spells.sum() >= 2 * len(spells) and found["track"].nunique() == len(spells)


def test_smoothing_carries_back_what_later_events_reveal(model):
    tracked, smoothed = (
        locbin.evaluate(*visits(model, "at_start = 3", **{way: True})[:2]) for way in ("track", "smooth")
    )
    assert smoothed["ospa_m"] < tracked["ospa_m"]


def test_resting_targets_keep_their_numbers_when_the_model_is_replaced(model, survey):
    *_, readings = visits(model, "at_start = 2\nstay_s = 1e6")
    level_dbm = pd.read_csv(readings).iloc[:30, 2:].to_numpy(float)
    louder = survey.assign(**{name: survey[name] + 1 for name in survey.columns[-13:]})
    pipeline, numbers = Pipeline(model._trained, Options(track=True)), []
    for frame, levels in enumerate(level_dbm):
        if frame == 15:
            pipeline.use(locbin.train(louder, plan=SCENARIOS / "office.toml")._trained)
        numbers.append([target.track for target in pipeline.locate(Frame("", levels, 10.0 * frame)).targets])
    assert numbers[14] and numbers[15:] == [numbers[14]] * 15


def test_a_departure_reveals_the_column_of_the_one_who_stays():
    own = (
        SignatureFilter.none(1)
        .plus(np.array([-4.0]), np.array([16.0]))
        .plus(np.array([-4.0]), np.array([16.0]))
    )
    for present, heard_db in (([True, True], 10 * np.log10(1.1)), ([False, True], -10.0)):
        own = own.updated(np.array(present), np.array([heard_db]), np.zeros(1, np.float32), 0.3, 0.0)
    assert own.level_db[0, 1] == pytest.approx(-10, abs=0.3) and own.covariance[0, 1, 1] < 0.2


def test_real_visitors_are_counted_and_placed(office, caplog):
    readings, truth = (
        pd.read_csv(CASES / f"office/visits{end}").query("frame < 400") for end in (".csv", ".truth.csv")
    )
    figures = locbin.evaluate(office.locate(readings, track=True), truth)
    assert figures["count_accuracy"] >= 0.93 and figures["ospa_m"] < 2 and figures["ok_wrong"] <= 0.1
    assert "Sensor" not in caplog.text
