"""A run of `locate`: from a table of readings to fixes, a result file and a map."""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

from locbin._common.errors import LocbinError, counted, some_of
from locbin._common.feedback import log, progress
from locbin._common.options import option
from locbin._common.runner import Runner
from locbin.formats.files import FilePath, check_outputs, is_owners_alone
from locbin.formats.output.results import ResultLayout, result_writer
from locbin.formats.outputs import Output
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.reader import Source
from locbin.formats.tables.readings import Readings, open_readings
from locbin.formats.tables.sensors import read_sensors
from locbin.model.trained import Trained
from locbin.runtime.false_targets import FalseTargetCheck
from locbin.runtime.frame import Fix
from locbin.runtime.health.findings import Findings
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


@contextmanager
def locating(
    trained: Trained, source: Source, request: Request
) -> Iterator[tuple[ResultLayout, Iterator[Fix]]]:
    """The fixes, as they are made. Files appear once all have been taken and the block ends well."""
    check_outputs([request.out, request.map], [source, request.sensors])
    if request.frame is not None and request.map is None:
        raise LocbinError(
            f"{option('frame')} chooses the frame that {option('map')} draws. Add "
            f"{option('map', 'found.png')}."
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
        # Positions are as private as the readings that they come from.
        output = partial(Output, force=request.force, is_private=is_owners_alone(source))
        if request.out is not None:
            takers.append(stack.enter_context(result_writer(output(request.out, "result"), layout)))
        if request.map is not None:
            from locbin.maps.writers import map_writer

            takers.append(stack.enter_context(map_writer(output(request.map, "map"), layout, request.frame)))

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
        log.info("Allowed for devices that are stronger or weaker than the model's: %s.", some_of(gains))
    if outside := pipeline.reception.outside:
        log.warning(
            "%s taken to be from outside: few sensors hear them, and faintly.", counted(outside, "frame")
        )
