"""A reading's search does a bounded amount of work, which is counted here and not timed."""

import numpy as np
import pytest
from single_frames import calls_of, conditions_of, empty_pool, fix_of

from locbin.runtime.search import beam, listing, sampling
from locbin.runtime.search.likelihood import Likelihood, Scorer
from locbin.runtime.search.strategy import Search


@pytest.fixture(scope="module")
def conditions(model):
    return conditions_of(model)


def sum_dbm(scorer, members):
    return 10 * np.log10(scorer.power_mw(np.array(members)) + scorer.limits.noise_mw)


def pool_for(conditions, kind, members, copies=1):
    """A site is made larger by copies of its columns at slightly different gains."""
    trained = conditions.site.trained
    scorer = Scorer(trained, trained.columns[kind], np.linspace(0, 1, copies))
    return empty_pool(conditions, scorer, sum_dbm(scorer, members))


def test_listing_gives_up_on_a_narrow_tube_that_prunes_little(conditions):
    power = np.random.default_rng(0).uniform(1, 2, (len(conditions.site.scorers[0].columns), 8))
    total = power[:6].sum(axis=0)
    pool = pool_for(conditions, 0, [0])
    tube = (power, np.arange(8), total - 1e-6, total + 1e-6, total)
    *_, is_complete = listing.list_tube(
        *tube, 1, 6, pool.count_nats, pool.scorer.moments, *pool.likelihood.terms
    )
    assert not is_complete


def test_listing_gives_up_on_a_tube_that_holds_too_many_sets():
    found, budget = listing.list_sets(np.ones((100, 1)), np.zeros(1), np.full(1, 9.0), 2, 10**9)
    assert budget < 0
    assert 100 < len(found) < 100 * 99 // 2


def test_one_target_more_than_the_best_set_is_sought_in_a_narrower_tube(conditions):
    pool = pool_for(conditions, 0, [3, 60])
    power = pool.scorer.power_by_column_mw
    heard = power[[3, 60]].sum(axis=0)
    lower = heard / 5
    upper = heard * 5
    tube = (power, np.arange(len(heard)), lower, upper, heard)
    sets, _, best, *_ = listing.list_tube(
        *tube, 1, 0, pool.count_nats, pool.scorer.moments, *pool.likelihood.terms
    )
    in_whole_tube, _ = listing.list_sets(power, lower, upper, 3, 10**9)
    assert sorted(sets[best, :2]) == [3, 60]
    assert np.count_nonzero(sets[:, 2] >= 0) < len(in_whole_tube) / 4


@pytest.mark.parametrize(
    ("kind", "copies", "most"), [(-1, 1, 20), (0, 300, 50)], ids=["interpolated", "large site"]
)
def test_the_beam_is_narrow_where_columns_are_interpolated_or_many(
    conditions, monkeypatch, kind, copies, most
):
    extensions = calls_of(monkeypatch, Likelihood, "extended")
    beam.grow(pool_for(conditions, kind, [3, 60], copies), 2, to_the_end=True)
    assert 1 < len(extensions[-1][1]) <= most


def test_the_beam_keeps_several_sets_however_large_the_site(conditions, monkeypatch):
    monkeypatch.setattr(beam, "TERMS_PER_COUNT", 1)
    extensions = calls_of(monkeypatch, Likelihood, "extended")
    beam.grow(pool_for(conditions, 0, [3, 60]), 2, to_the_end=True)
    assert len(extensions[-1][1]) > 1


def test_the_beam_stops_adding_targets_once_they_no_longer_help(conditions):
    pool = pool_for(conditions, 0, [3, 60])
    beam.grow(pool, 10, to_the_end=False)
    assert max(pool.groups) == 3


def steps_walked(pool, monkeypatch):
    walks = calls_of(monkeypatch, sampling, "_walk")
    beam.grow(pool, 3, to_the_end=True)
    sampling.complete_evidence(pool, 1, 3)
    return sum(len(walk[5]) for walk in walks)


@pytest.mark.parametrize(("copies", "most"), [(1, 1_000), (300, 100)], ids=["small site", "large site"])
def test_the_walk_is_shorter_on_a_large_site_and_still_moves_each_target(
    conditions, monkeypatch, copies, most
):
    assert 20 <= steps_walked(pool_for(conditions, -1, [20, 180, 320], copies), monkeypatch) <= most


def test_no_sets_are_sampled_where_one_holds_the_evidence(conditions, monkeypatch):
    assert steps_walked(pool_for(conditions, 0, [3, 60]), monkeypatch) == 0


def test_many_targets_on_surveyed_spots_are_not_sought_among_interpolated_columns(conditions, monkeypatch):
    searches = calls_of(monkeypatch, Search, "run")
    fix = fix_of(conditions, sum_dbm(conditions.site.scorers[0], np.arange(3, 83, 8)))
    assert len(fix.targets) == 10
    assert [pool.scorer.columns.kind for _, pool, _ in searches] == ["surveyed"]


def test_the_beam_goes_on_to_as_many_targets_as_the_power_suggests(conditions):
    pool = pool_for(conditions, 0, [3, 60])
    beam.grow(pool, 10, to_the_end=False, fewest=4.5)
    assert max(pool.groups) == 5
