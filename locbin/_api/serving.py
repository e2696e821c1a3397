"""`locbin.serve`."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing, nullcontext
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

from locbin._api.model import Model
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


@taking(OF_LIVE)
def serve(
    model: Model | FilePath | None = None,
    *,
    mqtt: str | None = None,
    home_assistant: str | None = None,
    levels_topics: Iterable[str] = (),
    gateway_topics: Iterable[str] = (),
    replay: Source | None = None,
    demo: bool = False,
    record: FilePath | None = None,
    log: FilePath | None = None,
    history: FilePath | None = None,
    history_days: float | None = None,
    webhook: str | None = None,
    devices: Iterable[str] = (),
    hold: float | None = None,
    away: float | None = None,
    config: FilePath | None = None,
    learn: bool | None = None,
    wait_for_broker: bool = False,
    speed: float = 1.0,
    host: str = "127.0.0.1",
    port: int = 8642,
    cert: FilePath | None = None,
    key: FilePath | None = None,
    allow_origins: Iterable[str] = (),
    mqtt_ca: FilePath | None = None,
    topic: str = "locbin",
    plan: FilePath | None = None,
    anchors: Sequence[Sequence[float]] = (),
    cells: float | str | None = None,
    sensors: Source | None = None,
    read: ReadOptions | None = None,
    force: bool = False,
    **choices: Any,
) -> Session:
    """Locate readings as they arrive and show them on a web page, in the background.

    model: a `Model` or its file. With `learn`, the file in which the model is kept. With neither it nor
        a `plan`, each sensor's area is a room.
    mqtt: a broker to take readings from: "HOST", "mqtt://HOST:PORT", or "mqtts://HOST:PORT" for TLS. Readings
        are always taken by HTTP POST too.
    home_assistant: the address of a Home Assistant whose Bermuda integration is asked for levels, with a
        token from the environment variable LOCBIN_HOME_ASSISTANT_TOKEN. Or "demo", for a simulated home.
    levels_topics: the broker's topics that hold levels, such as "ble/{sensor}/{target}/rssi".
    gateway_topics: filters of the broker's topics on which gateways by Minew, Ruuvi or Ingics publish, or a
        program that sends raddecs. By HTTP they post to /api/gateway.
    replay: a table of readings to play at its own pace, as a path or a DataFrame.
    demo: simulate an office with people walking in it. It needs no model and no hardware.
    record: take a survey instead of locating, and write it to this CSV file.
    log: a CSV file to which the levels of each frame are added.
    history: keep where each target has been, in this SQLite file or at this postgresql:// URL.
    history_days: how many days of history are kept. The default is the number last given for it, or 90.
    webhook: an address to which each entering and leaving of a room is posted, as JSON.
    devices: locate only the devices with these names, where * stands for anything. Each appears in Home
        Assistant. A device that ESPresense or a gateway hears is located only once it is
        chosen, here or in the page.
    hold: the seconds for which a sensor's last level is used. The default is 15, or longer for a
        sensor that reports seldom.
    away: the seconds of silence after which a device has left. The default is `hold` if given, or 120.
    config: the config.yaml of ESPresense's companion, for its plan, nodes, broker, devices and timeouts.
    learn: improve the model from what is heard, and save it. It is on by default with `config`.
    wait_for_broker: start even if the broker is down, and keep trying.
    speed: how many times faster than recorded to play `replay`.
    host: the address on which the page is served. On any but loopback, posting readings needs a token too.
    port: the page's port; 0 for any that is free.
    cert: a PEM certificate, to serve HTTPS.
    key: the file of that certificate's private key.
    allow_origins: web sites, such as "https://example.org", whose pages may call the server with a token.
    mqtt_ca: the certificate of the authority that signed the broker's, if that is your own.
    topic: the start of the MQTT topics that locbin reads and publishes. A demo has "locbin-demo" in
        place of the default.
    plan: a floor plan with sensors, from which a model is built if there is none. A .toml file can be drawn
        in the page, and need not be there yet.
    anchors: if the plan is a picture, two or three known points, each (pixel column, pixel row, x, y).
    cells: cut the plan into its "rooms", or into squares of this many metres.
    sensors: a table of sensor,x,y for `plan`, or of sensor,alias for readings that use other names.
    {options}
    read: a `ReadOptions`, for a table that needs help to be read.
    force: when a changed plan has the model built anew, keep no copy of the old one.

    Returns a `Session` at once. It needs the extra `live`.
    """
    options = Options.for_live(choices)
    if missing := [name for name in EXTRA if find_spec(name) is None]:
        raise LocbinError(
            f'live needs {missing[0]}, which is in an extra. In the project\'s folder: pip install ".[live]"'
        )
    from locbin._api.live_building import Builder, recording
    from locbin._api.live_inputs import DEMO_HOME, Inputs
    from locbin._api.live_site import LESSONS, SiteFiles
    from locbin.formats.tables.survey import WINDOW_S
    from locbin.live.census import Census
    from locbin.live.clock import Clock
    from locbin.live.collector import SURVEY
    from locbin.live.devices import DeviceChoice
    from locbin.live.lessons import Lessons
    from locbin.live.routes import application
    from locbin.live.service import Service
    from locbin.live.sources.demo import SURVEY_WINDOW_S
    from locbin.network.access import origin_called
    from locbin.network.server import Server
    from locbin.network.webhook import poster_to

    read = read or ReadOptions()
    companion = Companion() if config is None else read_companion(config)
    plan = plan or config
    mqtt = mqtt or companion.broker
    patterns = _each_of(levels_topics)
    inputs = Inputs(
        mqtt,
        mqtt_ca,
        wait_for_broker,
        topic,
        patterns,
        _each_of(gateway_topics),
        home_assistant,
        replay,
        demo,
        speed,
    )
    learns = config is not None and record is None and not inputs.is_demo if learn is None else learn
    if model is None and plan is not None and record is None and (learns or config is not None):
        model = DEFAULT_MODEL
    files = SiteFiles(model, plan, anchors, cells, sensors, read, force=force)
    _refuse_conflicts(files, inputs, record, log, learns)
    database = _history(history, history_days)
    post = None if webhook is None else poster_to(webhook)
    origins = tuple(map(origin_called, _each_of(allow_origins)))
    if record is not None and (database or post):
        raise LocbinError(f"{option('record')} locates nothing, so it has no history and no events.")
    timers = _timers(hold, away, None if config is None else companion)
    kept_at = model if learns and not isinstance(model, Model) else None
    check_outputs(
        [record, log, kept_at, database.path if database else None],
        [None if learns else model, replay, plan, config, sensors],
    )
    if config is not None and not (mqtt or home_assistant) and replay is None:
        feedback.warning(
            "%s names no broker, so readings can come only by HTTP. Give one with %s.", config, option("mqtt")
        )
    named = _each_of(devices)
    wanted, unwanted = (Patterns(named), Patterns()) if named else (companion.devices, companion.excluded)
    with ExitStack() as resources:
        shows_nothing_real = (
            inputs.is_demo
            and files.has_none
            and not (patterns or inputs.gateway_topics or history)
            and replay is None
        )
        server = Server(host, port, cert, key, shows_nothing_real)
        resources.callback(server.close)
        home_folder = files.home_folder
        if demo:
            files = files.of_the_demo(is_surveyed=record is None)
        elif home_assistant == DEMO_HOME:
            files = replace(files, folder=Path(resources.enter_context(TemporaryDirectory())))
        clock = Clock()
        choice = DeviceChoice(wanted, unwanted, () if named else companion.carried)
        census = Census(choice, timers.away_s, clock, announces=bool(home_assistant))
        timers = timers._replace(own_away_s=choice.own_away_s)
        if record is None:
            files.announce_the_plan()
            lessons = resources.enter_context(closing(Lessons(files.folder / LESSONS)))
            service = Builder(files, lessons, options, learns, kept_at).service(census, timers, clock, log)
        else:
            inputs.check_survey(record)
            site, survey = recording(files, record, resources)
            service = Service(lambda *_: site, census, timers, clock)
            window_s = read.window or (SURVEY_WINDOW_S if demo else WINDOW_S)
            service.collect(SURVEY._replace(window_s=window_s), survey)
        service.chronicle.calendar = Calendar(ZoneInfo(read.zone) if read.zone else None)
        if database:
            resources.enter_context(locked(database.path, waits=False) if database.path else nullcontext())
            service.keep_history(database)
        if post:
            service.chronicle.post_by(post)
        service.advice = inputs.advice
        if inputs.advice:
            feedback.info("%s", inputs.advice)
        sources = inputs.sources(service, companion, files, home_folder)
        service.start()
        jobs = [*filter(None, [source.start(service, resources) for source in sources])]
        # What the sources have said so far is in the first state.
        service.mailbox.run()
        service.tick()
        access = replace(server.access, origins=origins)
        app = application(service, files.editable if record is None else None, bool(sources), access)
        return Session(server.url, access, service, [*jobs, server.runner(app)], resources.pop_all())


def _each_of(given: Iterable[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


def _history(source: FilePath | None, days: float | None) -> History | None:
    if days is not None and (source is None or not 0 < days < 1e6):
        raise LocbinError(f"{option('history_days')} is a number above 0, and goes with {option('history')}.")
    return None if source is None else History(source, days)


def _refuse_conflicts(
    files: "SiteFiles", inputs: "Inputs", record: FilePath | None, log: FilePath | None, learns: bool
) -> None:
    is_cut = len(files.anchors) > 0 or files.cells is not None
    has_readings = inputs.replay is not None or inputs.home_assistant is not None
    if inputs.demo and (is_cut or has_readings or not files.has_none):
        raise LocbinError(f"{option('demo', True)} brings its own site and readings.")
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
            f"{option('record')} goes with no {option('learn', True)}. Train on the survey afterwards."
        )
    if inputs.replay is not None or log is not None:
        raise LocbinError(f"{option('record')} goes with neither {option('replay')} nor {option('log')}.")
    if files.plan is not None and files.model is not None:
        raise LocbinError(
            f"{option('record')} takes its map from either {option('plan')} or {option('model')}."
        )


def _timers(hold: float | None, away: float | None, companion: Companion | None) -> Timers:
    """A hold that is given alone is also the time after which a device has left."""
    for name, seconds in (("hold", hold), ("away", away)):
        if seconds is not None and not 0.5 <= seconds <= 86_400:
            raise LocbinError(f"{option(name)} is in seconds, from 0.5 to a day, not {seconds:g}.")
    is_fixed = hold is not None
    if companion:
        hold = hold or companion.hold_s
        away = away or companion.away_s
    away = away or hold or AWAY_S
    return Timers(float(min(hold or HOLD_S, away)), away, is_fixed=is_fixed)
