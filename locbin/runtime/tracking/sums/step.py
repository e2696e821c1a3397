"""What tracking has made of one frame."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from locbin._common.arrays import Floats
from locbin.runtime.frame import Fix
from locbin.runtime.locator import Locator

if TYPE_CHECKING:
    from locbin.runtime.tracking.sums.tracker import SumTracker

# To leave out a target at the wall is worse than to list, in doubt, a transmitter beyond it.
MAYBE_INSIDE = 0.2


@dataclass(frozen=True)
class Step:
    """A frame's own fix, and its `targets` as ids with beliefs, which may reach outside the site.

    With `pinned`, that fix stands. This was the `tracker`'s frame number `index`.
    """

    fix: Fix
    locator: Locator
    elapsed_s: float
    tracker: "SumTracker"
    index: int
    targets: list[tuple[int, Floats]] = field(default_factory=list)
    of_count: float = 1.0
    pinned: bool = False
    passes_numbers_on: bool = True

    @property
    def is_counted(self) -> bool:
        """Whether the number of targets is given."""
        return self.locator.count_in(self.fix.frame) is not None

    @property
    def has_outsider(self) -> bool:
        """Whether a transmitter is heard that is clearly outside the site."""
        return len(self.beliefs) < len(self.targets)

    @cached_property
    def beliefs(self) -> list[tuple[int, Floats]]:
        """Each target on the site. One that is clearly outside is left out."""
        spots = len(self.locator.scorer_between_points.columns)
        inside = [(number, belief[:spots]) for number, belief in self.targets]
        return [(number, belief / belief.sum()) for number, belief in inside if belief.sum() > MAYBE_INSIDE]
