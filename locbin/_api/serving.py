"""`locbin.serve`."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from importlib.util import find_spec
from typing import Any

from locbin._api.model import Model
from locbin._api.training import train
from locbin._errors import LocbinError
from locbin._feedback import log as feedback
from locbin._options import option, taking
from locbin.formats.files import FilePath, check_outputs
from locbin.formats.model_file import ModelFile
from locbin.formats.plans.companion import Companion, Patterns, read_companion
from locbin.formats.plans.scenario import built_in_scenario, read_scenario
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.reader import Source
from locbin.formats.wire.topics import check_topic
from locbin.live.inbox import Timers
from locbin.live.session import Session
from locbin.runtime.options import OF_LIVE, Options


class _Unstated(float):
    """A default, which the same number from the caller can be told from."""


HOLD_S = _Unstated(15)
AWAY_S = 120.0
EXTRA = ("paho", "starlette", "tomlkit", "uvicorn")


@taking(OF_LIVE)
def serve(
    model: Model | FilePath | None = None,
    *,
    mqtt: str | None = None,
    replay: Source | None = None,
    demo: bool = False,
    record: FilePath | None = None,
    log: FilePath | None = None,
    devices: Iterable[str] = (),
    hold: float = HOLD_S,
    away: float | None = None,
    config: FilePath | None = None,
    learn: bool | None = None,
    wait_for_broker: bool = False,
    speed: float = 1.0,
    host: str = "127.0.0.1",
    port: int = 8642,
    cert: FilePath | None = None,
    key: FilePath | None = None,
    mqtt_ca: FilePath | None = None,
    topic: str = "locbin",
    plan: FilePath | None = None,
    anchors: Sequence[Sequence[float]] = (),
    cells: float | str | None = None,
    sensors: Source | None = None,
    read: ReadOptions | None = None,
    **choices: Any,
) -> Session:
    """Locate readings as they arrive and show them on a web page, in the background.

    model: a `Model` or its file. With `learn`, the file in which the model is kept.
    mqtt: a broker to take readings from: "HOST", "mqtt://HOST:PORT", or "mqtts://HOST:PORT" for TLS. Readings
        are always taken by HTTP POST too.
    replay: a table of readings to play at its own pace, as a path or a DataFrame.
    demo: simulate an office with people walking in it. It needs no model and no hardware.
    record: take a survey instead of locating, and write it to this CSV file.
    log: a CSV file to which the levels of each fix are added.
    devices: locate only the devices with these names, where * stands for anything. Each appears in Home
        Assistant.
    hold: the seconds for which a sensor's last level is used.
    away: the seconds of silence after which a device has left. The default is `hold` if given, or 120.
    config: the config.yaml of ESPresense's companion, for its plan, nodes, broker, devices and timeouts.
    learn: improve the model from what is heard, and save it. It is on by default with `config`.
    wait_for_broker: start even if the broker is down, and keep trying.
    speed: how many times faster than recorded to play `replay`.
    host: the address on which the page is served. Any but loopback needs a secret in the environment variable
        LOCBIN_TOKEN.
    port: the page's port; 0 for any that is free.
    cert: a PEM certificate, to serve HTTPS.
    key: the file of that certificate's private key.
    mqtt_ca: the certificate of the authority that signed the broker's, if that is your own.
    topic: the start of the MQTT topics that locbin reads and publishes.
    plan: a floor plan with sensors, from which a model is built if there is none. A .toml file can be drawn
        in the page, and need not be there yet.
    anchors: if the plan is a picture, two or three known points, each (pixel column, pixel row, x, y).
    cells: cut the plan into its "rooms", or into squares of this many metres.
    sensors: a table of sensor,x,y for `plan`, or of sensor,alias for readings that use other names.
    {options}
    read: a `ReadOptions`, for a table that needs help to be read.

    Returns a `Session` at once. It needs the extra `live`.
    """
    options = Options.for_live(choices)
    if missing := [name for name in EXTRA if find_spec(name) is None]:
        raise LocbinError(
            f'live needs {missing[0]}, which is in an extra. In the project\'s folder: pip install ".[live]"'
        )
    from locbin._api.live_site import DEFAULT_MODEL, SiteFiles
    from locbin.formats.tables.survey import WINDOW_S
    from locbin.live.assembly import Assembly
    from locbin.live.broker import Account
    from locbin.live.census import Census
    from locbin.live.devices import Devices
    from locbin.live.host import Host
    from locbin.live.routes import application
    from locbin.live.run import Run
    from locbin.live.server import Server
    from locbin.live.setup import Setup
    from locbin.live.sources import LevelSource
    from locbin.live.sources.demo import SURVEY_WINDOW_S, Demo
    from locbin.live.sources.mqtt import Mqtt
    from locbin.live.sources.replay import Replay

    read = read or ReadOptions()
    devices = (devices,) if isinstance(devices, str) else tuple(devices)
    companion = Companion() if config is None else read_companion(config)
    plan, mqtt = plan or config, mqtt or companion.broker
    learns = config is not None and record is None if learn is None else learn
    if model is None and plan is not None and record is None and (learns or config is not None):
        model = DEFAULT_MODEL
    has_site = plan is not None or len(anchors) or cells is not None
    for wrong, message in (
        (
            demo and (has_site or model is not None or replay is not None),
            f"{option('demo', True)} brings its own site and readings.",
        ),
        (
            learns and record is not None,
            f"{option('record')} goes with no {option('learn', True)}. Train on the survey afterwards.",
        ),
        (
            learns and isinstance(model, Model),
            "a model that learns is kept in a file. Save it, and pass its path.",
        ),
        (
            record is not None and (replay is not None or log is not None),
            f"{option('record')} goes with neither {option('replay')} nor {option('log')}.",
        ),
        (plan is None and has_site, f"{option('anchors')} and {option('cells')} need a {option('plan')}."),
        (
            record is not None and plan is not None and model is not None,
            f"{option('record')} takes its map from either {option('plan')} or {option('model')}.",
        ),
        (
            mqtt is None and mqtt_ca is not None,
            f"{option('mqtt_ca')} needs a broker, given by {option('mqtt')}.",
        ),
        (
            mqtt is None and wait_for_broker,
            f"{option('wait_for_broker', True)} needs a broker, given by {option('mqtt')}.",
        ),
        (
            away is not None and not 0.5 <= away <= 86_400,
            f"{option('away')} is in seconds, from 0.5 to a day.",
        ),
        (not 0.5 <= hold <= 86_400, f"{option('hold')} is in seconds, from 0.5 to a day, not {hold:g}."),
        (not 0.01 <= speed <= 1e6, f"{option('speed')} is a factor from 0.01 up, not {speed:g}."),
    ):
        if wrong:
            raise LocbinError(message)
    kept_at = model if learns and not isinstance(model, Model) else None
    check_outputs([record, log, kept_at], [None if learns else model, replay, plan, config, sensors])
    if config is not None and mqtt is None and replay is None:
        feedback.warning(
            "%s names no broker, so readings can come only by HTTP. Give one with %s.", config, option("mqtt")
        )
    check_topic(option("topic"), topic)
    sources: list[LevelSource] = []
    if replay is not None:
        sources.append(Replay(replay, speed, read))
    if demo:
        sources.append(Demo(read_scenario(built_in_scenario()), speed))
    if mqtt is not None:
        account = Account(mqtt, mqtt_ca, wait_for_broker, companion.username, companion.password)
        sources.append(Mqtt(account, topic, companion.discovery))
    given = (Patterns(devices), Patterns()) if devices else (companion.devices, companion.excluded)
    timers = _timers(hold, away, None if config is None else companion)
    census = Census(Devices(*given), timers.away_s)
    assembly = Assembly(sources, census, read)

    def start() -> Run:
        if record is not None:
            window_s = read.window or (SURVEY_WINDOW_S if demo else WINDOW_S)
            return assembly.recording(*files.to_survey(), record, window_s)
        census.devices = Devices(*given, editable.document().devices if editable else ())
        if files.needs_setting_up():
            return assembly.waiting()
        kept = None if kept_at is None else ModelFile(kept_at)
        own_timers = timers._replace(own_away_s=census.devices.own_away_s)
        return assembly.locating(files.trained(kept), options, own_timers, log, learns, kept)

    with ExitStack() as resources:
        server = Server(host, port, cert, key)
        resources.callback(server.close)
        if demo and record is None:
            model = train(built_in_scenario())
        elif demo:
            plan = built_in_scenario()
        files = SiteFiles(model, plan, anchors, cells, sensors, read)
        editable = files.editable if record is None else None
        if editable and files.has_toml_plan and not editable.path.exists():
            check_outputs([plan], [])
            feedback.warning(
                "%s is not there yet, so the page will make it. If that is a slip, stop now.", plan
            )
        runs = Host(start, assembly.waiting)
        resources.callback(runs.close)
        setup = Setup(runs, editable, bool(sources))
        serving = server.runner(application(runs, setup, server.token))
        return Session(server.url, runs.state, [runs.watch, serving], resources.pop_all())


def _timers(hold: float, away: float | None, companion: Companion | None) -> Timers:
    """A hold that is given alone is also the time after which a device has left."""
    if companion:
        hold, away = companion.hold_s if hold is HOLD_S else hold, away or companion.away_s
    away = away or (AWAY_S if hold is HOLD_S else hold)
    return Timers(float(min(hold, away)), away)
