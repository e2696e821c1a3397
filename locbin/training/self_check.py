"""A site checks itself: blocks of its survey are held out, and located by models that lack them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from locbin._arrays import Floats, Ints
from locbin._feedback import progress
from locbin.model.promise import far_m
from locbin.model.survey import Survey
from locbin.model.trained import Trained
from locbin.model.validation import Kernel, Tuning
from locbin.runtime.frame import Fix, Frame
from locbin.runtime.locator import Locator
from locbin.runtime.measurement.blend import Blend
from locbin.runtime.measurement.interface import Reading
from locbin.runtime.measurement.radio_map import USUAL_SENSORS
from locbin.runtime.options import Options
from locbin.site.places import Places
from locbin.training.blocks import FOLDS, blocks_of
from locbin.training.outcome import names_of, outcome_of, true_names
from locbin.training.tuning import GAIN_SPREADS_DB, KERNELS, Trials, tuned

# Fewer blocks say too little of the errors. With more, another fold is not worth its training.
FEWEST_BLOCKS, ENOUGH_BLOCKS = 9, 200
# So many frames are compared with every spot; fewer if that would make more than this many pairs.
MOST_FRAMES, MOST_PAIRS = 1_000, 1_500_000


@dataclass(frozen=True)
class Fold:
    """A model, rows that it lacks, and each row's block."""

    trained: Trained
    held: Survey
    block: Ints

    @property
    def frames(self) -> list[Frame]:
        held = self.held.with_sensors(self.trained.sensors.names)
        return [Frame("", level_dbm.astype(float)) for level_dbm in held.level_dbm]


def checked(trained: Trained, train_on: Callable[[Survey], Trained]) -> Trained:
    """The model with the tuning that its held-out blocks choose, and with how well they were found."""
    # Both experts see the same reading, so together they count once. Cells known from few rows count less.
    rows = np.median(trained.points.windows)
    most_power = 1.0 if trained.surveys_positions or trained.settings.imported else float(rows / (rows + 3))
    folds = _folds(trained, train_on)
    if not folds:
        return replace(trained, tuning=Tuning(map_power=most_power))
    held = Survey.joined([fold.held for fold in folds])
    blocks = len(np.unique(np.concatenate([fold.block for fold in folds])))
    is_mapped = trained.surveys_positions
    kernels = _kernels([trained, *(fold.trained for fold in folds)], is_mapped)
    trials = [_trials(fold, kernels, is_mapped) for fold in progress(folds, "comparing models")]
    tuning = tuned(trials, blocks, most_power)
    fixes = [fix for fold in progress(folds, "locating held-out blocks") for fix in _located(fold, tuning)]
    return replace(trained, tuning=tuning, validation=outcome_of(trained, held, fixes, blocks))


def _folds(trained: Trained, train_on: Callable[[Survey], Trained]) -> list[Fold]:
    survey = trained.survey
    block = blocks_of(survey, trained.surveys_positions)
    blocks = len(np.unique(block[block >= 0]))
    if blocks < FEWEST_BLOCKS:
        return []
    wanted = min(-(-ENOUGH_BLOCKS * FOLDS // blocks), FOLDS)
    frames = min(MOST_FRAMES, MOST_PAIRS // len(trained.columns[-1])) // wanted
    point = survey.point_of_row()
    is_heard = np.isfinite(survey.level_dbm) & ~trained.unsurveyed
    folds = []
    for number in progress(range(wanted), "holding out blocks"):
        is_held = (block >= 0) & (block % FOLDS == number)
        rest = survey[~is_held]
        # What the rest has never heard, on a floor that it has never seen, is no fair test.
        is_shared = is_heard & is_heard[~is_held].any(axis=0)
        is_known = is_shared.any(axis=1) & np.isin(survey.places.floor, rest.places.floors)
        rows = np.flatnonzero(is_held & is_known)
        if len(rows):
            rows = np.random.default_rng(number).permutation(rows)
            if trained.surveys_positions:  # One point's rows are much alike, so two will do.
                rows = rows[pd.Series(rows).groupby(point[rows]).cumcount().to_numpy() < 2]
            rows = np.sort(rows[:frames])
            folds.append(Fold(train_on(rest), survey[rows], block[rows]))
    return folds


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
    blend = Blend(fold.trained)
    everyone = np.ones(len(fold.trained.sensors), bool)
    readings = [Reading(frame.level_dbm, everyone, fold.trained.limit_dbm) for frame in fold.frames]
    by_map = {
        spread_db: np.array([blend.by_radio_map(r, spread_db).log_likelihood for r in readings], np.float32)
        for spread_db in GAIN_SPREADS_DB
    }
    by_kernel = np.array([blend.by_fingerprints(r, kernels) for r in readings if kernels], np.float32)
    by_fingerprints = {kernel: np.ascontiguousarray(by_kernel[:, i]) for i, kernel in enumerate(kernels)}
    weight = np.bincount(fold.block)[fold.block] ** -0.5
    return Trials(
        by_map, by_fingerprints, *_coordinates(fold, is_mapped), np.inf if is_mapped else 1.0, weight
    )


def _coordinates(fold: Fold, is_mapped: bool) -> tuple[Floats, Floats]:
    """Of the spots and of the truth, in spacings of the spots. Another floor is far."""
    trained = fold.trained
    columns = trained.columns[-1]
    if is_mapped:
        places = Places.joined([columns.places, fold.held.places])
        storey = np.unique(places.floor, return_inverse=True)[1]
        coordinates = np.column_stack([places.xy_m, storey * far_m(trained)]) / columns.places.spacing_m()
    else:
        names = np.append(names_of(trained, columns.places, columns.cell), true_names(trained, fold.held))
        coordinates = np.outer(np.unique(names, return_inverse=True)[1], np.ones(3))
    return coordinates[: len(columns)], coordinates[len(columns) :]


def _located(fold: Fold, tuning: Tuning) -> list[Fix]:
    locator = Locator(replace(fold.trained, tuning=tuning), Options(targets=1))
    return [locator.locate(frame) for frame in fold.frames]
