"""Targets that come, stay and go."""

from pathlib import Path

import pandas as pd
import pytest
from conftest import CASES, SCENARIOS, scenario_with

import locbin
from locbin.runtime.frame import Frame
from locbin.runtime.options import Options
from locbin.runtime.pipeline import Pipeline


def visits(model, targets="", propagation="", **how):
    tail = f'[propagation]\n{propagation}\n[targets]\nmode = "visits"\ncount = 4\n{targets}'
    usual = [line for line in ("frames = 160", "frame_s = 10") if line.split()[0] not in targets]
    *_, readings, truth = locbin.simulate(scenario_with("\n".join([tail, *usual])), "site")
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
        ("walkers = 0.25\nframe_s = 1\nframes = 480", "", 0.8),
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
    pipeline = Pipeline(model._trained, Options(track=True))
    numbers = []
    for frame, levels in enumerate(level_dbm):
        if frame == 15:
            pipeline.use(locbin.train(louder, plan=SCENARIOS / "office.toml")._trained)
        numbers.append([target.track for target in pipeline.locate(Frame("", levels, 10.0 * frame)).targets])
    assert numbers[14] and numbers[15:] == [numbers[14]] * 15


def test_real_visitors_are_counted_and_placed(office, caplog):
    readings, truth = (
        pd.read_csv(CASES / f"office/visits{end}").query("frame < 400") for end in (".csv", ".truth.csv")
    )
    figures = locbin.evaluate(office.locate(readings, track=True), truth)
    assert figures["count_accuracy"] >= 0.93 and figures["ospa_m"] < 2 and figures["ok_wrong"] <= 0.1
    assert "Sensor" not in caplog.text


def test_real_transmitters_that_send_in_bursts_have_one_number_each_and_are_mapped_once(office):
    truth = pd.read_csv(CASES / "office/bursts.truth.csv")
    found = office.locate(CASES / "office/bursts.csv", track=True, map="m.svg")
    assert found["track"].nunique() == 6 and "6 tracks<" in Path("m.svg").read_text()
    assert set(found.dropna(subset="x")["frame"]) == set(truth.dropna()["frame"])


def test_unequal_meters_are_found_and_sharpen_with_their_bursts():
    survey, _, readings, truth = locbin.simulate(SCENARIOS / "meters.toml", "site")
    found = locbin.train(survey, plan=SCENARIOS / "meters.toml").locate(readings, track=True)
    figures = locbin.evaluate(found, truth)
    assert figures["count_accuracy"] > 0.95 and figures["ospa_m"] < 2 and figures["ok_wrong"] < 0.1
    radius_m = found.groupby("track")["radius"]
    assert radius_m.ngroups == 6 and radius_m.last().mean() < radius_m.first().mean()


def test_real_transmitters_of_unequal_power_are_counted(office):
    readings, truth = (
        pd.read_csv(CASES / f"office/unequal{end}").query("frame < 330") for end in (".csv", ".truth.csv")
    )
    figures = locbin.evaluate(office.locate(readings, track=True), truth)
    assert figures["count_accuracy"] >= 0.85 and figures["ok_wrong"] <= 0.1


def test_a_real_walker_is_counted_beside_two_beacons_at_rest(office, monkeypatch):
    """One run's luck can keep a false target for a minute, so this is the mean of three."""
    readings, truth = (
        pd.read_csv(CASES / f"office/mixed{end}").query("189 <= frame < 330")
        for end in (".csv", ".truth.csv")
    )
    runs = []
    for seed in range(3):
        monkeypatch.setattr("locbin.runtime.sums.filter.SEED", seed)
        runs.append(locbin.evaluate(office.locate(readings, track=True), truth))
    figures = pd.DataFrame(runs)[["count_accuracy", "radius_coverage"]].mean()
    assert figures["count_accuracy"] >= 0.85 and figures["radius_coverage"] > 0.83


def test_a_real_beacon_at_the_wall_is_not_taken_for_one_outside(office):
    readings, truth = (
        pd.read_csv(CASES / f"office/mixed{end}").query("frame < 100") for end in (".csv", ".truth.csv")
    )
    assert locbin.evaluate(office.locate(readings, track=True), truth)["count_accuracy"] >= 0.8
