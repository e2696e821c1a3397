"""`locbin live`."""

import shlex
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import locbin
from locbin._api.serve_options import ServeOptions
from locbin.cli import flags
from locbin.formats.files import DEFAULT_MODEL
from locbin.formats.read_options import ReadOptions
from locbin.runtime.options import OF_LIVE


@flags.sharing(shared=flags.FlagGroup(dict, (*fields(ServeOptions), *OF_LIVE)), read=flags.read_options())
def live(
    survey: Annotated[
        Path | None,
        Argument(metavar="SURVEY", help="Where --record writes. Default: survey.csv, or demo-survey.csv."),
    ] = None,
    model: Annotated[
        Path | None,
        Option(metavar="FILE", help="The model that `locbin train` wrote. Default: model.locbin."),
    ] = None,
    replay: Annotated[
        Path | None, Option(metavar="FILE", help="Play these readings at their own pace.")
    ] = None,
    record: Annotated[bool, Option("--record", help="Take a survey, by clicking cells on the map.")] = False,
    plan: flags.Plan = None,
    anchor: flags.Anchors = None,
    cells: flags.Cells = None,
    sensors: Annotated[
        Path | None,
        Option(metavar="FILE", help="A table of sensor,x,y for --plan, or of sensor,alias for other names."),
    ] = None,
    force: Annotated[
        bool, Option("--force", help="Keep no copy of the old model when a changed plan replaces it.")
    ] = False,
    *,
    shared: dict[str, Any],
    read: ReadOptions,
) -> None:
    """Locate readings as they arrive, and show them in a browser.

    They come by MQTT, by HTTP POST, from Home Assistant or from a file. With --plan or --config, no model is
    needed. With no plan either, each sensor's area is a room.
    A history's times are given in this machine's zone, unless you pass --zone.
    The page needs the token in the printed link. It is kept in .locbin-token, unless LOCBIN_TOKEN gives one.
    Home Assistant's token is read from LOCBIN_HOME_ASSISTANT_TOKEN.
    A broker's credentials are read from LOCBIN_MQTT_USERNAME and LOCBIN_MQTT_PASSWORD.
    """
    if survey and not record:
        raise locbin.LocbinError(
            f"to play {survey}, pass --replay {survey}. To write a survey to it, add --record."
        )
    mqtt, home_assistant, config, learn, demo = (
        shared[name] for name in ("mqtt", "home_assistant", "config", "learn", "demo")
    )
    plan = plan or (Path(config) if config else None)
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
        replay=replay,
        record=survey,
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
