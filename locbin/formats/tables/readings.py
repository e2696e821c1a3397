"""Reading frames, wide or long, from a file or a stream, in bounded memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from math import floor, isnan, nan

import numpy as np

from locbin._arrays import Bools, Floats, Ints
from locbin._errors import counted, some_of
from locbin._options import option, read_option
from locbin.formats.decoder import UNKNOWN, Decoder
from locbin.formats.tables.chunked_rows import Chunk, Table
from locbin.formats.tables.column_roles import is_long
from locbin.formats.tables.levels import POSITIVE_LEVELS
from locbin.formats.tables.options import ReadOptions
from locbin.formats.tables.reader import Expectation, Source, open_table
from locbin.formats.tables.values import parse_label
from locbin.formats.tables.windows import Heard, numbered, times_are_scans
from locbin.model.trained import Trained
from locbin.runtime.frame import Frame

# A walker moves about one cell in this time.
WINDOW_S = 1.0
MOST_STRANGERS_NAMED = 1_000


@dataclass(frozen=True)
class _Packet:
    frame: str
    time_s: float
    tag: str
    sensor: int
    level_dbm: float


@dataclass
class _Window:
    first: _Packet
    heard: Heard[int] = field(default_factory=Heard)


class Readings:
    """The frames of a table, with levels in the order of the model's sensors."""

    def __init__(self, table: Table, decoder: Decoder) -> None:
        self.table, self._decoder, self._names = table, decoder, decoder.names
        self.has_time, self.has_tags = "time" in table.roles, "target" in table.roles
        self._strangers: dict[str, None] = {}
        self._is_long = is_long(table.roles)
        self._columns = {} if self._is_long else self._sensor_columns()
        used = [
            *self._columns.values(),
            *(i for i, name in enumerate(table.headings) if name in self._strangers),
        ]
        if ignored := table.passed_over(
            ("frame", "time", "target", *("sensor", "rssi") * self._is_long), used
        ):
            table.note(f"passed over: {ignored}")
        # Whether the windows of a long file each end before the next begins.
        self.in_order = True
        self.present: Bools = np.isin(np.arange(len(self._names)), list(self._columns)) | self._is_long
        # A long table may name a sensor late, so all count as present. This is for the notes.
        self._named = self.present

    def frames(self) -> Iterator[Frame]:
        if not self._is_long and self.table.options.window is None:
            yield from self._wide_frames()
        else:
            yield from self._gathered(self._keyed_packets())
        if not self.table.rows_read and not self.table.is_stream:
            raise self.table.error("there is a header, and no row under it.")

    def notes(self) -> list[str]:
        notes = [*self.table.notes(), *self._decoder.cleaner.notes()]
        if self._strangers:
            notes.append(f"ignored, as not in the model: {some_of(self._strangers)}")
        if absent := [name for name, present in zip(self._names, self._named, strict=True) if not present]:
            notes.append(f"{counted(len(absent), 'sensor')} of the model missing: {some_of(absent)}")
        return notes

    def scan(self) -> tuple[bool, Bools]:
        """Read a long file through: whether its windows come in order, and which sensors it has."""
        seen, closed, last = np.zeros(len(self._names) + 1, dtype=bool), set(), None
        in_order = True
        for key, packet in self._keyed_packets():
            seen[packet.sensor] = True
            if key != last:
                in_order = in_order and hash(key) not in closed
                closed.add(hash(last))
                last = key
        if self.table.rows_read and not seen[:-1].any():
            raise self.table.error(f"{no_sensor_in_common(self._names)} It names {some_of(self._strangers)}.")
        return in_order, seen[:-1]

    def _sensor_columns(self) -> dict[int, int]:
        columns: dict[int, int] = {}
        for column, heading in enumerate(self.table.headings):
            sensor = self._decoder.row_of(heading)
            if sensor in columns:
                raise self.table.error(
                    (
                        f'two columns hold sensor "{self._names[sensor]}". Skip one with '
                        f"{read_option('rename')}."
                    ),
                    column=column,
                )
            if sensor != UNKNOWN:
                columns[sensor] = column
            elif self._decoder.holds_levels(heading) and column not in self.table.roles.values():
                self._strangers[heading] = None
        if not columns:
            raise self.table.error(
                f"{no_sensor_in_common(self._names)} {read_option('rename')} can name a column sensor."
            )
        return columns

    def _levels(self, chunk: Chunk, columns: list[int], sensor: Ints) -> Floats:
        raw, cleaner = self.table.numbers(chunk, columns, self.table.parse_level), self._decoder.cleaner
        cleaner.heed(self.table.is_relative)
        glitches, level_dbm = np.count_nonzero(cleaner.is_glitch(raw)), cleaner.clean(raw, sensor)
        if not self.table.is_stream and glitches > max(int(np.isfinite(level_dbm).sum()), 2):
            raise self.table.error(POSITIVE_LEVELS, chunk.lines[0])
        return level_dbm

    def _context(self, chunk: Chunk) -> Iterator[tuple[str, float, str]]:
        table = self.table
        labels, tags = (
            table.texts(chunk, "frame", parse_label).tolist(),
            table.texts(chunk, "target").tolist(),
        )
        return zip(labels, table.times_s(chunk).tolist(), tags, strict=True)

    def _wide_frames(self) -> Iterator[Frame]:
        index, sensors = 0, np.array(list(self._columns))
        labelled = self.has_time or "frame" in self.table.roles
        for chunk in self.table.chunks():
            level_dbm = np.full((len(chunk.rows), len(self._names)), np.nan)
            level_dbm[:, sensors] = self._levels(chunk, list(self._columns.values()), sensors)
            for (label, time_s, tag), row, levels in zip(
                self._context(chunk), chunk.rows, level_dbm, strict=True
            ):
                # With nothing to label rows by, one of bare commas is a frame in which all were silent.
                if labelled and not label and isnan(time_s) and not "".join(row).strip():
                    continue
                yield Frame(label or str(index), levels, time_s, tag)
                index += 1

    def _packets(self) -> Iterator[_Packet]:
        if not self._is_long:
            for frame in self._wide_frames():
                for sensor in self._columns:
                    yield _Packet(
                        frame.label, frame.time_s, frame.tag, sensor, float(frame.level_dbm[sensor])
                    )
            return
        for chunk in self.table.chunks():
            names = self.table.texts(chunk, "sensor").tolist()
            sensors = list(map(self._decoder.row_of, names))
            levels = self._levels(chunk, [self.table.roles["rssi"]], np.array(sensors)[:, None])[
                :, 0
            ].tolist()
            for (label, time_s, tag), name, sensor, level in zip(
                self._context(chunk), names, sensors, levels, strict=True
            ):
                if sensor < 0 and name and len(self._strangers) < MOST_STRANGERS_NAMED:
                    self._strangers[name] = None
                if name or label:
                    yield _Packet(label, time_s, tag, sensor, level)

    def _keyed_packets(self) -> Iterator[tuple[object, _Packet]]:
        """Each packet with its window's key: its frame, its time, its slice of time, or else its turn."""
        packets, window_s = self._packets(), self.table.options.window
        if window_s is None and "frame" in self.table.roles:
            yield from ((packet.frame, packet) for packet in packets)
        elif not self.has_time:
            if window_s is not None:
                raise self.table.error(f"{read_option('window')} needs a time column.")
            turns: dict[tuple[str, int], int] = {}
            for packet in packets:
                turn = turns[packet.tag, packet.sensor] = turns.get((packet.tag, packet.sensor), -1) + 1
                yield (turn if packet.sensor >= 0 else 0), replace(packet, frame="")
        else:
            start = [] if self.table.is_stream or window_s else list(islice(packets, 200_000))
            known = [packet for packet in start if packet.sensor >= 0]
            tags, times_s = numbered([p.tag for p in known]), np.array([p.time_s for p in known])
            if not (known and times_are_scans(tags, times_s, np.array([p.sensor for p in known]))):
                window_s = window_s or WINDOW_S
                self.table.note(
                    f"packets averaged over windows of {window_s:g} s (set by {read_option('window')})"
                )
            for packet in chain(start, packets):
                if isnan(packet.time_s):
                    self.table.tally("dropped: no time")
                    continue
                time_s = (
                    packet.time_s if window_s is None else floor(packet.time_s / window_s + 1e-9) * window_s
                )
                yield time_s, _Packet("", time_s, packet.tag, packet.sensor, packet.level_dbm)

    def _gathered(self, packets: Iterator[tuple[object, _Packet]]) -> Iterator[Frame]:
        waiting: dict[tuple[object, str], _Window] = {}
        index, last = 0, None
        for key, packet in chain(packets, [(None, _Packet("", nan, "", -1, nan))]):
            if key is None or (self.in_order and key != last):
                ready = list(waiting.values())
                for window in sorted(
                    ready, key=lambda w: 0 if w.first.frame or not self.has_time else w.first.time_s
                ):
                    yield self._frame(window, index)
                    index += 1
                waiting.clear()
            last = key
            window = waiting.setdefault((key, packet.tag), _Window(packet))
            if packet.sensor >= 0:
                window.heard.add(packet.sensor, packet.level_dbm)

    def _frame(self, window: _Window, index: int) -> Frame:
        level_dbm, heard = np.full(len(self._names), np.nan), window.heard.levels_dbm()
        level_dbm[list(heard)] = list(heard.values())
        return Frame(window.first.frame or str(index), level_dbm, window.first.time_s, window.first.tag)


def no_sensor_in_common(names: tuple[str, ...]) -> str:
    return (
        f"no sensor in common with the model, which has {some_of(names)} ({option('sensors')} can list "
        "aliases)."
    )


@contextmanager
def open_readings(source: Source, trained: Trained, options: ReadOptions) -> Iterator[Readings]:
    decoder = Decoder.of(trained, options)

    def is_header(headings: list[str]) -> bool:
        return any(map(decoder.knows, headings)) or ("rssi" in decoder.roles(headings) and len(headings) > 1)

    complaint = no_sensor_in_common(trained.sensors.names)
    expected = Expectation("readings", is_header, complaint, decoder.knows, decoder.roles, whole=False)
    with open_table(source, expected, options) as table:
        readings = Readings(table, decoder)
        if (is_long(table.roles) or options.window) and not table.is_stream:
            # A first pass tells whether frames can be handed on as they end, or must all be held.
            with open_table(source, expected, options) as again:
                readings.in_order, readings._named = Readings(again, Decoder.of(trained, options)).scan()
        yield readings
