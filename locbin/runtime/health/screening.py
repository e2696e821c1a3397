"""The sensors' states over frames that are all at hand, where a fault can be traced back to its start."""

import numpy as np

from locbin._arrays import Bools
from locbin.model.trained import Trained
from locbin.runtime.frame import Frame
from locbin.runtime.health.faults import Fault
from locbin.runtime.health.states import SensorStates
from locbin.runtime.measurement.interface import ANY_GAIN_DB, MeasurementModel, Reading
from locbin.runtime.options import Options


def screened(
    frames: list[Frame], trained: Trained, measurement: MeasurementModel
) -> tuple[Bools, dict[int, Fault]]:
    """Where each sensor was sound (frames × sensors), and the last fault of each that was not."""
    states = SensorStates(trained, Options())
    is_sound = np.ones((len(frames), len(states.listening)), bool)
    faults: dict[int, Fault] = {}
    for row, frame in enumerate(frames):
        states.hear(frame)
        listening = states.listening
        level_dbm = np.where(listening, frame.level_dbm, np.nan)
        if np.isnan(level_dbm[listening]).any() and np.isfinite(level_dbm).any():
            reading = Reading(level_dbm, listening, states.limit_dbm, gain_spread_db=ANY_GAIN_DB)
            states.weigh_silence(measurement.explain(reading).surprise)
        for sensor, fault in states.faults.items():
            is_sound[max(states.sound_until[sensor] - 1, 0) : row + 1, sensor] = False
            faults[sensor] = fault
    return is_sound, faults
