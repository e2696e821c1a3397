"""Each device's strength, from its own history.

A gain that is free in each frame lets a target drift to the edges, where all sensors are far. So it belongs
to the device, and changes seldom. Its belief is a histogram, which each frame multiplies by the likelihood
of each gain wherever the device may be.
"""

from dataclasses import dataclass, replace
from math import isnan

import numpy as np

from locbin._arrays import Bools, Floats, to_dbm
from locbin._limits import MAX_DEVICES
from locbin._recent import Recent
from locbin.runtime.frame import Frame
from locbin.runtime.locator import Locator
from locbin.runtime.measurement.interface import GainEvidence

STEP_DB = 0.25
GAINS_DB = np.arange(-128, 128, STEP_DB)
# Shares and spreads of the prior: like the model's own transmitter, or another make. Until the model has
# heard one, receivers on a scale of their own are possible too.
PRIORS = {True: ((0.6, 1.0), (0.4, 8.0)), False: ((0.95, 10.0), (0.05, 50.0))}
# The chance, per frame in a new place, of a change such as going into a pocket; and its usual size.
CHANGE, CHANGE_DB = 0.003, 6.0
# A frame is from a new place once its levels are this far from those before it, and this much later.
SAME_PLACE_DB, NEW_PLACE_DB, NEW_PLACE_S = 2.0, 4.5, 20.0
# A smaller gain is left at 0: it is likelier the error of the map than the device's own.
NEGLIGIBLE_DB = 0.6
# Several targets look like one that is this much stronger, give or take twice as much.
SUM_DB = 2.0
# After a pause this long, an untagged target may well be another.
ANOTHER_S = 65.0


def _bell(gains_db: Floats, spread_db: float) -> Floats:
    weight = np.exp(-0.5 * (gains_db / spread_db) ** 2)
    return np.asarray(weight / weight.sum())


def _blurred(weight: Floats, spread_db: float) -> Floats:
    reach = min(int(4 * spread_db / STEP_DB) + 1, len(GAINS_DB) // 4)
    return np.convolve(weight, _bell(np.arange(-reach, reach + 1) * STEP_DB, spread_db), "same")


@dataclass
class _Device:
    belief: Floats
    lately_dbm: Floats
    time_s: float
    gain_db: float = 0.0


def _likelihood(kinds: list[GainEvidence]) -> Floats:
    """Of each gain, summed over the spots of each kind of column."""
    top = max(kind.log_likelihood.max() for kind in kinds)
    total = np.zeros(len(GAINS_DB))
    for kind in kinds:
        weight = np.exp(kind.log_likelihood.astype(float) - top) / len(kind.gain_db) + 1e-300
        bins = np.clip(np.rint((kind.gain_db - GAINS_DB[0]) / STEP_DB), 0, len(GAINS_DB) - 1).astype(int)
        spread_db = float(np.sqrt(weight @ kind.variance_db2 / weight.sum()))
        total += _blurred(np.bincount(bins, weight, len(GAINS_DB)).astype(float), spread_db)
    return total


class DeviceGains:
    """With --gain or --gain-db, the user has said how strong transmitters are, and frames pass unchanged."""

    def __init__(self, locator: Locator) -> None:
        self._devices: Recent[str, _Device] = Recent(2 * MAX_DEVICES)
        self._given_db = locator.options.gain_db
        self._level_dbm = np.nan
        self.use(locator)

    def use(self, locator: Locator) -> None:
        """Gains are relative to the model, so they move by as much as its levels have."""
        trained = locator.trained
        parts = PRIORS[trained.knows_its_level]
        self._prior = np.sum([share * _bell(GAINS_DB, spread_db) for share, spread_db in parts], axis=0)
        self._clear_dbm = to_dbm(2 * trained.hearing.noise_mw)
        before_dbm = self._level_dbm
        self._level_dbm = float(to_dbm(trained.columns[-1].power_mw).mean())
        shift_db = before_dbm - self._level_dbm
        for device in self._devices.values():
            device.belief = _blurred(np.roll(device.belief, round(shift_db / STEP_DB)), 0.5)
            device.gain_db += shift_db

    def known_db(self) -> dict[str, float]:
        return {tag: device.gain_db for tag, device in self._devices.items()}

    def of(self, tag: str) -> float:
        device = self._devices.get(tag)
        return device.gain_db if device else self._given_db

    def applies_to(self, frame: Frame, locator: Locator) -> bool:
        if locator.options.gain or locator.options.gain_db:
            return False
        return locator.count_in(frame) == 1 or not locator.trained.knows_its_level

    def applied(self, frame: Frame, locator: Locator) -> Frame:
        """The frame with its device's gain.

        Untagged frames that are each of one target count as one device.
        """
        if not self.applies_to(frame, locator):
            return frame
        trained = locator.trained
        reading = locator.reading(frame)
        heard = reading.level_dbm > self._clear_dbm
        device = self._devices.get(frame.tag)
        if device and not frame.tag and len(trained.survey) and abs(frame.time_s - device.time_s) > ANOTHER_S:
            device = None
        if not heard.any():
            return replace(frame, gain_db=device.gain_db) if device else frame
        self._devices[frame.tag] = device = device or _Device(
            self._prior, np.full(len(heard), np.nan), np.nan
        )
        likelihood = _likelihood(locator.measurement.explain_gain(reading))
        self._weigh(device, reading.level_dbm, heard, frame.time_s, likelihood)
        total = np.cumsum(device.belief)
        low_db, gain_db, high_db = GAINS_DB[
            np.searchsorted(total, total[-1] * np.array([0.16, 0.5, 0.84]))
        ].tolist()
        device.gain_db = gain_db if abs(gain_db) > NEGLIGIBLE_DB else 0.0
        spread_db = (high_db - low_db) / 2
        if locator.count_in(frame) != 1:
            return replace(frame, gain_db=gain_db - SUM_DB, gain_spread_db=max(spread_db, 2 * SUM_DB))
        return replace(frame, gain_db=device.gain_db, gain_spread_db=spread_db)

    def _weigh(
        self, device: _Device, level_dbm: Floats, heard: Bools, time_s: float, likelihood: Floats
    ) -> None:
        moved_db = (level_dbm - device.lately_dbm)[heard & np.isfinite(device.lately_dbm)]
        novelty, belief = 1.0, device.belief
        if len(moved_db):
            shift_db = float(moved_db.mean())
            novelty = np.clip(
                (np.mean(moved_db**2) - SAME_PLACE_DB**2) / (NEW_PLACE_DB**2 - SAME_PLACE_DB**2), 0.02, 1
            )
            if not isnan(elapsed_s := abs(time_s - device.time_s)):
                novelty *= np.clip(elapsed_s / NEW_PLACE_S, 0.02, 1)
            belief = belief + CHANGE * novelty * (_blurred(belief, CHANGE_DB) + 0.1 * self._prior)
            # When all levels move as one, the device has changed and not its place.
            if len(moved_db) > 3 and abs(shift_db) > max(3 * moved_db.std(), SAME_PLACE_DB):
                belief = belief * 0.1 + _blurred(np.roll(belief, round(shift_db / STEP_DB)), 0.5)
                device.lately_dbm, novelty = device.lately_dbm + shift_db, 1.0
        belief = belief * (likelihood / likelihood.max() + 1e-6) ** novelty
        device.belief, device.time_s = belief / belief.sum(), time_s
        lately_dbm = np.where(np.isnan(device.lately_dbm), level_dbm, device.lately_dbm)
        device.lately_dbm = np.where(heard, lately_dbm + 0.3 * (level_dbm - lately_dbm), lately_dbm)
