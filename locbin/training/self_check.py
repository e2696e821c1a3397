"""A site checks itself: blocks of its survey are held out, and located by models that lack them.

They are located as a user's file would be, with the device's gain and the sensors' faults estimated.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from locbin._common.arrays import Bools, Floats, Ints, to_dbm, to_mw
from locbin._common.feedback import progress
from locbin.model.survey import Survey
from locbin.model.trained import Trained
from locbin.model.validation import MOST_CHECKED_ENTRIES, Kernel, Tuning
from locbin.runtime.correction import Conditions
from locbin.runtime.device_gains import ANOTHER_DAY_DB
from locbin.runtime.devices import Devices
from locbin.runtime.frame import Fix, Frame
from locbin.runtime.measurement.blend import ProductOfExperts
from locbin.runtime.measurement.interface import Evidence
from locbin.runtime.measurement.radio_map import USUAL_SENSORS
from locbin.runtime.options import Options
from locbin.runtime.pipeline import Pipeline, locate_alone
from locbin.runtime.site_model import SiteModel
from locbin.runtime.sum_model import SAME_MAKE_DB
from locbin.runtime.tracking.motion import WALKING_M_S, surveyed_pace_m_s
from locbin.runtime.tracking.single import SingleTracker
from locbin.training.folds import (
    FEWEST_BLOCKS,
    MOST_FRAMES,
    MOST_PAIRS,
    Fold,
    coordinates,
    folds_of,
    outcome_of,
)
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


# A site checks its sums: held-out rows are added up in milliwatts, and the sums are counted.
#
# That tells the user how many transmitters the site can tell apart. It also calibrates the probability p of a
# count: p^γ takes its place, with the γ ≥ 1 that best predicts which of these counts were right.

COUNTS = (1, 2, 3)
# So many sums of each count give its share to about seven points. A large site affords fewer: it gets as many
# as this many entries of A allow.
MOST_SUMS = 40
FEWEST_SUMS = 10
ENTRIES = 2_000_000
# The powers that are tried, and the spread of their prior's logarithm. Rows of the survey's own day and
# transmitter can show that a count is too sure, but not that it could be surer.
POWERS = np.geomspace(1, 4, 15)
POWER_SPREAD = 0.5


def with_sums_checked(trained: Trained, folds: list[Fold]) -> Trained:
    entries = trained.columns[-1].power_mw.size
    if trained.validation is None or entries > MOST_CHECKED_ENTRIES:
        return trained
    sums = np.clip(ENTRIES // entries, FEWEST_SUMS, MOST_SUMS)
    each = -(-sums // len(folds))
    rng = np.random.default_rng(0)
    outcomes = [
        row for fold in progress(folds, "counting sums") for row in _counted(trained, fold, each, rng)
    ]
    truth, found, chance = np.transpose(outcomes)
    is_right = found == truth
    counts_right = tuple(float(is_right[truth == count].mean()) for count in COUNTS)
    return replace(
        trained,
        tuning=replace(trained.tuning, count_power=calibrating_power(chance, is_right)),
        validation=replace(trained.validation, counts_right=counts_right),
    )


def calibrating_power(chance: Floats, is_right: Bools) -> float:
    """Return the most probable of the POWERS, given which answers with these chances were right."""
    calibrated = np.clip(chance, 0.01, 0.99) ** POWERS[:, None]
    log_likelihood = np.log(np.where(is_right, calibrated, 1 - calibrated)).sum(axis=1)
    return float(POWERS[np.argmax(log_likelihood - (np.log(POWERS) / POWER_SPREAD) ** 2 / 2)])


def _counted(
    whole: Trained, fold: Fold, each: int, rng: np.random.Generator
) -> Iterator[tuple[int, int, float]]:
    """Yield the true count of each sum, the count that was found, and the probability that this was given."""
    # A block that is held out of a map stands on none of the spots that are left.
    columns = fold.trained.columns[-1:] if whole.surveys_positions else fold.trained.columns
    lacking = replace(fold.trained, columns=columns, tuning=whole.tuning)
    conditions = Conditions.at_first(SiteModel(lacking, Options()))
    noise_mw = lacking.limits.noise_mw
    level_dbm = np.array([frame.level_dbm for frame in fold.frames])
    signal_mw = np.maximum(to_mw(level_dbm) - noise_mw, 0)
    for count in COUNTS * each:
        order = rng.permutation(len(level_dbm))
        # Rows of one block share their errors, as two transmitters would not.
        apart = order[np.sort(np.unique(fold.block[order], return_index=True)[1])]
        parts_mw = signal_mw[np.resize(apart, count)] * to_mw(rng.normal(0, SAME_MAKE_DB, (count, 1)))
        total_mw = np.where(np.isnan(parts_mw).all(axis=0), np.nan, np.nansum(parts_mw, axis=0) + noise_mw)
        fix = locate_alone(Frame("", to_dbm(total_mw)), conditions)
        yield count, len(fix.targets), fix.count_probability


# Checking on a survey's own walks that tracking does no harm there, and shortening its memory if it does.

# A run of rows is long enough for a track to settle.
RUN = 50
# The shares of the usual shadowing length that are tried. With none, a moving target's frames stand alone.
SHARES = (1.0, 0.5, 0.25, 0.0)
AS_GOOD = 0.01


def shadowing_m(trained: Trained, folds: list[Fold]) -> float:
    """How far a target goes before its errors are new: as far as it is usually off, and a room's width."""
    validation = trained.validation
    usual_m = max(Tuning.shadowing_m, (validation and validation.median_error_m) or 0.0)
    rows = _runs(trained, np.any([fold.lacks for fold in folds], axis=0), usual_m)
    if np.count_nonzero(np.diff(trained.survey.point_of_row[rows])) < FEWEST_BLOCKS:
        return usual_m
    survey = trained.survey[rows]
    frames = [
        Frame("", *row) for row in zip(survey.level_dbm.astype(float), survey.time_s.tolist(), strict=True)
    ]
    evidence = _held_out_evidence(trained, folds, rows)
    spots, truth = coordinates(trained, survey, trained.surveys_positions)
    losses = []
    for share in SHARES:
        tuned = replace(trained, tuning=replace(trained.tuning, shadowing_m=share * usual_m))
        beliefs = _tracked(tuned, frames, evidence)
        if trained.surveys_positions:
            losses.append(np.linalg.norm(beliefs @ spots - truth, axis=1).mean())
        else:
            losses.append((spots[beliefs.argmax(axis=1), 0] != truth[:, 0]).mean())
    # Among memories that do about as well, the longest gives the steadiest track.
    return usual_m * SHARES[int(np.argmax(np.array(losses) <= min(losses) * (1 + AS_GOOD)))]


def _runs(trained: Trained, is_held: Bools, usual_m: float) -> Ints:
    """Rows that follow each other, from all through the survey. None if they are too far apart to smooth."""
    time_s = trained.survey.time_s
    rows = np.flatnonzero(is_held & np.isfinite(time_s) & np.isfinite(trained.survey.level_dbm).any(axis=1))
    rows = rows[np.argsort(time_s[rows], kind="stable")]
    pace_m_s = max(WALKING_M_S, surveyed_pace_m_s(trained.survey))
    if len(rows) < RUN or not 0 < np.median(np.diff(time_s[rows])) * pace_m_s < usual_m:
        return rows[:0]
    wanted = min(MOST_FRAMES, MOST_PAIRS // len(trained.columns[-1]))
    return np.asarray(rows[np.arange(len(rows)) // RUN % -(-len(rows) // wanted) == 0])


def _held_out_evidence(trained: Trained, folds: list[Fold], rows: Ints) -> list[Evidence]:
    """Each row's, by the model that lacks it, and moved onto the whole model's spots."""
    evidence = {}
    for fold in folds:
        lacking = replace(fold.trained, tuning=trained.tuning)
        blend = ProductOfExperts(lacking)
        spot = _like_spots(lacking, trained)
        own = rows[fold.lacks[rows]]
        known = [trained.sensors.names.index(name) for name in lacking.sensors.names]
        for row, reading in zip(own.tolist(), fold.readings_of(trained.survey[own]), strict=True):
            found = blend.explain(reading)
            residual_db = np.full(len(trained.sensors), np.nan)
            residual_db[known] = found.residual_db
            evidence[row] = found._replace(log_likelihood=found.log_likelihood[spot], residual_db=residual_db)
    return [evidence[row] for row in rows.tolist()]


def _like_spots(lacking: Trained, whole: Trained) -> Ints:
    """For each of the whole model's spots, the other's nearest, or one in the cell of that name."""
    these = lacking.columns[-1]
    those = whole.columns[-1]
    if those.places.known.all():
        return these.places.nearest_to(those.places)
    names = np.array(whole.cells.names)[those.cell]
    return np.asarray((names[:, None] == np.array(lacking.cells.names)[these.cell]).argmax(axis=1))


def _tracked(trained: Trained, frames: list[Frame], evidence: list[Evidence]) -> Floats:
    """Each frame's belief."""
    tracker = SingleTracker(trained)
    devices = Devices()
    pairs = zip(frames, evidence, strict=True)
    beliefs = [
        tracker.follow(frame, own, devices.hear(frame), trained).estimate.belief for frame, own in pairs
    ]
    return np.array(beliefs)
