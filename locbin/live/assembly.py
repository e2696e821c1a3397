"""Wiring sources, the engine or the recorder, and outputs into a run."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from locbin._common.errors import LocbinError
from locbin._common.feedback import log
from locbin.formats.decoder import Decoder
from locbin.formats.files import FilePath, blaming
from locbin.formats.levels import cleaner_for
from locbin.formats.model_file import ModelFile
from locbin.formats.output.live_files import SurveyLog, readings_log
from locbin.formats.read_options import ReadOptions
from locbin.live.census import Census
from locbin.live.diagnostics import Diagnostics
from locbin.live.engine import Engine
from locbin.live.inbox import Timers
from locbin.live.intake import Intake
from locbin.live.learning import Learning
from locbin.live.lessons import Lessons
from locbin.live.recorder import Recorder
from locbin.live.run import Run
from locbin.live.sources import LevelSource
from locbin.maps.extent import Extent
from locbin.maps.page import page_of
from locbin.model.trained import Trained
from locbin.runtime.frame import Frame
from locbin.runtime.options import Options
from locbin.site.sensors import Sensors


class Assembly:
    def __init__(
        self, sources: Sequence[LevelSource], census: Census, read: ReadOptions, advice: str
    ) -> None:
        self._sources = sources
        self.census = census
        self._read = read
        self._advice = advice
        self._has_run = False
        if advice:
            log.info("%s", advice)

    def locating(
        self,
        trained: Trained,
        options: Options,
        timers: Timers,
        log_path: FilePath | None,
        lessons: Lessons | None = None,
        learns: bool = False,
        kept: ModelFile | None = None,
    ) -> Run:
        diagnostics = Diagnostics()
        engine = Engine(trained, options, timers, diagnostics)
        decoder = Decoder.of(trained, self._read)
        intake = Intake(
            decoder, self.census, engine.hear, diagnostics, trained.settings.rx_adj_added, engine.sensors
        )
        run = Run(intake, page_of(Extent.of(trained), engine.site_state.rooms.names))
        run.engine = engine
        run.jobs.append(engine.run)
        if log_path is not None:
            write = readings_log(Path(log_path), decoder, may_rotate=self._has_run)
            engine.on_frame.append(partial(_log, write, diagnostics))
        if lessons:
            run.lessons = lessons
            engine.site_state.rooms.floors = dict(self.census.areas().values())
            engine.on_frame.append(partial(lessons.hear, engine.sensors))
            run.jobs.append(lessons.run)
        elif learns:
            run.learning = Learning(trained, options, kept, timers.hold_s, diagnostics)
            run.learning.unit = lambda: decoder.cleaner.unit
            run.learning.on_model = engine.use
            engine.on_lesson = run.learning.hear
            intake.on_link = run.learning.hear_link
            engine.on_link = run.learning.hear_link
            run.jobs.append(run.learning.run)
            run.resources.callback(run.learning.step, is_last=True)
        return self._fed(run)

    def recording(self, site: Extent, trained: Trained | None, path: FilePath, window_s: float) -> Run:
        diagnostics = Diagnostics()
        file = SurveyLog(Path(path), site.cells, trained is None or trained.settings.rx_adj_added)
        recorder = Recorder(file, site.sensors.names, window_s, diagnostics)
        decoder = Decoder(site.sensors, cleaner_for(self._read, trained))
        intake = Intake(
            decoder, self.census, recorder.hear, diagnostics, file.rx_adj_added, chooses_for_itself=True
        )
        run = Run(intake, page_of(site, []))
        with ExitStack() as resources:
            resources.callback(file.close)
            file.open()
            with blaming(path):
                decoder.cleaner.check_units(file.units)
            run.resources = resources.pop_all()
        run.recorder = recorder
        run.jobs.append(recorder.run)
        return self._fed(run)

    def waiting(self, page: bytes) -> Run:
        """With no model yet, it only hears who is there."""
        decoder = Decoder(Sensors.unplaced(()), cleaner_for(self._read))
        return self._fed(Run(Intake(decoder, self.census, lambda _: None, Diagnostics(), True), page))

    def _fed(self, run: Run) -> Run:
        run.advice = self._advice
        with run.resources:
            for source in self._sources:
                source.attach(run)
            run.resources = run.resources.pop_all()
        self._has_run = True
        return run


def _log(write: Callable[[Frame], None], diagnostics: Diagnostics, frame: Frame) -> None:
    """A full disk does not stop the locating."""
    try:
        write(frame)
    except LocbinError as error:
        diagnostics.alarm("log", f"Nothing is being logged. {error}")
    else:
        diagnostics.alarm("log", None)
