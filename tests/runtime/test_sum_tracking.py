"""Situations that the tracker of sums must cope with."""

import numpy as np
import pandas as pd
import pytest
from conftest import CASES, SCENARIOS
from test_tracking import ALONG_THE_CORRIDOR, RADIO, error_m, heard

import locbin
from locbin.runtime.frame import Frame
from locbin.runtime.options import Options
from locbin.runtime.pipeline import Pipeline

AWAY = (np.nan, np.nan)
DESK = (4.3, 2.4)
SOFA = (21.6, 11.5)
DOOR = (13.4, 7.3)
OUTSIDE = (-8, 3)
SENSORS = list(RADIO.scenario.sensors.names)


def numbers(found):
    return found.groupby("frame")["track"].agg(lambda track: sorted(track.dropna())).tolist()


def summed(*walks_and_gains_db, noise_db=0.3):
    power_mw = sum(
        10 ** ((heard(walk, noise_db=noise_db)[SENSORS] + db) / 10) for walk, db in walks_and_gains_db
    )
    return (10 * np.log10(power_mw)).assign(time=range(len(power_mw)))


def test_targets_on_surveyed_spots_stay_exact_and_keep_their_numbers_through_silences(model, levels_in):
    cells = ["Kitchen 2", None, "Workshop 1", None] * 2
    readings = pd.DataFrame([levels_in(cell) if cell else {} for cell in cells]).assign(time=range(0, 80, 10))
    found = model.locate(readings, track=True).dropna(subset="x")
    assert found["track"].tolist() == [1, 2, 1, 2]
    assert found[["x", "y"]].equals(model.locate(readings).dropna(subset="x")[["x", "y"]])


def test_resting_targets_are_not_counted_anew_after_a_gap(model):
    readings = heard([DESK] * 12, [AWAY] * 4 + [DOOR] * 8, noise_db=0.3).assign(
        time=[*range(8), *range(500, 504)]
    )
    assert numbers(model.locate(readings, track=True))[7:] == [[1, 2]] * 5


def test_one_who_comes_as_another_goes_is_not_that_one(model):
    readings = heard([DESK] * 12, [AWAY] * 2 + [SOFA] * 5 + [AWAY] * 5, [AWAY] * 7 + [DOOR] * 5, noise_db=0.3)
    found = model.locate(readings.assign(time=range(0, 120, 10)), track=True)
    assert numbers(found)[6:9] == [[1, 2], [1, 3], [1, 3]]


def test_a_transmitter_beyond_the_wall_is_never_an_ok_target(model):
    readings = heard([OUTSIDE] * 8, noise_db=0.3)
    readings.iloc[:, :-1] += 10
    assert set(model.locate(readings, track=True)["status"]) == {"empty"}


def test_what_a_transmitter_outside_adds_does_not_leave_the_others_unexplained(model):
    outside, desk = (
        10 ** (heard(walk, noise_db=0.3).iloc[:, :-1] / 10)
        for walk in ([OUTSIDE] * 10, [AWAY] * 4 + [SOFA] * 6)
    )
    found = model.locate((10 * np.log10(10 * outside + desk)).assign(time=range(10)), track=True)
    assert set(found["status"][6:]) == {"ambiguous"}
    assert error_m(found[6:], [SOFA] * 10).max() < 3


def test_with_no_survey_a_tracks_radius_allows_for_errors_that_last():
    unsurveyed = locbin.train(no_survey=True, plan=SCENARIOS / "office.toml")
    found = unsurveyed.locate(heard(ALONG_THE_CORRIDOR), track=True).drop_duplicates("frame", keep=False)
    assert len(found) > 15 and (error_m(found, ALONG_THE_CORRIDOR) < found["radius"]).mean() > 0.9


def test_a_real_walkers_lasting_errors_do_not_add_up_to_a_second_target(office):
    found = office.locate(pd.read_csv(CASES / "office/walks.csv")[:130], track=True)
    assert (found.groupby("frame").size() == 1).mean() > 0.93


def test_two_that_come_together_to_an_empty_site_are_two_at_once(model):
    readings = heard([AWAY] * 2 + [DESK] * 2, [AWAY] * 2 + [SOFA] * 2, noise_db=0.3)
    assert numbers(model.locate(readings, track=True)) == [[], [], [1, 2], [1, 2]]


def test_a_chance_match_of_surveyed_spots_changes_no_count(model, levels_in):
    readings = pd.concat([heard([DESK] * 3), pd.DataFrame([levels_in("Kitchen 2") | {"time": 3}])])
    assert model.locate(readings, track=True).groupby("frame").size().tolist() == [1] * 4


def test_a_frame_that_was_lost_does_not_end_a_walk(model):
    readings = heard(ALONG_THE_CORRIDOR)
    readings.iloc[12, :-1] = np.nan
    assert numbers(model.locate(readings, track=True))[11:14] == [[1], [], [1]]


@pytest.mark.parametrize("way", ["track", "smooth"])
@pytest.mark.parametrize("count", [2, 3, 6])
def test_a_given_count_is_kept(model, way, count):
    readings = heard([DESK] * 16, [SOFA] * 4 + [AWAY] * 8 + [OUTSIDE] * 4, noise_db=0.3)
    readings.iloc[7, :-1] = np.nan
    found = model.locate(readings, targets=count, **{way: True}).dropna(subset="x")
    assert found.groupby("frame").size().tolist() == [count] * 15


@pytest.mark.parametrize("how", [{}, {"track": True}, {"smooth": True}], ids=str)
@pytest.mark.parametrize("gains_db", [(6.5,), (-9.0,), (5.0, -3.0)], ids=str)
def test_gains_are_measured_to_within_their_errors(model, how, gains_db):
    readings = summed(*(([spot] * 8, db) for spot, db in zip([DESK, SOFA], gains_db, strict=False)))
    found = model.locate(readings, gain=True, targets=len(gains_db), **how)
    last = found[found["frame"] == 7].sort_values("x")
    assert found.columns[-1] == "gain_error_db" and last["gain_error_db"].between(0.5, 3).all()
    assert (np.abs(last["gain_db"].to_numpy() - gains_db) < 2 * last["gain_error_db"]).all()


def test_cells_with_names_alone_are_followed(survey, levels_in):
    kitchen, workshop = (10 ** (pd.Series(levels_in(cell)) / 10) for cell in ("Kitchen 2", "Workshop 1"))
    readings = 10 * np.log10(pd.DataFrame([kitchen] * 4 + [kitchen + workshop] * 4 + [workshop] * 4))
    found = locbin.train(survey.drop(columns=["x", "y"])).locate(
        readings.assign(time=range(0, 120, 10)), track=True
    )
    assert numbers(found) == [[1]] * 4 + [[1, 2]] * 4 + [[2]] * 4
    assert found.groupby("track")["cell"].unique().map(list).tolist() == [["Kitchen 2"], ["Workshop 1"]]


def test_a_walker_is_found_again_on_another_floor():
    scenario = SCENARIOS / "two-storey.toml"
    survey, *_ = locbin.simulate(scenario, "site")
    rows = pd.read_csv(survey)
    first, second = (part.head(6) for _, part in rows.groupby("floor"))
    readings = pd.concat([first, second]).assign(time=range(12))
    found = locbin.train(survey, plan=scenario).locate(
        readings.drop(columns=["cell", "floor", "x", "y"]), track=True
    )
    assert found["floor"].tolist() == readings["floor"].tolist()


def test_the_jitter_is_learnt(model):
    for noise_db in (0.3, 1.0, 3.0):
        pipeline = Pipeline(model._trained, Options(track=True))
        for *levels, time_s in heard([DESK] * 25, noise_db=noise_db).to_numpy():
            pipeline.locate(Frame("", np.array(levels), 10 * time_s))
        assert pipeline._tracker._sum.tracker._filter.jitter.db == pytest.approx(noise_db, rel=0.3)


def test_a_long_track_remembers_only_so_many_of_its_visitors(model):
    pipeline = Pipeline(model._trained, Options(track=True))
    rng = np.random.default_rng(0)
    walk = np.repeat(rng.uniform((1, 1), (25, 13), (100, 2)), 3, axis=0)
    seen = set()
    for *levels, time_s in heard(walk, noise_db=0.3).to_numpy():
        seen |= {target.track for target in pipeline.locate(Frame("", np.array(levels), 10 * time_s)).targets}
    tracker, reporter, _ = pipeline._tracker._sum
    assert len(seen) > 45 > len(reporter._numbering._bearers)
    assert tracker._filter.particles.accounts["held"].max() <= 20


def test_two_known_transmitters_that_send_together_just_after_a_third_keep_their_numbers(model):
    bursts = [[DESK], [], [], [SOFA], [], [], [DOOR], [], []] * 5 + [[DESK], [SOFA, DOOR]]
    walks = ([spot if spot in burst else AWAY for burst in bursts] for spot in (DESK, SOFA, DOOR))
    readings = heard(*walks, noise_db=0.3).assign(time=range(0, 2 * len(bursts), 2))
    assert numbers(model.locate(readings, track=True))[-2:] == [[1], [2, 3]]


def test_a_newcomers_misfit_is_not_taken_for_jitter(model):
    pipeline = Pipeline(model._trained, Options(track=True))
    pipeline.locate(Frame("", heard([DESK]).to_numpy()[0, :-1] - 9, 0))
    assert pipeline._tracker._sum.tracker._filter.jitter.db < 2.5


@pytest.mark.parametrize("cell", ["Kitchen 2", "Workshop 1", "Reception 5"])
@pytest.mark.parametrize("gain_db", [7, 11])
def test_under_gain_a_strong_transmitter_on_a_surveyed_spot_is_one_target(model, levels_in, cell, gain_db):
    readings = pd.DataFrame([levels_in(cell)] * 8) + np.random.default_rng(0).normal(gain_db, 0.3, (8, 13))
    found = model.locate(readings.assign(time=range(0, 80, 10)), gain=True, track=True)
    assert found["gain_db"].tolist() == pytest.approx([gain_db] * 8, abs=1.5)
