"""Each site of `locbin.serve`, built from the files and from what has been heard by then."""

from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path

from pydantic import FiniteFloat, TypeAdapter

from locbin._api.kept_model import OtherSiteError
from locbin._api.live_site import SiteFiles
from locbin.formats.decoder import Decoder
from locbin.formats.files import FilePath, blaming
from locbin.formats.levels import cleaner_for
from locbin.formats.model_file import ModelFile
from locbin.formats.output.live_files import ReadingsLog, SurveyLog
from locbin.formats.remembered import Remembered
from locbin.live.census import Census, SensorArea
from locbin.live.clock import Clock
from locbin.live.collector import LESSON
from locbin.live.engine import Engine
from locbin.live.inbox import Timers
from locbin.live.learning import Pupil
from locbin.live.lessons import Lessons
from locbin.live.service import Service
from locbin.live.site import Site
from locbin.maps.extent import Extent
from locbin.maps.page import page_of, setup_page
from locbin.model.settings import Settings
from locbin.model.trained import Trained
from locbin.runtime.options import Options
from locbin.site.sensors import Sensors
from locbin.training.areas import from_areas

FIRST_RX_ADJ = ".locbin-rx-adj.json"


@dataclass(frozen=True)
class Builder:
    """A model that `learns` is saved to `kept_at`, if that is given."""

    files: SiteFiles
    lessons: Lessons
    options: Options
    learns: bool
    kept_at: FilePath | None

    def service(self, census: Census, timers: Timers, clock: Clock, log: FilePath | None) -> Service:
        service = Service(self.build, census, timers, clock)
        service.log = None if log is None else ReadingsLog(Path(log))
        if self.files.has_none:
            service.collect(LESSON, self.lessons)
        elif self.learns:
            service.learn()
        return service

    def build(self, areas: dict[str, SensorArea], is_saved: bool) -> Site:
        files = self.files
        ticked = files.editable.document().devices if files.editable else ()
        site = replace(self._site(areas, is_saved), ticked=ticked, grows=files.has_none)
        if site.engine and (site.pupil or site.engine.trained.learnt or self.lessons.windows):
            memory = Remembered(files.folder / FIRST_RX_ADJ, TypeAdapter(dict[str, FiniteFloat]))
            return replace(site, first_rx_adj=memory)
        return site

    def _site(self, areas: dict[str, SensorArea], is_saved: bool) -> Site:
        files = self.files
        if files.needs_setting_up() or (files.has_none and not areas):
            page = setup_page() if files.has_toml_plan else page_of(Extent.of_nothing(), [])
            return Site(
                page, Decoder(Sensors.unplaced(()), cleaner_for(files.read)), self.lessons.rx_adj_added
            )
        if files.has_none:
            return self._locating(self._of_rooms(areas), {area.room: area.floor for area in areas.values()})
        kept = None if self.kept_at is None else ModelFile(self.kept_at)
        try:
            trained = files.trained(kept, self.lessons, is_drawn=is_saved and files.has_toml_plan)
        except OtherSiteError as error:
            if not (files.has_toml_plan and kept):
                raise
            site = self._locating(replace(files, model=None).trained(None, self.lessons, is_drawn=False), {})
            return replace(
                site,
                alarm=f'Nothing is learnt. {error} Or save the plan under "Set up", which puts the old model '
                "aside.",
            )
        site = self._locating(trained, {})
        return replace(site, pupil=Pupil(site.engine.trained, kept)) if self.learns and site.engine else site

    def _locating(self, trained: Trained, floors: dict[str, str]) -> Site:
        if not (len(trained.survey) or trained.learnt):  # An older release would add rxAdj to it.
            trained = replace(trained, settings=replace(trained.settings, rx_adj_added=False))
        engine = Engine(trained, self.options)
        engine.site_state.rooms.floors = floors
        page = page_of(Extent.of(trained), engine.site_state.rooms.names)
        return Site(page, Decoder.of(trained, self.files.read), trained.settings.rx_adj_added, engine=engine)

    def _of_rooms(self, areas: dict[str, SensorArea]) -> Trained:
        read = self.files.read
        decoder = Decoder(Sensors.unplaced(tuple(areas)), cleaner_for(read))
        taught = self.lessons.taught(decoder, {sensor: area.moved_s for sensor, area in areas.items()})
        rooms = {sensor: area.room for sensor, area in areas.items()}
        settings = Settings(levels=read.levels or "dbm", rx_adj_added=self.lessons.rx_adj_added)
        return from_areas(rooms, taught, settings)


def recording(files: SiteFiles, path: FilePath, resources: ExitStack) -> tuple[Site, SurveyLog]:
    """Return the site on which a survey is taken, and the survey's file."""
    extent, trained = files.to_survey()
    rx_adj_added = trained is None or not trained.knows_its_level or trained.settings.rx_adj_added
    survey = resources.enter_context(closing(SurveyLog(Path(path), extent.cells, rx_adj_added)))
    survey.open()
    decoder = Decoder(extent.sensors, cleaner_for(files.read, trained))
    with blaming(path):
        decoder.cleaner.check_units(survey.units)
    return Site(page_of(extent, []), decoder, survey.rx_adj_added), survey
