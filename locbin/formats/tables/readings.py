"""Reading frames, wide or long, from a file or a stream, in bounded memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, count
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from locbin._arrays import Bools, Floats, Ints
from locbin._errors import counted, some_of
from locbin._options import option, read_option
from locbin.formats.decoder import UNKNOWN, Decoder
from locbin.formats.tables.blocks import Block
from locbin.formats.tables.clock import Clock
from locbin.formats.tables.header import Expectation
from locbin.formats.tables.headings import hints_at, is_long
from locbin.formats.tables.levels import positive_levels
from locbin.formats.tables.options import ReadOptions
from locbin.formats.tables.reader import Source, open_table
from locbin.formats.tables.roles import refuse_lists
from locbin.formats.tables.table import Table
from locbin.formats.tables.values import parse_label
from locbin.formats.tables.windows import Packets, Windower, Windows
from locbin.model.trained import Trained
from locbin.runtime.frame import Frame

# A walker moves about one cell in this time.
WINDOW_S = 1.0
# So many packets show whether a file holds scans.
FIRST_PACKETS = 200_000
MOST_STRANGERS_NAMED = 1_000

Keyed = tuple[Packets, NDArray[Any]]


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
        self._is_by_time = False
        self._columns = {} if self._is_long else self._sensor_columns()
        strangers = (i for i, name in enumerate(table.headings) if name in self._strangers)
        roles = ("frame", "time", "target", *("sensor", "rssi") * self._is_long)
        if ignored := table.passed_over(roles, [*self._columns.values(), *strangers]):
            table.note(f"passed over: {ignored}")
        # Whether the windows of a long file each end before the next begins.
        self.in_order = True
        self.present: Bools = np.isin(np.arange(len(self._names)), list(self._columns)) | self._is_long
        # A long table may name a sensor late, so all count as present. This is for the notes.
        self.named = self.present

    def frames(self) -> Iterator[Frame]:
        is_wide = not self._is_long and self.table.options.window is None
        numbers = count()
        for first, level_dbm in self._wide_rows() if is_wide else map(self._averaged, self._whole_windows()):
            context = zip(first.frame.tolist(), first.time_s.tolist(), first.source.tolist(), strict=True)
            for (label, time_s, tag), levels, number in zip(context, level_dbm, numbers, strict=False):
                yield Frame(label or str(number), levels, time_s, tag)
        if not self.table.rows_read and not self.table.is_stream:
            raise self.table.error("there is a header, and no row under it.")

    def notes(self) -> list[str]:
        notes = [*self.table.remarks.notes(), *self._decoder.cleaner.notes()]
        if self._strangers:
            notes.append(f"ignored, as not in the model: {some_of(self._strangers)}")
        if absent := [name for name, present in zip(self._names, self.named, strict=True) if not present]:
            notes.append(f"{counted(len(absent), 'sensor')} of the model missing: {some_of(absent)}")
        return notes

    def scan(self) -> tuple[bool, Bools]:
        """Read a long file through: whether its windows come in order, and which sensors it has."""
        seen = np.zeros(len(self._names) + 1, dtype=bool)
        runs = np.empty(0, np.uint64)
        for packets, keys in self._keyed():
            seen[packets.sensor] = True
            hashes = pd.util.hash_array(keys.astype(object) if keys.dtype.kind == "U" else keys)
            runs = np.append(runs[:-1], _first_of_runs(np.append(runs[-1:], hashes)))
        if self.table.rows_read and not seen[:-1].any():
            raise self.table.error(f"{no_sensor_in_common(self._names)} It names {some_of(self._strangers)}.")
        return len(np.unique(runs)) == len(runs), seen[:-1]

    def _sensor_columns(self) -> dict[int, int]:
        table = self.table
        columns: dict[int, int] = {}
        for column, heading in enumerate(table.headings):
            sensor = self._decoder.row_of(heading)
            if sensor in columns:
                cause = (
                    f'two columns hold sensor "{self._names[sensor]}". Skip one with {read_option("rename")}.'
                )
                raise table.error(cause, column=column)
            if sensor != UNKNOWN:
                columns[sensor] = column
            elif self._decoder.holds_levels(heading) and column not in table.roles.values():
                self._strangers[heading] = None
        if not columns:
            refuse_lists(table)
            raise table.error(
                f"{no_sensor_in_common(self._names)} {read_option('rename')} can name a column sensor."
            )
        return columns

    def _levels(self, block: Block, columns: list[int], sensor: Ints) -> Floats:
        raw = self.table.levels(block, columns)
        cleaner = self._decoder.cleaner
        cleaner.heed(self.table.is_relative)
        glitches = np.count_nonzero(cleaner.is_glitch(raw))
        level_dbm = cleaner.clean(raw, sensor)
        if not self.table.is_stream and glitches > max(int(np.isfinite(level_dbm).sum()), 2):
            raise self.table.error(positive_levels(), block.lines[0])
        return level_dbm

    def _rows(self) -> Iterator[tuple[Block, Packets]]:
        """Each block with its rows' frames, times and tags, as packets that have no level yet."""
        table = self.table
        clock = Clock(table)
        for block in table.blocks():
            context = (
                table.texts(block, "frame", parse_label),
                clock.seconds(block),
                table.texts(block, "target"),
            )
            yield block, Packets(*context, np.full(len(block), UNKNOWN), np.full(len(block), np.nan))

    def _wide_rows(self) -> Iterator[tuple[Packets, Floats]]:
        sensors = np.array(list(self._columns))
        # With nothing to label rows by, a blank one is a frame in which all were silent.
        is_labelled = self.has_time or "frame" in self.table.roles
        for block, rows in self._rows():
            level_dbm = np.full((len(block), len(self._names)), np.nan)
            level_dbm[:, sensors] = self._levels(block, list(self._columns.values()), sensors)
            is_kept = ~block.are_blank(is_labelled & (rows.frame == "") & np.isnan(rows.time_s))
            self.table.remarks.tally("skipped: nothing in it", int((~is_kept).sum()))
            yield rows[is_kept], level_dbm[is_kept]

    def _packets(self) -> Iterator[Packets]:
        if not self._is_long:
            sensors = np.array(list(self._columns))
            for rows, level_dbm in self._wide_rows():
                each = rows[np.arange(len(rows)).repeat(len(sensors))]
                yield Packets(
                    each.frame,
                    each.time_s,
                    each.source,
                    np.tile(sensors, len(rows)),
                    level_dbm[:, sensors].ravel(),
                )
            return
        for block, rows in self._rows():
            names = self.table.texts(block, "sensor")
            sensor = np.array(list(map(self._decoder.row_of, names.tolist())))
            level_dbm = self._levels(block, [self.table.roles["rssi"]], sensor[:, None])[:, 0]
            if len(self._strangers) < MOST_STRANGERS_NAMED:
                self._strangers |= dict.fromkeys(filter(None, names[sensor == UNKNOWN].tolist()))
            yield Packets(rows.frame, rows.time_s, rows.source, sensor, level_dbm)[
                (names != "") | (rows.frame != "")
            ]

    def _keyed(self) -> Iterator[Keyed]:
        """Packets with the keys of their windows."""
        parts = self._packets()
        first: list[Packets] = []
        may_be_scans = self.has_time and not self.table.is_stream and "frame" not in self.table.roles
        for part in parts if may_be_scans else ():
            first.append(part)
            if sum(map(len, first)) >= FIRST_PACKETS:
                break
        windower = Windower(self.table, Packets.joined(first) if first else None, self.has_time, WINDOW_S)
        self._is_by_time = windower.rule in ("time", "slice")
        for packets in chain(first, parts):
            keys = windower.keys(packets)
            if self._is_by_time:
                is_timed = np.isfinite(keys)
                self.table.remarks.tally("dropped: no time", int((~is_timed).sum()))
                packets = Packets(
                    np.full(len(keys), ""), keys, packets.source, packets.sensor, packets.level_dbm
                )[is_timed]
                keys = keys[is_timed]
            if len(packets):
                yield packets, keys

    def _whole_windows(self) -> Iterator[Keyed]:
        """In order, a window is whole once another key has come. Otherwise all must wait for the end."""
        held: list[Keyed] = []
        for packets, keys in self._keyed():
            others = np.flatnonzero(keys != keys[-1])
            last_run = others[-1] + 1 if len(others) else 0
            if self.in_order and (last_run or (held and held[-1][1][-1] != keys[-1])):
                whole, whole_keys = _joined([*held, (packets[:last_run], keys[:last_run])])
                yield whole, np.cumsum(np.append(False, whole_keys[1:] != whole_keys[:-1]))
                held = [(packets[last_run:], keys[last_run:])]
            else:
                held.append((packets, keys))
        if held:
            yield _joined(held)

    def _averaged(self, keyed: Keyed) -> tuple[Packets, Floats]:
        packets, keys = keyed
        windows = Windows.of(packets.source, keys)
        first = packets[windows.first]
        level_dbm = windows.levels_dbm(packets, len(self._names))
        is_sorted = self._is_by_time and not self.in_order
        order = np.argsort(first.time_s, kind="stable") if is_sorted else np.arange(len(first))
        return first[order], level_dbm[order]


def _joined(parts: list[Keyed]) -> Keyed:
    return Packets.joined([packets for packets, _ in parts]), np.concatenate([keys for _, keys in parts])


def _first_of_runs(values: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(values[np.append(True, values[1:] != values[:-1])])


def no_sensor_in_common(names: tuple[str, ...]) -> str:
    way_out = f"{option('sensors')} can list aliases"
    return f"no sensor in common with the model, which has {some_of(names)} ({way_out})."


@contextmanager
def open_readings(source: Source, trained: Trained, options: ReadOptions) -> Iterator[Readings]:
    decoder = Decoder.of(trained, options)

    def is_header(headings: list[str]) -> bool:
        return any(map(decoder.knows, headings)) or ("rssi" in decoder.roles(headings) and len(headings) > 1)

    def may_be_header(headings: list[str]) -> bool:
        return len(headings) > 1 and any(hints_at(h, role) for h in headings for role in ("sensor", "rssi"))

    expected = Expectation(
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
        if (is_long(table.roles) or options.window) and not table.is_stream:
            # A first pass tells whether frames can be handed on as they end, or must all be held.
            with open_table(source, expected, options) as again:
                readings.in_order, readings.named = Readings(again, Decoder.of(trained, options)).scan()
        yield readings
