"""The particle filter's parts, each against the formula that it stands for."""

import numpy as np
import pytest
from scipy import stats

from locbin.runtime.search.scoring import LEVEL, SILENCE
from locbin.runtime.sum_model import SumModel, log_student
from locbin.runtime.sums import gains, islands
from locbin.runtime.sums.births import births_about, gain_corrections, pick_last, targets_at
from locbin.runtime.sums.events import Prospects, events_of
from locbin.runtime.sums.ground import ground_of
from locbin.runtime.sums.hearing import Heard, hear
from locbin.runtime.sums.motion import predict
from locbin.runtime.sums.moves import move
from locbin.runtime.sums.particles import ACCOUNT, MOST_REMEMBERED, blank, children

MODEL = SumModel(on_a_spot=0.0, outside_at_first=0.0)
SENSORS = 13


@pytest.fixture(scope="module")
def ground(model):
    return ground_of(model._trained, MODEL, np.full(SENSORS, -50.0))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def holding(places, ground, rng, gain_db=0.0):
    """A particle for each row of places."""
    places = np.atleast_2d(places)
    n, k = places.shape
    events = events_of(np.zeros(n, int), 0.0, k)
    events["arrivals"] = k
    events["newcomer"] = k * np.arange(n)
    newcomers = targets_at(places.ravel(), gain_db, ground, MODEL, rng)
    return children(blank(1, 1, 0, SENSORS), events, newcomers, ground, remember=True)


def after(particles, ground, count, **switches):
    event = events_of(np.zeros(1, int), 0.0, count)
    for name, target in switches.items():
        event[name] = target
    return children(particles, event, particles.targets[0, :0], ground, remember=True)


def frame(level_db, jitter_db=0.3, use=LEVEL):
    return Heard(np.float32(level_db), np.full(SENSORS, use), np.zeros(SENSORS, np.float32), jitter_db)


def sum_db(level_db):
    return 10 * np.log10((10 ** (level_db / 10)).sum(axis=0))


def test_one_target_takes_a_kalman_step_and_has_students_likelihood(ground, rng):
    particles = holding(7, ground, rng)
    prior_db2 = ground.variance_db2[7]
    residual_db = 1.0 + np.log(10) / 20
    (score,) = hear(particles, frame(ground.level_db[7] + 1, 1.0), MODEL, True)
    expected = stats.t.logpdf(residual_db, MODEL.dof, scale=np.sqrt(prior_db2 + 1)).sum()
    assert score + SENSORS * log_student(0, 1, MODEL.dof) == pytest.approx(expected, abs=0.01)
    kalman_gain = prior_db2 / (prior_db2 + 1)
    assert particles.level_db[0, 0] == pytest.approx(ground.level_db[7] + kalman_gain * residual_db, abs=0.01)
    assert particles.covariance[0, 0, 0] == pytest.approx(kalman_gain, abs=0.01)


def test_a_silence_that_repeats_is_less_surprising_each_time(ground, rng):
    particles = holding(7, ground, rng)
    scores = [hear(particles, frame(ground.level_db[7], use=SILENCE), MODEL, True)[0] for _ in range(3)]
    assert scores[0] == pytest.approx(SENSORS * np.log(0.5), rel=0.15) and scores[2] > scores[0] / 3


def test_a_departure_shows_the_levels_of_the_one_who_stays_and_the_other_is_remembered(ground, rng):
    true_db = ground.level_db[[7, 300]] + rng.normal(0, 2, (2, SENSORS))
    particles = holding([7, 300], ground, rng)
    hear(particles, frame(sum_db(true_db)), MODEL, True)
    alone = after(particles, ground, 1, first=0)
    hear(alone, frame(true_db[1]), MODEL, True)
    assert alone.level_db[0, 0] == pytest.approx(true_db[1], abs=0.5)
    back = after(alone, ground, 2, first=1)
    assert back.level_db[1, 0] == pytest.approx(particles.level_db[0, 0])
    assert back.targets[0, 1][["place", "stops", "returns"]].tolist() == (7, 1, 1)


def test_of_many_that_are_off_the_air_the_likeliest_to_return_are_kept(ground, rng):
    particles = holding(np.arange(20), ground, rng)
    particles.targets["off_s"][0, :20] = rng.permutation(20)
    gone = after(particles, ground, 0)
    assert sorted(gone.targets["off_s"][0, : gone.accounts["held"][0]]) == list(range(MOST_REMEMBERED))


def test_the_gains_prior_is_a_mixture_of_two_multivariate_ts():
    gain_db = np.array([-3.0, 1.0, -6.5])
    densities = [
        stats.multivariate_t(shape=spread_db**2 * (np.eye(3) + 1 / weight), df=dof).pdf(gain_db)
        for spread_db, dof, weight in zip(
            gains.SPREAD_DB, gains.SPREAD_WEIGHT, gains.MEAN_WEIGHT, strict=True
        )
    ]
    found = gains.log_gains(gains.law_of(MODEL), 3, gain_db.sum(), gain_db @ gain_db)
    assert found == pytest.approx(np.log(np.dot([MODEL.same_make, 1 - MODEL.same_make], densities)))


def test_rare_events_are_tried_often_and_weigh_what_they_should(ground, rng):
    particles = holding(np.tile([7, 300], (4000, 1)), ground, rng)
    prospects = Prospects(particles, MODEL, 1.0, arrivals=0.01)
    changes = prospects.changes(3000, rng)
    odds = np.exp(changes["weight"] - prospects.likeliest()["weight"][0]) / 4000
    arrives = (changes["arrivals"] == 1) & (changes["first"] < 0)
    assert odds[arrives].sum() == pytest.approx(0.01, rel=0.1) and arrives.sum() > 400
    leaving = 1 / MODEL.stay_s + 1 / MODEL.longest_stay_s
    assert odds[changes["count"] == 0].sum() == pytest.approx(leaving**2, rel=0.3)
    assert odds[changes["turning"] == 1].sum() == pytest.approx(1 / MODEL.mode_s, rel=0.15)


def test_a_transmitter_is_expected_to_switch_as_it_has_so_far(ground, rng):
    particles = holding([[7], [7]], ground, rng)
    particles.targets["on_s"][:, 0] = 40
    particles.targets["stops"][:, 0] = 0, 19
    likeliest = Prospects(particles, MODEL, 2.0, 0.0).likeliest()
    steady, bursts = np.exp(likeliest["weight"])
    assert likeliest["count"].tolist() == [1, 0] and steady > 0.98 and bursts > 0.9


def test_picked_newcomers_weigh_as_much_as_all_places_and_gains_would(ground, rng):
    heard = frame(ground.level_db[150] + 2 + rng.normal(0, 2, SENSORS), 1.0)
    nobody = blank(300, 1, 0, SENSORS)
    events = events_of(np.arange(300), 0.0, 1)
    events["arrivals"] = 1
    events["newcomer"] = np.arange(300)
    logs = []
    for _ in range(40):
        births = births_about(0.0, 3.0, ground, MODEL, rng)
        picks, corrections = pick_last(nobody, births, heard, MODEL, rng)
        fit = hear(children(nobody, events, births.targets[picks], ground), heard, MODEL, False)
        logs.append(fit + corrections + gain_corrections(nobody, events, picks, births))
    assert np.exp(logs).mean() / exact_posterior(heard, ground, rng).sum() == pytest.approx(1, abs=0.15)


def exact_posterior(heard, ground, rng):
    """Of one target, by place, and not normalised."""
    total = 0.0
    for gain_db in np.arange(-8, 12, 0.5):
        everywhere = holding(np.arange(ground.anywhere)[:, None], ground, rng, gain_db)
        prior = gains.log_gains(gains.law_of(MODEL), 1, gain_db, gain_db**2)
        total += np.exp(hear(everywhere, heard, MODEL, False) + prior) * 0.5 / ground.anywhere
    return total


def test_moves_lead_from_one_wrong_place_to_the_posterior(ground, rng):
    heard = frame(ground.level_db[150] + rng.normal(0, 2, SENSORS))
    exact = exact_posterior(heard, ground, rng)
    particles = holding(np.full((2000, 1), 170), ground, rng)
    hear(particles, heard, MODEL, True)
    births = births_about(0.0, 3.0, ground, MODEL, rng)
    for _ in range(150):
        move(particles, births, ground, MODEL, 1.0, rng)
    sampled = np.bincount(particles.targets["place"][:, 0], minlength=ground.anywhere) / 2000
    assert np.abs(sampled - exact / exact.sum()).sum() / 2 < 0.15


def test_moves_do_not_make_a_frame_that_repeats_less_likely(ground, rng):
    places = np.tile([7, 150, 300], (500, 1))
    heard = frame(sum_db(ground.level_db[places[0]]))
    particles = holding(places, ground, rng)
    hear(particles, heard, MODEL, True)
    before = hear(particles, heard, MODEL, False)
    move(particles, births_about(0.0, 3.0, ground, MODEL, rng), ground, MODEL, 1.0, rng)
    assert (particles.targets["place"][:, :3] != places).any(axis=1).mean() > 0.25
    assert hear(particles, heard, MODEL, False).mean() == pytest.approx(before.mean(), abs=0.2)


def test_walkers_keep_to_the_doors_and_their_errors_fade(ground, model, rng):
    start = np.linalg.norm(ground.xy_m[: ground.anywhere] - (1.5, 4.5), axis=1).argmin()
    particles = holding(np.full((2000, 1), start), ground, rng)
    particles.targets["walks"] = 1
    hear(particles, frame(ground.level_db[start] + 3), MODEL, True)
    for _ in range(3):
        predict(particles, ground, MODEL, 1.0, rng)
    place = particles.targets["place"][:, 0]
    x_m, y_m = ground.xy_m[place].T
    assert (y_m < 3).sum() > 10 * ((y_m > 6) & (x_m < 2)).sum() and (y_m < 3).sum() > 100
    assert 0.5 < (particles.level_db[0] - ground.level_db[place]).mean() < 2


def test_each_island_keeps_its_weight_and_an_unlikely_count_more_than_its_share_of_particles(rng):
    accounts = np.zeros(1000 * islands.ISLANDS, ACCOUNT)
    accounts["island"] = np.arange(len(accounts)) // 1000
    accounts["count"] = 1 + np.arange(len(accounts)) % 2
    accounts["weight"] = np.log([0.99, 0.01])[accounts["count"] - 1] - 100 * accounts["island"]
    kept, weight = islands.resampled(accounts, 1000, rng)
    assert np.bincount(accounts["island"][kept], np.exp(weight)) == pytest.approx(1 / islands.ISLANDS)
    is_unlikely = accounts["count"][kept] == 2
    assert np.exp(weight)[is_unlikely].sum() == pytest.approx(0.01, rel=0.1) and is_unlikely.sum() > 80


def test_a_count_is_believed_less_when_the_islands_disagree_on_it():
    spread_evenly = np.tile(np.arange(islands.DRAWN) >= 5, islands.ISLANDS)
    denied_by_one_island = np.arange(len(spread_evenly)) >= 5 * islands.ISLANDS
    assert spread_evenly.mean() == denied_by_one_island.mean()
    assert islands.agreement(spread_evenly) == pytest.approx(1)
    assert islands.agreement(denied_by_one_island) == pytest.approx(5 / 6)
