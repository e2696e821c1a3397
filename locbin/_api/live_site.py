"""The files that `locbin.serve` knows a site by, and each site that is built from them."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path

from pydantic import FiniteFloat, TypeAdapter

from locbin._api.kept_model import OtherSiteError, on_the_plan, shares_a_sensor, with_lessons
from locbin._api.locating import with_aliases
from locbin._api.model import Model, load
from locbin._api.training import read_site, train
from locbin._common.errors import LocbinError
from locbin._common.feedback import log
from locbin._common.options import option
from locbin.formats.decoder import Decoder
from locbin.formats.files import DEFAULT_MODEL, FilePath, blaming, check_outputs
from locbin.formats.levels import cleaner_for
from locbin.formats.model_file import ModelFile
from locbin.formats.output.live_files import ReadingsLog, SurveyLog
from locbin.formats.plans.drafts import LISTS, PlanFile
from locbin.formats.plans.scenario import built_in_scenario, is_scenario, read_scenario
from locbin.formats.read_options import ReadOptions
from locbin.formats.remembered import Remembered
from locbin.formats.tables.reader import Source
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
from locbin.simulation.end_to_end import SimulatedRun, surveyed_model
from locbin.site.cells import DEFAULT_CELL_M, cells_to_survey
from locbin.site.plan import Plan
from locbin.site.sensors import Sensors
from locbin.training.areas import from_areas

LESSONS = "locbin-rooms.csv"


@dataclass(frozen=True)
class SiteFiles:
    """`folder` takes what has no model or plan to lie beside.

    With `force`, a model that is built anew replaces the old one, which is otherwise kept beside it.
    """

    model: Model | FilePath | None
    plan: FilePath | None
    anchors: Sequence[Sequence[float]]
    cells: float | str | None
    sensors: Source | None
    read: ReadOptions
    folder: Path = Path()
    force: bool = False

    @cached_property
    def editable(self) -> PlanFile | None:
        """A TOML plan. With any other, the page's choice of devices is kept beside the model or the plan."""
        if self.has_toml_plan:
            lists = tuple(key for key in LISTS if key != "sensors" or self.sensors is None)
            return PlanFile(Path(str(self.plan)), lists, _devices_beside(self.folder / DEFAULT_MODEL))
        beside = self.plan if self.model is None or isinstance(self.model, Model) else self.model
        beside = self.folder / DEFAULT_MODEL if self.has_none else beside
        return None if beside is None else _devices_beside(beside)

    @cached_property
    def began_with_no_plan(self) -> bool:
        """Whether the page had yet to make it, when this was first asked."""
        return self.has_toml_plan and not Path(str(self.plan)).exists()

    @property
    def has_toml_plan(self) -> bool:
        return is_scenario(self.plan)

    @property
    def has_none(self) -> bool:
        """Whether there is neither a model nor a plan."""
        return self.model is None and self.plan is None

    @property
    def home_folder(self) -> Path:
        """The folder of the plan or the model, or else the current one."""
        named = self.plan or self.model
        return Path(named).parent if isinstance(named, str | PathLike) else Path()

    def of_the_demo(self, is_surveyed: bool) -> "SiteFiles":
        scenario = built_in_scenario()
        if not is_surveyed:
            return replace(self, plan=scenario)
        # Unlike `train`, this does not check sums, which would keep the page waiting for the compiler.
        trained = surveyed_model(SimulatedRun(read_scenario(scenario)))
        return replace(self, model=Model(trained, is_simulated=True))

    def announce_the_plan(self) -> None:
        if self.began_with_no_plan:
            check_outputs([self.plan], [])
            log.warning(
                "%s is not there yet, so the page will make it. If the name is a mistake, stop now with "
                "Ctrl-C.",
                self.plan,
            )
            if isinstance(self.model, str | PathLike) and Path(self.model).exists():
                way_out = f"To leave it alone, name a new file with {option('model')}."
                log.warning("The model %s will be built anew on that plan. %s", self.model, way_out)
        elif self.editable and self.has_toml_plan and not self.editable.document().devices:
            ticked = _devices_beside(self.folder / DEFAULT_MODEL)
            if ticked.document().devices:
                log.warning("%s lists no devices. To keep those of %s, copy them in.", self.plan, ticked.path)

    def needs_setting_up(self) -> bool:
        if not (self.editable and self.has_toml_plan):
            return False
        return not self.editable.path.exists() or (
            self.sensors is None and not self.editable.document().sensors
        )

    def trained(self, kept: ModelFile | None, lessons: Lessons, is_drawn: bool) -> Trained:
        """`kept` is where a model that learns is saved. It gives way to a site that `is_drawn` just now."""
        if self.plan is None and self.model is not None:
            return with_aliases(_opened(self.model), self.sensors, self.read)
        trained = self._on_its_plan(kept, is_drawn)
        taught = lessons.taught(Decoder.of(trained, self.read), {}).survey
        return with_lessons(trained, taught, lessons.rx_adj_added)

    def to_survey(self) -> tuple[Extent, Trained | None]:
        """What a survey is taken on: a model's map, a plan, or nothing at all."""
        if self.model is not None:
            trained = with_aliases(_opened(self.model), self.sensors, self.read)
            return Extent.of(trained), trained
        plan, listed, _ = read_site(self.plan, self.anchors, self.sensors, self.read)
        plan = (plan or Plan()).cut_into(self.cells)
        with blaming(self.plan or ""):
            cells = cells_to_survey(plan if plan.defines_cells else plan.cut_into(DEFAULT_CELL_M))
        return Extent(plan, cells, listed or Sensors.unplaced(())), None

    def _on_its_plan(self, kept: ModelFile | None, is_drawn: bool) -> Trained:
        """The model from geometry; or the one that there is, brought up to date with the plan."""
        model = self.model
        build = partial(
            train, no_survey=True, plan=self.plan, anchors=self.anchors, sensors=self.sensors, read=self.read
        )
        if model is None or not (isinstance(model, Model) or Path(model).exists()):
            if model is not None and model != DEFAULT_MODEL and kept is None:
                raise LocbinError(
                    f"{model}: there is no such file. To have it made, pass {option('learn', True)}."
                )
            trained = build(cells=self.cells)._trained
        else:
            old = _opened(model)
            fresh = build(cells=self.cells or ("rooms" if old.plan.cells_are_rooms else old.plan.cell_size_m))
            changed: Trained | None = fresh._trained
            if shares_a_sensor(old, fresh._trained) or not (is_drawn and kept):
                with blaming("the model" if isinstance(model, Model) else model):
                    changed = on_the_plan(old, fresh._trained)
            if changed is None:
                return replace(old, sensors=old.sensors.also_known_as(fresh._trained.sensors))
            trained = changed
            # A model that holds nothing can be made again from the plan that a save has kept.
            is_redrawn = is_drawn and not old.knows_its_level and shares_a_sensor(old, trained)
            is_worth_keeping = not (is_redrawn or self.force)
            copy = f" The old one is now {kept.save_beside(old)}." if kept and is_worth_keeping else ""
            log.warning("The plan or its sensors have changed, so the model is built anew on them.%s", copy)
        if kept is not None:
            kept.save(trained)
        return trained


def _devices_beside(path: FilePath) -> PlanFile:
    return PlanFile(Path(path).with_suffix(".devices.toml"), ("devices",))


def _opened(model: Model | FilePath) -> Trained:
    return (model if isinstance(model, Model) else load(model))._trained


# Each site of `locbin.serve`, built from the files and from what has been heard by then.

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
