"""Locating and tracking with one model of the site."""

from collections.abc import Mapping
from math import nan

import numpy as np

from locbin._common.arrays import to_dbm
from locbin._common.feedback import log, working
from locbin.formats.output.results import ResultLayout
from locbin.formats.site_state import Entry, SiteState
from locbin.model.expect_line import expectation
from locbin.model.trained import Trained
from locbin.runtime.frame import Frame
from locbin.runtime.health.findings import Findings
from locbin.runtime.options import Options
from locbin.runtime.pipeline import Pipeline


class Engine:
    """It is slow to make, so that is done beside the loop. `absent` are the sensors that a replay lacks."""

    def __init__(self, trained: Trained, options: Options) -> None:
        self.trained = trained
        self.names = trained.sensors.names
        self.absent: frozenset[str] = frozenset()
        self.expectation = expectation(trained)[0][1]
        self.site_state = SiteState(ResultLayout(trained, True, True, True, options.gain))
        self.pipeline = Pipeline(trained, options)
        self._faults = Findings(self.names)
        self._heeded: tuple[object, object] = (None, None)

    @working("getting ready to locate")
    def warm_up(self, is_tagged: bool) -> None:
        """Compile or load what frames of one device need, or those of a sum. Any thread may do it."""
        rehearsal = Pipeline(self.trained, self.pipeline.options)
        columns = self.trained.columns
        # A frame from a surveyed spot takes another way than one from anywhere else.
        for power_mw in (columns[0].power_mw[:, :1], columns[-1].power_mw[:, :2]):
            level_dbm = to_dbm(power_mw.sum(axis=1) + self.trained.limits.noise_mw)
            rehearsal.locate(Frame("", level_dbm, tag="tag" * is_tagged))

    def use(self, trained: Trained) -> None:
        """Go on with this model, which has the same sensors and cells."""
        self.trained = trained
        self.expectation = expectation(trained)[0][1]
        self.pipeline.use(trained)

    def take_over(self, old: "Engine", presence: Mapping[str, bool]) -> None:
        """Go on with the tracks of another model, and show where this one puts their latest frames."""
        self.absent = old.absent
        if (self.names, self.trained.cells.names) == (old.names, old.trained.cells.names):
            self.pipeline = old.pipeline
            self.pipeline.use(self.trained)
            self._faults = old._faults
        else:
            self.pipeline.number_tracks_as(old.pipeline)
        for entry in old.site_state.entries():
            last = entry.fix.frame
            levels = dict(zip(old.names, last.level_dbm.tolist(), strict=True))
            self.answer(self.frame_of(last.label, levels, last.time_s, last.tag), presence)

    def frame_of(self, label: str, levels: Mapping[str, float], time_s: float, tag: str) -> Frame:
        return Frame(label, np.array([levels.get(name, nan) for name in self.names]), time_s, tag)

    def answer(self, frame: Frame, presence: Mapping[str, bool]) -> Entry:
        """The silence of a sensor that is down by its `presence` says nothing about where a target is."""
        if self._heeded[0] is not presence or self._heeded[1] is not self.absent:
            self._heeded = presence, self.absent
            is_up = np.array([presence.get(name, True) and name not in self.absent for name in self.names])
            self.pipeline.listen_to(is_up, np.array([presence.get(name, False) for name in self.names]))
        outside = self.pipeline.reception.outside
        fix = self.pipeline.locate(frame)
        for finding in self._faults.add(fix):
            log.warning("%s", finding)
        return self.site_state.add(fix, frame if self.pipeline.reception.outside > outside else None)
