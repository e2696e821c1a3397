"""What a researcher does with a model: other forms of a frame, explanations, and a solver of their own."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import CASES, DATASETS, FIXTURES, needs_cases

import locbin

CELLS = ("Kitchen 2", "Boardroom 3")


def nearest_column(A, y, eta):
    return np.arange(A.shape[1]) == (((A - y[:, None]) / eta[:, None]) ** 2).sum(axis=0).argmin()


def test_a_series_a_dict_and_an_array_are_each_a_frame(model, levels_in):
    levels = pd.Series(levels_in(*CELLS))
    for frame in (levels, levels[::-1], dict(levels), levels.to_numpy(), levels.tolist(), [levels.tolist()]):
        assert set(model.locate(frame)["cell"]) == set(CELLS)
    with pytest.raises(locbin.LocbinError, match="13 levels"):
        model.locate(levels.to_numpy()[:5])


def test_a_result_keeps_the_index_of_its_rows(model, levels_in):
    rows = [levels_in(*CELLS), {}, levels_in("Workshop 1")]
    for index in (pd.Index(["b", "a", "c"], name="take"), pd.date_range("2026-05-31", periods=3, freq="s")):
        found = model.locate(pd.DataFrame(rows, index))
        assert found.index.equals(index[[0, 0, 1, 2]]) and found.loc[index[2], "cell"] == "Workshop 1"
    assert model.locate(pd.DataFrame(rows)).index.equals(pd.RangeIndex(4))


@pytest.mark.parametrize("more", [{}, {"target": "phone"}])
def test_independent_rows_give_the_same_answers_in_any_order_and_alone(model, survey, more):
    rows = survey[model.sensors()["sensor"]].sample(40, random_state=0)
    rows = (rows + np.random.default_rng(0).normal(5, 3, rows.shape)).assign(**more)
    columns = ["x", "y", "status", "probability"]
    forwards, backwards = (model.locate(each, independent=True)[columns] for each in (rows, rows[::-1]))
    pd.testing.assert_frame_equal(forwards.sort_index(kind="stable"), backwards.sort_index(kind="stable"))
    alone = model.locate(rows[-1:], independent=True)[columns]
    pd.testing.assert_frame_equal(alone, forwards.loc[rows.index[-1:]])
    assert not model.locate(rows)[columns].equals(forwards)


def test_a_shuffled_tables_frames_go_by_its_index_in_scores_and_explanations(model, survey):
    rows = survey[::60].reset_index(drop=True)
    shuffled = rows[model.sensors()["sensor"]].sample(frac=1, random_state=0)
    found = model.locate(shuffled)
    for truth in (rows[["x", "y"]], rows[["x", "y"]][::-1]):
        assert locbin.evaluate(found, truth)["exact"] == 1
    assert model.explain(shuffled, frame=2).result["cell"].tolist() == [rows["cell"][2]]


def test_the_answers_own_cell_fits_between_surveyed_spots_and_a_room_can_be_scored(model, levels_in):
    levels = pd.Series(levels_in("Kitchen 2")) + np.random.default_rng(0).normal(0, 3, 13)
    cells = model.locate(levels, targets=1)["cell"].tolist()
    own, room, other = (
        model.explain(levels, x, targets=1).given for x in (cells, ["Kitchen"], ["Boardroom"])
    )
    assert own["fits"] and own["log_odds"] == 0 and room["fits"] and other["log_odds"] < -5


def test_one_of_a_frames_devices_can_be_explained(model, levels_in):
    rows = pd.DataFrame(map(levels_in, CELLS)).assign(frame=0, target=["a", "b"])
    assert model.explain(rows, target="b").result["cell"].tolist() == [CELLS[1]]


@needs_cases
def test_scans_by_hundreds_of_sensors_are_counted_without_an_overflow():
    model = locbin.train(CASES / "uji1/survey.csv.gz")
    with np.errstate(over="raise"):
        found = model.locate(pd.read_csv(CASES / "uji1/phone.csv", nrows=100))
    assert found["frame"].nunique() == 100


def test_independent_rows_cannot_be_tracked(cli, model_file):
    words = "locate", DATASETS / "readings.csv", "--model", model_file, "--independent"
    assert cli(*words).code == 0
    cli(*words, "--track").failed_with("--independent", "track")


def test_an_explanation_agrees_with_the_answer_and_adds_up(model, levels_in):
    why = model.explain(levels_in(*CELLS))
    assert set(why.sets["cells"][0]) == set(why.result["cell"]) == set(CELLS)
    assert why.sets["probability"].is_monotonic_decreasing and 0.9 < why.sets["probability"].sum() <= 1 + 1e-6
    assert why.counts[2] == pytest.approx(why.result["count_probability"].iloc[0], abs=1e-3)
    assert why.sensors["fits"].all() and (why.sensors["residual_db"].abs() < why.sensors["eta_db"]).all()
    assert np.allclose(why.shares.sum(axis=1), 1) and why.shares.loc["kitchen", "Kitchen 2"] > 0.9


def test_an_explanation_shows_the_sensor_that_disagrees(model, levels_in):
    levels = levels_in("Kitchen 2")
    why = model.explain(levels | {"board-1": levels["board-1"] - 25}, targets=1)
    assert why.sensors.index[~why.sensors["fits"].astype(bool)].tolist() == ["board-1"]


def test_the_users_own_x_is_scored_as_names_or_as_a_vector(model, levels_in):
    levels = levels_in(*CELLS)
    right = model.explain(levels, CELLS)
    assert right.given["fits"] and right.given["log_odds"] == pytest.approx(0, abs=1e-6)
    assert np.allclose(right.sensors["given_dbm"], pd.Series(levels), atol=0.5)
    x = model.problem(levels).columns["cell"].isin(["Kitchen 2"]).to_numpy(int)
    wrong = model.explain(levels, x)
    assert not wrong.given["fits"] and wrong.given["log_odds"] < -10 and "your x" in set(wrong.sets["which"])
    for given, cause in (
        (["Kitchen 99"], "no cell"),
        ([1, 0], "zeros and ones"),
        (-x, "zeros and ones"),
    ):
        with pytest.raises(locbin.LocbinError, match=cause):
            model.explain(levels, given)


@pytest.mark.parametrize("frame", ["1", "14:05", "2026-05-31 14:04:30", "2026-05-31T16:05+02:00"])
def test_a_frame_is_chosen_by_its_name_or_its_time(cli, model, model_file, levels_in, frame):
    table = pd.DataFrame(map(levels_in, ("Workshop 1", *CELLS)))
    table["time"] = pd.date_range("2026-05-31 14:04", periods=3, freq="min")
    assert model.explain(table, frame=frame).result["cell"].tolist() == ["Kitchen 2"]
    table.to_csv("r.csv", index=False)
    assert cli("locate", "r.csv", "--model", model_file, "--explain", "why.svg", "--frame", frame).code == 0
    assert "Frame 1, 1 target" in Path("why.svg").read_text()


def test_a_frame_that_is_not_there_is_answered_with_those_that_are(model, readings):
    with pytest.raises(locbin.LocbinError, match="no frame.*They run from 0"):
        model.explain(readings, frame="99")


def test_a_solver_of_ones_own_is_given_the_problem_and_its_answer_is_judged(model, levels_in):
    given = []

    def spy(A, y, eta):
        given.append((A, y, eta))
        return nearest_column(A, y, eta)

    one, two = (model.locate(levels_in(*cells), method=spy) for cells in (CELLS[:1], CELLS))
    assert one["cell"].tolist() == ["Kitchen 2"] and one["status"].tolist() == ["ok"]
    assert len(two) == 1 and two["status"].tolist() == ["unexplained"]
    problem = model.problem(levels_in(CELLS[0]))
    for theirs, ours in zip(given[0], (problem.A, problem.y, problem.eta), strict=True):
        assert np.allclose(theirs, ours)


@pytest.mark.parametrize("answer", [None, [1, 0], "x", np.nan, ([0, 1], 0.5)])
def test_a_solvers_answer_that_is_no_x_is_named(model, levels_in, answer):
    with pytest.raises(locbin.LocbinError, match="return"):
        model.locate(levels_in(*CELLS), method=lambda A, y, eta: answer)


def test_a_solver_of_ones_own_runs_beside_ours_in_a_sweep_and_an_experiment():
    tail = "sweep = { targets = [1, 2], runs = 2, frames = 8 }"
    Path("site.toml").write_text((FIXTURES / "two-rooms.toml").read_text() + tail)
    summary = locbin.sweep("site.toml", method=nearest_column, jobs=1).query("figure == 'exact'")
    exact = summary.set_index(["method", "targets"])["mean"]
    assert exact["nearest_column", 1] > 0.8 and exact["nearest_column", 2] == 0 < exact["pop", 2]
    table = locbin.experiment(methods=["pop"], method=nearest_column, m=[20], k=[1, 3], runs=3, jobs=1)
    assert set(table["method"]) == {"pop", "nearest_column"}
    assert (table.query("method == 'nearest_column' and k == 3")["exact"] == 0).all()


def test_recover_aligns_labels_or_refuses():
    rng = np.random.default_rng(0)
    A = pd.DataFrame(rng.normal(size=(8, 12)), list("abcdefgh"))
    y = A[3] + A[7]
    eta = pd.Series(np.linspace(0.01, 0.02, 8), A.index)
    found = locbin.recover(A, y[::-1], eta.sample(frac=1, random_state=0))
    assert found.status == "ok" and np.flatnonzero(found.x).tolist() == [3, 7]
    with pytest.raises(locbin.LocbinError, match="label"):
        locbin.recover(A, y.rename({"a": "z"}), eta)


def test_evaluate_takes_the_rename_that_it_advises():
    truth = pd.DataFrame({"frame": [0], "x": [1.0], "y": [2.0]})
    odd = truth.rename(columns={"x": "u", "y": "v"})
    for tables in ((odd, truth), (truth, odd), (odd, odd)):
        with pytest.raises(locbin.LocbinError, match="rename"):
            locbin.evaluate(*tables)
        assert locbin.evaluate(*tables, read=locbin.ReadOptions(rename={"u": "x", "v": "y"}))["exact"] == 1
    read = locbin.ReadOptions(rename={"u": "x", "v": "y"})
    assert locbin.evaluate(odd.assign(cell="c1"), truth, read=read)["exact"] == 1


def test_a_model_shows_its_summary_in_a_notebook_and_names_stay_text(survey):
    page = locbin.train(survey[::4].rename(columns={"kitchen": "<b>k"}))._repr_html_()
    assert "sensors" in page and "&lt;b&gt;k" in page and "<b>" not in page


def test_the_explanation_names_every_cell_of_four(model, readings):
    why = model.explain(readings, frame=3)
    assert len(why.sets["cells"][0]) == 4
    labels = [label.get_text() for axes in why.plot().axes for label in axes.get_yticklabels()]
    assert any(all(cell in label for cell in why.sets["cells"][0]) for label in labels)
