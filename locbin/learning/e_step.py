"""The E step of expectation maximisation: a posterior over the knots for each of a device's stays.

It is the tracker's forward-backward pass over the radio map's likelihoods. The sufficient statistics are
Σw, Σwy and Σwy² per sensor and knot: w is a stay's weight × its posterior, and y its level less the gain.
"""

from copy import copy
from itertools import pairwise

import numpy as np
from scipy.special import log_ndtr, logsumexp, softmax

from locbin._common.arrays import Bools, Floats, Ints, to_dbm, to_mw
from locbin.learning.stays import Stay, weights_of
from locbin.model.learnt import SufficientStatistics
from locbin.model.occupancy import log_prior
from locbin.model.trained import Trained
from locbin.runtime.measurement.radio_map import RadioMap, SpotFit
from locbin.runtime.tracking import grid_filter
from locbin.runtime.tracking.clock import GAP_S
from locbin.runtime.tracking.errors import LEAST_LASTING
from locbin.runtime.tracking.grid_filter import Dynamics
from locbin.runtime.tracking.motion import WALKING_M_S, MotionModel
from locbin.site.places import Places


class KnotMotion:
    """Where among the knots a device may be, and how it moves between them: as the tracker has it."""

    def __init__(self, trained: Trained, knots: Places) -> None:
        self.log_prior = log_prior(trained, knots)
        self._shadowing_m = trained.tuning.shadowing_m
        self._motion = MotionModel.on(trained.plan, knots) if knots.known.all() else None

    def smoothed(self, likelihood: Floats, after_s: Floats) -> Floats:
        """Each stay's posterior (s×n), given those before and after it in its walk."""
        posterior = likelihood.astype(float)
        starts = np.flatnonzero(~(after_s <= GAP_S)).tolist()
        for start, end in pairwise([0, *starts, len(after_s)]):
            if self._motion and end - start > 1:
                posterior[start:end] = self._of_one_walk(
                    posterior[start:end], after_s[start:end], self._motion
                )
        return posterior

    def _of_one_walk(self, likelihood: Floats, after_s: Floats, motion: MotionModel) -> list[Floats]:
        estimates = [grid_filter.first(likelihood[0])]
        for own, elapsed_s in zip(likelihood[1:], after_s[1:].tolist(), strict=True):
            # Frames that repeat are of one stay, so the next has moved and shares the least with it.
            dynamics = Dynamics(elapsed_s, 0.0, WALKING_M_S, self._shadowing_m, LEAST_LASTING)
            estimates.append(grid_filter.updated(estimates[-1], own, dynamics, motion))
        return grid_filter.smoothed(estimates, motion)


class DeviceStays:
    """One device's stays, with its gain and where each stay is believed to be.

    `is_sound` says where each sensor worked (stays × sensors). None reports a level under `limit_dbm`.
    """

    def __init__(self, stays: list[Stay], is_sound: Bools, noise_mw: Floats) -> None:
        self.frames = sum(stay.frames for stay in stays)
        signal_mw = to_mw([stay.level_dbm for stay in stays]) - noise_mw
        self.level_dbm = np.where(is_sound & (signal_mw > noise_mw / 2), to_dbm(signal_mw), np.nan)
        self.weight = weights_of(self.level_dbm, float(np.median([stay.reach_db for stay in stays])))
        self.gain_db = 0.0
        self.limit_dbm = -np.inf
        self.misfit = 0.0
        self.posterior: Floats = np.empty((len(stays), 0))
        self._is_sound = is_sound
        self._after_s = np.array([stay.after_s for stay in stays])

    def only(self, stays: Ints | Bools | slice) -> "DeviceStays":
        other = copy(self)
        other.level_dbm = self.level_dbm[stays]
        other.weight = self.weight[stays]
        other._is_sound = self._is_sound[stays]
        other._after_s = self._after_s[stays]
        return other

    def guess_gain(self, radio_map: RadioMap) -> None:
        """From its mean level, as if it had been everywhere."""
        heard = self.weight @ np.isfinite(self.level_dbm)
        total_db = (self.weight @ np.nan_to_num(self.level_dbm)).sum()
        self.gain_db = float((total_db - heard @ radio_map.level_dbm.mean(axis=1)) / heard.sum())

    def fit(self, radio_map: RadioMap, sensors: Bools | bool = True) -> SpotFit:
        """Stays × knots."""
        level_dbm = self.level_dbm - self.gain_db
        return radio_map.fit(level_dbm, self._is_sound & sensors, self.limit_dbm - self.gain_db, 0.0)

    def place(self, radio_map: RadioMap, walks: KnotMotion | None) -> None:
        """Find the stays' posteriors, and then the gain that fits them best."""
        logs = self.fit(radio_map).tempered
        if walks:
            logs += walks.log_prior
        likelihood = softmax(logs, axis=1)
        self.posterior = walks.smoothed(likelihood, self._after_s) if walks else likelihood
        off_db = np.nan_to_num(self.level_dbm - self.gain_db - self.posterior @ radio_map.level_dbm.T)
        levels = (self.weight @ np.isfinite(self.level_dbm)).sum()
        squares = off_db**2 / (self.posterior @ radio_map.variance_db2.T)
        self.misfit = float((self.weight @ squares).sum() / levels)
        # Silences count here as they do in the map. Otherwise gain and map would drift apart without end.
        sums = self.sums(radio_map)
        self.gain_db += float((sums.total_db - sums.weight * radio_map.level_dbm).sum() / sums.weight.sum())

    def sums(self, radio_map: RadioMap) -> SufficientStatistics:
        heard = np.isfinite(self.level_dbm)
        level_dbm = np.nan_to_num(self.level_dbm - self.gain_db)
        weighed = self.posterior * self.weight[:, None]
        levels = SufficientStatistics(heard.T @ weighed, level_dbm.T @ weighed, (level_dbm**2).T @ weighed)
        silent = (self._is_sound & ~heard).T @ weighed
        return levels + self._under_the_limit(radio_map, levels.weight, silent)

    def _under_the_limit(self, radio_map: RadioMap, heard: Floats, silent: Floats) -> SufficientStatistics:
        """Return the levels that must have gone unreported, beside those `heard`: a truncated normal.

        Without them only the lucky levels from far off would count, and the law would come out flat. Any
        further silences are lost packets, which say nothing of the level.
        """
        mean_dbm = radio_map.level_dbm.astype(float)
        spread_db = np.sqrt(radio_map.variance_db2)
        margin = (self.limit_dbm - self.gain_db - mean_dbm) / spread_db
        mills_ratio = np.exp(-(margin**2) / 2 - log_ndtr(margin)) / np.sqrt(2 * np.pi)
        level_dbm = mean_dbm - spread_db * mills_ratio
        variance_db2 = radio_map.variance_db2 * (1 - mills_ratio * (margin + mills_ratio))
        odds_under = np.exp(np.minimum(log_ndtr(margin) - log_ndtr(-margin), 30))
        weight: Floats = np.isnan(radio_map.chance) * np.minimum(heard * odds_under, silent)
        return SufficientStatistics(np.ones_like(weight), level_dbm, level_dbm**2 + variance_db2) * weight


def nats_a_place(radio_map: RadioMap, devices: list[DeviceStays]) -> float:
    """Return the stays' mean log marginal likelihood, wherever they were."""
    logs = np.concatenate([logsumexp(device.fit(radio_map).log_likelihood, axis=1) for device in devices])
    return float(np.average(logs, weights=np.concatenate([device.weight for device in devices])))
