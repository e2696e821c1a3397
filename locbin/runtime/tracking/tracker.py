"""Turning frame-by-frame fixes into tracks, from the past alone or with the future too."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from locbin._common.limits import MAX_DEVICES
from locbin._common.recent import Recent
from locbin.runtime.answer import Answer
from locbin.runtime.belief import NOBODY
from locbin.runtime.devices import Device
from locbin.runtime.frame import AMBIGUOUS, EMPTY, UNEXPLAINED, Fix
from locbin.runtime.locator import Locator
from locbin.runtime.tracking import single
from locbin.runtime.tracking.motion import WALKING_M_S
from locbin.runtime.tracking.single import SingleStep, SingleTracker
from locbin.runtime.tracking.sums import reporting, smoothing
from locbin.runtime.tracking.sums.headings import HeadingModel
from locbin.runtime.tracking.sums.numbering import Numbering
from locbin.runtime.tracking.sums.step import Step as SumStep
from locbin.runtime.tracking.sums.tracker import SumTracker
from locbin.runtime.tracking.track import Label

# Smoothing works through this many frames at a time, and keeps the last of them for the next round.
SMOOTHED_AT_ONCE = 600
LOOK_AHEAD = 300

# A fix is its own step where there is nothing to track.
Step = Fix | SingleStep | SumStep


class Tracker:
    """`advance` takes a frame's fix in, and `report` or `smooth` gives it back as part of a track."""

    def __init__(self) -> None:
        self._single: SingleTracker | None = None
        self._headings: HeadingModel | None = None
        self._sum: SumTracker | None = None
        self._sum_label = Label()
        self._rooms: Recent[int, int] = Recent(MAX_DEVICES)
        self._ids = count(1)
        self._numbering = Numbering()

    def advance(self, fix: Fix, locator: Locator, device: Device) -> Step:
        if locator.count_in(fix.frame) == 1:
            self._single = self._single or SingleTracker(locator.trained, locator.options.pace)
            return self._single.advance(fix, locator, device) if fix.targets else fix
        if self._headings is None:
            places = locator.scorer_between_points.columns.places
            self._headings = HeadingModel(locator.trained.plan, places, locator.options.pace or WALKING_M_S)
        self._sum = self._sum or SumTracker(self._headings, self._ids)
        return self._sum.advance(fix, locator)

    def report(self, step: Step) -> Fix:
        """The fix in the light of those before it."""
        if isinstance(step, Fix):
            return step
        return self._report_one(step) if isinstance(step, SingleStep) else self._report_sum(step)

    def smooth(self, steps: Iterable[Step]) -> Iterator[Fix]:
        """Each fix in the light of those before and after it."""
        waiting: list[Step] = []
        for step in steps:
            waiting.append(step)
            if len(waiting) == SMOOTHED_AT_ONCE:
                yield from map(self.report, self._smoothed(waiting)[:-LOOK_AHEAD])
                del waiting[:-LOOK_AHEAD]
        yield from map(self.report, self._smoothed(waiting))

    def start_afresh(self) -> None:
        """For a model with other spots."""
        self._single = None
        self._headings = None
        self._rooms.clear()
        self.forget_sum()

    def forget_sum(self) -> None:
        self._sum = None

    def _smoothed(self, steps: list[Step]) -> list[Step]:
        singles = [step for step in steps if isinstance(step, SingleStep)]
        sums = [step for step in steps if isinstance(step, SumStep)]
        better: dict[type, Iterator[Step]] = {
            Fix: (step for step in steps if isinstance(step, Fix)),
            SingleStep: iter(self._single.smoothed(singles) if self._single else ()),
            SumStep: iter(smoothing.smoothed(sums)),
        }
        return [next(better[type(step)]) for step in steps]

    def _report_one(self, step: SingleStep) -> Fix:
        label = step.label
        if label.number is None:
            label.number = self._numbering.new()
        if step.is_pinned:
            label.room = None
            return _numbered(step.fix, [label.number])
        return _described(step, single.answer_of(step), label, [label.number])

    def _report_sum(self, step: SumStep) -> Fix:
        fix = step.fix
        ids = [number for number, _ in step.beliefs]
        if not (fix.targets and ids):
            self._numbering.of([], np.empty((0, 3)), 0.0)
            is_outside = fix.targets and step.has_outsider
            return (
                replace(fix, status=EMPTY, targets=(), belief=NOBODY, disagreeing=()) if is_outside else fix
            )
        reach_m = step.locator.confidence_model.far_m * step.passes_numbers_on
        if step.pinned:
            for number in ids:
                self._rooms.pop(number, None)
            return _numbered(
                fix, self._numbering.of(ids, step.locator.confidence_model.positions(fix.targets), reach_m)
            )
        answer = reporting.answer_of(step, self._rooms)
        at = answer.scorer.spots.at[answer.members] if answer.at is None else answer.at
        numbers = self._numbering.of(ids, at, reach_m)
        tracked = _described(step, answer, self._sum_label, numbers, step.of_count)
        if tracked.status == UNEXPLAINED and step.has_outsider:
            tracked.status = AMBIGUOUS
        return tracked


def _numbered(fix: Fix, numbers: Sequence[int]) -> Fix:
    pairs = zip(fix.targets, numbers, strict=True)
    return replace(fix, targets=tuple(replace(target, track=number) for target, number in pairs))


def _described(
    step: SingleStep | SumStep, answer: Answer, label: Label, numbers: Sequence[int], of_count: float = 1.0
) -> Fix:
    frame = step.fix.frame
    tracked = step.locator.describe(frame, answer, step.locator.levels_dbm(frame), of_count, numbers)
    # A track rests on many frames, and one fade does not put it in doubt.
    is_lasting = label.disagreeing is None or set(tracked.disagreeing) & set(label.disagreeing)
    if tracked.status == UNEXPLAINED and not is_lasting:
        tracked.status = AMBIGUOUS
    label.disagreeing = tracked.disagreeing
    tracked.faults = step.fix.faults
    return tracked
