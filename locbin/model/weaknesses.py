"""Where a model is weak: cells that are heard faintly, and cells that look alike."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr

from locbin._common.arrays import Floats, Ints, to_dbm
from locbin.model.columns import SURVEYED
from locbin.model.tolerance import far_m
from locbin.model.trained import Trained
from locbin.site.places import Places

# Two cells cannot be told apart if a lone target in one is taken for the other this often.
TOO_OFTEN = 0.05
CELLS_AT_ONCE = 500
RIVALS_PER_CELL = 5
RIVALS_PER_PLACE = 15


@dataclass(frozen=True)
class LookAlikes:
    """`pairs` of cells (p×2), worst first, with their `chance` of a mix-up; `worst` is each cell's."""

    pairs: Ints
    chance: Floats
    worst: Floats


def cell_levels_dbm(trained: Trained) -> Floats:
    """What each sensor reads from each cell (m×cells), noise included; NaN for a cell with no column."""
    columns = trained.columns[0]
    total = np.zeros((len(trained.cells), len(trained.sensors)))
    np.add.at(total, columns.cell, to_dbm(columns.power_mw + trained.limits.noise_mw[:, None]).T)
    members = np.bincount(columns.cell, minlength=len(trained.cells))
    return np.asarray(total.T / np.where(members > 0, members, np.nan))


def look_alikes(trained: Trained) -> LookAlikes:
    """The chance is Φ(−d/2), for cells d held-out spreads apart."""
    columns = trained.columns[0]
    level_dbm = cell_levels_dbm(trained)
    cell: Ints = np.flatnonzero(np.isfinite(level_dbm[0]))
    if columns.kind == SURVEYED:  # A cell's points may differ more from each other than from its neighbour's.
        cell = columns.cell
        level_dbm = to_dbm(columns.power_mw + trained.limits.noise_mw[:, None])
    else:
        level_dbm = level_dbm[:, cell]
    spots = (level_dbm / np.hypot(columns.calibration.spread_db, columns.calibration.unseen_db)[:, None]).T
    lengths = (spots**2).sum(axis=1)
    worst = np.full(len(trained.cells), np.nan)
    found: dict[tuple[int, ...], float] = {}
    for rows in np.array_split(np.arange(len(cell)), len(cell) // CELLS_AT_ONCE + 1):
        squared = np.maximum(lengths[rows, None] + lengths - 2 * spots[rows] @ spots.T, 0)
        squared[cell[rows, None] == cell] = np.inf
        nearest = np.argsort(squared, axis=1)[:, :RIVALS_PER_CELL]
        chance = ndtr(-np.sqrt(np.take_along_axis(squared, nearest, axis=1)) / 2)
        np.fmax.at(worst, cell[rows], chance[:, 0])
        for row, rank in np.argwhere(chance >= TOO_OFTEN):
            pair = tuple(sorted((cell[rows[row]], cell[nearest[row, rank]])))
            found[pair] = max(found.get(pair, 0.0), chance[row, rank])
    ranked = sorted(found, key=lambda pair: -found[pair])
    return LookAlikes(
        np.array(ranked, dtype=int).reshape(-1, 2), np.array([found[pair] for pair in ranked]), worst
    )


def mix_up_m(trained: Trained) -> Floats:
    """Return for each cell the mean distance, in the plane, to the places that sound most like it."""
    columns = trained.columns[-1]
    known = columns.places.known
    places = columns.places[known]
    level_dbm = np.maximum(to_dbm(columns.power_mw + trained.limits.noise_mw[:, None]), trained.limit_dbm)
    spread_db = np.hypot(columns.calibration.spread_db, columns.calibration.unseen_db)
    spots = (level_dbm / spread_db[:, None]).T[known]
    rivals = min(RIVALS_PER_PLACE, (len(spots) + 2) // 3)
    apart_m = np.empty(len(spots))
    lengths = (spots**2).sum(axis=1)
    for rows in np.array_split(np.arange(len(spots)), len(spots) // CELLS_AT_ONCE + 1):
        squared = lengths - 2 * spots[rows] @ spots.T
        alike = np.argsort(squared, axis=1)[:, : rivals + 1]
        apart_m[rows] = (
            np.linalg.norm(places.xy_m[alike] - places.xy_m[rows, None], axis=2).sum(axis=1) / rivals
        )
    return _from_the_nearest(apart_m, places, trained.cells.places)


def filled_levels_dbm(trained: Trained) -> Floats:
    """For a map: a cell that has no column takes the levels of the nearest that has."""
    level_dbm = cell_levels_dbm(trained)
    places = trained.cells.places
    has = np.isfinite(level_dbm[0]) & places.known
    return _from_the_nearest(level_dbm.T[has], places[has], places).T


def _from_the_nearest(values: Floats, at: Places, wanted: Places) -> Floats:
    taken = np.full((len(wanted), *values.shape[1:]), np.nan)
    taken[wanted.known] = values[KDTree(at.apart()).query(wanted[wanted.known].apart())[1]]
    return taken


def far_twins(trained: Trained) -> Ints:
    """Return the pairs of cells that cannot be told apart, though a mix-up would be a wrong answer.

    Of pairs that join the same two neighbourhoods, the worst stands for all.
    """
    xy_m = trained.cells.places.xy_m
    reach_m = far_m(trained)
    kept = np.empty((0, 2), int)
    for pair in look_alikes(trained).pairs:
        is_far = np.linalg.norm(xy_m[pair[0]] - xy_m[pair[1]]) > reach_m
        if is_far and not any(_all_near(xy_m[kept], xy_m[ends], reach_m) for ends in (pair, pair[::-1])):
            kept = np.vstack([kept, pair])
    return kept


def _all_near(pairs_m: Floats, ends_m: Floats, reach_m: float) -> bool:
    return bool((np.linalg.norm(pairs_m - ends_m, axis=2).max(axis=1) < reach_m).any())
