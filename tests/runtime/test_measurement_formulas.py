"""The parts of the measurement model, each against its formula written out."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp, softmax

import locbin
from locbin.model.validation import Kernel
from locbin.runtime.measurement.blend import ProductOfExperts
from locbin.runtime.measurement.fingerprints import Fingerprints
from locbin.runtime.measurement.interface import Reading
from locbin.runtime.measurement.radio_map import RadioMap

ALL = np.ones(3, bool)
ROWS_DBM = np.array(
    [
        [-50, -70, -80],
        [-54, -68, np.nan],
        [-62, -60, -75],
        [-70, -52, -66],
        [-74, -56, -60],
        [np.nan, -66, -52],
        [-80, -72, -50],
    ]
)


def trained_on(level_dbm, cells, **options):
    return locbin.train(pd.DataFrame(level_dbm, columns=list("abc")).assign(cell=cells), **options)._trained


@pytest.fixture(scope="module")
def one_row_each():
    return Fingerprints(trained_on(ROWS_DBM, list("pqrstuv")))


def sorensen(level_dbm, power):
    weakest_dbm = np.nanquantile(ROWS_DBM, 0.001) - 3
    own, rows = (np.nan_to_num(each - weakest_dbm) ** power for each in (level_dbm, ROWS_DBM))
    return np.abs(own - rows).sum(axis=1) / (own + rows).sum(axis=1)


def test_a_scans_likelihood_is_a_power_of_its_least_sorensen_distance(one_row_each):
    reading = np.array([-58.0, -63, -77])
    distance = np.min([sorensen(reading + shift_db, 2) for shift_db in (-4, 0, 4)], axis=0)
    (logs,) = one_row_each.log_likelihoods(reading, ALL, [None], 4.0)
    assert logs == pytest.approx(-12 * np.log(distance), abs=0.01)


@pytest.mark.parametrize("reading", ROWS_DBM + [1, -2, 1])
def test_the_five_nearest_rows_are_weighted_by_their_inverse_distance(one_row_each, reading):
    distance = sorensen(reading, np.e)
    expected = (distance <= np.sort(distance)[4]) / distance
    assert one_row_each.nearest(reading, ALL) == pytest.approx(expected, rel=1e-3)


def test_fewer_than_five_rows_are_all_neighbours():
    assert Fingerprints(trained_on(ROWS_DBM[:3], list("pqr"))).nearest(ROWS_DBM[0] - 1, ALL).all()


def test_a_rows_likelihood_under_a_free_gain_is_its_integral_over_that_gain(one_row_each):
    reading = np.array([-58.0, -63, -77])
    kernel = Kernel(3.0, 0.2)
    gains_db = np.arange(-40, 40, 0.25)
    logs = [one_row_each.log_likelihoods(reading - gain_db, ALL, [kernel])[0] for gain_db in gains_db]
    fit = one_row_each.gains(reading, ALL, kernel)
    assert softmax(fit.log_likelihood) == pytest.approx(softmax(logsumexp(logs, axis=0)), rel=0.01)
    assert fit.gain_db == pytest.approx(np.nanmean(reading - ROWS_DBM, axis=1))


@pytest.mark.parametrize("chance", [0.9, np.nan], ids=["surveyed", "by geometry"])
@pytest.mark.parametrize("wild_db", [14, 0.7, -14])
def test_the_gain_outvotes_a_wild_level_unless_geometry_must_believe_a_loud_one(chance, wild_db):
    radio_map = RadioMap(np.full((6, 1), -70.0), np.full((6, 1), 4.0), np.full((6, 1), chance), dof=10)
    off_db = np.array([wild_db, 0, 1, -1, 0.5, -0.5])

    def cost(gain_db):
        squares = (off_db - gain_db) ** 2 / 4
        is_gaussian = np.isnan(chance) & (off_db > gain_db)
        return np.where(is_gaussian, squares, 10 * np.log1p(squares / 10)).sum() + gain_db**2 / 64

    fit = radio_map.fit(off_db[None] - 70, np.ones((1, 6), bool), -99, 8)
    assert fit.gain_db[0, 0] == pytest.approx(minimize_scalar(cost, bounds=(-5, 5)).x, abs=0.1)


def test_by_geometry_a_level_is_gaussian_above_the_law_and_students_t_below():
    radio_map = RadioMap(np.full((1, 1), -70.0), np.full((1, 1), 0.25), np.full((1, 1), np.nan), dof=10)
    off_db = np.array([0, 0.4, 0.9, -0.4, -0.9])
    logs = radio_map.fit(off_db[:, None] - 70, np.ones((5, 1), bool), -99, 0).log_likelihood[:, 0]
    louder = stats.norm.logpdf(off_db, 0, 0.5) - stats.norm.logpdf(0, 0, 0.5)
    fainter = stats.t.logpdf(off_db, 10, 0, 0.5) - stats.t.logpdf(0, 10, 0, 0.5)
    assert logs - logs[0] == pytest.approx(np.where(off_db > 0, louder, fainter), abs=0.005)


def test_a_silence_is_as_surprising_as_it_lowers_the_evidence():
    rng = np.random.default_rng(0)
    level_dbm = rng.normal(np.repeat([[-60, -70, -70], [-63, -68, -70]], 40, axis=0), 3)
    level_dbm[40::2, 2] = np.nan
    model = ProductOfExperts(trained_on(level_dbm, np.repeat(["den", "shed"], 40)))
    heard = np.array([-61.0, -69, np.nan])
    silent, unplugged = (
        model.by_radio_map(Reading(heard, np.array([True, True, listens]), -95.0), 0.0)
        for listens in (True, False)
    )
    lost = logsumexp(unplugged.log_likelihood) - logsumexp(silent.log_likelihood)
    assert silent.surprise == pytest.approx([0, 0, lost], abs=0.01)


def test_a_cell_with_one_row_is_as_likely_as_one_row_of_the_likest_cell():
    level_dbm = np.vstack([np.random.default_rng(0).normal([-50, -70, -80], 1, (20, 3)), [-80, -50, -60]])
    model = ProductOfExperts(trained_on(level_dbm, ["den"] * 20 + ["shed"]))
    ((den, shed),) = model.by_fingerprints(Reading(level_dbm[0], ALL, -95.0), [Kernel(2.0, 0.02)])
    assert shed - den == pytest.approx(-np.log(20), abs=1e-6)


@pytest.fixture
def with_a_room_left_out():
    """Three rooms in a row, each with a sensor. The survey lacks the last."""
    boxes = (
        f'{{ name = "{name}", rectangle = [{4 * i}, 0, {4 * i + 4}, 4] }}' for i, name in enumerate("PQR")
    )
    Path("plan.toml").write_text(f"rooms = [{', '.join(boxes)}]")
    sensors = pd.DataFrame({"sensor": list("abc"), "x": [1, 6, 11], "y": 2})
    level_dbm = np.random.default_rng(0).normal(np.repeat([[-55, -70, -80], [-70, -55, -70]], 40, axis=0), 3)
    return lambda lone=0: trained_on(
        np.where(np.arange(80)[:, None] < lone * np.array([0, 1, 1]), np.nan, level_dbm),
        np.repeat(["P", "Q"], 40),
        plan="plan.toml",
        sensors=sensors,
    )


def test_a_room_that_the_survey_lacks_has_the_radio_maps_odds_times_its_share_of_the_site(
    with_a_room_left_out,
):
    trained = with_a_room_left_out()
    model = ProductOfExperts(trained)
    reading = Reading(np.array([-74.0, -62, -62]), ALL, -95.0)
    is_lacking = trained.columns[-1].places.xy_m[:, 0] > 8
    by_map = softmax(
        model.by_radio_map(reading, trained.tuning.gain_spread_db).log_likelihood + model._log_prior
    )
    own = model.explain(reading).posterior
    odds, odds_by_map = (each[is_lacking].sum() / each[~is_lacking].sum() for each in (own, by_map))
    assert odds == pytest.approx(odds_by_map * is_lacking.mean(), rel=1e-3)


@pytest.mark.parametrize(("lone_rows", "is_trusted"), [(1, False), (10, True)])
def test_a_stray_lone_row_in_the_survey_does_not_vouch_for_lone_readings(
    with_a_room_left_out, lone_rows, is_trusted
):
    model = ProductOfExperts(with_a_room_left_out(lone_rows))
    assert model._survey_has_lone_frames == is_trusted
