from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from conftest import SCENARIOS, room_at, scenario_with

import locbin
from locbin.formats.plans.scenario import read_scenario
from locbin.simulation.radio import Radio
from locbin.simulation.scenario import Propagation
from locbin.simulation.simulator import Simulator
from locbin.site.places import Places
from locbin.site.propagation import two_slope_loss_db


def radio_of(name="office", **settings):
    return Radio(replace(read_scenario(SCENARIOS / f"{name}.toml"), propagation=Propagation(**settings)))


@pytest.mark.parametrize(("name", "ospa_m"), [("office", 0.3), ("warehouse", 0.3), ("two-storey", 1.5)])
def test_train_and_locate_take_simulated_files_unchanged(name, ospa_m):
    survey, sensors, readings, truth = locbin.simulate(SCENARIOS / f"{name}.toml", "site")
    found = locbin.train(survey, sensors=sensors).locate(readings, map="found.png")
    assert locbin.evaluate(found, truth)["ospa_m"] < ospa_m


def test_the_same_seed_gives_the_same_bytes_and_another_gives_others(cli):
    for folder, seed in (("a", 5), ("b", 5), ("c", 6)):
        cli("simulate", SCENARIOS / "two-storey.toml", "--out", folder, "--seed", seed)
    for name in ("survey.csv", "readings.csv", "readings.truth.csv"):
        assert Path("a", name).read_bytes() == Path("b", name).read_bytes() != Path("c", name).read_bytes()


def test_the_two_slope_model_has_the_standards_values():
    assert two_slope_loss_db(np.array([1, 8, 80.0])) == pytest.approx([40.2, 58.26, 91.5], abs=0.01)


def test_a_floor_crossed_costs_its_loss():
    spot = Places(np.array([[3.0, 2.0]] * 2), np.array(["0", "1"]))
    cheap, dear = (radio_of("two-storey", floor_loss_db=loss).planned_dbm(spot)[0] for loss in (0, 20))
    assert cheap - dear == pytest.approx([0, 20])


def test_shadowing_has_its_spread_and_its_correlation():
    radio = radio_of(shadowing_db=4, shadowing_length_m=3, multipath_db=0)
    xy = np.random.default_rng(0).uniform(0, 300, (400, 2))
    here, there = (
        radio.surveyed_dbm(p) - radio.planned_dbm(p) for p in (Places.on("", xy), Places.on("", xy + [3, 0]))
    )
    assert here.std() == pytest.approx(4, rel=0.05)
    assert np.corrcoef(here.ravel(), there.ravel())[0, 1] == pytest.approx(np.exp(-1), abs=0.07)


def test_receivers_add_a_noise_floor_lose_packets_and_round():
    level = radio_of(noise_floor_dbm=-90, packet_loss=0.2).reported_dbm(
        np.zeros(4000), np.random.default_rng(0)
    )
    assert np.isnan(level).mean() == pytest.approx(0.2, abs=0.03) and np.nanmedian(level) == -90
    assert np.nanmax(level % 1) == 0


def test_readings_differ_from_the_survey_by_drift_and_transmit_power():
    def residuals_db(settings):
        quiet = "[propagation]\nfading_db = 0\nquantisation_db = 0\npacket_loss = 0\n"
        survey, _, readings, truth = locbin.simulate(
            scenario_with(quiet + settings + "\n[targets]\ncount = 1"), "site"
        )
        surveyed = pd.read_csv(survey).groupby("cell").mean().loc[pd.read_csv(truth)["cell"]]
        return pd.read_csv(readings).to_numpy()[:, 2:] - surveyed.to_numpy()[:, 3:]

    assert residuals_db("drift_db = 1\ntransmit_spread_db = 0").std(axis=1).mean() == pytest.approx(
        1, abs=0.2
    )
    by_power = residuals_db("drift_db = 0\ntransmit_spread_db = 2")
    assert by_power.std(axis=1).max() < 0.3 and by_power.mean(axis=1).std() == pytest.approx(2, abs=0.5)


def test_walkers_keep_their_pace_and_cross_no_wall():
    scenario = read_scenario(
        scenario_with('[targets]\nmode = "walk"\ncount = 3\nframes = 1500\nframe_s = 0.05')
    )
    truth = Simulator(scenario).recording().truth
    for walker in range(3):
        xy = truth.places.xy_m[truth.who == walker]
        assert np.linalg.norm(np.diff(xy, axis=0), axis=1).max() == pytest.approx(0.05, abs=0.005)
        assert len({room_at(scenario.plan, *at) for at in xy}) > 1
        assert not any(shapely.LineString(xy).crosses(wall.shape) for wall in scenario.plan.walls)


def test_targets_that_stand_anywhere_avoid_no_go_areas():
    scenario = read_scenario(scenario_with('[targets]\nmode = "anywhere"\nframes = 200', "warehouse.toml"))
    xy = Simulator(scenario).recording().truth.places.xy_m
    assert shapely.intersects_xy(scenario.plan.open_area(""), *xy.T).all() and len(
        np.unique(xy, axis=0)
    ) == len(xy)
