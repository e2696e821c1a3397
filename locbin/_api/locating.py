"""A run of `locate`: from a table of readings to fixes, a result file and a map."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from locbin._common.errors import LocbinError, counted, some_of
from locbin._common.feedback import log, progress
from locbin._common.options import option
from locbin._common.runner import Runner
from locbin.formats.files import FilePath, check_outputs, is_owners_alone
from locbin.formats.frame_choice import FrameChoice
from locbin.formats.output.results import ResultLayout, result_writer
from locbin.formats.outputs import Output
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.reader import Source
from locbin.formats.tables.readings import Readings, open_readings
from locbin.formats.tables.sensors import read_sensors
from locbin.model.trained import Trained
from locbin.runtime.frame import Fix
from locbin.runtime.health.findings import FalseTargetCheck, Findings
from locbin.runtime.options import Options
from locbin.runtime.pipeline import Pipeline


@dataclass(frozen=True)
class Request:
    options: Options
    read: ReadOptions = field(default_factory=ReadOptions)
    out: FilePath | None = None
    map: FilePath | None = None
    frame: str | None = None
    sensors: Source | None = None
    runner: Runner = field(default_factory=lambda: Runner(jobs=1))
    force: bool = False
    explain: FilePath | None = None


@contextmanager
def locating(
    trained: Trained, source: Source, request: Request
) -> Iterator[tuple[ResultLayout, Iterator[Fix]]]:
    """The fixes, as they are made. Files appear once all have been taken and the block ends well."""
    check_outputs([request.out, request.map, request.explain], [source, request.sensors])
    if request.frame is not None and request.map is None and request.explain is None:
        raise LocbinError(
            f"{option('frame')} chooses the frame that is drawn. Add {option('map', 'found.png')} or "
            f"{option('explain', 'why.png')}."
        )
    trained = with_aliases(trained, request.sensors, request.read)
    with ExitStack() as stack:
        readings = stack.enter_context(open_readings(source, trained, request.read))
        layout = ResultLayout(
            trained,
            readings.has_time,
            readings.has_tags,
            request.options.follows,
            request.options.gain,
        )
        takers = []
        choice = partial(FrameChoice, request.frame, request.read.zone)
        # Positions are as private as the readings that they come from.
        output = partial(Output, force=request.force, is_private=is_owners_alone(source))
        if request.out is not None:
            takers.append(stack.enter_context(result_writer(output(request.out, "result"), layout)))
        if request.map is not None:
            from locbin.maps.writers import map_writer

            takers.append(stack.enter_context(map_writer(output(request.map, "map"), layout, choice())))
        if request.explain is not None:
            writer = _explanation_writer(
                output(request.explain, "explanation"), layout, request.options, choice()
            )
            takers.append(stack.enter_context(writer))

        def fixes() -> Iterator[Fix]:
            statuses: Counter[str] = Counter()
            for fix in _fixes(trained, readings, request):
                statuses[fix.status] += 1
                for take in takers:
                    take(fix)
                yield fix
            for note in readings.notes():
                log.warning("%s: %s", readings.table.name, note)
            tally = ", ".join(f"{n:,} {status}" for status, n in statuses.most_common())
            log.info("%s: %s", counted(statuses.total(), "frame"), tally or "nothing to locate")

        yield layout, fixes()


@contextmanager
def _explanation_writer(
    output: Output, layout: ResultLayout, options: Options, choice: FrameChoice
) -> Iterator[Callable[[Fix], object]]:
    from locbin._api.explaining import explained
    from locbin.maps.style import check_picture_path

    check_picture_path(output)
    yield choice.offer
    fix = choice.chosen()
    explained(fix, layout, options).plot(output)
    log.info("Explained frame %s in %s%s", fix.frame.label, output, choice.hint)


def as_table(readings: Any, trained: Trained) -> Source:
    """Take one frame by its sensors' names, or one or more in the order of the model's sensors, too."""
    names = trained.sensors.names
    if isinstance(readings, str | PathLike | pd.DataFrame):
        return readings
    if isinstance(readings, pd.Series) and not isinstance(readings.index, pd.RangeIndex):
        return pd.DataFrame([readings.to_dict()], [0 if readings.name is None else readings.name])
    if isinstance(readings, Mapping):
        return pd.DataFrame(dict(readings) if any(map(np.ndim, readings.values())) else [dict(readings)])
    with suppress(ValueError, TypeError):
        return pd.DataFrame(np.atleast_2d(np.asarray(readings, float)), columns=names)
    raise LocbinError(
        "readings must be a path, a DataFrame, a Series or a mapping by sensor, or an array with "
        f"{counted(len(names), 'level')} to a frame, in the order of `Model.sensors()`."
    )


def with_aliases(trained: Trained, sensors: Source | None, read: ReadOptions) -> Trained:
    if sensors is None:
        return trained
    return replace(trained, sensors=trained.sensors.also_known_as(read_sensors(sensors, read)))


def _fixes(trained: Trained, readings: Readings, request: Request) -> Iterator[Fix]:
    options = request.options
    is_stream = readings.table.is_stream
    if options.smooth and is_stream:
        raise LocbinError(
            f"{option('smooth', True)} needs the future, which a stream does not have. Use "
            f"{option('track', True)}, or a file."
        )
    if options.follows and not readings.has_time:
        log.warning("The readings have no time, so frames are taken to be a second apart.")
    if options.method == "knn" and not (options.targets or readings.has_tags):
        log.warning(
            "%s takes every frame to be of one target, and does not check that.", option("method", "knn")
        )
    if options.pace is not None and not options.follows:
        log.warning("%s has no effect without %s.", option("pace"), option("track", True))
    pipeline = Pipeline(trained, options)
    faults = Findings(trained.sensors.names)
    pipeline.listen_to(readings.present)
    false_targets = FalseTargetCheck(trained)
    if is_stream:
        fixes: Iterator[Fix] = map(pipeline.locate, readings.frames())
    else:
        fixes = progress(pipeline.locate_all(readings.frames(options.follows), request.runner), "locating")
    for fix in fixes:
        if not options.follows and (hint := false_targets.hint(fix)):
            log.warning("%s", hint)
        news = faults.add(fix)
        for finding in news if is_stream else ():
            log.warning("%s", finding)
        yield fix
    for finding in () if is_stream else faults.summary():
        log.warning("%s", finding)
    gain_db = {tag: gain.db for tag, gain in pipeline.devices.gains().items() if tag}
    if gains := [f'"{tag}" {db:+.0f} dB' for tag, db in gain_db.items() if abs(db) >= 3]:
        log.info(
            "These devices are stronger or weaker than the model's transmitter, and locbin has allowed for "
            "that: %s.",
            some_of(gains),
        )
    if outside := pipeline.reception.outside:
        log.warning(
            "%s taken to be from outside: few sensors hear them, and faintly.", counted(outside, "frame")
        )
