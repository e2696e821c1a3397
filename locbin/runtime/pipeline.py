"""The one way from frames to fixes. Files, streams and `live` all go through it, and get the same answers."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import TYPE_CHECKING

import numpy as np

from locbin._common.arrays import Bools
from locbin._common.runner import Runner
from locbin._common.threads import one_thread
from locbin.model.trained import Trained
from locbin.runtime.device_gains import DeviceGains
from locbin.runtime.devices import Devices
from locbin.runtime.frame import Fix, Frame
from locbin.runtime.health.monitor import Monitor
from locbin.runtime.health.states import SensorStates
from locbin.runtime.locator import Locator
from locbin.runtime.measurement.reception import Reception
from locbin.runtime.options import Options
from locbin.runtime.sum_gains import SumGains
from locbin.runtime.tracking.errors import LastingErrors

if TYPE_CHECKING:
    from locbin.runtime.tracking.tracker import Step, Tracker

FRAMES_PER_TASK = 100
# Most faults are there from the start, and work done ahead of finding them would be wasted.
FRAMES_AT_FIRST = 50
FRAMES_AHEAD = 3_200
# The relaxation is so much slower that it needs blocks this much smaller, to share them and to show progress.
RELAXATION_EFFORT = 50

Located = tuple[Fix, Locator]


class Pipeline:
    """Owns the sensors' states, the gains, the locator and the tracker.

    A fix depends on its frame and those before it. Only smoothing looks ahead.
    """

    def __init__(self, trained: Trained, options: Options) -> None:
        self.options = options
        self.sensors = SensorStates(trained, options)
        self.reception = Reception(trained)
        self._monitor = Monitor(Locator(trained, options), self.sensors)
        self.devices = Devices()
        self._gains = DeviceGains(self._monitor.locator)
        self._sum_gains = SumGains(self._monitor.locator)
        self._tracker = _new_tracker() if options.follows else None
        self._effort = RELAXATION_EFFORT if options.method == "sdp" else 1

    def listen_to(self, present: Bools, online: Bools | None = None) -> None:
        """Go on with these sensors alone. Those `online` have said that they work."""
        self.sensors.listen_to(present, online)

    def use(self, trained: Trained) -> None:
        """Go on with another model of the same sensors.

        Sensors keep their faults and devices their gains, and tracks go on if they can.
        """
        before = self._monitor.locator.scorer_between_points.spots.at
        self.sensors.use(trained)
        self.reception.use(trained)
        self._monitor.use(Locator(trained, self.options))
        self._gains.use(self._monitor.locator, self.devices.gains().values())
        self._sum_gains.use(self._monitor.locator)
        now = self._monitor.locator.scorer_between_points.spots.at
        keeps_spots = np.array_equal(before, now, equal_nan=True)
        for device in self.devices.values():
            if device.track and keeps_spots:  # The new model may have learnt the sensors' biases.
                device.track.errors = LastingErrors(trained)
            else:
                device.track = None
        if self._tracker:
            self._tracker.use(self._monitor.locator, keeps_spots)

    def warm_up(self, frames: Iterable[Frame]) -> None:
        """Compile or load what these frames need now, and not while readings wait."""
        locator = self._monitor.locator
        tracker = _new_tracker()
        devices = Devices()
        for frame in frames:
            fix = locator.locate(frame)
            if frame.tag:
                device = devices.hear(frame)
                self._gains.applied(frame, device, locator)
                tracker.report(tracker.advance_one(fix, locator, device))

    def locate(self, frame: Frame) -> Fix:
        with one_thread():
            return self._report(self._step(frame, None))

    def locate_all(self, frames: Iterable[Frame], runner: Runner) -> Iterator[Fix]:
        """What `locate` gives for each frame in turn, worked out in blocks and perhaps on several cores."""
        steps = self._in_blocks(iter(frames), runner)
        if self._tracker and self.options.smooth:
            return self._tracker.smooth(steps)
        return map(self._report, steps)

    def forget(self, tag: str) -> None:
        self.devices.forget(tag)
        if self._tracker and not tag:
            self._tracker.forget_sum()

    def _report(self, step: "Step") -> Fix:
        if isinstance(step, Fix):
            return step
        assert self._tracker is not None
        return self._tracker.report(step)

    def _step(self, heard: Frame, ahead: Located | None) -> "Step":
        """A fix that was made `ahead` stands if neither the frame nor the sensors have changed since."""
        is_keyframe = self.sensors.hear(heard)
        device = self.devices.hear(heard)
        locator = self._monitor.locator
        frame = (
            self.reception.of(heard, device, locator.listening, self.sensors.working) if heard.tag else heard
        )
        if self._tracker and locator.count_in(frame) != 1:
            step = self._tracker.advance_sum(frame, locator)
            self._check_sensors(step.fix, is_keyframe)
            return step
        if self._sum_gains.applies_to(frame, locator):
            fix = self._of_sum(frame, locator, ahead if frame is heard else None, is_keyframe)
        else:
            if device.track:
                frame = replace(frame, bias_db=device.track.errors.bias_db)
            fix = locator.locate(self._gains.applied(frame, device, locator))
        self._check_sensors(fix, is_keyframe)
        return (
            self._tracker.advance_one(fix, locator.under(fix.frame.prior), device) if self._tracker else fix
        )

    def _check_sensors(self, fix: Fix, is_keyframe: bool) -> None:
        fix.faults = tuple(self.sensors.faults.values())
        if fix.surprise is not None and fix.surprise.any():
            self.sensors.weigh_silence(fix.surprise * np.isnan(fix.frame.level_dbm))
        if is_keyframe:
            self._monitor.observe(fix)

    def _of_sum(self, frame: Frame, locator: Locator, ahead: Located | None, is_keyframe: bool) -> Fix:
        gains = self._sum_gains
        frame = replace(frame, prior=gains.prior)
        is_ahead = ahead and ahead[1] is locator and ahead[0].frame.prior == frame.prior
        fix = ahead[0] if ahead and is_ahead else locator.locate(frame)
        if is_keyframe:
            gains.observe(fix, locator)
        if gains.prior != frame.prior:
            fix = locator.locate(replace(frame, prior=gains.prior))
        return gains.doubted(fix)

    def _in_blocks(self, frames: Iterator[Frame], runner: Runner) -> Iterator["Step"]:
        size = FRAMES_AT_FIRST
        while block := list(islice(frames, size // self._effort)):
            ahead = self._ahead(block, runner) if size == FRAMES_AHEAD and not self._tracker else {}
            with one_thread():
                done = [self._step(frame, ahead.get(i)) for i, frame in enumerate(block)]
            yield from done
            size = FRAMES_AT_FIRST if runner.is_serial else FRAMES_AHEAD

    def _ahead(self, block: list[Frame], runner: Runner) -> dict[int, Located]:
        """The sums, by their place in the block. One target is quick, and has to wait for its gain."""
        locator = self._monitor.locator
        gains = self._sum_gains
        sums = {
            i: replace(frame, prior=gains.prior)
            for i, frame in enumerate(block)
            if gains.applies_to(frame, locator)
        }
        frames = list(sums.values())
        per_task = FRAMES_PER_TASK // self._effort
        tasks = [frames[i : i + per_task] for i in range(0, len(frames), per_task)]
        fixes = chain(*runner.map(partial(_locate_each, locator), tasks))
        return {i: (fix, locator) for i, fix in zip(sums, fixes, strict=True)}


def _new_tracker() -> "Tracker":
    from locbin.runtime.tracking.tracker import Tracker

    return Tracker()


def _locate_each(locator: Locator, frames: list[Frame]) -> list[Fix]:
    return [locator.locate(frame) for frame in frames]
