"""Models that each lack some blocks of a survey, and the rows that they lack."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from locbin._common.arrays import Bools, Floats, Ints
from locbin._common.feedback import progress
from locbin.model.survey import Survey
from locbin.model.tolerance import far_m
from locbin.model.trained import Trained
from locbin.runtime.frame import Frame
from locbin.runtime.measurement.interface import Reading
from locbin.site.places import Places
from locbin.training.blocks import FOLDS, blocks_of
from locbin.training.outcome import names_of, true_names

# Fewer blocks say too little of the errors. With more, another fold is not worth its training.
FEWEST_BLOCKS = 9
ENOUGH_BLOCKS = 200
# So many frames are compared with every spot; fewer if that would make more than this many pairs.
MOST_FRAMES = 1_000
MOST_PAIRS = 1_500_000
# The folds' dictionaries have this many entries together at most, but one fold is always made.
MOST_ENTRIES = 6_500_000


@dataclass(frozen=True)
class Fold:
    """A model, a sample of the rows that it `lacks`, and the block of each in the sample."""

    trained: Trained
    held: Survey
    block: Ints
    lacks: Bools

    @property
    def frames(self) -> list[Frame]:
        return [Frame("", reading.level_dbm) for reading in self.readings_of(self.held)]

    def readings_of(self, rows: Survey) -> list[Reading]:
        """Return these rows as this fold's sensors would hear them."""
        everyone = np.ones(len(self.trained.sensors), bool)
        levels_dbm = rows.with_sensors(self.trained.sensors.names).level_dbm.astype(float)
        return [Reading(level_dbm, everyone, self.trained.limit_dbm) for level_dbm in levels_dbm]


def folds_of(trained: Trained, train_on: Callable[[Survey], Trained]) -> list[Fold]:
    survey = trained.survey
    block = blocks_of(survey, trained.surveys_positions)
    blocks = len(np.unique(block[block >= 0]))
    if blocks < FEWEST_BLOCKS:
        return []
    wanted = min(-(-ENOUGH_BLOCKS * FOLDS // blocks), FOLDS)
    frames = min(MOST_FRAMES, MOST_PAIRS // len(trained.columns[-1])) // wanted
    point = survey.point_of_row
    is_heard = np.isfinite(survey.level_dbm) & ~trained.unsurveyed
    folds = []
    affordable = max(MOST_ENTRIES // trained.columns[-1].power_mw.size, 1)
    for number in progress(range(min(wanted, affordable)), "holding out blocks"):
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
            folds.append(Fold(train_on(rest), survey[rows], block[rows], is_held & is_known))
    return folds


def coordinates(trained: Trained, held: Survey, is_mapped: bool) -> tuple[Floats, Floats]:
    """Of the spots and of the truth, in spacings of the spots. Another floor is far."""
    columns = trained.columns[-1]
    if is_mapped:
        places = Places.joined([columns.places, held.places])
        storey = np.unique(places.floor, return_inverse=True)[1]
        points = np.column_stack([places.xy_m, storey * far_m(trained)]) / columns.places.spacing_m
    else:
        names = np.append(names_of(trained, columns.places, columns.cell), true_names(trained, held))
        points = np.outer(np.unique(names, return_inverse=True)[1], np.ones(3))
    return points[: len(columns)], points[len(columns) :]
