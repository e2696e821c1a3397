"""Following devices and sums over time, from the past alone or with the future too."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import count, groupby
from typing import TYPE_CHECKING, NamedTuple

from locbin.runtime.correction import Corrected
from locbin.runtime.devices import Device
from locbin.runtime.frame import Fix
from locbin.runtime.reporting import report
from locbin.runtime.site_model import SiteModel
from locbin.runtime.tracking import single
from locbin.runtime.tracking.single import SingleStep, SingleTracker

if TYPE_CHECKING:
    from locbin.runtime.sums.reporting import SumReporter
    from locbin.runtime.sums.tracker import SumStep, SumTracker

# Smoothing works through this many frames at a time, and keeps the last of them for the next round.
SMOOTHED_AT_ONCE = 600
LOOK_AHEAD = 300


class TrackedSum(NamedTuple):
    """A sum's fix in the light of the past, and what its `reporter` needs to give it in hindsight."""

    fix: Fix
    step: "SumStep"
    reporter: "SumReporter"


class _Sum(NamedTuple):
    tracker: "SumTracker"
    now: "SumReporter"
    in_hindsight: "SumReporter"


# A fix is its own step where there is nothing to track.
Step = Fix | SingleStep | TrackedSum


class Tracker:
    """`advance` takes a frame in, and `report` or `smooth` gives its fix as part of a track."""

    def __init__(self) -> None:
        self._single: SingleTracker | None = None
        self._sum: _Sum | None = None
        self._numbers = count(1)

    def advance_one(self, fix: Fix, corrected: Corrected, device: Device) -> Step:
        """The fix is the frame's own."""
        site = corrected.site
        self._single = self._single or SingleTracker(site.trained, site.options.pace)
        if not fix.targets:
            return fix
        step = self._single.advance(fix, corrected, device)
        step.label.number = step.label.number or device.track_number
        device.track_number = None
        return step

    def advance_sum(self, corrected: Corrected) -> TrackedSum:
        if self._sum is None:
            from locbin.runtime.sums.reporting import SumReporter
            from locbin.runtime.sums.tracker import SumTracker

            # When smoothing, only the check of the sensors sees a sum's first fix.
            now = SumReporter(count(1) if corrected.site.options.smooth else self._numbers)
            self._sum = _Sum(SumTracker(corrected.site), now, SumReporter(self._numbers))
        step = self._sum.tracker.advance(corrected)
        return TrackedSum(self._sum.now.report(step), step, self._sum.in_hindsight)

    def report(self, step: Step) -> Fix:
        """The fix in the light of those before it."""
        if isinstance(step, SingleStep):
            return self._report_one(step)
        return step if isinstance(step, Fix) else step.fix

    def smooth(self, steps: Iterable[Step]) -> Iterator[Fix]:
        """Each fix in the light of those before and after it."""
        waiting: list[Step] = []
        for step in steps:
            waiting.append(step)
            if len(waiting) == SMOOTHED_AT_ONCE:
                yield from map(self._in_hindsight, self._smoothed(waiting)[:-LOOK_AHEAD])
                del waiting[:-LOOK_AHEAD]
        yield from map(self._in_hindsight, self._smoothed(waiting))

    def use(self, site: SiteModel, keeps_ground: bool) -> None:
        """Go on with another model, as far as it has the same places."""
        if not keeps_ground:
            self._single = None
        if self._sum and not self._sum.tracker.goes_on_with(site):
            self.forget_sum()

    def count_on_from(self, other: "Tracker") -> None:
        self._numbers = other._numbers

    def forget_sum(self) -> None:
        self._sum = None

    def _smoothed(self, steps: list[Step]) -> list[Step]:
        singles = [step for step in steps if isinstance(step, SingleStep)]
        better: dict[type, Iterator[Step]] = {
            Fix: (step for step in steps if isinstance(step, Fix)),
            SingleStep: iter(self._single.smoothed(singles) if self._single else ()),
            TrackedSum: _smoothed_sums([step for step in steps if isinstance(step, TrackedSum)]),
        }
        return [next(better[type(step)]) for step in steps]

    def _in_hindsight(self, step: Step) -> Fix:
        if isinstance(step, TrackedSum):
            return replace(step.reporter.report(step.step), faults=step.fix.faults)
        return self.report(step)

    def _report_one(self, step: SingleStep) -> Fix:
        label = step.label
        label.number = label.number or next(self._numbers)
        if step.is_pinned:
            label.room = None
            return replace(step.fix, targets=(replace(step.fix.targets[0], track=label.number),))
        fix = report(step.corrected, single.answer_of(step), [label.number])
        label.excuse(fix)
        fix.faults = step.fix.faults
        return fix


def _smoothed_sums(sums: list[TrackedSum]) -> Iterator[TrackedSum]:
    from locbin.runtime.sums.tracker import smoothed

    # A sum that was forgotten begins again with another reporter, and its particles have no forebears.
    for _, group in groupby(sums, key=lambda each: each.reporter):
        own = list(group)
        for each, step in zip(own, smoothed([each.step for each in own]), strict=True):
            yield each._replace(step=step)
