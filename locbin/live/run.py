"""All that hangs on one model of the site. When the site changes, another run takes its place."""

import time
from contextlib import ExitStack
from threading import Event

from locbin.formats.output.results import Record
from locbin.formats.site_state import NOBODY
from locbin.live.engine import Engine
from locbin.live.intake import Intake
from locbin.live.learning import Learning
from locbin.live.recorder import Recorder
from locbin.live.session import Job
from locbin.runtime.frame import Frame


class Run:
    """It has an `engine` that locates, a `recorder` that surveys, or neither while the site is set up."""

    def __init__(self, intake: Intake, page: bytes) -> None:
        self.intake = intake
        self.diagnostics = intake.diagnostics
        self.page = page
        self.engine: Engine | None = None
        self.learning: Learning | None = None
        self.recorder: Recorder | None = None
        self.jobs: list[Job] = []
        self.resources = ExitStack()
        self._started = time.time()

    def state(self) -> Record:
        state = self.recorder.state() if self.recorder else dict(NOBODY)
        if self.engine:
            state = self.engine.site_state.snapshot()
            state["devices"] = self.intake.census.roll_call(target["target"] for target in state["targets"])
            state["expect"] = self.engine.expectation
        if self.learning:
            state["learning"] = self.learning.state()
        offline = {name: "is offline" for name, is_up in self.intake.presence.items() if not is_up}
        state["faults"] = state["faults"] | offline
        return state | {"input": self.diagnostics.record(), "started": self._started}

    def put_frame(self, frame: Frame, stop: Event) -> None:
        """One that is whole already, and can wait its turn."""
        if self.engine:
            self.intake.census.hear_device(frame.tag, frame.level_dbm.tolist())
            self.engine.replay(self.intake.decoder, frame, stop)
