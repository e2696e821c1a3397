from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import DATASETS

import locbin

TRUTH = pd.DataFrame(
    [(0, 0, 0), (0, 10, 0), (1, 0, 0), (1, 10, 0), (2, 0, 0), (3, None, None)], columns=["frame", "x", "y"]
)
FOUND = pd.DataFrame(
    [(0, 10, 0, 1), (0, 0, 0, 1), (1, 0, 3, 0.8), (2, 0, 0, 1), (2, 20, 0, 0.5), (3, None, None, None)],
    columns=["frame", "x", "y", "probability"],
)


def test_each_figure_is_as_worked_by_hand():
    figures = locbin.evaluate(FOUND, TRUTH)
    expected = {
        "frames": 4,
        "exact": 2 / 4,
        "count_accuracy": 2 / 4,
        "false_positive_rate": 2 / 5,
        "false_negative_rate": 2 / 5,
        "ospa_m": (0 + (3 + 5) / 2 + 5 / 2 + 0) / 4,
        "error_mean_m": 3 / 4,
        "error_p50_m": 0,
        "error_p95_m": np.percentile([0, 0, 0, 3], 95),
        "calibration_error": (0.2 + 0.5) / 5,
    }
    assert {name: figures[name] for name in expected} == pytest.approx(expected)


def test_the_right_spot_on_the_wrong_floor_is_wrong():
    figures = locbin.evaluate(TRUTH.assign(floor=1), TRUTH.assign(floor=[1, 1, 1, 1, 2, 1]))
    assert figures["exact"] == 3 / 4 and figures["floor_accuracy"] == 4 / 5


def test_cells_without_positions_are_compared_by_name():
    found, truth = (
        pd.DataFrame({"frame": [0, 1], "cell": cells}) for cells in (["hall", "den"], ["hall", "loft"])
    )
    assert locbin.evaluate(found, truth)["exact"] == 0.5


@pytest.mark.parametrize("with_model", [False, True])
def test_the_command_reads_jsonl_and_draws_a_cdf_and_a_map(cli, model, model_file, with_model):
    model.locate(DATASETS / "readings.csv", out="found.jsonl")
    flags = ["--cdf", "cdf.png", "--map", "errors.svg", *(["--model", model_file] * with_model)]
    run = cli("evaluate", "found.jsonl", DATASETS / "readings.truth.csv", *flags)
    assert run.code == 0 and "count_accuracy       1.000" in run.out
    assert Path("cdf.png").exists() and ("Kitchen" in Path("errors.svg").read_text()) == with_model


def test_files_with_no_frame_in_common_are_refused():
    with pytest.raises(locbin.LocbinError, match="no frame in common"):
        locbin.evaluate(FOUND.assign(frame=9), TRUTH)


def test_inspect_names_and_draws_the_cells_that_cannot_be_told_apart(cli, survey, model):
    assert model.look_alikes().empty
    levels = survey.columns[4:]
    survey.loc[survey["cell"] == "Kitchen 1", levels] = survey.loc[
        survey["cell"] == "Workshop 4", levels
    ].to_numpy()
    twins = locbin.train(survey)
    assert sorted(twins.look_alikes().iloc[0][["cell", "other"]]) == ["Kitchen 1", "Workshop 4"]
    assert twins.look_alikes()["chance"].tolist() == pytest.approx([0.5])
    twins.save("model.locbin")
    assert "most often mistaken" in cli("inspect", "--map", "coverage.svg").out
    assert "third strongest" in Path("coverage.svg").read_text()
    assert cli("inspect", "--map", "one.png", "--sensor", "kitchen").code == 0
    cli("inspect", "--map", "one.png", "--sensor", "kitchn").failed_with('Did you mean "kitchen"')


def test_files_that_cannot_be_compared_are_refused_unless_the_model_links_them(model):
    with pytest.raises(locbin.LocbinError, match="no floor's name in common"):
        locbin.evaluate(TRUTH.assign(floor="Ground"), TRUTH.assign(floor="ground"))
    named = pd.DataFrame({"frame": [0], "cell": ["Corridor 10"]})
    placed = pd.DataFrame({"frame": [0], "x": [19], "y": [7]})
    with pytest.raises(locbin.LocbinError, match="only names"):
        locbin.evaluate(named, placed)
    assert locbin.evaluate(named, placed, model=model)["exact"] == 1


def test_the_radius_is_judged_where_the_count_is_right():
    found = FOUND.assign(x=[11, 0, 0, 0, 20, None], y=[0, 2, 3, 0, 0, None], radius=[1.5, 1.9, 9, 9, 9, None])
    figures = locbin.evaluate(found, TRUTH)
    assert (figures["radius_coverage"], figures["radius_mean_m"]) == pytest.approx((1 / 2, 1.7))
    assert not {"radius_coverage", "ok_share", "ok_wrong"} & set(locbin.evaluate(FOUND, TRUTH))


def test_an_ok_frame_is_wrong_by_its_count_its_floor_or_its_distance():
    truth = pd.DataFrame({"frame": range(5), "x": 0, "y": 0, "floor": 1})
    found = pd.DataFrame(
        [
            (0, "ok", 4.9, 1),
            (1, "ok", 5.1, 1),
            (2, "ok", 0, 2),
            *[(3, "ok", 0, 1)] * 2,
            (4, "ambiguous", 9, 1),
        ],
        columns=["frame", "status", "x", "floor"],
    ).assign(y=0)
    figures = locbin.evaluate(found, truth)
    assert (figures["ok_share"], figures["ok_wrong"]) == (4 / 5, 3 / 4)
    assert locbin.evaluate(found, truth, cutoff=6)["ok_wrong"] == 2 / 4


@pytest.mark.parametrize("with_model", [False, True])
def test_against_named_cells_the_cell_next_door_is_wrong(model, with_model):
    cells = model.cells()[:2].assign(frame=[0, 1])
    truth = cells[["frame"]].assign(cell=cells["cell"][0])
    figures = locbin.evaluate(cells.assign(status="ok", radius=1), truth, model=model if with_model else None)
    assert figures["ok_wrong"] == 1 / 2 and "radius_coverage" not in figures


def test_json_lines_are_scored_as_the_table_is(model):
    found = model.locate(DATASETS / "readings.csv", out="found.jsonl")
    truth = DATASETS / "readings.truth.csv"
    figures = locbin.evaluate("found.jsonl", truth)
    assert figures == locbin.evaluate(found, truth) and figures["ok_share"] > 0.5


@pytest.mark.parametrize("out", ["found.csv", "found.jsonl"])
@pytest.mark.parametrize("has_model", [False, True])
def test_a_truth_of_rooms_is_held_against_the_results_rooms(model, levels_in, out, has_model):
    model.locate(
        pd.DataFrame(map(levels_in, ["Kitchen 2", "Workshop 1", "Corridor 3", "Kitchen 3"])), out=out
    )
    truth = pd.DataFrame({"room": ["Kitchen", "Workshop", "Kitchen", "Kitchen"]})
    figures = locbin.evaluate(out, truth, model=model if has_model else None)
    assert (figures["exact"], figures["ok_wrong"]) == (0.75, 0.25)
