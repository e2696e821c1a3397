"""`locbin.serve`."""

from collections.abc import Sequence
from contextlib import ExitStack, closing, nullcontext
from dataclasses import fields, replace
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

from locbin._api.model import Model
from locbin._api.serve_options import ServeOptions
from locbin._common.errors import LocbinError
from locbin._common.feedback import log as feedback
from locbin._common.options import option, taking
from locbin.formats.files import DEFAULT_MODEL, FilePath, check_outputs, locked
from locbin.formats.plans.companion import Companion, Patterns, read_companion
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.reader import Source
from locbin.history.database import History
from locbin.history.past import Calendar
from locbin.history.stays import AWAY_S
from locbin.live.inbox import Timers
from locbin.live.session import Session
from locbin.runtime.options import OF_LIVE, Options

if TYPE_CHECKING:
    from locbin._api.live_inputs import Inputs
    from locbin._api.live_site import SiteFiles


HOLD_S = 15.0
EXTRA = ("httpx", "paho", "starlette", "uvicorn")


@taking((*fields(ServeOptions), *OF_LIVE))
def serve(
    model: Model | FilePath | None = None,
    *,
    replay: Source | None = None,
    record: FilePath | None = None,
    plan: FilePath | None = None,
    anchors: Sequence[Sequence[float]] = (),
    cells: float | str | None = None,
    sensors: Source | None = None,
    read: ReadOptions | None = None,
    force: bool = False,
    **choices: Any,
) -> Session:
    """Locate readings as they arrive and show them on a web page, in the background.

    model: a `Model` or its file. With `learn`, the file in which the model is kept. If there is neither a
        model nor a `plan`, each sensor's area is a room.
    replay: a table of readings to play at its own pace, as a path or a DataFrame.
    record: take a survey instead of locating, and write it to this CSV file.
    plan: a floor plan with sensors, from which a model is built if there is none. A .toml file can be drawn
        in the page, and need not be there yet.
    anchors: if the plan is a picture, two or three known points, each (pixel column, pixel row, x, y).
    cells: cut the plan into its "rooms", or into squares of this many metres.
    sensors: a table of sensor,x,y for `plan`, or of sensor,alias for readings that use other names.
    {options}
    read: a `ReadOptions`, for a table that needs help to be read.
    force: keep no copy of the old model when a change of the plan causes a new one to be built.

    Returns a `Session` at once. It needs the extra `live`.
    """
    given = {each.name: choices.pop(each.name) for each in fields(ServeOptions) if each.name in choices}
    options = Options.for_live(choices)
    if missing := [name for name in EXTRA if find_spec(name) is None]:
        raise LocbinError(
            f'live needs {missing[0]}, which is in an extra. In the project\'s folder: pip install ".[live]"'
        )
    from locbin._api.live_inputs import DEMO_HOME, Inputs
    from locbin._api.live_site import LESSONS, Builder, SiteFiles, recording
    from locbin.formats.tables.survey import WINDOW_S
    from locbin.live.census import Census
    from locbin.live.clock import Clock
    from locbin.live.collector import SURVEY
    from locbin.live.devices import DeviceChoice
    from locbin.live.lessons import Lessons
    from locbin.live.routes import application
    from locbin.live.service import Service
    from locbin.live.sources.replay import SURVEY_WINDOW_S
    from locbin.network.access import origin_called
    from locbin.network.server import Server
    from locbin.network.webhook import poster_to

    read = read or ReadOptions()
    config = given.get("config")
    companion = Companion() if config is None else read_companion(config)
    plan = plan or config
    given["mqtt"] = given.get("mqtt") or companion.broker
    asked = Inputs(**given, replay=replay)
    learns = (
        config is not None and record is None and not asked.is_demo if asked.learn is None else asked.learn
    )
    if model is None and plan is not None and record is None and (learns or config is not None):
        model = DEFAULT_MODEL
    files = SiteFiles(model, plan, anchors, cells, sensors, read, force=force)
    _refuse_conflicts(files, asked, record, asked.log, learns)
    database = _history(asked.history, asked.history_days)
    post = None if asked.webhook is None else poster_to(asked.webhook)
    origins = tuple(map(origin_called, asked.allow_origins))
    if record is not None and (database or post):
        raise LocbinError(f"{option('record')} locates nothing, so it has no history and no events.")
    timers = _timers(asked.hold, asked.away, None if config is None else companion)
    kept_at = model if learns and not isinstance(model, Model) else None
    check_outputs(
        [record, asked.log, kept_at, database.path if database else None],
        [None if learns else model, replay, plan, config, sensors],
    )
    if config is not None and not (asked.mqtt or asked.home_assistant) and replay is None:
        feedback.warning(
            "%s names no broker, so readings can come only by HTTP. Give one with %s.", config, option("mqtt")
        )
    named = tuple(asked.devices)
    wanted, unwanted = (Patterns(named), Patterns()) if named else (companion.devices, companion.excluded)
    with ExitStack() as resources:
        shows_nothing_real = (
            asked.is_demo
            and files.has_none
            and not (asked.levels_topics or asked.gateway_topics or asked.history)
            and replay is None
        )
        server = Server(asked.host, asked.port, asked.cert, asked.key, shows_nothing_real)
        resources.callback(server.close)
        home_folder = files.home_folder
        if asked.demo:
            files = files.of_the_demo(is_surveyed=record is None)
        elif asked.home_assistant == DEMO_HOME:
            files = replace(files, folder=Path(resources.enter_context(TemporaryDirectory())))
        clock = Clock()
        choice = DeviceChoice(wanted, unwanted, () if named else companion.carried)
        census = Census(choice, timers.away_s, clock, announces=bool(asked.home_assistant))
        timers = timers._replace(own_away_s=choice.own_away_s)
        if record is None:
            files.announce_the_plan()
            lessons = resources.enter_context(closing(Lessons(files.folder / LESSONS)))
            service = Builder(files, lessons, options, learns, kept_at).service(
                census, timers, clock, asked.log
            )
        else:
            asked.check_survey(record)
            site, survey = recording(files, record, resources)
            service = Service(lambda *_: site, census, timers, clock)
            window_s = read.window or (SURVEY_WINDOW_S if asked.demo else WINDOW_S)
            service.collect(SURVEY._replace(window_s=window_s), survey)
        service.chronicle.calendar = Calendar(ZoneInfo(read.zone) if read.zone else None)
        if database:
            resources.enter_context(locked(database.path, waits=False) if database.path else nullcontext())
            service.keep_history(database)
        if post:
            service.chronicle.post_by(post)
        service.advice = asked.advice
        if asked.advice:
            feedback.info("%s", asked.advice)
        sources = asked.sources(service, companion, files, home_folder)
        service.compile_beside_the_loop()
        service.start()
        jobs = [*filter(None, [source.start(service, resources) for source in sources])]
        # What the sources have said so far is in the first state.
        service.mailbox.run()
        service.tick()
        access = replace(server.access, origins=origins)
        app = application(service, files.editable if record is None else None, bool(sources), access)
        return Session(server.url, access, service, [*jobs, server.runner(app)], resources.pop_all())


def _history(source: FilePath | None, days: float | None) -> History | None:
    if days is not None and (source is None or not 0 < days < 1e6):
        raise LocbinError(
            f"{option('history_days')} must be a number above 0, and needs {option('history')}."
        )
    return None if source is None else History(source, days)


def _refuse_conflicts(
    files: "SiteFiles", inputs: "Inputs", record: FilePath | None, log: FilePath | None, learns: bool
) -> None:
    is_cut = len(files.anchors) > 0 or files.cells is not None
    has_readings = inputs.replay is not None or inputs.home_assistant is not None
    if inputs.demo and (is_cut or has_readings or not files.has_none):
        raise LocbinError(
            f"{option('demo', True)} has its own site and readings, so it cannot be given a model, a plan "
            "or another source."
        )
    if learns and inputs.is_demo and not inputs.demo:
        raise LocbinError("a demo's levels are simulated, so no model may learn from them.")
    if learns and isinstance(files.model, Model):
        raise LocbinError("a model that learns is kept in a file. Save it, and pass its path.")
    if is_cut and files.plan is None:
        raise LocbinError(f"{option('anchors')} and {option('cells')} need a {option('plan')}.")
    if record is None:
        if files.has_none and not (inputs.demo or inputs.can_name_rooms):
            raise LocbinError("there is no model. Give one, or try demo=True.")
        return
    if learns:
        raise LocbinError(
            f"{option('record')} cannot be combined with {option('learn', True)}. Train on the survey "
            "afterwards."
        )
    if inputs.replay is not None or log is not None:
        raise LocbinError(
            f"{option('record')} cannot be combined with {option('replay')} or {option('log')}."
        )
    if files.plan is not None and files.model is not None:
        raise LocbinError(
            f"{option('record')} takes its map from either {option('plan')} or {option('model')}. Give only "
            "one of them."
        )


def _timers(hold: float | None, away: float | None, companion: Companion | None) -> Timers:
    """A hold that is given alone is also the time after which a device has left."""
    for name, seconds in (("hold", hold), ("away", away)):
        if seconds is not None and not 0.5 <= seconds <= 86_400:
            raise LocbinError(f"{option(name)} must be from 0.5 seconds to a day, not {seconds:g}.")
    is_fixed = hold is not None
    if companion:
        hold = hold or companion.hold_s
        away = away or companion.away_s
    away = away or hold or AWAY_S
    return Timers(float(min(hold or HOLD_S, away)), away, is_fixed=is_fixed)
