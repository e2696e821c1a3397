"""Whether the readings stand still, and how much they jitter when they do."""

from collections import deque

import numpy as np

from locbin._arrays import Floats

# What a resting beacon's ten-second means repeat within.
USUAL_JITTER_DB, LEAST_JITTER_DB = 0.5, 0.35
# Fading averages out over a frame. Over one second it can be this much, and over any time at least that.
MOST_JITTER_DB, MOST_SLOW_JITTER_DB = 4.0, 1.0
# Two frames are alike if they differ by no more than this many times what jitter would give.
ALIKE = 1.5
# Under heavy jitter a walker's step is lost, but means of this many frames wander. At rest, their variance
# is under the first multiple of what jitter would give; over the second, somebody moves.
BLOCK, WINDOW, FLAT, WANDERING = 6, 30, 1.3, 2.5
JITTER_MEMORY = 30


class Steadiness:
    """`alike` and `unlike` count the latest frames in a row that were, or were not, like the one before."""

    def __init__(self) -> None:
        self.jitter_db, self.alike, self.unlike = USUAL_JITTER_DB, 0, 0
        self._latest: deque[Floats] = deque(maxlen=WINDOW)
        self._seen = 0

    def add(self, level_dbm: Floats, elapsed_s: float) -> None:
        step_db = _spread_db(level_dbm - self._latest[-1]) if self._latest else np.inf
        self._latest.append(level_dbm)
        self._seen += 1
        is_alike = step_db <= ALIKE * max(self.jitter_db, USUAL_JITTER_DB)
        most_db = max(MOST_JITTER_DB / max(elapsed_s, 1.0) ** 0.5, MOST_SLOW_JITTER_DB)
        if self.is_rough and len(self._latest) >= 2 * BLOCK and self._wandering()[0] > WANDERING:
            self.jitter_db, is_alike = USUAL_JITTER_DB, False
        elif not self.is_rough and self._seen % BLOCK == 0 and len(self._latest) == WINDOW:
            wandering, jitter_db = self._wandering()
            if wandering < FLAT and self.jitter_db < jitter_db <= most_db:
                self.jitter_db = jitter_db
        self.alike, self.unlike = (self.alike + 1, 0) if is_alike else (0, self.unlike + 1)
        if self.alike > 1:
            self.jitter_db += (step_db - self.jitter_db) / JITTER_MEMORY
            self.jitter_db = min(max(self.jitter_db, LEAST_JITTER_DB), most_db)

    @property
    def is_rough(self) -> bool:
        """Whether an event may hide in the jitter of a single frame."""
        return self.jitter_db > MOST_SLOW_JITTER_DB

    def restart(self) -> None:
        """An event has explained how the levels changed."""
        while len(self._latest) > 1:
            self._latest.popleft()

    def _wandering(self) -> tuple[float, float]:
        """The variance between blocks as a multiple of what that within them gives; and the jitter."""
        frames = list(self._latest)[len(self._latest) % BLOCK :]
        blocks = np.ma.masked_invalid(frames).reshape(-1, BLOCK, len(frames[0]))
        within_db2, between_db2 = (
            blocks.var(axis=1, ddof=1).mean(),
            blocks.mean(axis=1).var(axis=0, ddof=1).mean(),
        )
        if not (within_db2 and between_db2):
            return 0.0, 0.0
        return float(BLOCK * between_db2 / within_db2), _spread_db(np.diff(frames, axis=0))


def _spread_db(difference_db: Floats) -> float:
    """Of one frame, from differences between two. The mean size is less swayed by a fade than the squares."""
    sizes = np.abs(difference_db[np.isfinite(difference_db)])
    return float(0.886 * sizes.mean()) if len(sizes) else np.inf
