"""Laying a few newly surveyed cells over an old survey."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from locbin._common.arrays import Bools
from locbin._common.errors import LocbinError, counted, some_of
from locbin.model.survey import Survey
from locbin.model.trained import Trained
from locbin.site.places import Places
from locbin.site.sensors import name_key
from locbin.training.rebuild import with_survey
from locbin.training.sensor_changes import sound_levels, with_drift_settled, with_moves_settled

# A new point this close to an old one is the same spot, measured again.
SAME_SPOT_M = 0.25


def updated(trained: Trained, new: Survey, notes: tuple[str, ...]) -> Trained:
    trained = with_drift_settled(trained)
    old = trained.survey
    index = trained.sensors.index()
    names = tuple(
        trained.sensors.names[index[name_key(n)]] if name_key(n) in index else n for n in new.sensors
    )
    if not set(names) & set(old.sensors) or len(set(names)) < len(names):
        raise LocbinError(
            f"its sensors ({some_of(new.sensors)}) do not match the model's ({some_of(old.sensors)})."
        )
    if strangers := [name for name in names if name not in old.sensors]:
        notes += (f"ignored, since new sensors are added by `locbin learn --sensors`: {some_of(strangers)}",)
    new = replace(new, sensors=names).with_sensors(old.sensors)
    unheard = np.isnan(new.level_dbm).all(axis=0) & np.isnan(trained.limits.limit_dbm)
    if missing := [name for name in np.array(old.sensors)[unheard].tolist() if name not in names]:
        raise LocbinError(
            f"it has no levels from {some_of(missing)}, which can hear the whole site. Survey with every "
            "sensor."
        )
    if new.places.floors == [""] and len(trained.plan.floors) == 1:
        new = replace(new, places=Places.on(trained.plan.floor_names[0], new.places.xy_m))
    elif new.places.floors == [""] and "" not in trained.plan.floor_names and new.places.known.any():
        raise LocbinError(
            f"it does not say which floor it is of, and the model has {some_of(trained.plan.floor_names)}. "
            'Add a column "floor".'
        )
    is_sound, faults = sound_levels(trained, new)
    kept, new, replaced, added = _laid_over(old, new, is_sound)
    trained, kept, moves = with_moves_settled(trained, kept, new)
    notes += (f"updated: {counted(replaced, 'point')} replaced, {added:,} added", *faults, *moves)
    return with_survey(replace(trained, notes=notes), Survey.joined([kept, new]))


def _laid_over(old: Survey, new: Survey, is_sound: Bools) -> tuple[Survey, Survey, int, int]:
    """The old rows that stay, the new rows with what they inherit, and the points replaced and added.

    A new point replaces the old one at its position. Failing that, it replaces the cell of its name,
    unless that cell has several points and the new one has a position, which then joins them. Where a sensor
    was not sound, a point keeps the level that it had.
    """
    level_dbm = np.where(is_sound, new.level_dbm, np.float32(np.nan))
    if not len(old):
        return old, replace(new, level_dbm=level_dbm), 0, int(new.point_of_row.max()) + 1
    old_dbm = old.points.mean_dbm
    old_point = old.point_of_row
    new_point = new.point_of_row
    olds = old[np.unique(old_point, return_index=True)[1]]
    spots = Places.joined([olds.places, new.places]).apart()
    tree = KDTree(np.nan_to_num(spots[: len(olds)], nan=-1e12))
    xy_m = new.places.xy_m.copy()
    floor = new.places.floor.astype(object)
    cell = new.cell.astype(object)
    gone = set()
    added = 0
    for row in np.unique(new_point, return_index=True)[1]:
        rows = new_point == new_point[row]
        placed = new.places.known[row]
        apart_m, nearest = tree.query(spots[len(olds) + row]) if placed else (np.inf, 0)
        same = np.flatnonzero(np.isin(olds.cell, [cell[row], f"{cell[row]} ({floor[row]})"]))
        same = same[(olds.places.floor[same] == floor[row]) | (floor[row] == "")]
        same = (
            np.array([nearest]) if apart_m <= SAME_SPOT_M else same[: 0 if placed and len(same) > 1 else None]
        )
        gone |= set(same.tolist())
        added += not len(same)
        if len(same):
            level_dbm[rows] = np.where(is_sound[rows], level_dbm[rows], old_dbm[:, same[0]])
            cell[rows] = olds.cell[same[0]] if not (placed and cell[row]) else cell[row]
            if not placed:
                xy_m[rows] = olds.places.xy_m[same[0]]
                floor[rows] = olds.places.floor[same[0]]
    new = replace(new, level_dbm=level_dbm, places=Places(xy_m, floor.astype(str)), cell=cell.astype(str))
    return old[~np.isin(old_point, list(gone))], new, len(gone), added
