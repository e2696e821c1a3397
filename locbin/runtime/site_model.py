"""A trained model, made ready to locate. What kind of site it is gets decided here, once."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from locbin._common.arrays import Floats, to_dbm
from locbin._common.errors import LocbinError
from locbin._common.options import option
from locbin.model.trained import Trained
from locbin.runtime import outside
from locbin.runtime.belief import Spots
from locbin.runtime.measurement.blend import measurement_model
from locbin.runtime.options import Options
from locbin.runtime.search.gains import free_gains_db
from locbin.runtime.search.likelihood import Scorer
from locbin.runtime.search.strategy import Search
from locbin.runtime.status import ConfidenceModel

# A level this far under all that a sensor heard in training is no transmitter on the site.
UNDER_THE_SURVEY_DB = 6.0
# A level this close to the noise floor is the floor.
AT_THE_FLOOR_DB = 0.5


class SiteModel:
    """Nothing in it changes from frame to frame.

    `scorers` has each kind of column, and under --gain each kind again at many gains. `grid` is the one for a
    target anywhere. `gain_db` is how much stronger than the survey's the user says that transmitters are.

    The kind of site:

    - `is_mapped`: places have positions, and not names alone.
    - `of_scans`: a phone scans for many access points, where otherwise a few fixed receivers listen.
    - `has_spots`: some targets are better found among the surveyed columns than on the grid.
    - `is_anchored`: it is known how strong a transmitter is, from a survey, from learning or from the user.
    - `has_floor`: some sensors report their own noise when nobody is on the air.
    """

    def __init__(self, trained: Trained, options: Options) -> None:
        _check(trained, options)
        trained = _with_tube_options(trained, options)
        self.trained = trained
        self.options = options
        self.gain_db = options.gain_db or 0.0
        self.measurement = measurement_model(
            trained, options.method if isinstance(options.method, str) else "pop"
        )
        self.confidence_model = ConfidenceModel(trained)
        self.search = Search(trained)
        self.scorers: list[Scorer] = []
        for columns in trained.columns:
            self.grid = Scorer(trained, columns)
            self.scorers.append(self.grid)
            if options.gain:
                self.scorers.append(Scorer(trained, columns, free_gains_db(columns.kind)))
        self.is_mapped = self.grid.is_mapped
        self.of_scans = trained.is_sparse
        # A cell that has no position is not on the grid.
        self.has_spots = trained.resolves_spots or self.scorers[0].is_mapped != self.is_mapped
        self.is_anchored = trained.knows_its_level or options.gain_db is not None
        self.has_floor = bool(trained.limits.noise_mw.any())
        self.usual_spread_db = float(np.median(self.grid.columns.calibration.spread_db))
        self._quiet_dbm = self._loudest_quiet_dbm(0.0)

    @cached_property
    def spots(self) -> Spots:
        """The spots of all the scorers, in their order."""
        return Spots(*map(np.concatenate, zip(*(scorer.spots for scorer in self.scorers), strict=True)))

    @cached_property
    def rivals(self) -> dict[int, Scorer]:
        """By kind of place, what the sensors may hear that is no target."""
        return {kind: Scorer(self.trained, columns) for kind, columns in outside.rivals(self.trained).items()}

    @cached_property
    def usual_dbm(self) -> Floats:
        """Each sensor's mean level over the grid."""
        return np.asarray(to_dbm(self.grid.columns.power_mw).mean(axis=1))

    def gain_suggested_by(self, level_dbm: Floats) -> float:
        """Return the gain at which one transmitter, in a usual place, would give these levels' mean."""
        return float(np.round(np.nanmean(level_dbm - self.usual_dbm)))

    def is_quiet(self, level_dbm: Floats, gain_db: float) -> bool:
        """Return whether every level is too faint for a transmitter of this gain anywhere on the site."""
        if np.count_nonzero(level_dbm > self._quiet_dbm):
            return False
        return not np.count_nonzero(level_dbm > self._loudest_quiet_dbm(min(gain_db, 0)))

    def _loudest_quiet_dbm(self, gain_db: float) -> Floats:
        """For weak transmitters it sinks only as far as their nearest sensor needs. Noise lies below."""
        surveyed_dbm = self.trained.weakest_dbm - UNDER_THE_SURVEY_DB
        needed_dbm = self._nearest_dbm + gain_db - 2 * UNDER_THE_SURVEY_DB
        weakest_dbm = np.clip(needed_dbm, surveyed_dbm + gain_db, surveyed_dbm)
        noise_mw = self.trained.limits.noise_mw
        return np.where(noise_mw > 0, to_dbm(noise_mw) + AT_THE_FLOOR_DB, weakest_dbm)

    @cached_property
    def _nearest_dbm(self) -> float:
        """What the nearest sensor hears from the worst place on the site."""
        return float(to_dbm(self.grid.columns.power_mw.max(axis=0).min()))


def _check(trained: Trained, options: Options) -> None:
    if options.method == "knn" and not len(trained.survey):
        raise LocbinError('method "knn" compares with a survey, and this model has none. Use "pop".')
    room = max(len(columns) for columns in trained.columns) * options.per_cell
    if (options.targets or 0) > room:
        raise LocbinError(f"{option('targets')} is {options.targets}, and the model has room for {room}.")


def _with_tube_options(trained: Trained, options: Options) -> Trained:
    settings = trained.settings
    if options.coverage is not None:
        settings = replace(settings, coverage=options.coverage, eta_db=None)
    if options.eta is not None:
        settings = replace(settings, eta_db=options.eta)
    return replace(trained, settings=settings)
