"""How much the levels stray from frame to frame, learnt from the readings by a grid Bayes filter.

All particles share it. If each had a size of its own, the luck of that draw would decide between counts.
"""

import numpy as np

from locbin.runtime.sum_model import SumModel
from locbin.runtime.sums.hearing import Heard, hear
from locbin.runtime.sums.particles import Particles

# From ten-second means of a beacon to single packets of a wristband.
SIZES_DB = np.geomspace(0.25, 5, 12)
# The chance per frame that the jitter takes the next size up or down, and that it takes any other.
STEP = 0.01
JUMP = 1e-6


class Jitter:
    def __init__(self) -> None:
        self._belief = np.full(len(SIZES_DB), 1 / len(SIZES_DB))

    @property
    def db(self) -> float:
        return float(np.sqrt(self._belief @ SIZES_DB**2))

    def update(self, sample: Particles, heard: Heard, model: SumModel) -> None:
        """The particles are a sample of those that explain the frame, before they have learnt from it."""
        logs = np.array([hear(sample, heard._replace(jitter_db=size), model, False) for size in SIZES_DB])
        mean = logs.mean(axis=1)
        belief = self._belief * np.exp(mean - mean.max())
        belief = np.convolve(belief / belief.sum(), [STEP, 1, STEP], "same") + JUMP
        self._belief = belief / belief.sum()
