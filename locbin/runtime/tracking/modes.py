"""At rest or moving: the one switch, for a device and for a sum. It looks at the levels alone.

An interacting multiple model (IMM) filter. In each model, every sensor's level follows a local-level model

    mean ← mean + N(0, drift²)        level = mean + jitter · t

for Student's t. At rest the drift is slight. Nobody says how much a transmitter's levels jitter, so each
mode has models of several sizes.
"""

import numpy as np

from locbin._common.arrays import Floats
from locbin._common.compiled import compiled, helper

# Each model's jitter and drift in dB. Jitter spans ten-second means of a beacon to single packets of a wrist.
RESTING = ((0.3, 0.15), (0.6, 0.15), (1.2, 0.15), (2.4, 0.15), (4.8, 0.15))
# A walker's levels wander under their fading. One who was carried off between frames has new multipath.
MOVING = ((1.2, 1.2), (2.4, 1.2), (4.8, 2.4), (1.2, 3.0), (1.2, 8.0))
# The chance that another model takes over: per frame from one at rest, and per metre from a moving one.
SWITCH = 0.02
# Jitter belongs to the transmitter, so it comes to rest with the sizes that it had over this many frames.
JITTER_FRAMES = 50
# One sensor's fade is no move.
DEGREES_OF_FREEDOM = 5.0

JITTER_DB, DRIFT_DB = np.array([*RESTING, *MOVING]).T.copy()
_IS_REST = np.arange(len(JITTER_DB)) < len(RESTING)
_MOST_DRIFT_DB2 = DRIFT_DB.max() ** 2


class ModeSwitch:
    """`probability` is per model."""

    def __init__(self, sensors: int) -> None:
        self.probability = np.full(len(JITTER_DB), 1 / len(JITTER_DB))
        self._takes_over = self.probability.copy()
        self._mean_dbm = np.full((sensors, len(JITTER_DB)), np.nan)
        self._variance_db2 = np.zeros_like(self._mean_dbm)
        self._last_dbm = np.full(sensors, np.nan)

    @property
    def at_rest(self) -> float:
        """The probability that nothing has moved since the frame before."""
        return min(float(self.probability @ _IS_REST), 1.0)

    @property
    def jitter_db(self) -> float:
        """How much a level strays from frame to frame, if nothing moves."""
        weight = self.probability * _IS_REST
        return float(weight @ JITTER_DB / weight.sum())

    def update(self, level_dbm: Floats, way_m: float = 1.0) -> None:
        """`way_m` is how far a walker indoors would have come since the frame before."""
        # Over a longer way the levels drift further, and a walker is likelier to have stopped.
        steps = np.where(_IS_REST, 1.0, max(way_m, 1.0))
        drift_db2 = np.minimum(DRIFT_DB**2 * steps, _MOST_DRIFT_DB2)
        staying = (1 - SWITCH) ** steps * self.probability
        predicted = staying + (1 - staying.sum()) * self._takes_over
        logs = np.log(predicted)
        filters = (self._mean_dbm, self._variance_db2, self._last_dbm)
        _update(self.probability, staying / predicted, drift_db2, *filters, level_dbm, logs)
        weight = np.exp(logs - logs.max()) + 1e-300
        self.probability[:] = weight / weight.sum()
        self._remember_jitter()

    def _remember_jitter(self) -> None:
        """Half of the switches are to rest. No size is ever quite forgotten."""
        resting = self.probability[: len(RESTING)]
        usual = self._takes_over[: len(RESTING)]
        towards_even = (1 / len(self.probability) - usual) / JITTER_FRAMES
        usual += (resting / 2 - usual * resting.sum() + towards_even) / JITTER_FRAMES


@compiled
def _update(
    probability: Floats,
    stayed: Floats,
    drift_db2: Floats,
    mean_dbm: Floats,
    variance_db2: Floats,
    last_dbm: Floats,
    level_dbm: Floats,
    logs: Floats,
) -> None:
    """Take a step of each model's Kalman filters, and add each model's log-likelihood to `logs`."""
    models = len(probability)
    has_news = False
    for i in range(len(level_dbm)):
        has_news |= np.isfinite(level_dbm[i]) and level_dbm[i] != last_dbm[i]
    for i in range(len(level_dbm)):
        level = level_dbm[i]
        if np.isnan(last_dbm[i]):
            for k in range(models):
                mean_dbm[i, k] = level
                variance_db2[i, k] = JITTER_DB[k] ** 2
            last_dbm[i] = level
            continue
        _predict(probability, stayed, drift_db2, mean_dbm[i], variance_db2[i])
        # Receivers hold a level until the next packet, so one that repeats beside fresh ones is stale.
        if np.isnan(level) or (has_news and level == last_dbm[i]):
            continue
        last_dbm[i] = level
        for k in range(models):
            innovation = level - mean_dbm[i, k]
            variance = variance_db2[i, k] + JITTER_DB[k] ** 2
            oddness = 1 + innovation**2 / variance / DEGREES_OF_FREEDOM
            logs[k] -= (np.log(variance) + (DEGREES_OF_FREEDOM + 1) * np.log(oddness)) / 2
            kalman_gain = variance_db2[i, k] / variance
            mean_dbm[i, k] += kalman_gain * innovation
            variance_db2[i, k] *= 1 - kalman_gain


@helper
def _predict(
    probability: Floats, stayed: Floats, drift_db2: Floats, mean_dbm: Floats, variance_db2: Floats
) -> None:
    """One sensor's. A model that takes over starts from what all of them believe."""
    overall_dbm = 0.0
    for k in range(len(probability)):
        overall_dbm += probability[k] * mean_dbm[k]
    overall_db2 = 0.0
    for k in range(len(probability)):
        overall_db2 += probability[k] * (variance_db2[k] + (mean_dbm[k] - overall_dbm) ** 2)
    for k in range(len(probability)):
        apart_db = mean_dbm[k] - overall_dbm
        mixed_db2 = stayed[k] * variance_db2[k] + (1 - stayed[k]) * (overall_db2 + stayed[k] * apart_db**2)
        mean_dbm[k] = overall_dbm + stayed[k] * apart_db
        variance_db2[k] = mixed_db2 + drift_db2[k]
