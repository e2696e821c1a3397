"""What following has made of one frame, and the ground that it was made on."""

from dataclasses import dataclass, field
from functools import cached_property

from locbin._arrays import Floats
from locbin.runtime.frame import Fix
from locbin.runtime.locator import Locator
from locbin.runtime.tracking.filter import Track
from locbin.runtime.tracking.ground import Ground
from locbin.runtime.tracking.rooms import Rooms
from locbin.runtime.tracking.stories import Stories
from locbin.runtime.tracking.visits import Atlas


class Terrain:
    """The ground, as the broadest columns lay it out, and its rooms."""

    def __init__(self, locator: Locator) -> None:
        scorer, plan = locator.scorer_between_points, locator.trained.plan
        self.spots = scorer.spots
        self.ground = Ground(plan, scorer.columns.places, self.spots.cell, locator.options.pace)
        self.rooms = Rooms(plan, self.ground)
        self._atlas: Atlas | None = None

    def atlas(self, locator: Locator) -> Atlas:
        if self._atlas is None or self._atlas.scorer is not locator.scorer_between_points:
            self._atlas = Atlas(locator.scorer_between_points, locator.trained.sensors.places.xy_m)
        return self._atlas


@dataclass(frozen=True)
class Step:
    """A frame's own fix, and the targets as it left them: moving, and resting as ids with beliefs.

    With `pinned`, that fix stands. With `stories`, this was their frame number `index`.
    """

    fix: Fix
    locator: Locator
    terrain: Terrain
    elapsed_s: float
    of_count: float = 1.0
    tracks: list[Track] = field(default_factory=list)
    resting: list[tuple[int, Floats]] = field(default_factory=list)
    pinned: bool = False
    stories: Stories | None = None
    index: int = 0

    @cached_property
    def beliefs(self) -> list[tuple[int, Floats]]:
        """Each target on the site. One that is more likely outside is left out."""
        inside = len(self.terrain.spots.cell)
        resting = [
            (number, b[:inside] / b[:inside].sum()) for number, b in self.resting if b[:inside].sum() > 0.5
        ]
        return [*((track.id, track.belief) for track in self.tracks), *resting]
