"""Each test is a situation for which training has a rule of its own, and fails without that rule."""

import numpy as np
import pandas as pd
import pytest

import locbin
from locbin.training import trainer
from locbin.training.kernel import fit_kernel

SENSORS = pd.DataFrame({"sensor": list("abcd"), "x": [0.5, 13, 1, 13.6], "y": [0.3, 1, 13, 13.4]})
NAMES = list(SENSORS["sensor"])
GRID = np.mgrid[0:16:2, 0:16:2].reshape(2, -1).T.astype(float)


@pytest.fixture(autouse=True)
def with_no_self_check(monkeypatch):
    """It takes most of training's time, and no rule here depends on it."""
    monkeypatch.setattr(trainer, "validated", lambda trained: trained)


def free_space(xy_m, sensors=SENSORS, gain_db=0.0, floor_dbm=-200.0, noise_db=0.3, seed=0):
    apart_m2 = ((np.asarray(xy_m)[:, None] - sensors[["x", "y"]].to_numpy()) ** 2).sum(axis=2)
    signal_mw = 10 ** (gain_db / 10) * 1e-4 / (apart_m2 + 0.25)
    level_dbm = 10 * np.log10(signal_mw + 10 ** (np.asarray(floor_dbm) / 10))
    level_dbm += np.random.default_rng(seed).normal(0, noise_db, level_dbm.shape)
    return pd.DataFrame(level_dbm, columns=list(sensors["sensor"]))


def survey_of(points_m, rows=6, **radio):
    xy_m = np.repeat(points_m, rows, axis=0)
    return free_space(xy_m, **radio).assign(x=xy_m[:, 0], y=xy_m[:, 1])


def errors_m(model, xy_m, **radio):
    found = model.locate(free_space(xy_m, seed=1, **radio), targets=1)
    return np.linalg.norm(found[["x", "y"]].to_numpy() - xy_m, axis=1)


def test_a_sensor_that_was_off_at_one_point_is_not_taken_to_be_out_of_range():
    survey = survey_of(GRID)
    is_gap = (survey["x"] == 2) & (survey["y"] == 2)
    whole = locbin.train(survey, sensors=SENSORS)
    gapped = locbin.train(survey.assign(a=survey["a"].mask(is_gap)), sensors=SENSORS)
    assert (gapped.dictionary() - whole.dictionary()).abs().max(axis=None) < 3


def test_a_receiver_that_seldom_sinks_to_its_noise_floor_gets_that_of_the_others():
    sensors = pd.concat([SENSORS, pd.DataFrame({"sensor": ["middle"], "x": [7.0], "y": [7.0]})])
    survey = survey_of(GRID, sensors=sensors, floor_dbm=-57, noise_db=0.1)
    survey["middle"] = survey_of(GRID, sensors=sensors, gain_db=8, floor_dbm=-57)["middle"]
    floors_dbm = locbin.train(survey, sensors=sensors).sensors()["noise_floor_dbm"]
    assert floors_dbm.tolist() == pytest.approx([-57] * 5, abs=1)


def test_one_noisy_receiver_among_quiet_ones_has_its_floor_found():
    survey = survey_of(GRID, floor_dbm=[-55, -200, -200, -200], noise_db=0.1)
    floors_dbm = locbin.train(survey, sensors=SENSORS).sensors()["noise_floor_dbm"]
    assert floors_dbm.tolist() == pytest.approx([-55, np.nan, np.nan, np.nan], abs=1, nan_ok=True)


def test_a_second_radio_in_each_box_does_not_shrink_the_radius_of_a_sum():
    def doubled(levels):
        return levels.assign(**{f"{name}2": levels[name] for name in NAMES})

    survey = survey_of(GRID, rows=1, noise_db=2)
    ends_m = np.random.default_rng(0).uniform(0, 4, (2, 8, 2)) + [[[0]], [[10]]]
    sums = 10 * np.log10(sum(10 ** (free_space(xy_m) / 10) for xy_m in ends_m))
    boxes = pd.concat([SENSORS, SENSORS.assign(sensor=SENSORS["sensor"] + "2")])
    single = locbin.train(survey, sensors=SENSORS).locate(sums, targets=2)
    double = locbin.train(doubled(survey), sensors=boxes).locate(doubled(sums), targets=2)
    assert double["radius"].mean() == pytest.approx(single["radius"].mean(), rel=0.05)


def test_a_thin_survey_with_no_plan_still_covers_the_area_between_the_sensors():
    model = locbin.train(survey_of(GRID[(GRID <= 4).all(axis=1)]), sensors=SENSORS)
    assert errors_m(model, np.array([[11.0, 11], [11, 3], [3, 11]])).max() < 3


def test_the_part_of_a_plan_that_is_far_from_the_survey_is_left_to_the_law_and_learns(tmp_path):
    plan = tmp_path / "plan.toml"
    plan.write_text("[[rooms]]\nrectangle = [0, 0, 14, 14]\n")
    model = locbin.train(survey_of(GRID[GRID[:, 0] <= 4]), sensors=SENSORS, plan=plan)
    grid = model._trained.columns[-1]
    x_m = grid.places.xy_m[:, 0]
    by_law = model._trained.by_law(grid)
    assert by_law[:, x_m > 9].all()
    assert not by_law[:, x_m < 7].any()


def test_a_first_survey_with_a_stronger_transmitter_does_not_tilt_what_was_learnt():
    visited_m = np.random.default_rng(0).uniform(0, 14, (120, 2))
    learnt = locbin.train(no_survey=True, sensors=SENSORS).learn(free_space(visited_m).assign(target="keys"))
    same, stronger = (
        learnt.update(survey_of(GRID[(GRID <= 4).all(axis=1)], gain_db=gain_db)).dictionary("interpolated")
        for gain_db in (0, 12)
    )
    assert (stronger - same - 12).abs().max(axis=None) < 1


@pytest.mark.parametrize(
    ("slip", "note"),
    [
        (lambda rows: rows.assign(x=rows["x"].mask(rows.index == 3, 600)), "from any other: check its units"),
        (lambda rows: rows.assign(x=100 * rows["x"], y=100 * rows["y"]), "the survey spans 1400 m"),
        (lambda rows: rows.assign(y=rows["y"].mask(rows.index == 1, 0)), "1 cell at the very position"),
    ],
    ids=["one point in centimetres", "all in centimetres", "a position copied"],
)
def test_a_slip_in_the_surveys_positions_gets_a_note(slip, note):
    survey = survey_of(GRID[::3], rows=1)
    survey["cell"] = [f"spot {number}" for number in survey.index]
    assert note not in locbin.train(survey, sensors=SENSORS).describe()
    assert note in locbin.train(slip(survey), sensors=SENSORS).describe()


def test_a_cell_whose_levels_waver_gets_a_wider_spread_and_one_that_stood_still_by_luck_keeps_some():
    survey = survey_of(GRID, noise_db=1)
    survey.loc[:5, "a"] += [-5, 5] * 3
    survey.loc[6:11, "a"] = survey.loc[6, "a"]
    spread_db = locbin.train(survey, sensors=SENSORS)._trained.columns[0].spread_db[0]
    assert spread_db[0] > 3
    assert spread_db[1] > 0.5


def test_with_no_plan_a_target_is_not_placed_far_past_the_outermost_points():
    grid = locbin.train(survey_of(2 * GRID[(GRID <= 6).all(axis=1)]))._trained.columns[-1]
    assert np.abs(grid.places.xy_m - 6).max() < 7


def test_a_sensor_whose_levels_are_rougher_is_trusted_less_between_the_points():
    survey = survey_of(GRID)
    survey["a"] += np.repeat(np.random.default_rng(0).normal(0, 6, len(GRID)), 6)
    spread_db = locbin.train(survey, sensors=SENSORS)._trained.columns[-1].spread_db
    assert (spread_db[0] ** 2 > 2 * spread_db[1] ** 2).all()


def test_a_survey_of_points_far_apart_still_says_something_of_the_ground_between_them():
    residual_db = np.random.default_rng(0).normal(0, 4, (4, len(GRID)))
    kernel = fit_kernel(50 * GRID, residual_db, 0 * residual_db)
    assert kernel.length_m > 10


def test_rooms_drawn_with_no_walls_are_taken_to_have_them(tmp_path):
    def across_db(*rooms):
        plan = tmp_path / "plan.toml"
        plan.write_text("".join(f"[[rooms]]\nrectangle = {room}\n" for room in rooms))
        grid = locbin.train(no_survey=True, sensors=SENSORS, plan=plan)._trained.columns[-1]
        return 10 * np.log10(grid.power_mw[0, grid.places.xy_m[:, 0] > 8]).mean()

    assert across_db([0, 0, 14, 14]) - across_db([0, 0, 7, 14], [7, 0, 14, 14]) == pytest.approx(3, abs=0.5)
