"""What training yields."""

from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy.special import ndtri

from locbin._arrays import Floats, Ints
from locbin._errors import LocbinError
from locbin.site.cells import Cells
from locbin.site.places import Places
from locbin.site.plan import Plan
from locbin.site.sensors import Sensors
from locbin.training.survey import Survey

SURVEYED = "surveyed"
INTERPOLATED = "interpolated"
DEFAULT_COVERAGE = 0.99


@dataclass(frozen=True)
class Calibration:
    """Held-out errors, from which the tube's half-width η follows for any coverage.

    `scores` are the sorted largest residuals of held-out windows, each residual in units of its
    sensor's `spread_db`. `unseen_db` is a spread that the survey could not show.
    """

    spread_db: Floats
    scores: Floats
    unseen_db: float = 0.0

    def eta_db(self, coverage: float) -> Floats:
        measured = np.zeros_like(self.spread_db)
        if len(self.scores):
            rank = min(ceil((len(self.scores) + 1) * coverage), len(self.scores))
            measured = self.scores[rank - 1] * self.spread_db
        all_sensors_within = ndtri((1 + coverage ** (1 / len(self.spread_db))) / 2)
        return np.asarray(np.hypot(measured, all_sensors_within * self.unseen_db))


@dataclass(frozen=True)
class Columns:
    """One kind of column of A: a target's power at each sensor (m×n), and how far it may be off."""

    kind: str
    power_mw: Floats
    spread_db: Floats
    places: Places
    cell: Ints
    calibration: Calibration

    def __len__(self) -> int:
        return len(self.places)


@dataclass(frozen=True)
class Hearing:
    """The lower end of each sensor's range.

    `noise_mw` is its noise floor, or 0. `limit_dbm` is the level below which it reports nothing,
    or NaN if it heard the whole site.
    """

    noise_mw: Floats
    limit_dbm: Floats


@dataclass(frozen=True)
class Settings:
    """The user's choices. They stay with the model, for locating and for updates."""

    coverage: float = DEFAULT_COVERAGE
    eta_db: float | None = None
    not_heard: tuple[float, ...] = ()
    levels: str = "dbm"
    imported: bool = False

    def __post_init__(self) -> None:
        check_tube_settings(self.coverage, self.eta_db)


def check_tube_settings(coverage: float | None, eta_db: float | None) -> None:
    if coverage is not None and not 0 < coverage < 1:
        raise LocbinError(f"--coverage is a share between 0 and 1, such as 0.99, not {coverage:g}.")
    if eta_db is not None and not 1e-6 <= eta_db <= 100:
        raise LocbinError(f"--eta is in dB, above 0 and at most 100, not {eta_db:g}.")


@dataclass(frozen=True)
class Trained:
    """A site, its survey, and the dictionary made from them."""

    sensors: Sensors
    plan: Plan
    cells: Cells
    survey: Survey
    hearing: Hearing
    columns: tuple[Columns, ...]
    settings: Settings
    notes: tuple[str, ...] = ()

    def of_kind(self, kind: str) -> Columns | None:
        return next((columns for columns in self.columns if columns.kind == kind), None)

    def eta_db(self, columns: Columns) -> Floats:
        if self.settings.eta_db is not None:
            return np.full(len(self.sensors), self.settings.eta_db)
        return columns.calibration.eta_db(self.settings.coverage)

    def cell_of_rows(self) -> Ints:
        """The cell in which each row of the survey was taken."""
        number = {name: i for i, name in enumerate(self.cells.names)}
        if self.plan.defines_cells and self.survey.places.known.all():
            return self.cells.holding(self.survey.places)
        return np.array([number[name] for name in self.survey.cell.tolist()])

    def column_names(self, columns: Columns) -> list[str]:
        """A surveyed column bears its cell's name; others add their number within the cell."""
        members = np.bincount(columns.cell, minlength=len(self.cells))
        mark = "#" if columns.kind == SURVEYED else "~"
        seen = np.zeros(len(self.cells), dtype=int)
        names = []
        for cell in columns.cell.tolist():
            seen[cell] += 1
            alone = columns.kind == SURVEYED and members[cell] == 1
            names.append(self.cells.names[cell] + ("" if alone else f"{mark}{seen[cell]}"))
        return names
