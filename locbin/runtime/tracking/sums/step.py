"""What following has made of one frame."""

from dataclasses import dataclass, field
from functools import cached_property

from locbin._arrays import Floats
from locbin.runtime.frame import Fix
from locbin.runtime.locator import Locator
from locbin.runtime.tracking.ground import Ground
from locbin.runtime.tracking.sums.grid_filter import Track
from locbin.runtime.tracking.sums.hypotheses import HypothesisTracker


@dataclass(frozen=True)
class Step:
    """A frame's own fix, and the targets as it left them: moving, and resting as ids with beliefs.

    With `pinned`, that fix stands. With `hypotheses`, this was their frame number `index`.
    """

    fix: Fix
    locator: Locator
    motion: Ground
    elapsed_s: float
    of_count: float = 1.0
    tracks: list[Track] = field(default_factory=list)
    resting: list[tuple[int, Floats]] = field(default_factory=list)
    pinned: bool = False
    hypotheses: HypothesisTracker | None = None
    index: int = 0

    @property
    def has_outsider(self) -> bool:
        """Whether a transmitter is heard that is likelier outside the site than on it."""
        return len(self.beliefs) < len(self.tracks) + len(self.resting)

    @property
    def passes_numbers_on(self) -> bool:
        """Another hypothesis may have taken the lead, whose targets are the same under other ids."""
        return bool(self.hypotheses and self.index)

    @cached_property
    def beliefs(self) -> list[tuple[int, Floats]]:
        """Each target on the site. One that is more likely outside is left out."""
        inside = len(self.motion.uniform)
        resting = [
            (number, b[:inside] / b[:inside].sum()) for number, b in self.resting if b[:inside].sum() > 0.5
        ]
        return [*((track.id, track.belief) for track in self.tracks), *resting]
