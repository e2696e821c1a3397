"""What a track's own residuals r say of the errors that last.

Each sensor's bias has a scalar Kalman filter. The share of the rest that lasts is the lag-one correlation,
2 r·r′ / (r·r + r′·r′) for the frame before's r′, as a running mean.
"""

import numpy as np

from locbin._common.arrays import Floats
from locbin.model.trained import Trained

# Two coordinates and a gain are fitted to each frame, and leave no residual with as few sensors.
FITTED = 3
# The lag-one correlation of real recordings' residuals is 0.3 to 0.6. A track starts from this, as if from
# this many residuals, and remembers about ten times as many.
USUAL_LASTING = 0.5
RESIDUALS = 200.0
# The map's own error is in every frame, however little two of them agree.
LEAST_LASTING = 0.25


class LastingErrors:
    """`bias_db` is per sensor, from a Kalman filter whose prior is what the model has not learnt."""

    def __init__(self, trained: Trained) -> None:
        variance_db2 = trained.variance_db2
        self.bias_db = np.zeros(len(variance_db2))
        self._bias_db2 = trained.unlearnt_share * variance_db2
        self._other_db2 = variance_db2 - self._bias_db2
        self._last_db = np.full(len(variance_db2), np.nan)
        self._residuals = RESIDUALS
        self._correlation = USUAL_LASTING

    @property
    def lasting(self) -> float:
        """The share of a frame's errors that the next frame has too."""
        return max(self._correlation, LEAST_LASTING)

    def update(self, residual_db: Floats | None, moving: float, redrawn: float) -> None:
        """The bias is already off the residuals. A target at rest repeats all its errors, and tells nothing.

        `moving` is a probability, and `redrawn` the share of the shadowing that is new if so.
        """
        if residual_db is None:
            return
        heard = np.isfinite(residual_db)
        news = moving * max(1 - FITTED / max(int(heard.sum()), 1), 0.0)
        self._correlate(residual_db, news)
        if news * redrawn and self._bias_db2.any():
            kalman_gain = heard * self._bias_db2 / (self._bias_db2 + self._other_db2 / (news * redrawn))
            self.bias_db = self.bias_db + kalman_gain * np.nan_to_num(residual_db)
            self._bias_db2 *= 1 - kalman_gain

    def _correlate(self, residual_db: Floats, news: float) -> None:
        both = np.isfinite(residual_db + self._last_db)
        now = residual_db[both]
        before = self._last_db[both]
        self._last_db = residual_db
        squares = float(now @ now + before @ before)
        if squares:
            self._residuals = min(self._residuals + news * len(now), 10 * RESIDUALS)
            step = min(news * len(now) / self._residuals, 1.0)
            self._correlation += step * (2 * float(now @ before) / squares - self._correlation)
