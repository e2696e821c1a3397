"""What keeps an answer, or a hint, from claiming more than is known."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from single_frames import conditions_of, fix_of

import locbin
from locbin.runtime.health.findings import FalseTargetCheck
from locbin.runtime.measurement.blend import ProductOfExperts
from locbin.runtime.measurement.interface import Reading


def fix_with(targets):
    """One target would explain it nearly as well."""
    return SimpleNamespace(targets=[None] * targets, belief=SimpleNamespace(counts=lambda: {1: 0.3}))


@pytest.mark.parametrize(
    ("counts", "hints"),
    [([2] * 3, 0), (([1] * 30 + [2]) * 20, 0), ([1, 2] * 20, 1)],
    ids=["a few frames", "a rare second target", "half of many frames"],
)
def test_the_hint_of_false_targets_waits_until_they_are_common(model, counts, hints):
    false_targets = FalseTargetCheck(model._trained)
    assert sum(false_targets.hint(fix_with(count)) is not None for count in counts) == hints


def test_a_cell_that_is_quite_unlike_a_reading_stays_possible():
    rng = np.random.default_rng(0)
    level_dbm = rng.normal(np.repeat([[-30, -90, -90], [-90, -30, -30]], 30, axis=0), 0.3)
    survey = pd.DataFrame(level_dbm, columns=list("abc")).assign(cell=np.repeat(["hall", "shed"], 30))
    trained = locbin.train(survey)._trained
    reading = Reading(level_dbm[0], np.ones(3, bool), trained.limit_dbm)
    (logs,) = ProductOfExperts(trained).by_fingerprints(reading, [trained.tuning.kernel])
    assert logs.max() - logs.min() < 50


@pytest.mark.parametrize("spacing_m", [3, 30])
def test_with_no_survey_the_radius_allows_for_a_ranging_error_that_grows_with_the_site(spacing_m):
    """What bends all levels together leaves no residual, so the belief cannot show it."""
    mounts_m = spacing_m * np.mgrid[0:4, 0:4].reshape(2, -1).T
    sensors = pd.DataFrame(mounts_m, columns=["x", "y"]).assign(sensor=list("abcdefghijklmnop"))
    conditions = conditions_of(locbin.train(no_survey=True, sensors=sensors))
    apart_m = np.linalg.norm(mounts_m - 1.3 * spacing_m, axis=1)
    fix = fix_of(conditions, -58 - 20 * np.log10(apart_m), tag="keys")
    added_m = np.sqrt(fix.targets[0].radius_m ** 2 - fix.belief.radius_m(fix.places.xy_m[0]) ** 2)
    assert 0.2 < added_m / spacing_m < 0.5


def test_a_dictionary_is_taken_to_hold_means_and_a_survey_of_single_rows_is_not(model):
    model.dictionary().to_csv("A.csv")
    imported = locbin.train(dictionary="A.csv")
    surveyed = locbin.train(model.dictionary().T.rename_axis("cell").reset_index())
    eta_db = [each.sensors()["eta_surveyed_db"].median() for each in (imported, surveyed)]
    assert 1 < eta_db[0] < eta_db[1] / 2
