"""Checking on a survey's own walks that tracking does no harm there, and shortening its memory if it does."""

from dataclasses import replace

import numpy as np

from locbin._common.arrays import Bools, Floats, Ints
from locbin.model.trained import Trained
from locbin.model.validation import Tuning
from locbin.runtime.devices import Devices
from locbin.runtime.frame import Frame
from locbin.runtime.measurement.blend import ProductOfExperts
from locbin.runtime.measurement.interface import Evidence
from locbin.runtime.tracking.motion import WALKING_M_S, surveyed_pace_m_s
from locbin.runtime.tracking.single import SingleTracker
from locbin.training.folds import FEWEST_BLOCKS, MOST_FRAMES, MOST_PAIRS, Fold, coordinates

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
