"""The one way from frames to fixes. Files, streams and `live` all go through it, and get the same answers.

    step      gives                                                  remembers
    correct   levels as the model's sensors would have heard them    sensors' faults, gains, the prior
    infer     a posterior over sets of places                        nothing
    track     a posterior in the light of earlier frames             the filter
    report    a fix, with radii and a status                         nothing

What a fix shows of the sensors and of the transmitters goes into the conditions of later frames.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import numpy as np

from locbin._common.arrays import Bools
from locbin._common.runner import Runner, one_thread
from locbin.model.trained import Trained
from locbin.runtime.correction import Conditions, Corrected, correct, has_own_gain
from locbin.runtime.device_gains import DeviceGains
from locbin.runtime.devices import Device, Devices
from locbin.runtime.frame import EMPTY, Fix, Frame
from locbin.runtime.health.monitor import Monitor
from locbin.runtime.health.states import SensorStates
from locbin.runtime.inference import infer
from locbin.runtime.measurement.reception import Reception
from locbin.runtime.options import Options
from locbin.runtime.prior_learning import PriorLearner
from locbin.runtime.reporting import report_untracked
from locbin.runtime.site_model import SiteModel
from locbin.runtime.tracking.errors import LastingErrors

if TYPE_CHECKING:
    from locbin.runtime.tracking.tracker import Step, Tracker

FRAMES_PER_TASK = 100
# Most faults are there from the start, and work done ahead of finding them would be wasted.
FRAMES_AT_FIRST = 50
FRAMES_AHEAD = 3_200
# The relaxation is so much slower that it needs blocks this much smaller, to share them and to show progress.
RELAXATION_EFFORT = 50

FixAhead = tuple[Fix, Conditions]


def locate_alone(frame: Frame, conditions: Conditions, teach: bool = False) -> Fix:
    """Return one frame's fix under these conditions, with no tracking and nothing learnt."""
    corrected = correct(frame, conditions)
    return report_untracked(corrected, infer(corrected, teach))


class Pipeline:
    """A fix depends on its frame and on those before it, unless frames are to be `independent`.

    Only smoothing looks ahead.
    """

    def __init__(self, trained: Trained, options: Options) -> None:
        self.options = options
        self._site = SiteModel(trained, options)
        self._present: tuple[Bools, Bools | None] | None = None
        self._effort = RELAXATION_EFFORT if options.method == "sdp" else 1
        self._begin(trained)

    def _begin(self, trained: Trained) -> None:
        """Make all that remembers."""
        self.sensors = SensorStates(trained, self.options)
        self.reception = Reception(trained)
        self.devices = Devices()
        self._gains = DeviceGains(self._site)
        self._learner = PriorLearner(self._site)
        self._monitor = Monitor(Conditions.at_first(self._site), self.sensors, locate_alone)
        self._tracker = _new_tracker() if self.options.follows else None
        self._silence: Fix | None = None
        if self._present:
            self.sensors.listen_to(*self._present)

    def listen_to(self, present: Bools, online: Bools | None = None) -> None:
        """Go on with these sensors alone. Those `online` have said that they work."""
        self._present = present, online
        self.sensors.listen_to(present, online)
        self._silence = None

    def use(self, trained: Trained) -> None:
        """Go on with another model of the same sensors.

        Sensors keep their faults and devices their gains, and tracks go on if they can.
        """
        site = SiteModel(trained, self.options)
        keeps_spots = np.array_equal(self._site.grid.spots.at, site.grid.spots.at, equal_nan=True)
        keeps_walls = trained.plan is self._site.trained.plan
        self._site = site
        self._silence = None
        self.sensors.use(trained)
        self.reception.use(trained)
        self._monitor.use(site)
        self._gains.use(site, self.devices.gains().values())
        self._learner.use(site)
        for device in self.devices.values():
            if device.track and keeps_spots:  # The new model may have learnt the sensors' biases.
                device.track.errors = LastingErrors(trained)
            elif device.track:
                device.track_number = device.track.label.number
                device.track = None
        if self._tracker:
            self._tracker.use(site, keeps_spots and keeps_walls)

    def number_tracks_as(self, other: "Pipeline") -> None:
        """Take over from the pipeline of a model with other sensors or places."""
        if self._tracker and other._tracker:
            self._tracker.count_on_from(other._tracker)
        for tag, device in other.devices.items():
            self.devices[tag] = Device(
                track_number=device.track.label.number if device.track else device.track_number
            )

    def locate(self, frame: Frame) -> Fix:
        with one_thread():
            return self._report(self._step(frame, None))

    def locate_all(self, frames: Iterable[Frame], runner: Runner) -> Iterator[Fix]:
        """What `locate` gives for each frame in turn, worked out in blocks and perhaps on several cores."""
        if self.options.independent and not runner.is_serial:
            remaining = iter(frames)
            tasks = iter(lambda: list(islice(remaining, FRAMES_PER_TASK // self._effort)), [])
            return chain.from_iterable(runner.map(self._locate_each, tasks))
        steps = self._in_blocks(iter(frames), runner)
        if self._tracker and self.options.smooth:
            return self._tracker.smooth(steps)
        return map(self._report, steps)

    def forget(self, tag: str) -> None:
        self.devices.forget(tag)
        if self._tracker and not tag:
            self._tracker.forget_sum()

    def _locate_each(self, frames: list[Frame]) -> list[Fix]:
        return list(map(self.locate, frames))

    def _step(self, frame: Frame, ahead: FixAhead | None) -> "Step":
        """Silence teaches nothing, so while it lasts each frame has the answer of the one before."""
        silence = self._silence
        if silence and not frame.tag and frame.level_dbm.tobytes() == silence.frame.level_dbm.tobytes():
            self.sensors.count(frame)
            fields: dict[str, Any] = vars(silence) | {"frame": frame}
            return Fix(**fields)
        self._silence = None
        if self.options.independent:
            self._begin(self._site.trained)
        step = self._work_out(frame, ahead)
        if isinstance(step, Fix) and step.status == EMPTY and not (self._tracker or frame.tag):
            self._silence = step if np.isnan(frame.level_dbm).all() else None
        return step

    def _work_out(self, frame: Frame, ahead: FixAhead | None) -> "Step":
        """A fix that was made `ahead` stands if its conditions have not changed since."""
        is_keyframe = self.sensors.hear(frame)
        if is_keyframe:
            self._learner.next_keyframe()
        device = self.devices.hear(frame)
        corrected = self._correct(frame, device)
        if self._tracker and corrected.targets != 1:
            step = self._tracker.advance_sum(corrected)
            self._learn_from(step.fix, corrected, is_keyframe)
            return step
        is_ahead = ahead is not None and ahead[1] is corrected.conditions
        fix = ahead[0] if ahead and is_ahead else report_untracked(corrected, infer(corrected, is_keyframe))
        self._learn_from(fix, corrected, is_keyframe)
        return self._tracker.advance_one(fix, corrected, device) if self._tracker else fix

    def _correct(self, frame: Frame, device: Device) -> Corrected:
        conditions = self._conditions()
        if frame.tag:
            frame = self.reception.of(frame, device, conditions.listening, self.sensors.working)
        if has_own_gain(frame, self._site):
            if device.track:
                frame = replace(frame, bias_db=device.track.errors.bias_db)
            frame = self._gains.applied(correct(frame, conditions), device)
        elif not self._site.is_anchored:
            self._learner.centre_on(correct(frame, conditions).level_dbm)
            conditions = self._conditions()
        return correct(frame, conditions)

    def _conditions(self) -> Conditions:
        return self._monitor.conditions(self._learner.prior)

    def _report(self, step: "Step") -> Fix:
        if isinstance(step, Fix):
            return step
        assert self._tracker is not None
        return self._tracker.report(step)

    def _learn_from(self, fix: Fix, corrected: Corrected, is_keyframe: bool) -> None:
        fix.faults = tuple(self.sensors.faults.values())
        if fix.surprise is not None and fix.surprise.any():
            self.sensors.weigh_silence(fix.surprise * np.isnan(fix.frame.level_dbm))
        if is_keyframe and fix.teaches:
            self._learner.observe(fix.teaches, corrected.level_dbm)
        if is_keyframe:
            self._monitor.observe(fix)

    def _in_blocks(self, frames: Iterator[Frame], runner: Runner) -> Iterator["Step"]:
        size = FRAMES_AT_FIRST
        while block := list(islice(frames, size // self._effort)):
            ahead = self._ahead(block, runner) if size == FRAMES_AHEAD and not self._tracker else {}
            with one_thread():
                done = [self._step(frame, ahead.get(i)) for i, frame in enumerate(block)]
            yield from done
            size = FRAMES_AT_FIRST if runner.is_serial else FRAMES_AHEAD

    def _ahead(self, block: list[Frame], runner: Runner) -> dict[int, FixAhead]:
        """Return the sums' fixes, by their place in the block. A device has to wait for its own history."""
        conditions = self._conditions()
        sums = {
            i: frame for i, frame in enumerate(block) if not (frame.tag or has_own_gain(frame, self._site))
        }
        frames = list(sums.values())
        per_task = FRAMES_PER_TASK // self._effort
        tasks = [frames[i : i + per_task] for i in range(0, len(frames), per_task)]
        fixes = chain(*runner.map(partial(_locate_each, conditions), tasks))
        return {i: (fix, conditions) for i, fix in zip(sums, fixes, strict=True)}


def _new_tracker() -> "Tracker":
    from locbin.runtime.tracking.tracker import Tracker

    return Tracker()


def _locate_each(conditions: Conditions, frames: list[Frame]) -> list[Fix]:
    return [locate_alone(frame, conditions, teach=True) for frame in frames]
