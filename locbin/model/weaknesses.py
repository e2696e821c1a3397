"""Where a model is weak: cells that are heard faintly, and cells that look alike."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from locbin._common.arrays import Floats, Ints, to_dbm
from locbin.model.columns import SURVEYED
from locbin.model.trained import Trained

# Two cells cannot be told apart if a lone target in one is taken for the other this often.
TOO_OFTEN = 0.05
CELLS_AT_ONCE = 500
RIVALS_PER_CELL = 5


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
