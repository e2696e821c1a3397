"""Pictures as Matplotlib figures."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import DATASETS
from matplotlib.figure import Figure

import locbin
from locbin.maps.site import SiteMap

TRUTH = DATASETS / "readings.truth.csv"


def test_a_result_is_drawn_with_its_truth_on_the_given_axes_alone(model, readings):
    left, right = Figure().subplots(1, 2)
    found = model.locate(readings)
    assert model.plot(found, TRUTH, frame=0, ax=left) is left.figure
    marks = {line.get_marker(): line.get_xydata() for line in left.lines}
    assert marks["+"].tolist() == pd.read_csv(TRUTH).query("frame == 0")[["x", "y"]].to_numpy().tolist()
    assert len(marks["o"]) == 3 and not right.has_data() and left.figure.axes == [left, right]
    assert not [*Path().iterdir()]


def test_several_methods_share_one_distribution_in_which_a_missed_target_counts(model, readings):
    found = model.locate(readings)
    axes = Figure().subplots()
    locbin.plot_errors({"all": found, "one": found.drop_duplicates("frame")}, TRUTH, ax=axes)
    assert [text.get_text().split(":")[0] for text in axes.get_legend().get_texts()] == ["all", "one"]
    assert [line.get_ydata()[-1] for line in axes.lines] == pytest.approx([1, 12 / 30])


def test_each_picture_can_be_had_as_a_figure_that_a_notebook_shows(model, readings):
    found = model.locate(readings)
    figures = (
        model.plot(),
        model.plot_errors(found, TRUTH),
        model.draw_coverage(),
        model.explain(readings).plot(),
    )
    assert all(figure._repr_png_().startswith(b"\x89PNG") for figure in figures)
    with pytest.raises(locbin.LocbinError, match="2 panels"):
        model.draw_coverage(ax=Figure().subplots())


def test_a_truth_of_names_alone_has_a_chart_and_is_refused_a_map(model, readings):
    names = pd.DataFrame({"frame": [0], "cell": ["den"]})
    assert locbin.plot_errors(names, names).axes
    with pytest.raises(locbin.LocbinError, match="needs a truth with positions"):
        model.plot_errors(model.locate(readings), pd.DataFrame({"frame": [1], "room": ["Kitchen"]}))


def test_a_sweeps_panels_are_in_order_and_its_error_bars_lie_apart():
    rows = [(m, k, 1, method) for m in (4, 8) for k in (3, 1, 2, 4) for method in ("pop", "bp")]
    table = pd.DataFrame(rows, columns=["sensors", "targets", "noise_db", "method"])
    figure = locbin.plot_scores(
        table.assign(figure="exact", mean=0.5, low=0.4, high=0.6, runs=2, conditions="")
    )
    assert [axes.get_title() for axes in figure.axes] == [f"targets: {k}" for k in (1, 2, 3, 4)]
    one, other = (bars[0].get_transform().transform((4, 0.5)) for bars in figure.axes[0].containers)
    assert other[0] - one[0] > 4


def test_a_robots_survey_is_shaded_in_squares_and_no_labels_overlap():
    rng = np.random.default_rng(0)
    xy_m = np.column_stack([np.linspace(0, 60, 500), rng.uniform(0, 2, 500)])
    sensors = pd.DataFrame({"sensor": [f"gateway {i}" for i in range(12)], "x": [0, 0.5, 30, 60] * 3})
    sensors["y"] = np.repeat([0, 0.4, 2], 4)
    apart_m = np.linalg.norm(xy_m[:, None] - sensors[["x", "y"]].to_numpy(), axis=2)
    levels = pd.DataFrame(
        -50 - 20 * np.log10(1 + apart_m) + rng.normal(size=apart_m.shape), columns=sensors["sensor"]
    )
    model = locbin.train(levels.assign(x=xy_m[:, 0], y=xy_m[:, 1]), sensors=sensors)
    assert SiteMap.of(model._trained).square_m == 1
    figure = model.plot()
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in figure.axes[0].texts]
    assert len(boxes) > 3 and not any(
        one.overlaps(other) for i, one in enumerate(boxes) for other in boxes[:i]
    )
