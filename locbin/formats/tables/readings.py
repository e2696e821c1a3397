"""Reading frames, wide or long, from a file or a stream, in bounded memory."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, count
from typing import NamedTuple

import numpy as np
import pandas as pd

from locbin._common.arrays import Bools, Floats, Ints
from locbin._common.errors import counted, some_of
from locbin._common.options import option, read_option
from locbin.formats.decoder import UNKNOWN, Decoder
from locbin.formats.files import blaming
from locbin.formats.levels import positive_levels
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.header import ExpectedTable
from locbin.formats.tables.headings import hints_at, is_long, roles_of
from locbin.formats.tables.reader import Source, open_table
from locbin.formats.tables.roles import refuse_lists
from locbin.formats.tables.rows import rows_of
from locbin.formats.tables.table import Table, are_blank
from locbin.formats.tables.windows import Packets, Windower, Windows, as_they_end, come_in_order
from locbin.model.trained import Trained
from locbin.runtime.frame import Frame

# A walker moves about one cell in this time.
WINDOW_S = 1.0
# So many packets show whether a file holds scans.
FIRST_PACKETS = 200_000
PACKETS_COMPARED = 500
MOST_STRANGERS_NAMED = 1_000
ROLES = ("frame", "time", "target")

# Some frames: the first packet of each, and frames × sensors. A wide row has its number for a sensor.
Frames = tuple[Packets, Floats]


# Finding a sensor whose clock is wrong. Its packets would make frames, and so positions, of their own.

# A sensor's packets may be delivered this late, though its clock is right.
SMALLEST_SKEW_S = 300.0
FEWEST_VISITS = 8
TOLERANCE = 0.2
MOST = 0.8
# Zones differ by a multiple of the first. A sensor may begin or end this much apart from the others.
ZONE_STEP_S = 1800.0
SLACK_S = 120.0


class Skew(NamedTuple):
    sensor: int
    ahead_s: float


def skew_among_rows(sensor: Ints, time_s: Floats) -> Skew | None:
    """In a log in the order of arrival, the time jumps at each of that sensor's rows, and back after it."""
    changes = np.flatnonzero(np.diff(sensor))
    steps_s = np.diff(time_s)[changes]
    visited, into_s, out_s = sensor[changes[1:]], steps_s[:-1], steps_s[1:]
    ahead_s = (into_s - out_s) / 2
    is_there_and_back = (np.abs(ahead_s) > SMALLEST_SKEW_S) & (
        np.abs(into_s + out_s) < TOLERANCE * np.abs(ahead_s)
    )
    for suspect in np.flatnonzero(np.bincount(visited[is_there_and_back]) >= FEWEST_VISITS).tolist():
        usual_s = float(np.median(ahead_s[is_there_and_back & (visited == suspect)]))
        is_usual = is_there_and_back & (np.abs(ahead_s - usual_s) < TOLERANCE * abs(usual_s))
        if is_usual[visited == suspect].mean() >= MOST:
            return Skew(suspect, usual_s)
    return None


def skew_of_ends(ends_s: Floats) -> Skew | None:
    """In a sorted table, a clock in another zone shifts both the sensor's first time and its last (2×m)."""
    heard = np.flatnonzero(np.isfinite(ends_s[0]))
    if len(heard) < 2:
        return None
    ahead_s = ends_s[:, heard] - np.quantile(ends_s[:, heard], 0.5, axis=1, keepdims=True, method="lower")
    zone_s = np.round(ahead_s.mean(axis=0) / ZONE_STEP_S) * ZONE_STEP_S
    fits = np.abs(ahead_s - zone_s).max(axis=0) <= SLACK_S
    shifted = np.flatnonzero(fits & (zone_s != 0))
    # Sensors that a walker passes in turn do not begin and end together.
    if len(shifted) and 2 * np.count_nonzero(fits & (zone_s == 0)) >= len(heard):
        return Skew(int(heard[shifted[0]]), float(zone_s[shifted[0]]))
    return None


class Readings:
    """The frames of a table, with levels in the order of the model's sensors."""

    def __init__(self, table: Table, decoder: Decoder) -> None:
        self.table = table
        self.has_time = "time" in table.roles
        self.has_tags = "target" in table.roles
        self._decoder = decoder
        self._names = decoder.names
        self._strangers: dict[str, None] = {}
        self._is_long = is_long(table.roles)
        self.has_packets = self._is_long or table.options.window is not None
        self._columns = {} if self._is_long else self._sensor_columns()
        strangers = [i for i, name in enumerate(table.headings) if name in self._strangers]
        roles = (*ROLES, "sensor", "rssi") if self._is_long else ROLES
        if ignored := table.passed_over(roles, [*self._columns.values(), *strangers]):
            table.note(f"passed over: {ignored}")
        # Whether the windows each end before the next begins.
        self.in_order = True
        self.skew: Skew | None = None
        self.was_scanned = False
        self.present: Bools = np.isin(np.arange(len(self._names)), list(self._columns)) | self._is_long
        # A long table may name a sensor late, so all count as present. This is for the notes.
        self.named = self.present

    @property
    def unit(self) -> str:
        """The relative unit of the levels, as far as they or the model have told."""
        return self._decoder.cleaner.unit

    def frames(self, are_tracked: bool = False) -> Iterator[Frame]:
        if self.skew:
            doubt = f"it seems that {self._of_the_clock(self.skew)}, going by when its readings begin and end"
            if are_tracked:
                raise self.table.error(f"{doubt}. Correct its times, or leave out {option('track', True)}.")
            self.table.note(doubt)
        numbers = count()
        for first, level_dbm in self._windows() if self.has_packets else self._wide_rows():
            # Only windows that go by the time are put in its order.
            if are_tracked and self.table.remarks.disorder and first.key.dtype.kind != "f":
                raise self.table.error(
                    f"it {self.table.remarks.disorder}, and a track needs the oldest first. "
                    f"Sort the rows by time, or leave out {option('track', True)}.",
                    column=self.table.roles["time"],
                )
            labels = first.key.tolist() if first.key.dtype.kind == "U" else [""] * len(first)
            places = [None] * len(first) if self.has_packets else first.sensor.tolist()
            rows = zip(
                labels, level_dbm, first.time_s.tolist(), first.source.tolist(), places, numbers, strict=False
            )
            for label, levels, time_s, tag, place, number in rows:
                if not label and place is not None and self.table.row_names:
                    label = self.table.row_names[place]
                yield Frame(label or str(number), levels, time_s, tag, row=place)

    def notes(self) -> list[str]:
        notes = [*self.table.remarks.notes(), *self._decoder.cleaner.notes()]
        if self._strangers:
            notes.append(f"ignored, as not in the model: {some_of(self._strangers)}")
        if absent := [name for name, present in zip(self._names, self.named, strict=True) if not present]:
            notes.append(f"{counted(len(absent), 'sensor')} of the model missing: {some_of(absent)}")
        return notes

    def scan(self) -> tuple[bool, Bools, Skew | None]:
        """Read the packets through. Return whether their windows come in order, which sensors they have, and
        any clock that seems to be in another zone.
        """
        is_named = np.zeros(len(self._names), dtype=bool)
        ends_s = np.full((2, len(self._names)), np.nan)

        def noted(packets: Packets) -> Packets:
            known = packets[packets.sensor != UNKNOWN]
            is_named[known.sensor] = True
            np.fmin.at(ends_s[0], known.sensor, known.time_s)
            np.fmax.at(ends_s[1], known.sensor, known.time_s)
            return packets

        in_order = come_in_order(map(noted, self._keyed()))
        if not is_named.any():
            raise self.table.error(f"{no_sensor_in_common(self._names)} It names {some_of(self._strangers)}.")
        return in_order, is_named, None if "frame" in self.table.roles else skew_of_ends(ends_s)

    def _of_the_clock(self, skew: Skew) -> str:
        way = "ahead of" if skew.ahead_s > 0 else "behind"
        name = self._names[skew.sensor]
        return f'the clock of sensor "{name}" is {abs(skew.ahead_s):,.0f} s {way} the others\''

    def _sensor_columns(self) -> dict[int, int]:
        table = self.table
        columns: dict[int, int] = {}
        for column, heading in enumerate(table.headings):
            sensor = self._decoder.row_of(heading)
            if sensor in columns:
                cause = f'two columns hold sensor "{self._names[sensor]}".'
                raise table.error(f"{cause} Skip one with {read_option('rename')}.", column=column)
            if sensor != UNKNOWN:
                columns[sensor] = column
            elif self._decoder.holds_levels(heading) and column not in table.roles.values():
                self._strangers[heading] = None
        if not columns:
            if _lists_sensors(table.headings):
                raise table.error(f"it has no levels. A list of sensors goes after {option('sensors')}.")
            refuse_lists(table)
            cause = no_sensor_in_common(self._names)
            raise table.error(f"{cause} {read_option('rename')} can name a column sensor.")
        return columns

    def _levels(self, block: pd.DataFrame, columns: list[int], sensor: Ints) -> Floats:
        raw = self.table.numbers(block, columns, self.table.parse_level)
        cleaner = self._decoder.cleaner
        with blaming(self.table.name):
            cleaner.heed(self.table.remarks.relative_units)
        glitches = np.count_nonzero(cleaner.is_glitch(raw))
        level_dbm = cleaner.clean(raw, sensor)
        if not self.table.is_stream and glitches > max(int(np.isfinite(level_dbm).sum()), 2):
            raise self.table.error(positive_levels(), block.index[0])
        return level_dbm

    def _wide_rows(self) -> Iterator[Frames]:
        sensors = np.array(list(self._columns))
        # With nothing to label rows by, a blank one is a frame in which all were silent.
        is_labelled = self.has_time or "frame" in self.table.roles
        for block, rows in rows_of(self.table, ROLES):
            level_dbm = np.full((len(block), len(self._names)), np.nan)
            level_dbm[:, sensors] = self._levels(block, list(self._columns.values()), sensors)
            is_kept = ~are_blank(block, is_labelled & (rows["frame"] == "") & np.isnan(rows["time"]))
            self.table.remarks.tally("skipped: nothing in it", int((~is_kept).sum()))
            first = Packets(
                rows["frame"], rows["time"], rows["target"], block.index.to_numpy(), level_dbm[:, 0]
            )
            yield first[is_kept], level_dbm[is_kept]

    def _wide_packets(self) -> Iterator[Packets]:
        sensors = np.array(list(self._columns))
        for first, level_dbm in self._wide_rows():
            each = first[np.arange(len(first)).repeat(len(sensors))]
            yield replace(each, sensor=np.tile(sensors, len(first)), level_dbm=level_dbm[:, sensors].ravel())

    def _long_packets(self) -> Iterator[Packets]:
        latest: list[Packets] = []
        for block, rows in rows_of(self.table, (*ROLES, "sensor")):
            names = rows["sensor"]
            sensor = self.table.parsed(block, [self.table.roles["sensor"]], self._decoder.row_of, int)[:, 0]
            level_dbm = self._levels(block, [self.table.roles["rssi"]], sensor[:, None])[:, 0]
            if len(self._strangers) < MOST_STRANGERS_NAMED:
                self._strangers |= dict.fromkeys(filter(None, names[sensor == UNKNOWN].tolist()))
            packets = Packets(rows["frame"], rows["time"], rows["target"], sensor, level_dbm)
            if self.has_time and "frame" not in self.table.roles and not self.was_scanned:
                lately = Packets.joined([*latest, packets[sensor != UNKNOWN]])
                latest = [lately[-PACKETS_COMPARED:]]
                if skew := skew_among_rows(lately.sensor, lately.time_s):
                    cause = f"{self._of_the_clock(skew)}, going by the rows around its own"
                    raise self.table.error(f"{cause}. Correct its times, or remove its rows.")
            yield packets[(names != "") | (rows["frame"] != "")]

    def _keyed(self) -> Iterator[Packets]:
        parts = self._long_packets() if self._is_long else self._wide_packets()
        may_be_scans = self.has_time and not self.table.is_stream and "frame" not in self.table.roles
        first = _first_of(parts) if may_be_scans else []
        windower = Windower(self.table, Packets.joined(first) if first else None, self.has_time, WINDOW_S)
        return filter(len, map(windower.keyed, chain(first, parts)))

    def _windows(self) -> Iterator[Frames]:
        """Windows that are out of order must all wait for the end."""
        parts = self._keyed()
        for packets in as_they_end(parts) if self.in_order else [Packets.joined(list(parts))]:
            windows = Windows.of(packets)
            first = packets[windows.first]
            level_dbm = windows.levels_dbm(packets, len(self._names))
            is_by_time = packets.key.dtype.kind == "f"
            order = np.argsort(first.key, kind="stable") if is_by_time and not self.in_order else slice(None)
            yield first[order], level_dbm[order]


def _first_of(parts: Iterator[Packets]) -> list[Packets]:
    first = []
    for part in parts:
        first.append(part)
        if sum(map(len, first)) >= FIRST_PACKETS:
            break
    return first


def _lists_sensors(headings: Sequence[str]) -> bool:
    roles = roles_of(list(headings))
    return len(roles) == len(headings) and {"sensor", "x", "y"} <= roles.keys()


def no_sensor_in_common(names: tuple[str, ...]) -> str:
    way_out = f"{option('sensors')} can list aliases"
    return f"no sensor in common with the model, which has {some_of(names)} ({way_out})."


@contextmanager
def open_readings(source: Source, trained: Trained, options: ReadOptions) -> Iterator[Readings]:
    decoder = Decoder.of(trained, options)

    def is_header(headings: list[str]) -> bool:
        is_of_packets = "rssi" in decoder.roles(headings) and len(headings) > 1
        # Otherwise the first row of a list of sensors would pass for the header.
        return is_of_packets or any(map(decoder.knows, headings)) or _lists_sensors(headings)

    def may_be_header(headings: list[str]) -> bool:
        return len(headings) > 1 and any(hints_at(h, role) for h in headings for role in ("sensor", "rssi"))

    expected = ExpectedTable(
        "readings",
        is_header,
        no_sensor_in_common(trained.sensors.names),
        may_be_header,
        decoder.knows,
        decoder.roles,
        has_levels=True,
        whole=False,
    )
    with open_table(source, expected, options) as table:
        readings = Readings(table, decoder)
        if readings.has_packets and not table.is_stream:
            # A first pass tells whether frames can be handed on as they end, or must all be held.
            with open_table(source, expected, options) as again:
                found = Readings(again, Decoder.of(trained, options)).scan()
                readings.in_order, readings.named, readings.skew = found
            readings.was_scanned = True
        yield readings
