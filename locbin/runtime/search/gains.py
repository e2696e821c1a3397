"""Columns for transmitters that are stronger or weaker than the survey's."""

from dataclasses import replace

import numpy as np

from locbin._common.arrays import Floats, to_mw
from locbin.model.columns import INTERPOLATED, SURVEYED, Columns

# A target's own gain is searched in these steps, this far either side of the common one.
STEP_DB = {SURVEYED: 1.0, INTERPOLATED: 4.0}
REACH_DB = 12.0


def free_gains_db(kind: str) -> Floats:
    return np.arange(-REACH_DB, REACH_DB + 0.1, STEP_DB[kind])


def at_gains(columns: Columns, gains_db: Floats) -> Columns:
    """All columns at the first gain, then all at the second, and so on."""
    again = np.tile(np.arange(len(columns)), len(gains_db))
    rounding_db = STEP_DB[columns.kind] / 12**0.5 if len(gains_db) > 1 else 0.0
    return replace(
        columns,
        power_mw=np.kron(to_mw(gains_db), columns.power_mw),
        spread_db=np.hypot(columns.spread_db, rounding_db)[:, again],
        places=columns.places[again],
        cell=columns.cell[again],
    )
