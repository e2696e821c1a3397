"""Sums of transmitters that are stronger or weaker than the survey's, with no flag to say so."""

import numpy as np
import pandas as pd
import pytest
from conftest import CASES, SCENARIOS, needs_cases
from single_frames import conditions_of, fix_of

import locbin
from locbin._common.arrays import to_dbm, to_mw
from locbin.formats.plans.scenario import read_scenario
from locbin.runtime.frame import Frame
from locbin.runtime.options import Options
from locbin.runtime.pipeline import Pipeline
from locbin.runtime.prior import GainPrior
from locbin.runtime.search.likelihood import Likelihood
from locbin.runtime.sum_model import OTHER_MAKE_DB
from locbin.simulation.radio import Radio
from locbin.site.places import Places

RADIO = Radio(read_scenario(SCENARIOS / "office.toml"))


def summed_dbm(level_dbm):
    return to_dbm(to_mw(level_dbm).sum(axis=1) + to_mw(-105))


def sums_dbm(counts, mean_db=0.0, spread_db=0.0, seed=0):
    """Each frame has its count of transmitters, anywhere in the simulated office."""
    rng = np.random.default_rng(seed)
    frames = []
    for count in counts:
        level_dbm = RADIO.later_dbm(Places.on("", rng.uniform((1, 1), (25, 13), (count, 2))))
        level_dbm += rng.normal(mean_db, spread_db, count)
        frames.append(summed_dbm(level_dbm))
    return frames


def fixes_of(model, levels_dbm, **options):
    pipeline = Pipeline(model._trained, Options(**options))
    return [pipeline.locate(Frame("", level_dbm)) for level_dbm in levels_dbm]


def test_a_weaker_make_is_learnt_between_survey_points_and_then_counted(model):
    counts = [1, 2] * 15
    fixes = fixes_of(model, sums_dbm(counts, mean_db=-7))
    assert fixes[-1].gain.mean_db == pytest.approx(-7, abs=1.2)
    assert np.mean([len(fix.targets) for fix in fixes[10:]] == np.array(counts[10:])) >= 0.75


def test_the_spread_of_unequal_transmitters_is_learnt(model):
    gain = fixes_of(model, sums_dbm([1] * 20, spread_db=4))[-1].gain
    assert gain.spread_db**2 + gain.other_make * OTHER_MAKE_DB**2 >= 3**2


def test_the_surveys_own_transmitters_leave_the_prior_where_it_starts(model):
    assert {fix.gain.mean_db for fix in fixes_of(model, sums_dbm([1, 2, 3] * 8))} == {0}
    assert fixes_of(model, sums_dbm([2] * 3, mean_db=6), gain_db=6)[-1].gain.mean_db == 6


def test_a_steady_pair_some_metres_apart_is_not_learnt_as_one_louder_transmitter(model):
    rng = np.random.default_rng(1)
    levels_dbm = []
    for middle_m in rng.uniform((4, 4), (22, 10), (30, 2)):
        level_dbm = RADIO.later_dbm(Places.on("", middle_m + rng.uniform(-4, 4, (2, 2))))
        levels_dbm.append(summed_dbm(level_dbm))
    fixes = fixes_of(model, levels_dbm)
    assert fixes[-1].gain.mean_db == 0
    assert sum(len(fix.targets) == 2 for fix in fixes) >= 18


def test_two_real_walkers_are_seldom_one_that_is_ok(office):
    """Each walk is added to the one that is 200 frames on."""
    power_mw = 10 ** (pd.read_csv(CASES / "office/walks.csv").filter(like="sensor") / 10)
    found = office.locate(10 * np.log10(power_mw + np.roll(power_mw, 200, axis=0)))
    frames = found.groupby("frame")["status"].agg(["size", "first"])
    assert (frames["size"] == 2).mean() > 0.6
    assert ((frames["size"] == 1) & (frames["first"] == "ok")).mean() < 0.1


def test_a_sensors_offset_is_no_gain(model):
    offset_db = 12 * (np.arange(len(RADIO.scenario.sensors)) == 3)
    fixes = fixes_of(model, [level_dbm + offset_db for level_dbm in sums_dbm([1, 2] * 10)])
    assert {fix.gain.mean_db for fix in fixes} == {0}


def test_transmitters_that_keep_coming_back_are_no_fresh_evidence(model):
    two = sums_dbm([1, 1], mean_db=-2)
    assert fixes_of(model, two * 20)[-1].gain.mean_db == 0


def test_a_count_is_not_ok_while_another_gain_with_another_count_fits_as_well(model):
    levels_dbm = sums_dbm([1, 2] * 8, mean_db=-4)
    fixes = fixes_of(model, levels_dbm)
    sure_of_the_gain = [fix_of(conditions_of(model), level_dbm) for level_dbm in levels_dbm]
    assert any(
        fix.status == "ambiguous" and other.status == "ok"
        for fix, other in zip(fixes, sure_of_the_gain, strict=True)
    )


@pytest.fixture(scope="module")
def open_hall():
    """With no multipath, two neighbouring spots sound much like a stronger transmitter between them."""
    rng = np.random.default_rng(0)
    mounts_m = np.mgrid[0.5:20:6.3, 0.5:12:5.5].reshape(2, -1).T
    waves = rng.normal(0, 0.5, (12, 2, 30))
    phases = rng.uniform(0, 2 * np.pi, (12, 1, 30))

    def heard_from(xy_m, gain_db=0):
        apart_m = np.hypot(np.linalg.norm(xy_m[:, None] - mounts_m, axis=2), 1.4)
        shadowing_db = 0.8 * np.cos(xy_m @ waves + phases).sum(axis=2).T
        return pd.DataFrame(rng.normal(gain_db - 50 - 24 * np.log10(apart_m) + shadowing_db, 1)).add_prefix(
            "s"
        )

    points_m = np.mgrid[1:20:2, 1:12:2].reshape(2, -1).T.repeat(6, axis=0)
    model = locbin.train(heard_from(points_m).assign(x=points_m[:, 0], y=points_m[:, 1]))
    return model, [heard_from(at, 3) for at in rng.uniform(1, (19, 11), (60, 1, 2))]


@pytest.mark.parametrize("track", [False, True])
def test_one_stronger_transmitter_is_seldom_two_that_are_ok(open_hall, track):
    model, frames = open_hall
    results = [model.locate(frame, track=track) for frame in frames]
    assert sum(len(found) > 1 and found["status"][0] == "ok" for found in results) <= len(frames) / 4


@pytest.mark.parametrize("members", [[100], [20, 300]], ids=str)
def test_a_sets_peak_is_its_likelihood_at_each_gain(model, members):
    scorer = conditions_of(model).site.grid
    scorer.shape = scorer.shape._replace(shared_gain_db=0.0)
    sets = np.array([members])
    level_dbm = np.random.default_rng(0).normal(to_dbm(scorer.power_mw(sets[0])) - 4, 2)
    everyone = np.ones(len(level_dbm), bool)
    broad = Likelihood(scorer, level_dbm, everyone, GainPrior(other_make=0.3))
    middle_db, variance_db2, area = broad.fitted_gains(sets)
    for gain_db in (-5, -4, -3):
        exact = Likelihood(scorer, level_dbm, everyone, GainPrior(gain_db)).of(sets)
        peak = area * GainPrior().density(middle_db - gain_db, variance_db2)
        assert broad.of(sets) + np.log(peak) == pytest.approx(exact, abs=0.4)


@needs_cases
def test_a_real_site_that_reads_lower_on_a_later_day_is_exact_again(caplog):
    model = locbin.train(CASES / "orbit/survey.csv", sensors=CASES / "orbit/sensors.csv")
    found = model.locate(CASES / "orbit/shifted.csv")
    assert locbin.evaluate(found, pd.read_csv(CASES / "orbit/shifted.truth.csv"), cutoff=3)["ospa_m"] < 0.6
    assert "dB weaker than the survey's" in caplog.text


def test_with_no_survey_loud_transmitters_are_learnt_though_the_first_frames_are_noise():
    unsurveyed = locbin.train(no_survey=True, plan=SCENARIOS / "office.toml")
    quiet, loud = (fixes_of(unsurveyed, sums_dbm([0] + [1] * 8, mean_db))[-1] for mean_db in (0, 30))
    assert loud.gain.mean_db - quiet.gain.mean_db == pytest.approx(30, abs=3)
    assert loud.status != "unexplained"


def test_noise_that_the_survey_never_saw_is_nobody_though_the_transmitters_are_weak(model):
    noise_dbm = np.random.default_rng(0).normal(-105, 1, (5, len(RADIO.scenario.sensors)))
    fixes = fixes_of(model, [*sums_dbm([1] * 10, mean_db=-12), *noise_dbm])
    assert fixes[-1].gain.mean_db < -9
    # The fourth stands in the stairwell, which the plan leaves out of the site.
    assert [bool(fix.targets) for fix in fixes] == [True] * 3 + [False] + [True] * 6 + [False] * 5
