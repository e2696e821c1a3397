"""What training yields."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from locbin._common.arrays import Bools, Floats, Ints, to_dbm
from locbin.model.columns import SURVEYED, Columns
from locbin.model.learnt import Learnt, PathLoss
from locbin.model.sensor_limits import SensorLimits
from locbin.model.settings import Settings
from locbin.model.survey import Points, Survey
from locbin.model.validation import Tuning, Validation
from locbin.site.cells import Cells
from locbin.site.plan import Plan
from locbin.site.sensors import Sensors

# Where BLE and Wi-Fi receivers stop reporting.
USUAL_LIMIT_DBM = -95.0


@dataclass(frozen=True)
class Trained:
    """A site, its survey, and the dictionary made from them.

    Log-likelihoods are divided by `redundancy`, which is above 1 where sensors err together. There is a
    `path_loss` if some of the dictionary rests on geometry. The survey may have no rows, and
    there is a `validation` if it has enough to hold some out. The rows of `assumed_cells` were
    never measured.
    """

    sensors: Sensors
    plan: Plan
    cells: Cells
    survey: Survey
    limits: SensorLimits
    columns: tuple[Columns, ...]
    settings: Settings
    notes: tuple[str, ...] = ()
    redundancy: float = 1.0
    path_loss: PathLoss | None = None
    learnt: Learnt | None = None
    tuning: Tuning = Tuning()
    validation: Validation | None = None
    assumed_cells: tuple[str, ...] = ()

    @property
    def points(self) -> Points:
        return self.survey.points

    @cached_property
    def is_sparse(self) -> bool:
        """Whether most sensors hear nothing of a target, as with a phone that scans for Wi-Fi."""
        return self.has_fingerprints and bool(np.isfinite(self.survey.level_dbm).mean() < 0.5)

    @cached_property
    def has_fingerprints(self) -> bool:
        """Whether a part of the site rests on the survey alone, where its frames can be compared."""
        return len(self.survey) > 0 and (self.surveys_rooms or not self.beyond_the_survey.all())

    @cached_property
    def surveys_rooms(self) -> bool:
        """Whether each row names a room of the plan, and was taken anywhere in it."""
        if not (len(self.survey) and self.plan.rooms):
            return False
        return len(self.points) > 1 and self.plan.are_rooms(self.points.cell, self.points.places)

    @cached_property
    def beyond_the_survey(self) -> Bools:
        """The spots that the law of path loss fills in: far from the survey, or in rooms that it lacks."""
        spots = self.columns[-1].places
        if not (self.surveys_rooms and self.path_loss):
            return np.asarray(self.by_law(self.columns[-1])[~self.unsurveyed].any(axis=0))
        return ~np.isin(self.plan.rooms_holding(spots), self.plan.rooms_holding(self.points.places))

    @cached_property
    def surveys_positions(self) -> bool:
        """Whether the survey says where each row was taken, and not just in which cell."""
        is_placed = self.survey.places.known.all() and self.columns[-1].places.known.all()
        return bool(is_placed) and not self.surveys_rooms

    @property
    def knows_one_place(self) -> bool:
        """Whether every reading has the same answer, for want of another."""
        return len(self.columns[-1]) == 1

    @cached_property
    def resolves_spots(self) -> bool:
        """Whether a target on a surveyed spot can be told from one a step away."""
        first, last = (np.median(c.calibration.eta_db(self.settings.coverage)) for c in self._kinds)
        return bool(2 * first < last) and not self.is_sparse

    @cached_property
    def unsurveyed(self) -> Bools:
        """The sensors that the survey knows nothing of, or only from where they hung before."""
        is_moved = self.learnt.moved_from.known if self.learnt else False
        return np.asarray(~np.isfinite(self.survey.level_dbm).any(axis=0) | is_moved)

    @property
    def drift_db(self) -> Floats:
        """How much higher than in the survey each sensor now reads."""
        return self.learnt.drift_db if self.learnt else np.zeros(len(self.sensors))

    @cached_property
    def limit_dbm(self) -> float:
        """The weakest level that the sensors are known to report."""
        learnt_dbm = self.learnt.weakest_dbm if self.learnt else None
        surveyed_dbm = float(np.nanmin(self.survey.level_dbm, initial=np.inf))
        if learnt_dbm is not None:
            return min(learnt_dbm, surveyed_dbm)
        return min(USUAL_LIMIT_DBM, surveyed_dbm)

    def in_unit(self, unit: str) -> "Trained":
        """Return the model with the relative unit of the levels that it learns from, if it has no survey."""
        return self if len(self.survey) else replace(self, settings=replace(self.settings, unit=unit))

    def by_law(self, columns: Columns) -> Bools:
        """The entries (m×n) that come from the law of path loss."""
        if self.path_loss and columns.kind != SURVEYED:
            return self.path_loss.applies
        return np.broadcast_to(self.unsurveyed[:, None], columns.power_mw.shape)

    @property
    def _kinds(self) -> tuple[Columns, Columns]:
        return self.columns[0], self.columns[-1]

    @cached_property
    def weakest_dbm(self) -> Floats:
        """Per sensor, the least that a transmitter like the survey's gives from anywhere on the site."""
        surveyed_dbm = np.fmin.reduce(self.survey.level_dbm, initial=np.nan).astype(float)
        if self.path_loss is None:
            return np.asarray(surveyed_dbm + self.drift_db)
        grid = self.columns[-1]
        return np.asarray(np.fmin(surveyed_dbm, (to_dbm(grid.power_mw) - 2 * grid.spread_db).min(axis=1)))

    @cached_property
    def variance_db2(self) -> Floats:
        """Per sensor, the usual variance of a level about the map."""
        return np.asarray((self.columns[-1].spread_db ** 2).mean(axis=1))

    @cached_property
    def unlearnt_share(self) -> float:
        """The share of the columns' variance that comes from not knowing the law of path loss."""
        law = self.path_loss
        if law is None:
            return 0.0
        return float(
            (law.applies * (1 - law.scatter_db**2 / self.columns[-1].spread_db ** 2)).mean().clip(0, 1)
        )

    @property
    def knows_its_level(self) -> bool:
        """Whether any transmitter has been heard. Until then, A is right only up to a gain."""
        return len(self.survey) > 0 or bool(self.learnt and self.learnt.heard.weight.any())

    @property
    def sensors_as_given(self) -> Sensors:
        """With those that have since been moved back where they hung."""
        places = self.sensors.places
        if self.learnt:
            for sensor in np.flatnonzero(self.learnt.moved_from.known).tolist():
                places = places.with_one(sensor, self.learnt.moved_from[sensor : sensor + 1])
        return replace(self.sensors, places=places)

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
        return np.array([number[name] for name in self.survey.cell.tolist()], dtype=int)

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
