"""One target's track: what it carries from frame to frame."""

from dataclasses import dataclass, field
from math import exp

import numpy as np

from locbin._common.arrays import Floats
from locbin.runtime.frame import AMBIGUOUS, UNEXPLAINED, Fix
from locbin.runtime.tracking.errors import LastingErrors
from locbin.runtime.tracking.grid_filter import FilterState
from locbin.runtime.tracking.modes import ModeSwitch

# A track's velocity is its mean over about this long, which is less than it takes to turn back; and over
# this many frames at least, in which the errors of its positions partly cancel.
VELOCITY_S = 3.0
VELOCITY_FRAMES = 3
# Its pace is its top speed over about this long, since a turn is no slowing down.
PACE_S = 60.0
# Whether it is in a named room is judged from this many frames, which are worth this many independent ones.
RECOGNISED_FRAMES = 10
FRAMES_WORTH = 4.0
WILDEST_NATS = 3.0


@dataclass
class Label:
    """What was last reported of a track: its number, its room, and the sensors that disagreed."""

    number: int | None = None
    room: int | None = None
    disagreeing: tuple[int, ...] | None = None

    def excuse(self, fix: Fix) -> None:
        """A track rests on many frames, and one fade does not leave it unexplained."""
        is_lasting = self.disagreeing is None or set(fix.disagreeing) & set(self.disagreeing)
        if fix.status == UNEXPLAINED and not is_lasting:
            fix.status = AMBIGUOUS
        self.disagreeing = fix.disagreeing


@dataclass
class Track:
    """`xy_m` is the belief's mean, and `familiar_nats` is its recent frames' evidence of that name."""

    switch: ModeSwitch
    errors: LastingErrors
    estimate: FilterState
    xy_m: Floats
    is_lone: bool
    velocity_m_s: Floats = field(default_factory=lambda: np.zeros(2))
    pace_m_s: float = 0.0
    label: Label = field(default_factory=Label)
    familiar_nats: float = 0.0
    age_s: float = 0.0

    def recognise(self, familiar_nats: float) -> None:
        """Frames share most of their errors, so they count only in part, and one wild frame for little."""
        news = min(max(familiar_nats, -WILDEST_NATS), WILDEST_NATS)
        self.familiar_nats += (FRAMES_WORTH * news - self.familiar_nats) / RECOGNISED_FRAMES

    def move_to(self, xy_m: Floats, elapsed_s: float) -> None:
        if elapsed_s:
            step = min(1 - exp(-elapsed_s / VELOCITY_S), 1 / VELOCITY_FRAMES)
            self.velocity_m_s += step * ((xy_m - self.xy_m) / elapsed_s - self.velocity_m_s)
            self.pace_m_s = max(float(np.hypot(*self.velocity_m_s)), self.pace_m_s * exp(-elapsed_s / PACE_S))
        self.xy_m = xy_m
