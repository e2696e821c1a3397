"""`Model.problem` is the problem that `locate` solves, in the units that `recover` takes."""

import numpy as np
import pandas as pd
import pytest
from conftest import CASES

import locbin


def test_an_answer_is_explained_just_if_it_lies_in_the_problems_tube(model, readings):
    readings.loc[::2, "kitchen"] += 15
    verdicts = set()
    for frame in readings.index:
        found = model.locate(readings.loc[[frame]])
        problem = model.problem(readings.loc[frame])
        x = problem.columns["column"].isin(found["column"])
        is_broken = np.abs(problem.A @ x - problem.y) > problem.eta
        assert "; ".join(np.array(problem.sensors)[is_broken]) == found["disagreeing"].fillna("").iloc[0]
        verdicts.add(bool(is_broken.any()))
    assert verdicts == {True, False}


@pytest.mark.parametrize("method", ["pop", "sdp", "bp"])
def test_recover_finds_a_single_target_on_it(model, levels_in, method):
    for cell in model.cells()["cell"][::9]:
        problem = model.problem(levels_in(cell))
        x = locbin.recover(problem.A, problem.y, problem.eta, method).x
        assert problem.columns["cell"][x == 1].tolist() == [cell]


def test_the_relaxation_finds_a_single_real_target(office):
    truth = (
        pd.read_csv(CASES / "office/surveyed.truth.csv").groupby("frame").filter(lambda rows: len(rows) == 1)
    )
    readings = pd.read_csv(CASES / "office/surveyed.csv", index_col="frame")
    exact = 0
    for frame, x_m, y_m in truth[["frame", "x", "y"]].itertuples(index=False):
        problem = office.problem(readings.loc[frame])
        x = locbin.recover(problem.A, problem.y, problem.eta, "sdp").x
        exact += x.sum() == 1 and np.allclose(problem.columns[["x", "y"]][x == 1], [x_m, y_m], atol=0.1)
    assert exact >= 0.95 * len(truth)


def test_a_frame_comes_in_any_form_and_a_silent_sensor_has_no_row(model, levels_in):
    levels = levels_in("Kitchen 2") | {"kitchen": np.nan}
    series = pd.Series(levels)
    expected = model.problem(levels, "interpolated")
    assert "kitchen" not in expected.sensors
    assert expected.A.shape == (12, model.dictionary("interpolated").shape[1]) == (12, len(expected.columns))
    for form in (series[::-1].fillna(100), series.to_frame().T, series.to_numpy()):
        assert model.problem(form, "interpolated").y == pytest.approx(expected.y)


def test_what_is_not_one_frame_is_refused(model, readings):
    for levels, kind, phrase in (
        (readings, None, "exactly one frame"),
        ([-60, -70], None, "13 levels"),
        ({"kitchen": np.nan, "time": 0}, None, "no sensor has a level"),
        ({"kitchen": -60}, "guessed", 'no "guessed" columns'),
    ):
        with pytest.raises(locbin.LocbinError, match=phrase):
            model.problem(levels, kind)
