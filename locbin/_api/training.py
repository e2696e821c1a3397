"""`locbin.train`."""

from collections.abc import Sequence
from dataclasses import replace

from locbin._api.model import Model
from locbin._common.errors import LocbinError
from locbin._common.feedback import log
from locbin._common.options import option
from locbin.formats.files import FilePath, blaming
from locbin.formats.output.live_files import holds_levels_as_sent, is_recorded
from locbin.formats.plans.scenario import (
    built_in_scenario,
    is_scenario,
    pixels_to_metres,
    read_plan,
    read_scenario,
)
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.dictionary import read_dictionary
from locbin.formats.tables.positions import Origin
from locbin.formats.tables.reader import Source, name_of
from locbin.formats.tables.sensors import read_sensors
from locbin.formats.tables.survey import read_survey
from locbin.model.settings import DEFAULT_COVERAGE, Settings
from locbin.model.trained import Trained
from locbin.simulation.scenario import Scenario
from locbin.simulation.simulator import Simulator
from locbin.site.plan import Plan
from locbin.site.sensors import Sensors
from locbin.training.geometry import from_geometry
from locbin.training.layout import sensors_on_plan
from locbin.training.trainer import fit


def train(
    survey: Source | None = None,
    *,
    dictionary: Source | None = None,
    sensors: Source | None = None,
    plan: FilePath | None = None,
    anchors: Sequence[Sequence[float]] = (),
    cells: float | str | None = None,
    coverage: float = DEFAULT_COVERAGE,
    eta: float | None = None,
    read: ReadOptions | None = None,
    no_survey: bool = False,
) -> Model:
    """Build a model of a site: what each sensor hears of a transmitter in each cell.

    survey: a path or a DataFrame, with a row of levels for each sample at a known `x`, `y` or `cell`. Or a
        scenario's .toml file, whose survey is simulated. With neither a survey nor a `plan`, a simulated
        office is used.
    dictionary: in place of a survey, a ready-made table of levels with a row per sensor and a column per
        cell.
    sensors: a table of sensor,x,y, with their positions.
    plan: the floor plan: TOML, GeoJSON, ESPresense's YAML, or a picture.
    anchors: if the plan is a picture, two or three known points, each (pixel column, pixel row, x, y).
    cells: cut the plan into its "rooms", or into squares of this many metres.
    coverage: set `eta` so that the true cells fit this share of the readings.
    eta: how many dB a level may differ from the prediction and still fit. By default, training measures it.
    read: a `ReadOptions`, for a table that needs help to be read.
    no_survey: build the model from the plan and the sensors' positions alone. It is rougher, and
        `Model.learn` improves it. This is implied by a `plan` with no survey.

    Returns a `Model`. Its `describe()` says how the survey was read.
    """
    read = read or ReadOptions()
    settings = Settings(coverage, eta, levels=read.levels or "dbm", imported=dictionary is not None)
    if plan is not None and survey is None and dictionary is None and not no_survey:
        log.info("No survey given, so the model is built from the plan and the sensors' positions alone.")
        no_survey = True
    if no_survey:
        if survey is not None or dictionary is not None:
            raise LocbinError(
                f"{option('no_survey', True)} takes neither a survey nor {option('dictionary')}. Name the "
                f"plan with {option('plan')}."
            )
        site, listed, origin = read_site(plan, anchors, sensors, read)
        # ESPresense takes rxAdj off to make boards alike, which is what the law assumes.
        settings = replace(settings, rx_adj_added=False)
        return Model(from_geometry(_projected(site, origin), listed, cells, settings))
    settings = replace(settings, rx_adj_added=not holds_levels_as_sent(survey))
    if dictionary is not None:
        if survey is not None:
            raise LocbinError(f"give either a survey or {option('dictionary')}.")
        survey = dictionary
    elif survey is None:
        log.info("No survey given, so the built-in scenario is used: a simulated office.")
        survey = built_in_scenario()
    if plan is None and (len(anchors) or (cells is not None and not is_scenario(survey))):
        raise LocbinError(f"{option('anchors')} and {option('cells')} need a {option('plan')}.")
    site, listed, origin = read_site(plan, anchors, sensors, read)
    if is_scenario(survey):
        scenario = read_scenario(survey)
        with blaming(name_of(survey, "survey")):
            return Model(_simulated(scenario, site, cells, listed, settings), is_simulated=True)
    names = listed.index() if listed else ()
    origin.takes_metres = is_recorded(survey)
    file = read_dictionary(survey, read) if settings.imported else read_survey(survey, read, names, origin)
    building = _projected(site.cut_into(cells) if site else None, origin)
    with blaming(name_of(survey, "survey")):
        return Model(
            fit(
                file.survey,
                listed,
                building,
                replace(settings, not_heard=file.not_heard, levels=file.levels, unit=file.unit),
                file.notes,
            )
        )


def read_site(
    plan: FilePath | None, anchors: Sequence[Sequence[float]], sensors: Source | None, read: ReadOptions
) -> tuple[Plan | None, Sensors | None, Origin]:
    """The sensors are those of their own list, or else the plan's."""
    site = None if plan is None else read_plan(plan, anchors)
    origin = Origin(site.plan.projection, f"the plan {plan}") if site else Origin()
    if plan is not None and len(anchors):
        origin.from_pixels = pixels_to_metres(plan, anchors)
    listed = None if sensors is None else read_sensors(sensors, read, origin)
    if listed is None and site and len(site.sensors):
        listed = site.sensors
    return site.plan if site else None, listed, origin


def _projected(plan: Plan | None, origin: Origin) -> Plan | None:
    return replace(plan or Plan(), projection=origin.projection) if origin.projection else plan


def _simulated(
    scenario: Scenario,
    plan: Plan | None,
    cells: float | str | None,
    sensors: Sensors | None,
    settings: Settings,
) -> Trained:
    plan = (plan or scenario.plan).cut_into(cells)
    if not plan.defines_cells:
        plan = plan.cut_into(scenario.plan.cell_size_m or "rooms")
    scenario = replace(scenario, plan=plan, sensors=sensors_on_plan(sensors or scenario.sensors, plan))
    survey = Simulator(scenario).survey()
    return fit(
        survey,
        scenario.sensors,
        plan,
        settings,
        (f"{len(survey):,} rows simulated with seed {scenario.seed}",),
    )
