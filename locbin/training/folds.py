"""Models that each lack some blocks of a survey, and the rows that they lack."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from locbin._common.arrays import Bools, Floats, Ints, Texts
from locbin._common.feedback import progress
from locbin.model.survey import Survey
from locbin.model.tolerance import far_m
from locbin.model.trained import Trained
from locbin.model.validation import Confusion, Validation
from locbin.model.weaknesses import TOO_OFTEN
from locbin.runtime.frame import Fix, Frame
from locbin.runtime.measurement.interface import Reading
from locbin.site.places import Places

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


# Cutting a survey into blocks to hold out.
#
# Rows that follow each other are alike, and so are neighbouring points of a walk. Leaving out one at a time
# would flatter a model.

FOLDS = 5
# A block is about this wide or this long, past which a walker's errors no longer repeat.
BLOCK_M = 3.0
BLOCK_S = 60.0


def blocks_of(survey: Survey, has_positions: bool) -> Ints:
    """Each row's block, or -1 for one that is never held out. Block b belongs to fold b mod FOLDS."""
    point = survey.point_of_row
    order = np.argsort(survey.time_s, kind="stable")
    if not has_positions:
        return _parts_of_each_cell(point, order)
    if np.isfinite(survey.time_s).all() and np.ptp(survey.time_s) > FOLDS * BLOCK_S:
        start_s = pd.Series(survey.time_s).groupby(point).transform("min").to_numpy()
        return np.asarray(np.unique(start_s // BLOCK_S, return_inverse=True)[1])
    # A small site still needs some blocks for each fold.
    size_m = min(BLOCK_M, max(np.ptp(survey.places.xy_m, axis=0).max() / FOLDS, 1e-3))
    square = np.unique(survey.places.apart() // size_m, axis=0, return_inverse=True)[1]
    return np.asarray(np.random.default_rng(0).permutation(square.max() + 1)[square])


def _parts_of_each_cell(point: Ints, order: Ints) -> Ints:
    """A cell that is known by name cannot be found from the others, so only a part of its rows goes."""
    rank = np.empty(len(point), int)
    rank[order] = pd.Series(point[order]).groupby(point[order]).cumcount()
    rows = np.bincount(point)[point]
    part = (rank * FOLDS // rows + point) % FOLDS
    return np.where(rows > 1, point * FOLDS + part, -1)


# Holding the fixes of held-out rows against where those rows were taken.


def outcome_of(trained: Trained, held: Survey, fixes: list[Fix], blocks: int) -> Validation | None:
    """A row that was taken for silence has no position to judge."""
    held = held[np.array([bool(fix.targets) for fix in fixes])]
    fixes = [fix for fix in fixes if fix.targets]
    if not fixes:
        return None
    found = Places.joined([fix.places for fix in fixes])
    names = names_of(trained, found, np.array([fix.targets[0].cell for fix in fixes]))
    truths = true_names(trained, held)
    right = float(np.mean(names == truths))
    if not trained.surveys_positions:
        return Validation(len(fixes), blocks, right, confusions=_confusions(truths, names))
    error_m = np.linalg.norm(found.xy_m - held.places.xy_m, axis=1)
    median_m = float(np.median(error_m))
    radius_m = np.array([fix.belief.radius_m(fix.places.xy_m[0]) for fix in fixes])
    is_on_floor = found.floor == held.places.floor
    misfits = [fix.evidence.misfit for fix in fixes if fix.evidence]
    has_rooms = len(trained.plan.rooms) > 1
    if not has_rooms:  # A neighbouring cell is no confusion.
        names = np.where(is_on_floor & (error_m <= far_m(trained)), truths, names)
    return Validation(
        len(fixes),
        blocks,
        right=right if has_rooms else None,
        right_floor=float(is_on_floor.mean()),
        mean_error_m=float(error_m.mean()),
        median_error_m=median_m,
        conformal_scores=np.sort(error_m / np.maximum(np.hypot(radius_m, median_m), 1e-6)),
        confusions=_confusions(truths, names),
        misfit=float(np.median(misfits)) + 1e-3 if misfits else 1.0,
    )


def true_names(trained: Trained, rows: Survey) -> Texts:
    if not trained.survey.places.known.all():
        return rows.cell
    return _names_at(trained, rows.places)


def names_of(trained: Trained, places: Places, cell: Ints) -> Texts:
    """What people would call these places: their rooms, or else their cells."""
    if not trained.survey.places.known.all():
        return np.array(trained.cells.names)[cell]
    return _names_at(trained, places)


def _names_at(trained: Trained, places: Places) -> Texts:
    plan = trained.plan
    if len(plan.rooms) < 2:
        cells = trained.cells
        spots = zip(cells.names, cells.places.xy_m.tolist(), strict=True)
        return np.array([f"{name} at {x:.0f}, {y:.0f}" for name, (x, y) in spots])[cells.holding(places)]
    return np.array([*map(plan.label_of, plan.rooms), "no room"])[plan.rooms_holding(places)]


def _confusions(truths: Texts, names: Texts) -> tuple[Confusion, ...]:
    """The commonest first. One stray frame makes no pair."""
    frames = Counter(truths.tolist())
    pairs = zip(truths.tolist(), names.tolist(), strict=True)
    mixed = Counter(tuple(sorted(pair)) for pair in pairs if pair[0] != pair[1])
    confusions = [
        Confusion(place, other, times / (frames[place] + frames[other]))
        for (place, other), times in mixed.most_common()
        if times > 1
    ]
    return tuple(confusion for confusion in confusions if confusion.share >= TOO_OFTEN)
