import numpy as np
import pandas as pd
import pytest
import shapely
from conftest import SCENARIOS, scenario_with

import locbin
from locbin.formats.plans.scenario import read_scenario
from locbin.simulation import sweep

STILL = "[propagation]\nfading_db = 0\nquantisation_db = 0\npacket_loss = 0\ntransmit_spread_db = 3\n"


def visits(keys="", before=""):
    scenario = scenario_with(f'{before}[targets]\nmode = "visits"\n{keys}')
    _, _, readings, truth = locbin.simulate(scenario, "site")
    return pd.read_csv(readings).drop(columns=["frame", "time"]), pd.read_csv(truth)


def present(truth):
    return [set(rows.dropna()) for _, rows in truth.groupby("frame")["who"]]


def changes(truth):
    """For each frame in which something changes, how many came and how many went."""
    sets = present(truth)
    return [(len(now - was), len(was - now)) for was, now in zip(sets, sets[1:], strict=False) if now != was]


def steps_m(truth):
    return {who: np.hypot(*np.diff(rows[["x", "y"]], axis=0).T) for who, rows in truth.groupby("who")}


def test_targets_come_one_at_a_time_to_an_empty_site_and_rest(cli):
    cli("simulate", SCENARIOS / "office.toml", "--out", "site", "--visits", 4)
    truth = pd.read_csv("site/readings.truth.csv")
    counts = [len(who) for who in present(truth)]
    assert counts[0] == 0 and max(counts) == 4 and set(changes(truth)) == {(1, 0), (0, 1)}
    assert not any(steps.any() for steps in steps_m(truth).values())


def test_other_modes_do_not_say_who():
    assert "who" not in pd.read_csv(locbin.simulate(SCENARIOS / "office.toml", "site")[3])


def test_a_stay_has_its_mean_length():
    _, truth = visits("count = 3\nframes = 3000\nframe_s = 10\nstay_s = 300")
    assert truth.groupby("who").size().mean() == pytest.approx(30, rel=0.1)


def test_the_same_targets_give_the_same_levels_even_after_a_time_off():
    readings, truth = visits("count = 2\nreturns = 1", STILL)
    assert truth["who"].nunique() == 2 and len(changes(truth)) > 20
    by_company = readings.groupby([str(sorted(who)) for who in present(truth)])
    assert by_company.ngroups == 4 and (by_company.nunique() == 1).all(axis=None)


def test_targets_may_be_there_at_the_start_and_come_and_go_in_pairs():
    _, truth = visits("count = 4\nat_start = 2\npairs = 1")
    assert len(present(truth)[0]) == 2 and set(changes(truth)) == {(2, 0), (0, 2)}


def test_a_share_of_the_targets_walk():
    _, truth = visits("count = 6\nwalkers = 0.5\nstay_s = 30")
    assert np.mean([steps.any() for steps in steps_m(truth).values()]) == pytest.approx(0.5, abs=0.15)


def test_a_target_that_moves_rests_at_both_ends_keeps_its_pace_and_crosses_no_wall():
    _, truth = visits("count = 4\nmoves = 1\nat_start = 4\nspeed_m_s = 0.2\nframe_s = 0.25\nframes = 1500")
    walls = read_scenario(SCENARIOS / "office.toml").plan.walls
    for who, steps in steps_m(truth).items():
        assert steps[0] == 0 and steps.max() == pytest.approx(0.05, abs=0.005)
        assert (steps[steps.argmax() :] == 0).sum() > 10
        way = shapely.LineString(truth.loc[truth["who"] == who, ["x", "y"]])
        assert not any(way.crosses(wall.shape) for wall in walls)


def test_a_background_transmitter_is_always_heard_and_is_in_the_truth_only_if_inside():
    alone, truth = visits("count = 2", STILL)
    outside, same = visits("count = 2\nbackground = {x = -8, y = 3, gain_db = 20}", STILL)
    added_mw = 10 ** (outside / 10) - 10 ** (alone / 10)
    assert same.equals(truth) and (outside.iloc[0] > alone.iloc[0] + 10).all()
    assert added_mw.median().to_numpy() == pytest.approx(added_mw.iloc[0].to_numpy(), rel=0.05, abs=0)
    _, more = visits("count = 2\nbackground = [{x = 3, y = 3}]", STILL)
    fixed = more[more["who"] == truth["who"].max() + 1]
    assert list(fixed["frame"]) == list(range(400)) and (fixed[["x", "y"]] == 3).all(axis=None)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("pairs = 0.5", 'pairs needs mode = "visits"'),
        ('mode = "visits"\nbackground = {x = 1, y = 1, floor = "roof"}', 'no floor "roof"'),
    ],
)
def test_a_key_that_cannot_work_is_refused(keys, message):
    with pytest.raises(locbin.LocbinError, match=message):
        locbin.simulate(scenario_with(f"[targets]\n{keys}"), "site")


@pytest.mark.parametrize(
    ("mode", "key", "tracked"), [("visits", "", True), ("walk", "", False), ("walk", "track = true", True)]
)
def test_a_sweep_tracks_visits_and_other_modes_if_asked(monkeypatch, mode, key, tracked):
    seen = []
    scores_with = sweep.scores_with
    monkeypatch.setattr(
        sweep, "scores_with", lambda model, run: seen.append(run.options.track) or scores_with(model, run)
    )
    text = f'[targets]\nmode = "{mode}"\n[sweep]\ntargets = 1\nruns = 2\nframes = 12\n{key}'
    summary = locbin.sweep(scenario_with(text), jobs=1).set_index("figure")
    assert seen == [tracked] * 2 and summary.loc["count_accuracy", "mean"] > 0.5
