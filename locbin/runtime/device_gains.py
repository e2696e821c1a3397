"""Each device's strength, from its own history.

A gain that is free in each frame lets a target drift to the edges, where all sensors are far. So it belongs
to the device, and changes seldom. Its belief is a histogram, which each frame multiplies by the likelihood
of each gain wherever the device may be.

The map's errors look like a gain too, and do not average out. So the histogram is of the *apparent* gain, and
a device is taken to be as strong as the survey's for as long as that is the likelier cause.
"""

from collections.abc import Iterable
from dataclasses import replace
from math import hypot, isnan

import numpy as np

from locbin._common.arrays import Floats, to_dbm
from locbin.runtime.correction import Corrected
from locbin.runtime.devices import Device, GainHistogram
from locbin.runtime.frame import Frame
from locbin.runtime.measurement.interface import GainFit
from locbin.runtime.site_model import SiteModel
from locbin.runtime.sum_model import AS_SURVEYED, of_another_make
from locbin.runtime.tracking.clock import FrameClock

STEP_DB = 0.25
GAINS_DB = np.arange(-128, 128, STEP_DB)
# A blur reaches this many standard deviations.
BLUR_REACH = 4
# How much a device's strength varies from place to place, beyond the usual; and the chance of each.
SPREADS_DB = np.array([0.0, 3.0, 7.0])
CHANCE_OF_SPREAD = np.array([0.98, 0.015, 0.005])
# On another day, even the survey's own transmitter reads about this much higher or lower.
ANOTHER_DAY_DB = 1.0
# Until a model has heard a transmitter, its own level is a guess that is good to about this much.
GUESS_DB = 10.0
# The chance, per frame in a new place, of a change such as going into a pocket; and its usual size.
CHANGE = 0.003
CHANGE_DB = 6.0
# A frame is from a new place once its levels are this far from those before it, and this much later.
SAME_PLACE_DB = 2.0
NEW_PLACE_DB = 4.5
NEW_PLACE_S = 20.0
# Frames are weighed once they add up to this share of a new place. Less would hardly move the belief.
WORTH_WEIGHING = 0.2
# After a pause this long, an untagged target may well be another.
ANOTHER_S = 65.0


def _bell(gains_db: Floats, spread_db: float) -> Floats:
    weight = np.exp(-0.5 * (gains_db / spread_db) ** 2)
    return np.asarray(weight / weight.sum())


def _blurred(weight: Floats, spread_db: float) -> Floats:
    if not spread_db:
        return weight
    reach = min(int(BLUR_REACH * spread_db / STEP_DB + 0.5), len(GAINS_DB) // 2 - 1)
    kernel = _bell(STEP_DB * np.arange(-reach, reach + 1), spread_db)
    rows = [np.convolve(row, kernel, "same") for row in np.atleast_2d(weight)]
    return np.reshape(rows, weight.shape)


def _shifted(weight: Floats, by_db: float) -> Floats:
    return _blurred(np.roll(weight, round(by_db / STEP_DB), axis=-1), 0.5)


def _share(part: float, whole: float) -> float:
    """Any frame tells a little."""
    return min(max(part / whole, 0.02), 1.0)


def _likelihoods(kinds: list[GainFit]) -> Floats:
    """Return that of each gain, summed over the spots, with a row for each kind of column."""
    top = max(kind.log_likelihood.max() for kind in kinds)
    rows = []
    for kind in kinds:
        weight = np.exp(kind.log_likelihood.astype(float) - top) / len(kind.gain_db) + 1e-300
        bins = np.clip(np.rint((kind.gain_db - GAINS_DB[0]) / STEP_DB), 0, len(GAINS_DB) - 1).astype(int)
        spread_db = float(np.sqrt(weight @ kind.variance_db2 / weight.sum()))
        rows.append(_blurred(np.bincount(bins, weight, len(GAINS_DB)).astype(float), spread_db))
    return np.array(rows)


class DeviceGains:
    """With --gain-db, the user has said how strong transmitters are, and frames pass unchanged."""

    def __init__(self, site: SiteModel) -> None:
        self._level_dbm = np.nan
        self.use(site, [])

    def use(self, site: SiteModel, gains: Iterable[GainHistogram]) -> None:
        """Gains are relative to the model, so they move by as much as its levels have."""
        trained = site.trained
        self._false_gain_db = hypot(trained.tuning.false_gain_db, ANOTHER_DAY_DB)
        self._as_surveyed = AS_SURVEYED * (len(trained.survey) > 0 and not trained.assumed_cells)
        others = _blurred(of_another_make(GAINS_DB), 0.0 if trained.knows_its_level else GUESS_DB)
        self._others = (1 - self._as_surveyed) * others
        of_mean = self._others + self._as_surveyed * _bell(GAINS_DB, self._false_gain_db)
        self._at_first = np.outer(CHANCE_OF_SPREAD, of_mean)
        self._clear_dbm = to_dbm(2 * trained.limits.noise_mw)
        before_dbm = self._level_dbm
        self._level_dbm = float(site.usual_dbm.mean())
        shift_db = before_dbm - self._level_dbm
        for gain in gains:
            gain.belief = _shifted(gain.belief, shift_db)
            gain.db += shift_db

    def applied(self, corrected: Corrected, device: Device) -> Frame:
        """Return the frame of one target, with its device's gain."""
        frame = corrected.frame
        site = corrected.site
        if site.options.gain_db is not None:
            return frame
        reading = corrected.reading()
        heard = reading.level_dbm > self._clear_dbm
        if not heard.any():
            return replace(frame, gain_db=device.gain.db) if device.gain else frame
        is_another = not frame.tag and len(site.trained.survey) and abs(device.clock.elapsed_s) > ANOTHER_S
        if device.gain is None or is_another:
            device.gain = GainHistogram(self._at_first, np.full(len(heard), np.nan))
        gain = device.gain
        gain.news += _novelty(gain, np.where(heard, reading.level_dbm, np.nan), device.clock)
        if gain.news >= WORTH_WEIGHING:
            self._weigh(gain, _likelihoods(site.measurement.explain_gain(reading, gain.apparent_db)))
        return replace(frame, gain_db=gain.db, gain_spread_db=gain.spread_db)

    def _weigh(self, gain: GainHistogram, likelihoods: Floats) -> None:
        news = min(gain.news, 1.0)
        gain.news = 0.0
        belief = gain.belief + CHANGE * news * (_blurred(gain.belief, CHANGE_DB) + 0.1 * self._at_first)
        likelihood = likelihoods.sum(axis=0)
        likelihood /= likelihood.max()
        belief *= (np.array([_blurred(likelihood, spread_db) for spread_db in SPREADS_DB]) + 1e-6) ** news
        gain.belief = belief / belief.sum()
        of_mean = gain.belief.sum(axis=0)
        low, median, high = np.searchsorted(np.cumsum(of_mean), (0.16, 0.5, 0.84))
        gain.apparent_db = float(GAINS_DB[median])
        # On a surveyed spot the map has next to no error.
        by_kind = likelihoods @ of_mean + 1e-300
        gain.between_spots += (by_kind[0] / by_kind.sum() - gain.between_spots) * news / 2
        false_gains = _bell(GAINS_DB, max(gain.between_spots * self._false_gain_db, STEP_DB))
        as_surveyed = self._as_surveyed * false_gains[median]
        is_as_surveyed = as_surveyed > self._others[median]
        gain.db = 0.0 if is_as_surveyed else gain.apparent_db
        varying_db = np.sqrt(gain.belief.sum(axis=1) @ SPREADS_DB**2)
        gain.spread_db = hypot((high - low) * STEP_DB / 2, varying_db, gain.apparent_db - gain.db)


def _novelty(gain: GainHistogram, level_dbm: Floats, clock: FrameClock) -> float:
    """The share of a new place that this frame is."""
    moved_db = level_dbm - gain.lately_dbm
    moved_db = moved_db[np.isfinite(moved_db)]
    novelty = 1.0
    if len(moved_db):
        moved_db2 = float(moved_db @ moved_db) / len(moved_db)
        novelty = _share(moved_db2 - SAME_PLACE_DB**2, NEW_PLACE_DB**2 - SAME_PLACE_DB**2)
        if not isnan(clock.seen_s):
            novelty *= _share(abs(clock.elapsed_s), NEW_PLACE_S)
        # When all levels move as one after a rest, the device has changed and not its place.
        was_resting = gain.is_resting
        gain.is_resting = moved_db2 < NEW_PLACE_DB**2
        shift_db = float(moved_db.sum()) / len(moved_db)
        is_shift = len(moved_db) > 3 and shift_db**2 > 9 * (moved_db2 - shift_db**2)
        if was_resting and is_shift and SAME_PLACE_DB < abs(shift_db) < 2 * CHANGE_DB:
            gain.belief = 0.1 * gain.belief + _shifted(gain.belief, shift_db)
            gain.lately_dbm += shift_db
            novelty = 1.0
    towards_dbm = gain.lately_dbm + 0.3 * (level_dbm - gain.lately_dbm)
    gain.lately_dbm = np.where(np.isnan(towards_dbm), np.fmax(gain.lately_dbm, level_dbm), towards_dbm)
    return novelty
