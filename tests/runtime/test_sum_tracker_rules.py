"""Situations that the tracker of sums must cope with."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import CASES, SCENARIOS
from test_tracking import ALONG_THE_CORRIDOR, RADIO, error_m, heard

import locbin
from locbin.runtime.frame import Frame
from locbin.runtime.options import Options
from locbin.runtime.pipeline import Pipeline
from locbin.runtime.search.likelihood import Likelihood
from locbin.runtime.tracking.sums import smoothing
from locbin.runtime.tracking.sums.events import Events
from locbin.runtime.tracking.sums.headings import HeadingModel
from locbin.runtime.tracking.sums.measurement import Measurement
from locbin.runtime.tracking.sums.signatures import SignatureFilter
from locbin.site.places import Places
from locbin.site.plan import Floor, Plan

AWAY = (np.nan, np.nan)
DESK = (4.3, 2.4)
SOFA = (21.6, 11.5)
DOOR = (13.4, 7.3)
OUTSIDE = (-8, 3)


def steps_of(model, readings, **options):
    pipeline = Pipeline(model._trained, Options(track=True, **options))
    return [
        pipeline._step(Frame("", np.array(levels), time_s), None) for *levels, time_s in readings.to_numpy()
    ]


def numbers(found):
    return found.groupby("frame")["track"].agg(lambda track: sorted(track.dropna())).tolist()


def test_targets_on_surveyed_spots_stay_exact_and_keep_their_numbers_through_silences(model, levels_in):
    cells = ["Kitchen 2", None, "Workshop 1", None] * 2
    readings = pd.DataFrame([levels_in(cell) if cell else {} for cell in cells]).assign(time=range(0, 80, 10))
    found = model.locate(readings, track=True).dropna(subset="x")
    assert found["track"].tolist() == [1, 2, 1, 2]
    assert found[["x", "y"]].equals(model.locate(readings).dropna(subset="x")[["x", "y"]])


def test_a_chance_match_of_surveyed_spots_changes_no_count(model, levels_in):
    readings = pd.concat([heard([DESK] * 3), pd.DataFrame([levels_in("Kitchen 2") | {"time": 3}])])
    last = steps_of(model, readings)[-1]
    assert (last.fix.kind, last.fix.status) == ("surveyed", "ok")
    assert not last.pinned


def test_resting_targets_are_not_counted_anew_after_a_gap(model):
    readings = heard([DESK] * 12, [AWAY] * 4 + [DOOR] * 8, noise_db=0.3).assign(
        time=[*range(8), *range(500, 504)]
    )
    assert numbers(model.locate(readings, track=True))[7:] == [[1, 2]] * 5


def test_a_frame_that_was_lost_does_not_end_a_walk(model):
    readings = heard(ALONG_THE_CORRIDOR)
    readings.iloc[12, :-1] = np.nan
    before, lost = steps_of(model, readings[:13])[-2:]
    assert [number for number, _ in lost.targets] == [number for number, _ in before.targets]


def test_one_who_comes_as_another_goes_is_not_that_one(model):
    readings = heard([DESK] * 12, [AWAY] * 2 + [SOFA] * 5 + [AWAY] * 5, [AWAY] * 7 + [DOOR] * 5, noise_db=0.3)
    found = model.locate(readings.assign(time=range(0, 120, 10)), track=True)
    assert numbers(found)[6:9] == [[1, 2], [1, 3], [1, 3]]


def events_after(step, elapsed_s=1.0, is_thorough=False):
    """What may happen to the best hypothesis if its frame comes again."""
    tracker = step.tracker
    likelihood = Likelihood(tracker.births.scorer, step.fix.frame.level_dbm, step.locator.listening)
    events = Events(Measurement(likelihood, tracker.births, 1.0), tracker.motion, elapsed_s, False)
    return list(events.after(tracker.hypotheses.best, True, is_thorough))


def test_a_frame_with_no_level_was_lost_or_everybody_has_gone_off_the_air(model):
    step = steps_of(model, heard([DESK] * 3, noise_db=0.3))[-1]
    best = step.tracker.hypotheses.best
    nothing = Likelihood(step.tracker.births.scorer, np.full(13, np.nan), step.locator.listening)
    events = Events(Measurement(nothing, step.tracker.births, 1.0), step.tracker.motion, 1.0, False)
    lost, gone = (np.exp(event.weight - best.weight) for event in events.in_silence(best, True))
    assert (lost, gone) == pytest.approx((0.05, best.chance_of_switching[0]))


def test_a_newcomers_gain_is_as_likely_to_be_above_the_priors_mean_as_below(model):
    births = steps_of(model, heard([DESK]))[-1].tracker.births
    on_one_spot = births.with_outside(np.eye(1, births.inside, 7)[0], share=0.0)
    visit = births.visit(1, births.anywhere, births.at_any_gain(on_one_spot))
    assert visit.level_db == pytest.approx(10 * np.log10(births.scorer.moments[0, :, 7]), abs=1e-3)


def test_a_frames_message_to_a_walker_is_its_likelihood_and_hindsight_multiplies_the_later_ones(model):
    steps = steps_of(model, heard(ALONG_THE_CORRIDOR[:10]), smooth=True)
    tracker = steps[-1].tracker
    history = tracker.hypotheses.best.history
    (before,) = history.before.walkers
    (last,) = history.walkers
    predicted = tracker.motion.predict(before.state, 1.0)
    assert last.message.max() == pytest.approx(1)
    assert last.state == pytest.approx(predicted * last.message / (predicted * last.message).sum())
    expected = (before.state * tracker.motion.backward(np.ones_like(last.state) * last.message, 1.0)).sum(
        axis=0
    )
    assert smoothing.smoothed(steps)[-2].targets[0][1] == pytest.approx(expected / expected.sum())


def test_a_spot_beside_a_known_visit_is_that_visit(model):
    step = steps_of(model, heard([DOOR] * 4, noise_db=0.3))[-1]
    tracker = step.tracker
    ((number, belief),) = step.beliefs
    x_m, y_m, _ = tracker.births.scorer.spots.at[belief.argmax()]
    likelihood = Likelihood(tracker.births.scorer, step.fix.frame.level_dbm, step.locator.listening)

    def number_at(off_m):
        fix = replace(step.fix, targets=(replace(step.fix.targets[0], x_m=x_m + off_m, y_m=y_m),))
        pinned = tracker._pinned(replace(step, fix=fix), Measurement(likelihood, tracker.births, 1.0))
        return pinned.targets[0][0]

    assert number_at(0.7) == number != number_at(3)


def test_slow_frames_are_no_excuse_for_a_faint_newcomer(model):
    step = steps_of(model, heard([DESK] * 3, noise_db=0.3))[-1]
    quick, slow = (
        [event.weight for event in events_after(step, step_s) if event.newcomers] for step_s in (5, 60)
    )
    assert quick == slow != []


def test_a_newcomer_may_walk_on_in_the_very_next_frame(model):
    def may_walk(frames):
        events = events_after(steps_of(model, heard([DOOR] * frames, noise_db=0))[-1], is_thorough=False)
        return any(event.walkers for event in events)

    assert may_walk(1)
    assert not may_walk(2)


def test_a_walk_is_not_worked_out_where_no_place_fits_nearly_as_well_as_rest(model):
    step = steps_of(model, heard([DOOR] * 8, noise_db=0.1))[-1]
    assert not any(event.walkers for event in events_after(step, 10, is_thorough=True))
    moved = replace(step, fix=steps_of(model, heard([(14.6, 7.3)]))[0].fix)
    assert any(event.walkers for event in events_after(moved, 10, is_thorough=True))


def test_a_walkers_frames_count_for_less_since_their_errors_last(model, monkeypatch):
    def spread_m():
        step = steps_of(model, heard(ALONG_THE_CORRIDOR[:10]))[-1]
        x_m = step.tracker.births.scorer.spots.at[:, 0]
        ((_, belief),) = step.beliefs
        return np.sqrt(belief @ x_m**2 - (belief @ x_m) ** 2)

    usual_m = spread_m()
    monkeypatch.setattr("locbin.runtime.tracking.sums.tracker.USUAL_LASTING", 0.0)
    assert usual_m > 1.1 * spread_m()


def test_a_transmitter_beyond_the_wall_is_never_an_ok_target(model):
    readings = heard([OUTSIDE] * 8, noise_db=0.3)
    readings.iloc[:, :-1] += 10
    assert set(model.locate(readings, track=True)["status"]) == {"empty"}


def test_a_target_that_may_be_outside_leaves_the_count_in_doubt(model):
    steps = [steps_of(model, heard([(x_m, 3)] * 4, noise_db=0.3))[-1] for x_m in np.arange(-3, 1, 0.5)]
    inside = [step.targets[0][1][: step.tracker.births.inside].sum() for step in steps]
    doubtful = [
        (step.of_count, share) for step, share in zip(steps, inside, strict=True) if 0.2 < share < 0.9
    ]
    assert doubtful
    assert all(of_count <= share for of_count, share in doubtful)


def test_what_a_transmitter_outside_adds_does_not_leave_the_others_unexplained(model):
    outside, desk = (
        10 ** (heard(walk, noise_db=0.3).iloc[:, :-1] / 10)
        for walk in ([OUTSIDE] * 10, [AWAY] * 4 + [SOFA] * 6)
    )
    found = model.locate((10 * np.log10(10 * outside + desk)).assign(time=range(10)), track=True)
    assert set(found["status"][6:]) == {"ambiguous"}
    assert error_m(found[6:], [SOFA] * 10).max() < 3


def test_with_no_survey_a_track_is_little_surer_than_its_frames():
    unsurveyed = locbin.train(no_survey=True, plan=SCENARIOS / "office.toml")
    alone, tracked = (unsurveyed.locate(heard(ALONG_THE_CORRIDOR), track=track) for track in (False, True))
    both = alone.drop_duplicates("frame", keep=False).merge(
        tracked.drop_duplicates("frame", keep=False), on="frame"
    )
    assert (both["radius_y"] / both["radius_x"]).median() == pytest.approx(1, abs=0.1)


def test_a_walker_takes_along_the_gain_that_it_had_at_rest(model):
    step = steps_of(model, heard([DOOR] * 4, noise_db=0.3) + ([6] * len(RADIO.scenario.sensors) + [0]))[-1]
    births = step.tracker.births
    births.prior = replace(births.prior, spread_db=4.0)
    best = step.tracker.hypotheses.best
    assert births.setting_off(best.visits[0], best.signatures, 0)[1].db == pytest.approx(6, abs=2.5)


def test_hindsight_does_not_overrule_a_frame_that_agrees_with_its_past_and_is_unsure_where_it_differs(model):
    steps = steps_of(model, heard([DESK] * 5, [AWAY] + [SOFA] * 4, noise_db=0.3), smooth=True)
    fewer = replace(steps[2], targets=steps[2].targets[:1])
    agreed = replace(fewer, fix=replace(fewer.fix, targets=fewer.fix.targets[:1]))
    disputed = replace(fewer, fix=replace(fewer.fix, targets=fewer.fix.targets[:1] * 2))
    kept, mended = (smoothing.smoothed([*steps[:2], step, *steps[3:]])[2] for step in (agreed, disputed))
    assert (len(kept.targets), len(mended.targets)) == (1, 2)
    assert mended.of_count <= 0.5 < steps[2].of_count


def test_two_walkers_whose_beliefs_have_mingled_are_drawn_apart(model):
    step = steps_of(model, heard(ALONG_THE_CORRIDOR[:10]))[-1]
    tracker = step.tracker
    (walker,) = tracker.hypotheses.best.walkers
    x_m = tracker.births.scorer.spots.at[:, 0]
    pair = []
    for number, share in ((1, 0.6), (2, 0.4)):
        belief = np.where(x_m < 13, share, 1 - share)
        pair.append(replace(walker, id=number, state=tracker.motion.with_any_heading(belief / belief.sum())))
    parent = replace(tracker.hypotheses.best, walkers=tuple(pair))
    likelihood = Likelihood(tracker.births.scorer, step.fix.frame.level_dbm, step.locator.listening)
    saying_nothing = Measurement(likelihood, tracker.births, news=0.0)
    unchanged = next(Events(saying_nothing, tracker.motion, 1.0, True).after(parent, False, False))
    tracker.hypotheses.advance([unchanged], saying_nothing, 1.0, 10)
    west_m, east_m = (each.belief @ x_m for each in tracker.hypotheses.best.walkers)
    assert east_m - west_m > 6


def test_a_walker_may_turn_up_on_another_floor():
    places = Places(np.array([[0.0, 0], [1, 0], [0, 0], [1, 0]]), np.array(list("aabb")))
    motion = HeadingModel(Plan(floors=(Floor("a"), Floor("b"))), places)
    assert motion.predict(motion.with_any_heading(np.array([1.0, 0, 0, 0])), 1.0)[:, 2:].sum() > 1e-5


def test_one_frame_of_two_unknown_levels_pins_their_sum_less_than_a_straight_line_would():
    own = SignatureFilter.none(1)
    for _ in range(2):
        own = own.plus(np.array([-3.0]), np.array([16.0]))
    own = own.updated(np.ones(2, bool), np.zeros(1), np.zeros(1, np.float32), jitter_db=0.3, drift_db=0.0)
    assert own.covariance.sum() / 4 == pytest.approx(1 / (1 / 8 + 1 / (0.3**2 + 0.0265 * 8**2)), rel=0.01)


def test_a_real_walkers_lasting_errors_do_not_add_up_to_a_second_target(office):
    found = office.locate(pd.read_csv(CASES / "office/walks.csv")[:130], track=True)
    assert (found.groupby("frame").size() == 1).mean() > 0.93


def test_the_count_is_less_sure_the_more_could_hide_beside_the_targets(model):
    spots = [DESK, SOFA, DOOR, (20, 2), (3, 12), (10, 12)]
    walks = [[AWAY] * 3 * i + [spot] * (24 - 3 * i) for i, spot in enumerate(spots)]
    steps = steps_of(model, heard(*walks, noise_db=0.3))
    last = steps[-1]
    assert len(last.targets) == 6
    assert last.of_count < 0.95 * last.tracker.hypotheses.chance_of(6)


def test_two_that_come_together_to_an_empty_site_are_two_at_once(model):
    readings = heard([AWAY] * 2 + [DESK] * 2, [AWAY] * 2 + [SOFA] * 2, noise_db=0.3)
    assert numbers(model.locate(readings, track=True)) == [[], [], [1, 2], [1, 2]]
