"""Bringing an old survey and a new one onto one footing, as their sensors may have changed in between."""

from dataclasses import replace

import numpy as np

from locbin._common.arrays import Bools, Floats
from locbin._common.feedback import log
from locbin.model.survey import Survey
from locbin.model.trained import Trained
from locbin.runtime.frame import Frame
from locbin.runtime.health.faults import STUCK, Fault
from locbin.runtime.health.screening import Screening
from locbin.site.places import Places


def with_drift_settled(trained: Trained) -> Trained:
    """The model with its survey at today's levels, so that a drift is not counted again on a new one.

    The sums that showed the drift go, or they would later speak against the new survey.
    """
    learnt = trained.learnt
    survey = trained.survey
    if learnt is None:
        return trained
    grid = trained.columns[-1]
    column = learnt.columns_among(grid.places)
    settled = replace(
        learnt, heard=learnt.heard * trained.by_law(grid)[:, column], drift_db=np.zeros(len(trained.sensors))
    )
    level_dbm = (survey.level_dbm + learnt.drift_db).astype(np.float32)
    return replace(trained, survey=replace(survey, level_dbm=level_dbm), learnt=settled)


def sound_levels(trained: Trained, new: Survey) -> tuple[Bools, list[str]]:
    """Where each sensor worked during the new survey (rows × sensors), and a note on each that did not."""
    screening = Screening(trained)
    for level_dbm in new.level_dbm:
        frame = Frame("", level_dbm.astype(float))
        screening.hear(frame)
        screening.weigh_silence(frame)
    numbers = np.arange(len(new)) + 1
    is_sound = screening.was_sound(numbers, numbers)
    faults = dict(screening.faults)
    for sensor in np.flatnonzero(new.unchanging & ~trained.survey.unchanging).tolist():
        is_sound[:, sensor] = False
        faults[sensor] = Fault(sensor, STUCK, float(new.level_dbm[0, sensor]))
    notes = [
        f'sensor "{trained.sensors.names[sensor]}" {fault.finding} of the update. Its earlier levels stay'
        for sensor, fault in faults.items()
    ]
    for note in notes:
        log.warning("%s.", note[0].upper() + note[1:])
    return is_sound, notes


def with_moves_settled(trained: Trained, kept: Survey, new: Survey) -> tuple[Trained, Survey, list[str]]:
    """A sensor that was moved rests on the survey again once most of that is from its new place.

    Returns the model, the old rows that stay without its levels, and a note on each that has to wait.
    """
    learnt = trained.learnt
    if learnt is None:
        return trained, kept, []
    is_heard_anew = learnt.moved_from.known & np.isfinite(new.level_dbm).any(axis=0)
    if len(kept) and kept.point_of_row.max() > new.point_of_row.max():
        names = np.array(trained.sensors.names)[is_heard_anew]
        return (
            trained,
            kept,
            [f'sensor "{name}" was moved: to use its levels, survey most points again' for name in names],
        )
    xy_m: Floats = np.where(is_heard_anew[:, None], np.nan, learnt.moved_from.xy_m)
    settled = replace(
        learnt, heard=learnt.heard * ~is_heard_anew[:, None], moved_from=Places(xy_m, learnt.moved_from.floor)
    )
    kept = replace(kept, level_dbm=np.where(is_heard_anew, np.float32(np.nan), kept.level_dbm))
    return replace(trained, learnt=settled), kept, []
