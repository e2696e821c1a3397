"""The one owner of what is known of each sensor: present, dead, stuck, or off by some dB.

It outlives models. A sensor is found dead by a one-sided sequential probability ratio test. Each silence adds

    max(−log P(silent | sound) − log 2, 0) / 2

to its log odds, any level resets them to 0, and past FAILURE_NATS it is left out.
"""

from dataclasses import replace
from math import isnan, log

import numpy as np
from cachetools import FIFOCache

from locbin._common.arrays import Bools, Floats, to_dbm
from locbin._common.compiled import compiled
from locbin._common.limits import MAX_DEVICES
from locbin.model.trained import Trained
from locbin.runtime.frame import Frame
from locbin.runtime.health.faults import OFFSET, SILENT, STUCK, Fault
from locbin.runtime.options import Options

# A sensor fails about once a day, which is this many nats against it in a frame of a second.
FAILURE_NATS = log(86_400)
# Multipath moves a level by less than this for a step, and an offset under it does little harm.
HARMLESS_DB = 3.0
# Whole decibels repeat by chance, and never through this many keyframes.
STUCK_KEYFRAMES = 10
# A sensor that has heard any device this lately is working.
WORKING_S = 60.0


class SensorStates:
    """A keyframe is a frame in which most levels have moved, so that its targets are somewhere new.

    `limit_dbm` is the level under which sensors report nothing. `sound_until` holds, per sensor, the number
    of frames that had been heard when it last gave a sign of working.
    """

    def __init__(self, trained: Trained, options: Options) -> None:
        m = len(trained.sensors)
        self.faults: dict[int, Fault] = {}
        self.limit_dbm = trained.limit_dbm if trained.knows_its_level else np.inf
        self.sound_until = np.zeros(m, int)
        self.frames = 0
        self._allowed = trained.sensors.all_but(options.exclude)
        self._given_db = trained.sensors.by_row(options.offsets_db)
        self._present = np.ones(m, bool)
        self._online = np.zeros(m, bool)
        self._dead_nats = np.zeros(m)
        self._last_dbm = np.full(m, np.nan)
        self._repeats = np.zeros(m, int)
        self._heard_s = np.full(m, -np.inf)
        self._now_s = 0.0
        self._keyframes: FIFOCache[str | None, Floats] = FIFOCache(MAX_DEVICES + 1)
        self._trained = trained

    @property
    def listening(self) -> Bools:
        listening = self._allowed & self._present
        for sensor, fault in self.faults.items():
            listening[sensor] &= fault.corrected
        return listening

    @property
    def working(self) -> Bools:
        """Those that say so, or have just heard somebody."""
        return np.asarray(self._online | (np.abs(self._now_s - self._heard_s) <= WORKING_S))

    @property
    def offset_db(self) -> Floats:
        offset_db = self._given_db.copy()
        for sensor, fault in self.faults.items():
            offset_db[sensor] += fault.level_db * fault.corrected
        return offset_db

    def listen_to(self, present: Bools, online: Bools | None = None) -> None:
        self._present = present
        if online is not None:
            self._online = online

    def use(self, trained: Trained) -> None:
        """What a new model has learnt of an offset is no longer the sensor's fault."""
        shift_db = _mean_level_dbm(trained) - _mean_level_dbm(self._trained)
        shift_db -= np.median(shift_db)
        self._trained = trained
        for sensor, fault in list(self.faults.items()):
            if fault.kind == OFFSET:
                self.faults[sensor] = replace(fault, level_db=fault.level_db - shift_db[sensor])
                if abs(self.faults[sensor].level_db) < min(HARMLESS_DB, abs(shift_db[sensor])):
                    del self.faults[sensor]

    def count(self, frame: Frame) -> None:
        self.frames += 1
        self._now_s = self._now_s + 1 if isnan(frame.time_s) else frame.time_s

    def hear(self, frame: Frame) -> bool:
        """Take in what a frame shows with no model. Returns whether it is a keyframe."""
        heard = np.isfinite(frame.level_dbm)
        has_changed = heard & (frame.level_dbm != self._last_dbm)
        self.count(frame)
        self._heard_s[heard] = self._now_s
        self._dead_nats[heard] = 0
        self._repeats[has_changed] = 0
        self._last_dbm[heard] = frame.level_dbm[heard]
        self.sound_until[has_changed] = self.frames
        for sensor, fault in list(self.faults.items()):
            if (fault.kind == SILENT and heard[sensor]) or (fault.kind == STUCK and has_changed[sensor]):
                del self.faults[sensor]
        if self._trained.path_loss:
            weakest_dbm = np.fmin.reduce((frame.level_dbm - self._given_db)[self.listening], initial=np.inf)
            self.limit_dbm = min(self.limit_dbm, float(np.floor(weakest_dbm)))
        if not (np.count_nonzero(heard) and self._is_keyframe(frame)):
            return False
        self._repeats += heard
        for sensor in (self._repeats >= STUCK_KEYFRAMES).nonzero()[0].tolist():
            if self._allowed[sensor] and not self._is_clipping(sensor):
                self.faults[sensor] = Fault(sensor, STUCK, float(self._last_dbm[sensor]))
        return True

    def weigh_silence(self, surprise: Floats) -> None:
        """`surprise` is −log P(silent | sound), for the sensors that were silent in a frame.

        A sound sensor's silences come in runs, while a target stays in its shadow. So one that is no less
        likely than a level says nothing, and the others count half.
        """
        self._dead_nats += np.maximum(surprise - log(2), 0) / 2 * ~self._online
        for sensor in np.flatnonzero((self._dead_nats > FAILURE_NATS) & self.listening).tolist():
            self.faults[sensor] = Fault(sensor, SILENT)

    def blame(self, fault: Fault) -> None:
        """Take the verdict of the other sensors. One that disagrees and has not stirred lately is stuck."""
        if 2 * self._repeats[fault.sensor] >= STUCK_KEYFRAMES and not fault.corrected:
            fault = Fault(fault.sensor, STUCK, float(self._last_dbm[fault.sensor]))
        self.faults[fault.sensor] = fault

    def acquit(self, sensor: int) -> None:
        del self.faults[sensor]

    def _is_keyframe(self, frame: Frame) -> bool:
        """It must differ from its device's last keyframe, and from anyone's, which is kept under None."""
        for before_dbm in (self._keyframes.get(frame.tag), self._keyframes.get(None)):
            if before_dbm is not None and _has_stayed(frame.level_dbm, before_dbm):
                return False
        self._keyframes[frame.tag] = frame.level_dbm
        self._keyframes[None] = frame.level_dbm
        return True

    def _is_clipping(self, sensor: int) -> bool:
        """A receiver gives its lowest or highest level for many places, and did so in the survey."""
        surveyed_dbm = self._trained.survey.level_dbm[:, sensor]
        ends_dbm = np.fmin.reduce(surveyed_dbm, initial=np.nan), np.fmax.reduce(surveyed_dbm, initial=np.nan)
        return np.float32(self._last_dbm[sensor]) in ends_dbm


@compiled
def _has_stayed(level_dbm: Floats, before_dbm: Floats) -> bool:
    """Return whether more than two thirds of the levels that both frames have are about the same."""
    lead = 0
    for i in range(len(level_dbm)):
        moved_db = abs(level_dbm[i] - before_dbm[i])
        lead += int(moved_db < HARMLESS_DB) - 2 * int(moved_db >= HARMLESS_DB)
    return lead > 0


def _mean_level_dbm(trained: Trained) -> Floats:
    return np.asarray(to_dbm(trained.columns[-1].power_mw).mean(axis=1))
