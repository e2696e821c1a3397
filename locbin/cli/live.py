"""`locbin live`."""

import shlex
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import locbin
from locbin.cli import flags
from locbin.formats.files import DEFAULT_MODEL
from locbin.formats.read_options import ReadOptions
from locbin.runtime.options import OF_LIVE


@flags.sharing(shared=flags.FlagGroup(dict, OF_LIVE), read=flags.read_options())
def live(
    survey: Annotated[
        Path | None,
        Argument(metavar="SURVEY", help="Where --record writes. Default: survey.csv, or demo-survey.csv."),
    ] = None,
    model: Annotated[Path | None, Option(metavar="FILE", help="Default: model.locbin.")] = None,
    mqtt: Annotated[
        str | None, Option(metavar="ADDRESS", help="A broker: HOST, mqtt://HOST:PORT, or mqtts:// for TLS.")
    ] = None,
    home_assistant: Annotated[
        str | None,
        Option(
            metavar="URL",
            help="Take levels from Bermuda in this Home Assistant; or demo, to simulate a home.",
        ),
    ] = None,
    levels_topic: Annotated[
        list[str] | None,
        Option(metavar="PATTERN", help="Your own topics with levels, such as ble/{sensor}/{target}/rssi."),
    ] = None,
    gateway_topic: Annotated[
        list[str] | None,
        Option(
            metavar="FILTER", help="Topics with messages from Minew, Ruuvi or Ingics gateways, or raddecs."
        ),
    ] = None,
    config: Annotated[
        Path | None,
        Option(metavar="FILE", help="ESPresense's config.yaml: plan, nodes, broker, devices and timeouts."),
    ] = None,
    learn: Annotated[
        bool | None,
        Option(
            "--learn/--no-learn", help="Improve the model from what is heard, and save it. On with --config."
        ),
    ] = None,
    replay: Annotated[
        Path | None, Option(metavar="FILE", help="Play these readings at their own pace.")
    ] = None,
    demo: Annotated[bool, Option("--demo", help="Simulate an office; needs no hardware.")] = False,
    record: Annotated[bool, Option("--record", help="Take a survey, by clicking cells on the map.")] = False,
    log: Annotated[
        Path | None, Option(metavar="FILE", help="Add the levels behind each answer to this CSV.")
    ] = None,
    history: Annotated[
        str | None,
        Option(metavar="FILE|URL", help="Keep where each target has been, in SQLite or in PostgreSQL."),
    ] = None,
    history_days: Annotated[
        float | None,
        Option(metavar="DAYS", help="Delete older history. Default: the number last given for it, or 90."),
    ] = None,
    webhook: Annotated[
        str | None, Option(metavar="URL", help="Post each entering and leaving of a room to this address.")
    ] = None,
    device: Annotated[
        list[str] | None,
        Option(
            metavar="TAG,…",
            help="Locate only these devices; '*' chooses all. Each appears in Home Assistant.",
        ),
    ] = None,
    hold: Annotated[
        float | None,
        Option(metavar="SECONDS", help="How long a sensor's last level is used. Default: 15 or more."),
    ] = None,
    away: Annotated[
        float | None,
        Option(
            metavar="SECONDS",
            help="The silence after which a device has left. Default: --hold if given, or 120.",
        ),
    ] = None,
    wait_for_broker: Annotated[
        bool, Option("--wait-for-broker", help="Start even if the broker is down, and keep trying.")
    ] = False,
    speed: Annotated[float, Option(metavar="FACTOR", help="How much faster to replay.")] = 1.0,
    host: Annotated[
        str,
        Option(
            metavar="ADDRESS",
            help="Where to serve the page; 0.0.0.0 for other machines too.",
        ),
    ] = "127.0.0.1",
    port: Annotated[int, Option(metavar="N", help="The page's port; 0 for any that is free.")] = 8642,
    cert: Annotated[
        Path | None, Option(metavar="FILE", help="Serve HTTPS with this PEM certificate.")
    ] = None,
    key: Annotated[Path | None, Option(metavar="FILE", help="The certificate's private key.")] = None,
    allow_origin: Annotated[
        list[str] | None,
        Option(metavar="ORIGIN", help="Let this web site's pages call the API, with a token."),
    ] = None,
    mqtt_ca: Annotated[
        Path | None, Option(metavar="FILE", help="The authority that signed the broker's certificate.")
    ] = None,
    topic: Annotated[str, Option(metavar="PREFIX", help="The start of locbin's own topics.")] = "locbin",
    plan: flags.Plan = None,
    anchor: flags.Anchors = None,
    cells: flags.Cells = None,
    sensors: flags.Aliases = None,
    force: flags.Force = False,
    *,
    shared: dict[str, Any],
    read: ReadOptions,
) -> None:
    """Locate readings as they arrive, and show them in a browser.

    They come by MQTT, by HTTP POST, from Home Assistant or from a file. With --plan or --config, no model is
    needed. With no plan either, each sensor's area is a room.
    The page needs the token in the printed link. It is kept in .locbin-token, unless LOCBIN_TOKEN gives one.
    Home Assistant's token is read from LOCBIN_HOME_ASSISTANT_TOKEN.
    A broker's credentials are read from LOCBIN_MQTT_USERNAME and LOCBIN_MQTT_PASSWORD.
    """
    if survey and not record:
        raise locbin.LocbinError(
            f"to play {survey}, pass --replay {survey}. To write a survey to it, add --record."
        )
    plan = plan or config
    has_site = model or demo or plan or home_assistant
    if not has_site and DEFAULT_MODEL.exists():
        model = DEFAULT_MODEL
        if mqtt and not record:
            print(f"Using {model}. If that is of another site, run this in another folder.")
    elif not (has_site or record or (mqtt and not replay)):
        raise locbin.LocbinError(
            f"{DEFAULT_MODEL}: there is no such file. Train one, give a --plan, or try --demo."
        )
    if plan and not (model or record or learn or config) and DEFAULT_MODEL.exists():
        print(f"Starting from the plan alone. To use {DEFAULT_MODEL}, name it with --model.")
    if record and not (demo or plan):
        print(f"The map is that of {model}." if model else "With no --plan, cells are typed in by name.")
    is_demo = demo or home_assistant == "demo"
    survey = (survey or Path("demo-survey.csv" if is_demo else "survey.csv")) if record else None
    anchors = flags.anchors(anchor)
    session = locbin.serve(
        model,
        mqtt=mqtt,
        home_assistant=home_assistant,
        levels_topics=levels_topic or (),
        gateway_topics=gateway_topic or (),
        replay=replay,
        demo=demo,
        record=survey,
        log=log,
        history=history,
        history_days=history_days,
        webhook=webhook,
        devices=flags.names(device),
        hold=hold,
        away=away,
        config=config,
        learn=learn,
        wait_for_broker=wait_for_broker,
        speed=speed,
        host=host,
        port=port,
        cert=cert,
        key=key,
        allow_origins=allow_origin or (),
        mqtt_ca=mqtt_ca,
        topic=topic,
        plan=plan,
        anchors=anchors,
        cells=cells,
        sensors=sensors,
        read=read,
        force=force,
        **shared,
    )
    with session, suppress(KeyboardInterrupt):
        lines = [f"Open {session.link} in a browser. Ctrl-C stops."]
        if session.scanner_token:
            lines.append(
                f"Scanners get this second token, which can only post readings: {session.scanner_token}"
            )
        print(*lines, sep="\n", flush=True)
        session.wait()
    state = session.state()
    counts = state["input"]["counts"]
    print("; ".join(f"{what.replace('_', ' ')}: {number:,}" for what, number in counts.items()))
    if survey and state["survey"]["windows"]:
        words = ["locbin", "train", str(survey), *(["--sensors", str(sensors)] if sensors else [])]
        words += _plan_flags(plan, anchors, cells) if plan else []
        print(f"The survey is in {survey}. Next: {shlex.join(words)}")


def _plan_flags(path: Path, anchors: list[list[float]], cells: str | None) -> list[str]:
    """Those with which training has the cells that were on the map."""
    from locbin.formats.plans.scenario import read_plan
    from locbin.site.cells import DEFAULT_CELL_M

    plan = read_plan(path, anchors).plan
    words = ["--plan", str(path)]
    words += [f"--anchor={','.join(f'{number:.12g}' for number in anchor)}" for anchor in anchors]
    if (plan.rooms or plan.walls) and (cells or not plan.defines_cells):
        words += ["--cells", cells or f"{DEFAULT_CELL_M:g}"]
    return words
