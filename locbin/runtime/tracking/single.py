"""Tracking a device, or the one target that untagged frames are known to hold.

A level is its column plus four errors, each with its own memory:

    gain        all sensors    long, and it can jump    `device_gains`
    bias        one sensor     long                     `errors`
    shadowing   one sensor     a few metres             `grid_filter`, by fading memory
    multipath   one sensor     while the target rests   `modes`, and the same filter's running mean
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from locbin._common.arrays import Floats
from locbin.model.columns import SURVEYED
from locbin.model.trained import Trained
from locbin.model.validation import Tuning
from locbin.runtime.answer import Answer
from locbin.runtime.belief import Belief
from locbin.runtime.correction import Corrected
from locbin.runtime.devices import Device
from locbin.runtime.frame import OK, Fix, Frame
from locbin.runtime.measurement.interface import Evidence
from locbin.runtime.sum_model import CHANCE_OF_PLACE, ON_A_SPOT
from locbin.runtime.tracking import grid_filter
from locbin.runtime.tracking.clock import FrameClock
from locbin.runtime.tracking.errors import LastingErrors
from locbin.runtime.tracking.grid_filter import Dynamics, FilterState
from locbin.runtime.tracking.modes import ModeSwitch
from locbin.runtime.tracking.motion import WALKING_M_S, MotionModel, surveyed_pace_m_s
from locbin.runtime.tracking.rooms import placed
from locbin.runtime.tracking.track import Label, Track
from locbin.site.places import OTHER_FLOOR_M


@dataclass(frozen=True)
class SingleStep:
    """A frame's own fix, and the track as that left it. `belief` is the estimate's, until it is smoothed."""

    fix: Fix
    corrected: Corrected
    label: Label
    evidence: Evidence
    estimate: FilterState
    belief: Floats

    @property
    def is_pinned(self) -> bool:
        """A frame that matches a surveyed spot is more exact than any belief between the spots."""
        is_on_a_spot = self.fix.evidence is None and self.fix.kind == SURVEYED and self.fix.status == OK
        of_place = self.corrected.conditions.prior.of_place
        return (
            is_on_a_spot
            and of_place[ON_A_SPOT] > CHANCE_OF_PLACE[ON_A_SPOT] / 2
            and self.corrected.site.is_mapped
        )


class SingleTracker:
    """It holds what all tracks share. Each track lives in its device."""

    def __init__(self, trained: Trained, pace_m_s: float | None = None) -> None:
        """With no pace given, tracks start at a walk or at the survey's pace, and measure their own."""
        self._motion = MotionModel.of(trained)
        self._xy_m = np.nan_to_num(trained.columns[-1].places.xy_m) * self._motion.is_diffusion
        self._finds_pace = pace_m_s is None
        self._pace_m_s = pace_m_s or max(WALKING_M_S, surveyed_pace_m_s(trained.survey))

    def advance(self, fix: Fix, corrected: Corrected, device: Device) -> SingleStep:
        site = corrected.site
        evidence = fix.evidence or site.measurement.explain(corrected.reading())
        track = self.follow(fix.frame, evidence, device, site.trained)
        if np.isfinite(evidence.familiar_nats):
            track.recognise(evidence.familiar_nats)
            evidence = evidence._replace(familiar_nats=track.familiar_nats)
        return SingleStep(fix, corrected, track.label, evidence, track.estimate, track.estimate.belief)

    def follow(self, frame: Frame, evidence: Evidence, device: Device, trained: Trained) -> Track:
        """The device's track, brought up to this frame. It is a new one if the old was lost."""
        track = device.track
        if track is None or not self._went_on(track, frame, evidence, device.clock, trained):
            track = self._begun(frame, evidence, trained, track)
            device.track = track
        return track

    def smoothed(self, steps: list[SingleStep]) -> list[SingleStep]:
        rows = defaultdict(list)
        for row, step in enumerate(steps):
            rows[step.fix.frame.tag].append(row)
        result = list(steps)
        for own in rows.values():
            beliefs = grid_filter.smoothed([steps[row].estimate for row in own], self._motion)
            for row, belief in zip(own, beliefs, strict=True):
                result[row] = replace(steps[row], belief=belief)
        return result

    def _begun(self, frame: Frame, evidence: Evidence, trained: Trained, lost: Track | None) -> Track:
        switch = ModeSwitch(len(frame.level_dbm))
        switch.update(frame.level_dbm)
        # The sensors' biases are the same for the next track.
        errors = lost.errors if lost and trained.unlearnt_share else LastingErrors(trained)
        errors.update(evidence.residual_db, moving=1.0, redrawn=1.0)
        likelihood = evidence.posterior
        return Track(switch, errors, grid_filter.first(likelihood), likelihood @ self._xy_m, frame.is_lone)

    def _went_on(
        self, track: Track, frame: Frame, evidence: Evidence, clock: FrameClock, trained: Trained
    ) -> bool:
        """False if the track was lost before this frame."""
        likelihood = evidence.posterior
        # The switch compares levels, and cannot see that all sensors but one have lost the device.
        is_cut_off = frame.is_lone and not track.is_lone
        track.is_lone = frame.is_lone
        # On a wide site, levels change over a longer way.
        scale = max(trained.tuning.shadowing_m / Tuning.shadowing_m, 1.0)
        track.switch.update(frame.level_dbm, self._pace_m_s * clock.elapsed_s / scale)
        at_rest = 0.5 if is_cut_off else track.switch.at_rest
        if clock.elapsed_s < 0 or ((clock.is_gap or is_cut_off) and _has_left(track, likelihood, at_rest)):
            return False
        track.age_s += clock.elapsed_s
        # A new track has not measured its pace, and would lag behind a rider while it did.
        unmeasured_m_s = trained.tuning.shadowing_m / track.age_s if track.age_s else 0.0
        pace_m_s = max(self._pace_m_s, track.pace_m_s, unmeasured_m_s) if self._finds_pace else self._pace_m_s
        dynamics = Dynamics(
            clock.elapsed_s, at_rest, pace_m_s, trained.tuning.shadowing_m, track.errors.lasting
        )
        track.estimate = grid_filter.updated(track.estimate, likelihood, dynamics, self._motion)
        track.move_to(track.estimate.belief @ self._xy_m, clock.elapsed_s)
        track.errors.update(evidence.residual_db, 1 - at_rest, dynamics.redrawn)
        return True


def _has_left(track: Track, likelihood: Floats, at_rest: float) -> bool:
    """After a gap, a target either rests where it was or may be anywhere."""
    return at_rest * float(track.estimate.belief @ likelihood) < (1 - at_rest) / len(likelihood)


def answer_of(step: SingleStep) -> Answer:
    """This moves the track's room on, so steps must come in order."""
    site = step.corrected.site
    scorer = site.grid
    belief = Belief.of_one(scorer.spots, step.belief)
    # Within reach of the truth, the mean is nearer than the median. A mode beyond that must not drag it.
    step.label.room, at = placed(step.belief, step.label.room, site, site.confidence_model.far_m)
    apart = (
        scorer.spots.cell != step.label.room
        if at is None
        else (scorer.spots.at - at) ** 2 @ (1, 1, OTHER_FLOOR_M**2)
    )
    return Answer(scorer, np.array([apart.argmin()]), belief, at, evidence=step.evidence)
