"""The sensors' states for frames that are kept, so that a fault can be traced back to its start."""

import numpy as np

from locbin._common.arrays import Bools, Ints
from locbin.model.trained import Trained
from locbin.runtime.frame import Frame
from locbin.runtime.health.faults import Fault
from locbin.runtime.health.states import SensorStates
from locbin.runtime.measurement.blend import ProductOfExperts
from locbin.runtime.measurement.interface import ANY_GAIN_DB, Reading
from locbin.runtime.options import Options


class Screening:
    """Frames are numbered from 1 as they are heard. `faults` holds each sensor's last, if any."""

    def __init__(self, trained: Trained) -> None:
        self.states = SensorStates(trained, Options())
        self.faults: dict[int, Fault] = {}
        self._measurement = ProductOfExperts(trained)
        # By sensor and first frame, the last frame of each outage.
        self._outages: dict[tuple[int, int], int] = {}

    def use(self, trained: Trained) -> None:
        self.states.use(trained)
        self._measurement = ProductOfExperts(trained)

    def hear(self, frame: Frame) -> None:
        self.states.hear(frame)
        self._note_outages()

    def weigh_silence(self, frame: Frame) -> None:
        """Count the silences in the frame just heard against their sensors."""
        listening = self.states.listening
        level_dbm = np.where(listening, frame.level_dbm, np.nan)
        if np.isnan(level_dbm[listening]).any() and np.isfinite(level_dbm).any():
            reading = Reading(level_dbm, listening, self.states.limit_dbm, gain_spread_db=ANY_GAIN_DB)
            self.states.weigh_silence(self._measurement.explain(reading).surprise)
            self._note_outages()

    def was_sound(self, first: Ints, last: Ints) -> Bools:
        """Whether each sensor worked all through each of these spans of frames (spans × sensors)."""
        is_sound = np.ones((len(first), len(self.states.listening)), bool)
        for (sensor, start), end in self._outages.items():
            is_sound[:, sensor] &= (last < start) | (first > end)
        return is_sound

    def forget_frames(self) -> None:
        """Nobody will ask about the frames so far. A fault that lasts is still known."""
        self._outages.clear()

    def _note_outages(self) -> None:
        self.faults |= self.states.faults
        for sensor in self.states.faults:
            self._outages[sensor, int(self.states.sound_until[sensor])] = self.states.frames
