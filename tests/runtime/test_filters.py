"""The parts of one target's tracker, against numbers worked by hand or by brute force on a tiny grid."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from conftest import FIXTURES
from scipy.sparse import csr_array

import locbin
from locbin.runtime.options import Options
from locbin.runtime.site_model import SiteModel
from locbin.runtime.tracking import grid_filter
from locbin.runtime.tracking.clock import FrameClock
from locbin.runtime.tracking.errors import LastingErrors
from locbin.runtime.tracking.grid_filter import Dynamics
from locbin.runtime.tracking.motion import MotionModel, _dwell_rates, surveyed_pace_m_s
from locbin.runtime.tracking.rooms import placed
from locbin.runtime.tracking.track import Track
from locbin.site.places import Places
from locbin.site.plan import Plan

# Three cells in a row, each left for a neighbour once a second.
CHAIN = MotionModel(csr_array(np.array([[0.0, 1, 0], [1, 0, 1], [0, 1, 0]])), is_diffusion=False)
# (I − Q)⁻¹ for that chain.
ONE_SECOND = np.array([[5, 2, 1], [2, 4, 2], [1, 2, 5]]) / 8
STILL = MotionModel(csr_array((3, 3)), is_diffusion=False)


def moving(redrawn, lasting):
    return Dynamics(1.0, 0.0, 1.0, -1 / np.log(1 - redrawn), lasting)


def filtered(likelihoods, dynamics, motion):
    estimates = [grid_filter.first(likelihoods[0])]
    for likelihood in likelihoods[1:]:
        estimates.append(grid_filter.updated(estimates[-1], likelihood, dynamics, motion))
    return estimates


def share(weight):
    return np.asarray(weight) / np.sum(weight)


def test_a_step_is_the_chain_run_for_an_exponential_time_and_backward_is_its_transpose():
    lopsided = MotionModel(csr_array(np.array([[0.0, 3], [1, 0]])), is_diffusion=False)
    assert CHAIN.predict(np.array([1.0, 0, 0]), 1, 1) == pytest.approx(ONE_SECOND[0])
    assert lopsided.predict(np.array([1.0, 0]), 1, 1) == pytest.approx([0.4, 0.6])
    assert lopsided.backward(np.array([1.0, 0]), 1, 1) == pytest.approx([0.4, 0.2])


def test_among_positions_a_step_spreads_with_the_pace_and_favours_no_spot():
    xy_m = np.array(list(product(range(-20, 21), repeat=2)), float)
    motion = MotionModel.on(Plan(), Places.on("", xy_m))
    for pace_m_s, variance_m2 in ((1, 0.5), (2, 2), (4, 8)):
        belief = motion.predict((xy_m == 0).all(axis=1) * 1.0, 1, pace_m_s)
        assert belief @ xy_m**2 == pytest.approx([variance_m2] * 2, rel=0.05)
    assert motion.predict(np.ones(len(xy_m)), 10, 1) == pytest.approx(1)


def test_dwell_times_and_the_ways_between_rooms_come_from_the_survey():
    # Ten minutes at the desk, then four seconds in the hall, a minute in the kitchen, and back by the hall.
    day = (["desk"] * 600 + ["hall"] * 4 + ["kitchen"] * 60 + ["hall"] * 4) * 5
    level_dbm = np.array([{"desk": (-50, -80), "hall": (-65, -65), "kitchen": (-80, -50)}[c] for c in day])
    heard = np.random.default_rng(0).normal(level_dbm, 1)
    trained = locbin.train(
        pd.DataFrame(heard, columns=["a", "b"]).assign(cell=day, time=range(len(day)))
    )._trained
    names = list(np.array(trained.cells.names)[trained.columns[-1].cell])
    after = pd.DataFrame([MotionModel.of(trained).predict(at, 8, 1) for at in np.eye(3)], names, names)
    assert (
        after.loc["desk", "desk"] > 0.98 > after.loc["kitchen", "kitchen"] > 0.85 > after.loc["hall", "hall"]
    )
    assert after.loc["kitchen", "hall"] > after.loc["kitchen", "desk"]


def test_a_rooms_rates_are_its_moves_over_its_time_with_one_usual_stay_added():
    cells = ["den"] * 21 + ["hall"] * 10 + ["shed"] * 10
    level_dbm = np.random.default_rng(0).normal(-60, 3, (41, 2))
    survey = pd.DataFrame(level_dbm, columns=["a", "b"]).assign(cell=cells, time=2 * np.arange(41))
    rates = _dwell_rates(locbin.train(survey)._trained).toarray()
    moves = np.array([[0, 1, 0], [0, 0, 1], [0, 0, 0]])
    assert rates == pytest.approx((moves + 1 / 2) / (np.array([[42], [20], [18]]) + 60))


@pytest.mark.parametrize(("elapsed_s", "step"), [(0.3, 1 - np.exp(-0.1)), (6, 1 / 3)])
def test_a_tracks_velocity_is_a_mean_over_three_seconds_or_three_frames(elapsed_s, step):
    track = Track(None, None, None, np.zeros(2), False)
    track.move_to(np.array([3, 4]) * elapsed_s, elapsed_s)
    assert track.pace_m_s == pytest.approx(5 * step)
    track.move_to(track.xy_m, 60)
    assert track.pace_m_s == pytest.approx(5 * step * 2 / 3)


def test_the_surveys_pace_is_its_usual_speed(model):
    survey = model._trained.survey[:4]
    ridden = replace(
        survey, places=Places.on("", [(0, 0), (6, 8), (12, 16), (12, 17)]), time_s=np.arange(0.0, 8, 2)
    )
    assert surveyed_pace_m_s(ridden) == 5
    assert surveyed_pace_m_s(replace(ridden, time_s=np.full(4, np.nan))) == 0


def test_on_the_move_a_frame_replaces_the_share_that_is_redrawn():
    first = share([0.7, 0.2, 0.1])
    second = share([0.2, 0.5, 0.3])
    *_, estimate = filtered([first, second], moving(redrawn=0.25, lasting=0.5), CHAIN)
    assert estimate.belief == pytest.approx(share((first @ ONE_SECOND) ** 0.75 * second**0.5), abs=1e-3)


def test_however_long_it_rests_a_track_is_no_surer_than_its_lasting_errors_allow():
    likelihood = share([4.0, 2, 1])
    at_rest = moving(redrawn=0.5, lasting=0.5)._replace(at_rest=1.0)
    *_, estimate = filtered([likelihood] * 1000, at_rest, CHAIN)
    assert estimate.belief == pytest.approx(share(likelihood**2), abs=2e-3)


def test_at_rest_the_frames_are_averaged_and_old_ones_fade_at_last():
    here = share([4.0, 1, 2])
    there = share([1.0, 4, 2])
    at_rest = Dynamics(1.0, 1.0, 1.0, 0.0, 1.0)
    assert filtered([here, there], at_rest, CHAIN)[-1].belief == pytest.approx([1 / 3] * 3, abs=1e-3)
    assert filtered([here, here, there], at_rest, CHAIN)[-1].belief[0] > 0.4
    barely = share([0.9, 1.1, 1])
    *_, estimate = filtered([here] * 400 + [barely] * 200, at_rest, CHAIN)
    assert estimate.belief == pytest.approx(barely, abs=0.01)


def test_one_wild_frame_moves_no_track_and_a_place_that_keeps_fitting_wins_in_two():
    here = share([1, 1e-30, 1e-30])
    there = share([1e-30, 1e-30, 1])
    at_rest = moving(redrawn=0.1, lasting=0.5)._replace(at_rest=1.0)
    estimates = filtered([here] * 20 + [there] + [here] * 5 + [there] * 2, at_rest, STILL)
    assert [estimate.belief.argmax() for estimate in estimates] == [0] * 27 + [2]


def test_a_target_that_jumps_again_and_again_is_where_its_last_frame_puts_it():
    places = [share(row + 1e-30) for row in np.eye(9)]
    nine_still = MotionModel(csr_array((9, 9)), is_diffusion=False)
    at_rest = moving(redrawn=0.1, lasting=0.5)._replace(at_rest=1.0)
    estimates = filtered([places[0]] * 20 + places[1:], at_rest, nine_still)
    assert estimates[21].belief[2] > 0.5


def test_where_no_error_lasts_the_backward_pass_is_the_sum_over_all_paths():
    likelihoods = [share(row) for row in np.random.default_rng(0).uniform(0.2, 1, (4, 3))]
    estimates = filtered(likelihoods, moving(redrawn=1e-9, lasting=1e-9), CHAIN)
    by_paths = np.zeros((4, 3))
    for path in map(list, product(range(3), repeat=4)):
        weight = ONE_SECOND[path[:-1], path[1:]].prod() * np.array(likelihoods)[range(4), path].prod()
        by_paths[range(4), path] += weight
    expected = by_paths / by_paths.sum(axis=1, keepdims=True)
    assert np.array(grid_filter.smoothed(estimates, CHAIN)) == pytest.approx(expected, abs=1e-3)


def test_hindsight_is_no_surer_than_lasting_errors_allow_and_stops_at_a_new_track():
    likelihood = share([4.0, 2, 1])
    other = share([1.0, 2, 40])
    dynamics = moving(redrawn=0.3, lasting=0.5)
    estimates = filtered([likelihood] * 60, dynamics, STILL) + filtered([other] * 5, dynamics, STILL)
    beliefs = grid_filter.smoothed(estimates, STILL)
    assert np.array(beliefs[30:60]) == pytest.approx(np.tile(share(likelihood**2), (30, 1)), abs=2e-3)


@pytest.mark.parametrize(("correlation", "lasting"), [(0.8, 0.8), (0.35, 0.35), (0.0, 0.25)])
def test_the_share_that_lasts_is_the_residuals_own_correlation(model, correlation, lasting):
    errors = LastingErrors(model._trained)
    rng = np.random.default_rng(0)
    residual_db = rng.normal(0, 1, 13)
    for _ in range(1500):
        residual_db = correlation * residual_db + rng.normal(0, (1 - correlation**2) ** 0.5, 13)
        errors.update(residual_db, moving=1.0, redrawn=0.2)
    for _ in range(300):
        errors.update(residual_db, moving=0.0, redrawn=0.2)
    assert errors.lasting == pytest.approx(lasting, abs=0.05)
    assert not errors.bias_db.any()


def test_with_no_survey_a_sensors_bias_is_learnt_on_the_move_and_never_at_rest():
    trained = locbin.train(no_survey=True, plan=FIXTURES.parents[1] / "scenarios/office.toml")._trained
    off_db = np.eye(13)[2] * 6
    for moves, learnt_db in ((1.0, 6), (0.0, 0)):
        errors = LastingErrors(trained)
        for _ in range(200):
            errors.update(off_db - errors.bias_db, moving=moves, redrawn=0.5)
        assert errors.bias_db[2] == pytest.approx(learnt_db, abs=0.3)


@pytest.mark.parametrize(
    ("times_s", "is_gap"),
    [
        ([0], True),
        ([0, 1, 2, 22], False),
        ([0, 1, 2, 23], True),
        ([0, 60], False),
        ([0, 60, 120, 290], False),
        ([0, 600, 1200, 1800], True),
        ([5, 4], True),
        ([np.nan, np.nan], False),
    ],
)
def test_a_gap_is_long_for_a_walker_and_for_the_frames_own_intervals(times_s, is_gap):
    clock = FrameClock()
    for time_s in times_s:
        clock.tick(time_s)
    assert clock.is_gap == is_gap


def test_a_room_is_kept_until_another_is_twice_as_probable_and_the_position_stays_inside():
    trained = locbin.train(no_survey=True, plan=FIXTURES / "flat.yaml")._trained
    site = SiteModel(trained, Options())
    x_m = site.grid.spots.at[:, 0]

    def with_galley(chance, last_room):
        belief = (1 - chance) * share(abs(x_m - 3.5) < 0.5) + chance * share(abs(x_m - 5) < 0.5)
        room, at = placed(belief, last_room, site, site.confidence_model.far_m)
        return trained.plan.rooms[room].name, bool(at[0, 0] > 4)

    assert with_galley(0.6, None) == with_galley(0.7, 0) == ("Galley", True)
    assert with_galley(0.6, 0) == ("Parlour", False)


def test_a_likely_move_ends_a_long_mean_and_a_slight_doubt_in_quick_frames_does_not():
    even = share([1.0, 1, 1])
    *_, rested = filtered([even] * 40, Dynamics(40.0, 1.0, 1.0, 0.0, 1.0), STILL)
    moved = grid_filter.updated(rested, even, Dynamics(40.0, 0.3, 1.0, 0.0, 1.0), STILL)
    assert (moved.fresh, moved.frames) == pytest.approx((0.71, 1 / 0.71), rel=0.01)
    *_, doubted = filtered([even] * 300, moving(redrawn=0.2, lasting=1.0)._replace(at_rest=0.98), STILL)
    assert doubted.frames > 6
