"""`locbin.spectrum`."""

import json
import sys
from collections.abc import Mapping
from contextlib import ExitStack, closing
from functools import partial
from importlib.util import find_spec
from itertools import chain
from math import inf
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd

from locbin._common.errors import LocbinError, counted, did_you_mean
from locbin._common.feedback import log, progress
from locbin._common.limits import MAX_NAME_CHARACTERS
from locbin._common.options import option
from locbin.formats.files import STANDARD_STREAM, FilePath, check_outputs, open_input
from locbin.formats.output.results import check_is_csv, csv_lines
from locbin.formats.outputs import Output
from locbin.formats.read_options import ReadOptions
from locbin.formats.spectrum.band import Band, Sweeps
from locbin.formats.spectrum.hops import Tally
from locbin.formats.spectrum.receiver import Receiver, levels_db, sweeps_in
from locbin.formats.spectrum.spots import read_spots
from locbin.formats.spectrum.table import AlignedReceivers
from locbin.formats.tables.headings import is_never_a_sensor, reserved
from locbin.formats.tables.reader import Source, name_of
from locbin.formats.values import parse_name, unit_of_spectrum
from locbin.formats.wire.topics import Topics
from locbin.site.sensors import name_key

# rtl_power and soapy_power write whole seconds. hackrf_sweep makes hundreds of sweeps in one.
TICK_S = 1.0
# Any clock that is further off would give dates that cannot be written.
FURTHEST_CLOCK_S = 100 * 365 * 86_400.0


def spectrum(
    files: Mapping[str, FilePath],
    band: str | tuple[float, float],
    *,
    window: float | None = None,
    spots: Source | None = None,
    clock: Mapping[str, float] | None = None,
    over_noise: bool = False,
    out: FilePath | None = None,
    mqtt: str | None = None,
    mqtt_ca: FilePath | None = None,
    topic: str = "locbin",
    read: ReadOptions | None = None,
    force: bool = False,
) -> pd.DataFrame | None:
    """Turn the output of rtl_power, soapy_power or hackrf_sweep into readings, or into a survey.

    files: each sensor's name, and its file; "-" is standard input. Times go by the first one's clock.
    band: the frequencies whose power is added up, as "433.8M:434M" or as (low, high) in hertz.
    window: the seconds that one row stands for. The default is the slowest receiver's sweep, and 1 at least.
    spots: a table of `from`, `to`, and `x`, `y` or `cell`: where one transmitter stood, and when.
        With it the result is a survey.
    clock: the seconds by which a sensor's clock is ahead. For the other sensors, locbin tries to find this
        from the times at which their levels change.
    over_noise: give the signal alone, in dB over the receiver's own noise (dBn), and leave the level blank if
        it is lost in the noise. Without this, levels are all the power in the band (dBr).
    out: a CSV file to write, or "-" for standard output. Memory then does not grow with the input.
    mqtt: a broker, to which one running receiver's levels are sent for `locbin live`, until its input ends.
    mqtt_ca: the authority that signed that broker's certificate.
    topic: the start of locbin's own topics, as given to `live`.
    read: the encoding, decimal mark and order of dates in `spots`.
    force: overwrite any file in the way. By default, one that you made or edited is first renamed.

    Returns the table, or None with `out` or `mqtt`. What was passed over goes to the `locbin` logger.
    """
    within = Band.of(band)
    clock = clock or {}
    tick_s = min(window or TICK_S, TICK_S)
    _check_names(files, clock)
    for wrong, message in (
        (
            window is not None and not 0.01 <= window <= 1e6,
            f"{option('window')} must be 0.01 seconds or more, not {window}.",
        ),
        (
            mqtt is not None and (out is not None or spots is not None or clock),
            f"{option('mqtt')} cannot be combined with {option('out')}, {option('spots')} or "
            f"{option('clock')}.",
        ),
        (
            mqtt is not None and len(files) > 1,
            f"{option('mqtt')} takes one receiver. Run a command for each.",
        ),
        (
            mqtt is None and mqtt_ca is not None,
            f"{option('mqtt_ca')} needs a broker, given by {option('mqtt')}.",
        ),
    ):
        if wrong:
            raise LocbinError(message)
    check_is_csv(out or "")
    check_outputs([out], [*files.values(), spots])
    tallies = {name: Tally(name_of(path, "sweep")) for name, path in files.items()}
    with ExitStack() as stack:
        streams = {name: _opened(path, stack) for name, path in files.items()}
        # What comes through a pipe is recorded nowhere else.
        is_the_recording = not all(stream.seekable() for stream in streams.values())
        stack.callback(lambda: _tell([note for tally in tallies.values() for note in tally.notes()]))
        sweeps = {name: sweeps_in(streams[name], within, over_noise, tallies[name]) for name in files}
        if mqtt is not None:
            ((name, path),) = files.items()
            if path != STANDARD_STREAM and Path(path).is_file():
                raise LocbinError(
                    f"{path}: {option('mqtt')} is for a receiver that is running, as in `rtl_power … | "
                    f"locbin spectrum {name}=- …`. To play a file, convert it with {option('out')}, for "
                    "`locbin live --replay`."
                )
            _send(name, sweeps[name], window or TICK_S, over_noise, mqtt, mqtt_ca, topic)
            return None
        receivers = [
            Receiver(name, sweeps[name], tallies[name], tick_s)
            for name in progress(files, "reading", len(files))
        ]
        aligned = AlignedReceivers(receivers, clock, window)
        stays = None
        if spots is not None:
            stays, notes = read_spots(spots, read or ReadOptions(), receivers[0].first_s)
            _tell([f"{stays.name}: {note}" for note in notes])
        stack.callback(_tell, aligned.notes)
        headings = aligned.headings(stays, over_noise)
        rows = aligned.rows(stays, over_noise)
        if out is None:
            table = pd.DataFrame(chain.from_iterable(rows), columns=headings)
            return table.astype(dict.fromkeys(headings[-len(files) :], float))
        # A survey is not replaced by mere readings.
        kind = "" if is_the_recording else "spectrum readings" if spots is None else "spectrum survey"
        stream = stack.enter_context(Output(out, kind, force).open())
        stream.write(csv_lines([[*headings]]))
        stream.writelines(map(csv_lines, progress(rows, "writing")))
        return None


def _check_names(files: Mapping[str, FilePath], clock: Mapping[str, float]) -> None:
    if not (isinstance(files, Mapping) and files):
        raise LocbinError("name each receiver and its file, such as door=door.csv.")
    for name in files:
        if not 0 < len(parse_name(name)) <= MAX_NAME_CHARACTERS:
            raise LocbinError(
                f"a sensor's name has 1 to {MAX_NAME_CHARACTERS} characters, as in door=door.csv."
            )
        if reserved(name) or is_never_a_sensor(name):
            raise LocbinError(f'"{name}" means something else in a table. Give that sensor another name.')
    if len(set(map(name_key, files))) < len(files):
        raise LocbinError("two receivers have the same name.")
    if len({Path(path).resolve() for path in files.values()}) < len(files):
        raise LocbinError("two receivers have the same file. Each needs its own.")
    for name, ahead_s in clock.items():
        if name not in files:
            raise LocbinError(f'{option("clock")}: there is no sensor "{name}". {did_you_mean(name, files)}')
        if not abs(ahead_s) < FURTHEST_CLOCK_S:
            raise LocbinError(f"{option('clock')}: {name} cannot be {ahead_s:g} s ahead.")


def _opened(path: FilePath, stack: ExitStack) -> BinaryIO:
    return sys.stdin.buffer if path == STANDARD_STREAM else stack.enter_context(open_input(path))


def _tell(notes: list[str]) -> None:
    for note in notes:
        log.warning("%s", note)


def _send(
    name: str,
    sweeps: Sweeps,
    window_s: float,
    over_noise: bool,
    address: str,
    authority: FilePath | None,
    topic: str,
) -> None:
    """A level goes once a window has passed. `live` times it by its arrival, so clocks do not matter."""
    if not (find_spec("paho") and find_spec("httpx")):
        raise LocbinError(
            f"{option('mqtt')} needs paho and httpx, which are in an extra. In the project's folder: "
            'pip install ".[live]"'
        )
    from locbin.network.mqtt import Account, Connection

    sent_s = -inf
    total = 0.0
    number = 0
    sent = 0
    lost = 0
    levels_topic = f"{Topics(topic).prefix}/levels"
    with closing(Connection(Account(address, authority))) as broker:

        def begin() -> None:
            log.info("Sending the levels of %s to %s. Ctrl-C stops.", name, broker.name)
            broker.confirm()

        broker.on_connect = begin
        broker.on_trouble = partial(log.warning, "%s")
        broker.open()
        for _, time_s, power in sweeps:
            total = total + power
            number = number + 1
            if abs(time_s - sent_s) >= window_s:
                (level_db,) = levels_db(np.array([total / number]), over_noise)
                level = None if level_db is None else f"{level_db:.2f} {unit_of_spectrum(over_noise)}"
                went = broker.publish(levels_topic, json.dumps({"sensor": name, "rssi": level}))
                sent_s = time_s
                total = 0.0
                number = 0
                sent = sent + went
                lost = lost + (not went)
    log.info(
        "Sent %s%s.", counted(sent, "level"), f", and lost {lost:,} while the broker was away" * bool(lost)
    )
