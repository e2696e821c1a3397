"""The first step, *correct*: a frame's levels, as the model's own sensors would have heard them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from locbin._common.arrays import Bools, Floats, to_dbm, to_mw
from locbin.runtime.frame import Frame
from locbin.runtime.measurement.interface import Reading
from locbin.runtime.prior import GainPrior, Prior
from locbin.runtime.problem import FrameProblem
from locbin.runtime.search.gains import REACH_DB
from locbin.runtime.search.likelihood import Likelihood, Scorer
from locbin.runtime.site_model import SiteModel


@dataclass(frozen=True, eq=False)
class Conditions:
    """A site, and all that earlier frames have shown of it.

    `listening` marks the sensors in use, `offset_db` says how much too high each reads, and `limit_dbm` under
    what they report nothing. `misfit` is that of recent frames, once there have been enough.
    """

    site: SiteModel
    listening: Bools
    offset_db: Floats
    limit_dbm: float
    prior: Prior
    misfit: float | None = None

    @staticmethod
    def at_first(site: SiteModel) -> "Conditions":
        """Return what the user's options say, with the transmitters taken to be as the user says."""
        sensors = site.trained.sensors
        return Conditions(
            site,
            listening=sensors.all_but(site.options.exclude),
            offset_db=sensors.by_row(site.options.offsets_db),
            limit_dbm=site.trained.limit_dbm,
            prior=Prior.unlearnt(GainPrior(site.gain_db)),
        )

    def without(self, sensor: int) -> "Conditions":
        return replace(self, listening=self.listening & (np.arange(len(self.listening)) != sensor))


class Corrected(NamedTuple):
    """A frame, with the sensors' offsets and its device's gain taken off `level_dbm`.

    `targets` is their number, if that is known. `gain` is the prior on the gain that is left.
    """

    frame: Frame
    conditions: Conditions
    level_dbm: Floats
    targets: int | None
    gain: GainPrior

    @property
    def site(self) -> SiteModel:
        return self.conditions.site

    @property
    def is_quiet(self) -> bool:
        return self.site.is_quiet(self.level_dbm, self.gain.mean_db)

    def problem(self, scorer: Scorer) -> FrameProblem:
        return scorer.problem(self.level_dbm, self.gain.mean_db)

    def likelihood(self, scorer: Scorer) -> Likelihood:
        return Likelihood(scorer, self.level_dbm, self.conditions.listening, self.gain, self.frame.gain_db)

    def reading(self) -> Reading:
        """Return the frame for the measurement model of one target, whose transmitter is the survey's."""
        frame = self.frame
        gain_db = frame.gain_db + self.gain.mean_db
        level_dbm = amplified_dbm(self.site, self.level_dbm, -self.gain.mean_db)
        if frame.bias_db is not None:
            level_dbm = level_dbm - frame.bias_db
        spread_db = REACH_DB / 2 if self.site.options.gain else self.gain.spread_db
        limit_dbm = self.conditions.limit_dbm - gain_db
        return Reading(level_dbm, self.conditions.listening, limit_dbm, gain_db, spread_db, frame.is_lone)


def correct(frame: Frame, conditions: Conditions) -> Corrected:
    site = conditions.site
    level_dbm = np.where(conditions.listening, frame.level_dbm - conditions.offset_db, np.nan)
    is_device = has_own_gain(frame, site)
    gain = GainPrior(site.gain_db, frame.gain_spread_db) if is_device else conditions.prior.gain
    level_dbm = amplified_dbm(site, level_dbm, -frame.gain_db)
    return Corrected(frame, conditions, level_dbm, count_in(frame, site), gain)


def count_in(frame: Frame, site: SiteModel) -> int | None:
    """Return the frame's number of targets, or None if they are to be counted."""
    return 1 if frame.tag or site.options.method == "knn" else site.options.targets


def has_own_gain(frame: Frame, site: SiteModel) -> bool:
    """Return whether the frame is of one device, whose gain comes from that device's own history."""
    return count_in(frame, site) == 1 and not site.options.gain


def amplified_dbm(site: SiteModel, level_dbm: Floats, gain_db: float) -> Floats:
    """Return the levels of a transmitter this much stronger. A gain does not reach the noise floor."""
    if not (gain_db and site.has_floor):
        return level_dbm + gain_db if gain_db else level_dbm
    noise_mw = site.trained.limits.noise_mw
    return to_dbm(np.maximum(to_mw(level_dbm) - noise_mw, 0) * to_mw(gain_db) + noise_mw)
