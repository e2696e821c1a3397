"""Each run of `locbin.serve`, made from the files and from what has been heard by then."""

from collections.abc import Callable
from dataclasses import dataclass

from locbin._api.live_site import SiteFiles
from locbin.formats.decoder import Decoder
from locbin.formats.files import FilePath
from locbin.formats.levels import cleaner_for
from locbin.formats.model_file import ModelFile
from locbin.formats.plans.companion import Patterns
from locbin.live.assembly import Assembly
from locbin.live.census import Census, SensorArea
from locbin.live.devices import DeviceChoice
from locbin.live.inbox import Timers
from locbin.live.lessons import Lessons
from locbin.live.run import Run
from locbin.maps.extent import Extent
from locbin.maps.page import page_of, setup_page
from locbin.model.settings import Settings
from locbin.model.trained import Trained
from locbin.runtime.options import Options
from locbin.site.sensors import Sensors
from locbin.training.areas import from_areas


@dataclass(frozen=True, kw_only=True)
class Runs:
    """A model that `learns` is saved to `kept_at`, if that is given.

    With a source that `announces` its devices, nothing is published until it has, or their entities would go.
    """

    assembly: Assembly
    files: SiteFiles
    lessons: Lessons
    wanted: Patterns
    unwanted: Patterns
    timers: Timers
    options: Options
    log: FilePath | None
    learns: bool
    kept_at: FilePath | None
    announces: bool

    def locating(self) -> Run:
        return self._until_there_is_news(self._locating)

    def waiting(self) -> Run:
        return self._until_there_is_news(self._waiting)

    @property
    def _census(self) -> Census:
        return self.assembly.census

    def _until_there_is_news(self, start: Callable[[], Run]) -> Run:
        known = self._news()
        run = start()
        run.is_outdated = lambda: self._news() != known
        return run

    def _news(self) -> object:
        """All that a run rests on, besides the files."""
        census = self._census
        return (
            census.is_announced,
            census.followed,
            self.lessons.revision,
            self.files.has_none and census.areas(),
        )

    def _waiting(self) -> Run:
        return self.assembly.waiting(
            setup_page() if self.files.has_toml_plan else page_of(Extent.of_nothing(), [])
        )

    def _locating(self) -> Run:
        files = self.files
        ticked = files.editable.document().devices if files.editable else ()
        self._census.devices = DeviceChoice(self.wanted, self.unwanted, ticked, self._census.followed)
        timers = self.timers._replace(own_away_s=self._census.devices.own_away_s)
        areas = self._census.areas()
        if files.needs_setting_up():
            return self._waiting()
        if (files.has_none and not areas) or (self.announces and not self._census.is_announced):
            return self.assembly.waiting(page_of(Extent.of_nothing(), []))
        if files.has_none:
            return self.assembly.locating(self._of_rooms(areas), self.options, timers, self.log, self.lessons)
        kept = None if self.kept_at is None else ModelFile(self.kept_at)
        trained = files.trained(kept, self.lessons)
        return self.assembly.locating(trained, self.options, timers, self.log, learns=self.learns, kept=kept)

    def _of_rooms(self, areas: dict[str, SensorArea]) -> Trained:
        read = self.files.read
        taught = self.lessons.taught(Decoder(Sensors.unplaced(tuple(areas)), cleaner_for(read)))
        rooms = {sensor: area.room for sensor, area in areas.items()}
        return from_areas(rooms, taught, Settings(levels=read.levels or "dbm"))
