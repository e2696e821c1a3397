"""A hint, for when frames that are found to hold several targets are really one device's scans."""

from locbin._common.options import option
from locbin.model.trained import Trained
from locbin.runtime.frame import Fix

# It takes this many frames with several targets, being this share of all, and this share of them doubtful.
FEWEST = 8
SHARE_OF_ALL = 0.1
DOUBTFUL = 0.75
# One target is still an explanation if it has this much probability.
POSSIBLE = 0.02


class FalseTargetCheck:
    def __init__(self, trained: Trained) -> None:
        self._frames = 0
        self._several = 0
        self._doubtful = 0
        self._has_said = not trained.knows_its_level  # Such a model doubts every count.

    def hint(self, fix: Fix) -> str | None:
        """The hint, once, when this fix completes the case for it."""
        if self._has_said or not fix.targets:
            return None
        self._frames += 1
        if len(fix.targets) > 1:
            of_one = fix.belief.counts().get(1, 0.0)
            self._several += 1
            self._doubtful += of_one > POSSIBLE
        is_many = self._several >= max(FEWEST, SHARE_OF_ALL * self._frames)
        self._has_said = is_many and self._doubtful >= DOUBTFUL * self._several
        if not self._has_said:
            return None
        return (
            "These frames look like one device each, and second targets like false ones. "
            f"If so, pass {option('targets', 1)}, or {option('track', True)} where there may be more."
        )
