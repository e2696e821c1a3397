"""Expectation maximisation: place the stays softly, refit the model to their sums, and again."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from locbin._common.arrays import Bools, Floats
from locbin.learning.e_step import DeviceStays, KnotMotion, nats_a_place
from locbin.model.detection import detection
from locbin.model.expect_line import USUAL_SPREAD_DB
from locbin.model.learnt import USUAL_SCATTER_DB, Learnt, SufficientStatistics
from locbin.model.trained import Trained
from locbin.runtime.health.faults import clear_offsets_db
from locbin.runtime.measurement.radio_map import RadioMap
from locbin.runtime.sum_model import SHAPES
from locbin.site.places import Places
from locbin.training.interpolated import thinned
from locbin.training.overlay import MOST_POINTS, Overlay, where_the_law_applies
from locbin.training.path_loss import USUAL

# However long a log is, it counts as no more than this many places, so that newer readings can replace it.
MOST_PLACES = 120


def knots_for(trained: Trained) -> Places:
    """The model's columns for a target anywhere, thinned to a number that keeps learning quick."""
    places = trained.columns[-1].places
    if not places.known.all() or len(places) <= MOST_POINTS:
        return places
    centres, _, _ = thinned(places, np.empty((0, len(places))), MOST_POINTS)
    return places[np.unique(places.nearest_to(centres))]


class Fitter:
    """The model at the knots, for any sums. Where the survey covers a sensor, only its drift is learnt."""

    def __init__(self, trained: Trained, learnt: Learnt) -> None:
        grid = trained.columns[-1]
        column = learnt.columns_among(grid.places)
        self.applies = where_the_law_applies(trained, learnt)
        self.by_law: Bools = self.applies[:, column]
        # Stays have their noise floors taken off.
        no_floors = replace(trained.limits, noise_mw=np.zeros(len(trained.sensors)))
        chance, level_dbm = detection(replace(trained, limits=no_floors), grid)
        self._chance = np.where(self.by_law, np.nan, chance[:, column])
        self._dof = SHAPES[grid.kind].dof
        self._surveyed_dbm = level_dbm[:, column] - trained.drift_db[:, None]
        self._surveyed_db2 = grid.spread_db[:, column] ** 2 + 1
        points = len(trained.points) if len(trained.survey) else 1
        # What a small survey has wrong between its points does not average out, however long the log.
        self._survey_error_db2 = self._surveyed_db2.mean(axis=1) / points
        self.overlay = Overlay(trained, learnt) if self.applies.any() or learnt.knots.known.all() else None
        self.walks = KnotMotion(trained, learnt.knots)
        self._scatter_db = trained.path_loss.scatter_db if trained.path_loss else USUAL_SCATTER_DB

    def radio_map(self, learnt: Learnt) -> RadioMap:
        mean_dbm = self._surveyed_dbm + learnt.drift_db[:, None]
        variance_db2 = self._surveyed_db2
        if self.overlay and self.by_law.any():
            fit = self.overlay.fit(learnt, self._scatter_db)
            law_dbm = fit.mean_dbm(self.overlay.knots)
            unsure_db2 = fit.variance_db2(self.overlay.knots)
            self._scatter_db = self.overlay.scatter_db(learnt, law_dbm)
            mean_dbm = np.where(self.by_law, law_dbm, mean_dbm)
            variance_db2 = np.where(self.by_law, unsure_db2 + self._scatter_db**2, variance_db2)
        return RadioMap(mean_dbm, variance_db2, self._chance, self._dof)

    def unbent_map(self) -> RadioMap:
        """Return the survey's map, and elsewhere the usual law at the model's level."""
        mean_dbm = self._surveyed_dbm
        if self.overlay:
            usual_dbm = self.overlay.knots.level_dbm(USUAL)
            mean_dbm = np.where(self.by_law, usual_dbm + (mean_dbm - usual_dbm).mean(), mean_dbm)
        variance_db2 = np.where(self.by_law, USUAL_SPREAD_DB**2, self._surveyed_db2)
        return RadioMap(mean_dbm, variance_db2, self._chance, self._dof)

    def unseen_scatter_db(self, radio_map: RadioMap, devices: list[DeviceStays]) -> float:
        """The scatter about the law that makes these stays, which it was not fitted to, most probable."""
        if not self.by_law.any():
            return 0.0

        def loss(scatter_db: float) -> float:
            variance_db2 = radio_map.variance_db2 + self.by_law * (scatter_db**2 - self._scatter_db**2)
            trial = RadioMap(radio_map.level_dbm, variance_db2, self._chance, self._dof)
            return -nats_a_place(trial, devices)

        bounds = self._scatter_db, 4 * self._scatter_db
        return float(minimize_scalar(loss, bounds=bounds, options={"xatol": 0.1}).x)

    def refitted(self, before: Learnt, devices: list[DeviceStays], radio_map: RadioMap) -> Learnt:
        """One round: what was learnt before, and these devices' stays as this map places them."""
        for device in devices:
            device.place(radio_map, self.walks)
        new = sum(
            (device.sums(radio_map) for device in devices),
            SufficientStatistics.none(*before.heard.weight.shape),
        )
        heard = _within_budget(_within_budget(before.heard) + _within_budget(new))
        return replace(before, heard=heard, drift_db=self._drift(heard)[0])

    def with_clear_drift(self, learnt: Learnt) -> Learnt:
        """A survey is more exact than anything learnt, so it is shifted only where there is no doubt."""
        return replace(learnt, drift_db=clear_offsets_db(*self._drift(learnt.heard)))

    def changes_the_map(self, before: Learnt, after: Learnt) -> bool:
        """Where a survey covers the site, sums only add up until they show a drift."""
        drifts_db = [self.with_clear_drift(learnt).drift_db for learnt in (before, after)]
        return bool(self.by_law.any() or (drifts_db[0] != drifts_db[1]).any())

    def _drift(self, heard: SufficientStatistics) -> tuple[Floats, Floats]:
        """Each surveyed sensor's mean residual against the others', and its standard error."""
        weight = heard.weight * ~self.by_law
        total = weight.sum(axis=1) + 1e-9
        off_db = (weight * (heard.mean_dbm - self._surveyed_dbm)).sum(axis=1) / total
        is_known = total > 1
        drift_db = (off_db - np.median(off_db[is_known])) * is_known if is_known.sum() > 2 else 0 * off_db
        return drift_db, np.sqrt(USUAL_SCATTER_DB**2 / total + self._survey_error_db2)


def _within_budget(sums: SufficientStatistics) -> SufficientStatistics:
    share: Floats = MOST_PLACES / np.maximum(sums.weight.sum(axis=1, keepdims=True), MOST_PLACES)
    return sums * share
