"""All that hangs on one model of the site. When the site changes, another run takes its place."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from threading import Event

from locbin.formats.output.results import Record
from locbin.formats.site_state import NOBODY
from locbin.live.engine import Engine
from locbin.live.intake import Intake
from locbin.live.learning import Learning
from locbin.live.lessons import Lessons
from locbin.live.recorder import Recorder
from locbin.live.session import Job
from locbin.runtime.frame import Frame
from locbin.training.areas import room_to_teach

# An MQTT filter, and what takes a message under it and says whether that was its own.
Subscription = tuple[str, Callable[[str, bytes], bool]]


class Run:
    """It has an `engine` that locates, a `recorder` that surveys, or neither while the site is set up.

    It has `lessons` if its rooms have no plan. Once it `is_outdated`, the next run is started.
    """

    def __init__(self, intake: Intake, page: bytes) -> None:
        self.intake = intake
        self.diagnostics = intake.diagnostics
        self.page = page
        self.engine: Engine | None = None
        self.learning: Learning | None = None
        self.recorder: Recorder | None = None
        self.lessons: Lessons | None = None
        self.is_outdated: Callable[[], bool] = lambda: False
        self.subscriptions: list[Subscription] = []
        self.advice = ""
        self.jobs: list[Job] = []
        self.resources = ExitStack()
        self._started = time.time()

    def state(self) -> Record:
        state = self.recorder.state() if self.recorder else dict(NOBODY)
        if self.engine:
            state = self.engine.site_state.snapshot()
            state["devices"] = self.intake.census.roll_call(target["target"] for target in state["targets"])
            for device in state["devices"]:
                device["is_outside"] = device["target"] in self.engine.site_state.outside
            state["expect"] = self.engine.expectation
        if self.learning:
            state["learning"] = self.learning.state()
        if self.lessons and self.engine:
            state["teaching"] = self.lessons.state(
                self.engine.site_state.rooms.names, room_to_teach(self.engine.trained)
            )
        state["faults"] = state["faults"] | self.intake.sensors.faults()
        return state | {"advice": self.advice, "input": self.diagnostics.record(), "started": self._started}

    def put_frame(self, frame: Frame, stop: Event) -> None:
        """One that is whole already, and can wait its turn."""
        if self.engine:
            self.intake.census.hear_device(
                self.intake.devices.spelling_of(frame.tag), frame.level_dbm.tolist()
            )
            self.engine.replay(self.intake.decoder, frame, stop)
