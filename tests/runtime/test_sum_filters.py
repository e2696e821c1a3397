"""The parts of the sums' tracker, against numbers worked by hand."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from scipy.stats import vonmises

from locbin.runtime.tracking.sums.headings import HeadingModel, _moves, _turns
from locbin.runtime.tracking.sums.hypotheses import _remembered
from locbin.runtime.tracking.sums.hypothesis import GaussianGain, Hypothesis, RestingTarget, Walker
from locbin.runtime.tracking.sums.measurement import evenly_drawn
from locbin.runtime.tracking.sums.numbering import Numbering
from locbin.runtime.tracking.sums.relabelling import relabelled
from locbin.runtime.tracking.sums.signatures import SignatureFilter
from locbin.runtime.tracking.sums.steady_sum import SteadySum
from locbin.site.places import Places
from locbin.site.plan import Plan, Wall

NO_NOISE = np.zeros(1, np.float32)


def test_one_targets_signature_takes_a_plain_kalman_step():
    own = SignatureFilter.none(1).plus(np.array([-10.0]), np.array([9.0]))
    own = own.updated(np.array([True]), np.array([-8.0]), NO_NOISE, jitter_db=1.0, drift_db=0.0)
    assert (own.level_db[0, 0], own.covariance[0, 0, 0]) == pytest.approx((-8.2, 0.9))


def test_a_departure_reveals_the_column_of_the_one_who_stays():
    own = SignatureFilter.none(1)
    for _ in range(2):
        own = own.plus(np.array([-4.0]), np.array([16.0]))
    for present, heard_db in (([True, True], 10 * np.log10(1.1)), ([False, True], -10.0)):
        own = own.updated(np.array(present), np.array([heard_db]), NO_NOISE, 0.3, 0.0)
    assert own.level_db[0, 1] == pytest.approx(-10, abs=0.3) and own.covariance[0, 1, 1] < 0.2


def test_a_steady_sum_is_the_mean_of_its_frames_and_knows_which_link_jitters():
    steady = SteadySum(np.zeros(2), np.full(2, 100.0))
    for heard_db in np.random.default_rng(0).normal([3, -2], [0.4, 2], (40, 2)):
        steady = steady.updated(heard_db, jitter_db=0.5, drift_db=0.0)
    power, square, _ = steady.moments(np.zeros(2))
    assert 10 * np.log10(power) == pytest.approx([3, -2], abs=0.6)
    assert np.sqrt(square / power**2 + 0.5**2) == pytest.approx([0.5, 2], rel=0.25)


def with_visits(*spells):
    """Each visit is on the air in the frames that its string marks."""
    account = Hypothesis(SignatureFilter.none(1), np.ones(1))
    for number in range(len(spells)):
        account = account.plus(RestingTarget(number + 1, np.zeros(1), np.zeros(1), np.ones(1)))
    for marks in list(zip(*spells, strict=True))[1:]:
        account = account.switched_to(np.array(marks) == "x")
    return account


def test_a_transmitter_is_expected_to_switch_as_it_has_so_far():
    assert with_visits("x" * 101).chance_of_switching == pytest.approx([1 / (100 + 1 / 0.03)])
    assert with_visits("x...." * 50 + "x").chance_of_switching == pytest.approx([51 / (50 + 1 / 0.03)])
    assert with_visits("x...." * 50).chance_of_switching == pytest.approx([50 / (150 + 49 + 1 / 0.002)])


def test_a_newcomer_is_expected_to_switch_as_the_others_do():
    def of_a_newcomer(spell):
        return (
            with_visits(spell, spell)
            .plus(RestingTarget(9, np.zeros(1), np.zeros(1), np.ones(1)))
            .chance_of_switching[-1]
        )

    assert of_a_newcomer("x" * 100) < 0.02 and of_a_newcomer("x...." * 20) > 0.5


def test_nobody_comes_on_again_where_they_set_off_while_they_still_walk():
    away = with_visits("x..", "x..")
    walking = replace(away, walkers=(Walker(1, np.ones((1, 1)), GaussianGain(0.0, 0.0)),))
    assert walking.chance_of_switching == pytest.approx([0, away.chance_of_switching[1]])


@pytest.fixture(scope="module")
def corridor(model):
    """The simulated office's walkers, and the coordinates of its spots."""
    places = model._trained.of_kind("interpolated").places
    return HeadingModel(model._trained.plan, places), *places.xy_m.T


def test_belief_spreads_through_doors_and_not_through_walls(corridor):
    motion, x, y = corridor
    start = np.eye(len(x))[np.hypot(x - 11.5, y - 9.5).argmin()]
    later = motion.predict(motion.with_any_heading(start), 4.0).sum(axis=0)
    assert later[(x > 12) & (y > 8)].sum() < 0.001 and later[(y > 6) & (y < 8)].sum() > 0.02


def test_a_walker_keeps_a_heading_and_the_backward_step_is_the_forward_ones_adjoint(corridor):
    motion, x, y = corridor
    eastward = np.outer(np.eye(9)[1], np.eye(len(x))[np.hypot(x - 10, y - 7).argmin()])
    later = motion.predict(eastward, 2.5)
    assert (later - eastward).sum(axis=0) @ x == pytest.approx(2, abs=0.5)
    evidence = np.random.default_rng(0).random(eastward.shape)
    assert (later * evidence).sum() == pytest.approx((eastward * motion.backward(evidence, 2.5)).sum())


def test_a_step_on_an_open_floor_is_a_gaussian_about_the_stride():
    xy_m = np.mgrid[-3:4, -3:4].reshape(2, -1).T.astype(float)
    n = len(xy_m)
    eastward = _moves(Plan(), Places.on("", xy_m), 1.0).toarray()[n + n // 2, n : 2 * n]
    bell = np.exp(-2 * ((xy_m - (1, 0)) ** 2).sum(axis=1))
    assert eastward == pytest.approx(bell / bell.sum(), abs=1e-3)


def test_the_way_round_a_wall_counts_against_a_step():
    places = Places.on("", np.array([[0.0, 0], [1, 0], [0.5, 0.6]]))
    stub = shapely.LineString([(0.5, -1), (0.5, 0.3)])
    here, beyond, _ = _moves(Plan(walls=(Wall("", stub, 3.0, stub),)), places, 1.0).toarray()[3, 3:6]
    detour_m = 2 * np.hypot(0.5, 0.6) - 1
    assert np.log(beyond / here) == pytest.approx(2 * (1 - detour_m**2))


def test_a_walker_turns_by_a_von_mises_law_or_anyhow_or_stops():
    turns = _turns()
    density = vonmises.pdf(np.arange(8) * np.pi / 4, 4)
    assert turns[1] == pytest.approx([0.03, *(0.97 * (0.9 * density / density.sum() + 0.1 / 8))])
    assert turns.sum(axis=1) == pytest.approx(1)


def test_draws_stand_at_the_middles_of_equal_shares():
    assert evenly_drawn(np.array([1.0, 0, 5, 2]), 4).tolist() == [0, 2, 2, 3]


def test_of_many_that_are_off_the_air_the_likeliest_to_return_are_kept_but_not_one_who_settles():
    often = "x..x..x..x.."
    account = with_visits("x" * 12, *["x" + "." * 11] * 3, *[often] * 12)
    assert _remembered(account, settling=0) == [0, *range(4, 16)]
    assert _remembered(with_visits("x.", "x.", "x."), settling=2) == [0, 2]


def test_two_beliefs_that_are_each_on_either_target_are_given_one_each():
    line = np.arange(4.0)[:, None]
    first, second = relabelled(np.array([0.4, 0, 0, 0.6]), np.array([0.6, 0, 0, 0.4]), line)
    # The first is at the near end only if both are.
    assert first == pytest.approx([0.24, 0, 0, 0.76]) and second == pytest.approx([0.76, 0, 0, 0.24])


def test_a_number_passes_to_whoever_stands_there_in_the_next_frame_and_to_nobody_else():
    numbering = Numbering()

    def of(**x_m):
        return numbering.of([ord(name) for name in x_m], np.outer(list(x_m.values()), (1, 0, 0)), reach_m=3)

    assert [of(a=0, b=9), of(c=1, b=9), of(a=0, d=20)] == [[1, 2], [1, 2], [1, 3]]
    assert [of(), of(e=0), of(b=9)] == [[], [4], [2]]
