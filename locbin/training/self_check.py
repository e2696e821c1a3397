"""A site checks itself: blocks of its survey are held out, and located by models that lack them.

They are located as a user's file would be, with the device's gain and the sensors' faults estimated.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from locbin._common.arrays import Floats
from locbin._common.feedback import progress
from locbin.model.survey import Survey
from locbin.model.trained import Trained
from locbin.model.validation import Kernel, Tuning
from locbin.runtime.device_gains import ANOTHER_DAY_DB
from locbin.runtime.frame import Fix
from locbin.runtime.measurement.blend import ProductOfExperts
from locbin.runtime.measurement.radio_map import USUAL_SENSORS
from locbin.runtime.options import Options
from locbin.runtime.pipeline import Pipeline
from locbin.training.folds import Fold, coordinates, folds_of, outcome_of
from locbin.training.sum_check import with_sums_checked
from locbin.training.track_check import shadowing_m
from locbin.training.tuning import GAIN_SPREADS_DB, KERNELS, Trials, tuned


def checked(trained: Trained, train_on: Callable[[Survey], Trained], counts_sums: bool) -> Trained:
    """Return the model with the tuning that its held-out blocks choose, and with how well they were found."""
    # Both experts see the same reading, so together they count once. Cells known from few rows count less.
    rows = np.median(trained.points.windows)
    most_power = 1.0 if trained.surveys_positions or trained.settings.imported else float(rows / (rows + 3))
    folds = folds_of(trained, train_on)
    if not folds:
        return replace(trained, tuning=Tuning(map_power=most_power))
    blocks = len(np.unique(np.concatenate([fold.block for fold in folds])))
    is_mapped = trained.surveys_positions
    kernels = _kernels([trained, *(fold.trained for fold in folds)], is_mapped)
    trials = [_trials(fold, kernels, is_mapped) for fold in progress(folds, "comparing models")]
    tuning = tuned(trials, blocks, most_power)
    fixes, false_gain_db = _located(folds, tuning)
    tuning = replace(tuning, false_gain_db=false_gain_db)
    if false_gain_db > ANOTHER_DAY_DB:
        fixes, _ = _located(folds, tuning)
    held = Survey.joined([fold.held for fold in folds])
    trained = replace(trained, tuning=tuning, validation=outcome_of(trained, held, fixes, blocks))
    trained = replace(trained, tuning=replace(tuning, shadowing_m=shadowing_m(trained, folds)))
    return with_sums_checked(trained, folds) if counts_sums else trained


def _kernels(models: list[Trained], is_mapped: bool) -> list[Kernel | None]:
    """The ways to compare fingerprints that are worth trying. None is the Sørensen distance."""
    if not all(model.has_fingerprints for model in models):
        return []
    if is_mapped:
        return [None]
    # Among few levels it has nothing to average over, and takes a chance match for certain.
    heard = np.median(np.isfinite(models[0].survey.level_dbm).sum(axis=1))
    return [None, *KERNELS] if heard >= USUAL_SENSORS else [*KERNELS]


def _trials(fold: Fold, kernels: list[Kernel | None], is_mapped: bool) -> Trials:
    blend = ProductOfExperts(fold.trained)
    readings = fold.readings_of(fold.held)
    by_map = {
        spread_db: np.array([blend.by_radio_map(r, spread_db).log_likelihood for r in readings], np.float32)
        for spread_db in GAIN_SPREADS_DB
    }
    by_fingerprints: dict[tuple[Kernel | None, float], Floats] = {}
    for spread_db in GAIN_SPREADS_DB if kernels else ():
        logs = np.array([blend.by_fingerprints(r, kernels, spread_db) for r in readings], np.float32)
        by_fingerprints |= {(kernel, spread_db): logs[:, i].copy() for i, kernel in enumerate(kernels)}
    by_neighbours = np.array([*map(blend.by_neighbours, readings)], np.float32) if kernels else None
    spots, truth = coordinates(fold.trained, fold.held, is_mapped)
    return Trials(by_map, by_fingerprints, by_neighbours, spots, truth, np.inf if is_mapped else 1.0)


def _located(folds: list[Fold], tuning: Tuning) -> tuple[list[Fix], float]:
    """Return the held-out rows' fixes, and the usual size of the gain that they seem to have."""
    fixes: list[Fix] = []
    gains_db = []
    for fold in progress(folds, "locating held-out blocks"):
        pipeline = Pipeline(replace(fold.trained, tuning=tuning), Options(targets=1))
        fixes += map(pipeline.locate, fold.frames)
        gains_db += [gain.apparent_db for gain in pipeline.devices.gains().values()]
    return fixes, float(np.linalg.norm(gains_db) / np.sqrt(max(len(gains_db), 1)))
