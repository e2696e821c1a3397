"""From a posterior to positions, radii and a confidence, against numbers worked by hand."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import minimize

from locbin.runtime.answer import Answer
from locbin.runtime.belief import Belief, Spots, confidence_of
from locbin.runtime.measurement.interface import Evidence
from locbin.runtime.status import ConfidenceModel


def spots_at(*at):
    """Each is a cell and a room of its own."""
    return Spots(np.array(at, float), np.arange(len(at)), np.arange(len(at)))


def alone(spots):
    return np.arange(len(spots.cell) + 1), np.arange(len(spots.cell))


LINE = spots_at((0, 0, 0), (2, 0, 0), (5, 0, 0), (11, 0, 0), (0, 0, 1))
# Two answers with one target, and three with two, in either order.
MIXED = Belief(
    LINE, np.array([[0, -1], [3, -1], [0, 3], [3, 1], [2, 0]]), np.array([0.1, 0.1, 0.4, 0.3, 0.1])
)


def test_one_targets_belief_keeps_the_spots_that_matter_and_sums_to_one():
    belief = Belief.of_one(LINE, np.array([6, 0, 3, 1e-9, 1]))
    assert belief.members.ravel().tolist() == [0, 2, 4]
    assert belief.weight == pytest.approx([0.6, 0.3, 0.1])


def test_counts_rooms_and_cells_add_up_the_answers_that_hold_them():
    assert MIXED.counts() == pytest.approx({0: 0, 1: 0.2, 2: 0.8})
    assert MIXED.occupancy(5) == pytest.approx([0.6, 0.3, 0.1, 0.8, 0])
    assert [MIXED.in_room(room) for room in (0, 3, 4)] == pytest.approx([0.6, 0.8, 0])


@pytest.mark.parametrize("softness_m", [0.5, 3, 1e6])
def test_a_position_is_the_softened_geometric_median_on_the_likeliest_floor(softness_m):
    spots = spots_at((0, 0, 1), (4, 0, 1), (0, 3, 1), (12, 9, 1), (30, 30, 0))
    weight = np.array([0.25, 0.2, 0.15, 0.1, 0.3])

    def cost(xy_m):
        return weight[:4] @ np.hypot(np.linalg.norm(spots.at[:4, :2] - xy_m, axis=1), softness_m)

    mean_m = weight[:4] @ spots.at[:4, :2] / 0.7
    expected_m = mean_m if softness_m > 100 else minimize(cost, mean_m).x
    (centre,) = Belief.of_one(spots, weight).centres(spots.at[:1], softness_m)
    assert centre == pytest.approx([*expected_m, 1], abs=0.05)


def test_a_radius_is_the_least_that_holds_nine_tenths():
    belief = Belief.of_one(LINE, np.array([0.5, 0.3, 0.15, 0.05, 0]))
    assert belief.radius_m(np.zeros(2)) == pytest.approx(5, abs=1e-3)
    assert belief.radius_m(np.array([2.0, 0])) == pytest.approx(3, abs=1e-3)


def test_an_answer_is_right_where_its_count_is_and_no_target_is_far():
    confidence = confidence_of(MIXED, LINE.picked(np.array([0, 3])), 3.0, alone(LINE))
    assert (confidence.of_count, confidence.right) == pytest.approx((0.8, 0.7))
    assert confidence.radius_m == pytest.approx([2, 6], abs=1e-3)
    assert confidence.near == pytest.approx([0.6, 0.8])


@pytest.mark.parametrize(("blocks", "quantile"), [(19, 1.9), (29, 2.8), (5, 0.5)])
def test_held_out_errors_scale_the_radius_and_bound_the_confidence(model, blocks, quantile):
    """With scores of 0.1, 0.2, …, and a belief whose own radius with the median error makes 2.5 m."""
    scores = np.arange(1, blocks + 1) / 10
    validation = replace(
        model._trained.validation, conformal_scores=scores, median_error_m=1.5, misfit=1.0, blocks=10**6
    )
    confidence_model = ConfidenceModel(replace(model._trained, validation=validation))
    confidence_model.far_m = 3.1
    belief = Belief.of_one(LINE, np.array([0.7, 0.3, 0, 0, 0]))
    evidence = Evidence(np.zeros(5), 1.0, np.zeros(1))
    answer = Answer(SimpleNamespace(), np.zeros(1, int), belief, LINE.at[:1], evidence=evidence)
    confidence = confidence_model.confidence_of(answer, LINE.picked(answer.members), None)
    assert confidence.radius_m == pytest.approx([2.5 * quantile], abs=1e-3)
    assert confidence.right == pytest.approx(min(blocks, 12) / (blocks + 1))
    four_times_as_bad = confidence_model.confidence_of(answer, LINE.picked(answer.members), 4 * 1.5)
    assert four_times_as_bad.radius_m == pytest.approx(2 * confidence.radius_m)
