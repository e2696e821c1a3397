"""Situations that one target's tracker must cope with."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from conftest import FIXTURES, SCENARIOS, room_at
from test_tracking import ALONG_THE_CORRIDOR, error_m, heard

import locbin
from locbin.runtime.frame import Frame
from locbin.runtime.options import Options
from locbin.runtime.pipeline import Pipeline
from locbin.runtime.site_model import SiteModel
from locbin.runtime.tracking import rooms, tracker
from locbin.site.plan import Area, Plan

RESTING = [(12.3, 2.4)] * 12


def track_after(trained, readings):
    pipeline = Pipeline(trained, Options(track=True))
    for *level_dbm, time_s in readings.to_numpy():
        pipeline.locate(Frame("", np.array(level_dbm), time_s, "keys"))
    return pipeline.devices["keys"].track


def test_one_fade_leaves_a_track_in_doubt_and_a_lasting_one_unexplained(model):
    readings = heard(RESTING)
    readings.iloc[8:10, 3] += 30
    assert model.locate(readings, track=True, targets=1)["status"][8:10].tolist() == [
        "ambiguous",
        "unexplained",
    ]


@pytest.mark.parametrize(("later_s", "numbers"), [(1100, 1), (900, 2)])
def test_a_resting_target_keeps_its_number_over_a_gap_but_not_into_the_past(model, later_s, numbers):
    readings = heard(RESTING, noise_db=0.3).assign(time=[*range(1000, 1006), *range(later_s, later_s + 6)])
    assert model.locate(readings, track=True, targets=1)["track"].nunique() == numbers


def test_only_a_sure_match_of_a_surveyed_spot_overrules_the_track(model, levels_in):
    pipeline = Pipeline(model._trained, Options(track=True))
    step = pipeline._step(Frame("", np.array(list(levels_in("Kitchen 2").values())), tag="keys"), None)
    doubtful = [
        replace(step, fix=replace(step.fix, status=status)) for status in ("ambiguous", "unexplained")
    ]
    assert step.is_pinned and not any(each.is_pinned for each in doubtful)


def test_a_track_starts_at_the_pace_of_the_survey(model):
    trained = model._trained
    rows = trained.survey.thinned(1)
    steps_m = np.linalg.norm(np.diff(rows.places.xy_m, axis=0), axis=1)
    cycled = replace(trained, survey=replace(rows, time_s=np.cumsum([0, *steps_m]) / 5))
    assert track_after(cycled, heard(RESTING[:2])).estimate.dynamics.pace_m_s == pytest.approx(5)


def test_a_walker_whose_frames_come_slowly_is_placed_as_well_as_frame_by_frame(model):
    walk = np.tile([(3.3, 2.4), (14.2, 3.1), (23.4, 2.6), (22.6, 11.5), (13.4, 11.3), (3.6, 11.7)], (8, 1))
    readings = heard(walk).assign(time=10 * np.arange(len(walk)))
    alone, tracked = (
        error_m(model.locate(readings, track=track, targets=1), walk) for track in (False, True)
    )
    assert tracked.mean() < 1.2 * alone.mean()


def test_errors_of_position_between_slow_frames_do_not_pass_for_pace(model):
    readings = heard([(10, 7), (16, 7)], noise_db=0).assign(time=[0, 6])
    assert track_after(model._trained, readings).pace_m_s < 0.5


def test_where_levels_change_over_a_longer_way_a_rest_is_believed_later(model):
    wide = replace(model._trained, tuning=replace(model._trained.tuning, shadowing_m=100))
    readings = heard([*ALONG_THE_CORRIDOR[::4], ALONG_THE_CORRIDOR[20]]).assign(time=range(0, 105, 15))
    assert track_after(wide, readings).switch.at_rest < track_after(model._trained, readings).switch.at_rest


def test_with_no_survey_a_new_track_knows_the_biases_that_the_last_one_found():
    unsurveyed = locbin.train(no_survey=True, plan=SCENARIOS / "office.toml")._trained
    readings = heard([*ALONG_THE_CORRIDOR, (2, 2)]).assign(time=[*range(24), 500])
    readings.iloc[:-1, 3] += 8
    before, after = (track_after(unsurveyed, rows).errors.bias_db[3] for rows in (readings[:-1], readings))
    assert before > 3
    assert after > 0.7 * before


def test_a_position_lies_on_the_floor_of_its_room():
    site = SiteModel(locbin.load(FIXTURES / "two-floors-1.locbin")._trained, Options())
    spots = site.grid.spots
    kept = spots.room[spots.at[:, 2] == 0].max()
    other = spots.room[spots.at[:, 2] == 1].max()
    belief = sum(
        share * (spots.room == room) / (spots.room == room).sum()
        for room, share in ((kept, 0.4), (other, 0.6))
    )
    placing = rooms.placed(belief, kept, site, 3.0)
    assert site.trained.plan.rooms_holding(site.confidence_model.places(placing.at)).tolist() == [kept]


def test_a_position_is_kept_out_of_a_cupboard_within_its_room():
    plan = Plan(
        rooms=(Area("hall", "", shapely.box(0, 0, 6, 6)), Area("cupboard", "", shapely.box(2, 2, 4, 4)))
    )
    assert room_at(plan, *rooms._nearest_inside(plan, 0, np.array([2.2, 3]))) == "hall"


def test_a_long_file_is_smoothed_in_parts_as_it_would_be_whole(model, monkeypatch):
    readings = heard(np.tile([*ALONG_THE_CORRIDOR, *ALONG_THE_CORRIDOR[::-1]], (13, 1)), noise_db=2)
    in_parts = model.locate(readings, smooth=True, targets=1)["x"].to_numpy()
    monkeypatch.setattr(tracker, "SMOOTHED_AT_ONCE", len(readings) + 1)
    assert in_parts == pytest.approx(model.locate(readings, smooth=True, targets=1)["x"].to_numpy(), abs=0.01)
