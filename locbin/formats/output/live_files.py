"""The two tables that `live` adds to: readings for `locate`, and a survey for `train`."""

from collections import Counter, deque
from contextlib import ExitStack, suppress
from itertools import filterfalse, islice, takewhile
from math import isfinite
from os import PathLike
from pathlib import Path

from locbin._common.errors import LocbinError, did_you_mean
from locbin._common.feedback import log
from locbin.formats.decoder import Decoder
from locbin.formats.files import free_name_beside, locked, open_input, replacing, unwritable
from locbin.formats.output.growing_csv import Append, appender, first_line, rows_so_far
from locbin.formats.output.results import check_is_csv, csv_lines
from locbin.formats.tables.headings import ROLE_NAMES
from locbin.formats.values import RELATIVE_UNIT, RELATIVE_UNITS, number_or_nan, parse_name
from locbin.runtime.frame import Frame
from locbin.site.cells import Cells
from locbin.site.sensors import name_key

# Long, so that a sensor which is first heard halfway through needs no new column.
SURVEY_HEADINGS = ["frame", "time", "cell", "x", "y", "floor", "sensor", "rssi"]
# One more column tells a survey whose levels have ESPresense's rxAdj added from one that has them as sent.
RX_ADJ = "rx_adj"
ADDED = "added"
MOST_UNWRITTEN = 100_000
ROWS_AT_ONCE = 500


def holds_levels_as_sent(survey: object) -> bool:
    """Whether this is a recorded survey without that column."""
    if isinstance(survey, str | PathLike):
        return Path(survey).is_file() and first_line(Path(survey)) == csv_lines([SURVEY_HEADINGS])
    return list(getattr(survey, "columns", ())) == SURVEY_HEADINGS


def is_recorded(survey: object) -> bool:
    """Whether `live` wrote this survey, so that its x and y are the plan's own."""
    start = csv_lines([SURVEY_HEADINGS]).strip()
    return (
        isinstance(survey, str | PathLike)
        and Path(survey).is_file()
        and first_line(Path(survey)).startswith(start)
    )


class ReadingsLog:
    """Levels are in dBm. Rows that cannot be written wait for `flush`, and the oldest of too many are `lost`.

    A log of other sensors is moved aside.
    """

    def __init__(self, path: Path) -> None:
        self.lost = 0
        self._path = _plain(path)
        self._waiting: deque[tuple[Decoder, list[object]]] = deque(maxlen=MOST_UNWRITTEN)
        self._opened: tuple[Decoder, Append] | None = None

    @property
    def unwritten(self) -> int:
        return len(self._waiting)

    def open_for(self, decoder: Decoder) -> Append:
        """A sensor that is called "Target" leaves that column another of its headings."""
        if self._opened and self._opened[0] is decoder:
            return self._opened[1]
        path = self._path
        context = [next(filterfalse(decoder.knows, ROLE_NAMES[role]), role) for role in ("time", "target")]
        headings = [*context, *decoder.names]
        written = first_line(path) if path.is_file() else b""
        is_another = written.endswith(b"\n") and written != csv_lines([headings])
        if is_another and written.startswith(csv_lines([context]).strip()):
            try:
                aside = path.rename(free_name_beside(path))
            except OSError as error:
                raise unwritable(path, error) from None
            log.warning("The sensors have changed, so %s begins again. The old one is now %s.", path, aside)
        self._opened = decoder, appender(path, headings)
        return self._opened[1]

    def add(self, frame: Frame, decoder: Decoder) -> None:
        cleaner = decoder.cleaner
        levels = frame.level_dbm.tolist()
        written = (
            map(_blank, levels) if cleaner.scale == "db" else (_level(each, cleaner.unit) for each in levels)
        )
        self.lost += len(self._waiting) == MOST_UNWRITTEN
        self._waiting.append((decoder, [_blank(frame.time_s), frame.tag, *written]))

    def flush(self) -> None:
        waiting = self._waiting
        while waiting:
            decoder = waiting[0][0]
            alike = takewhile(lambda each: each[0] is waiting[0][0], waiting)
            rows = [row for _, row in islice(alike, ROWS_AT_ONCE)]
            self.open_for(decoder)(rows)
            for _ in rows:
                waiting.popleft()


class SurveyLog:
    """`windows` counts those in the file, by cell. A file that is there already settles `rx_adj_added`.

    It has one writer at a time, since a window is known by its number, and taken back by it.
    """

    def __init__(self, path: Path, cells: Cells | None, rx_adj_added: bool) -> None:
        if _plain(path).is_file() and first_line(path).endswith(b"\n"):
            rx_adj_added = not holds_levels_as_sent(path)
        self.name = path.name
        self.rx_adj_added = rx_adj_added
        self._path = path
        self._cells = cells
        self._append: Append | None = None
        self._lock: ExitStack | None = None
        self._names = cells.names if cells else ()
        self._headings = [*SURVEY_HEADINGS, RX_ADJ] if rx_adj_added else SURVEY_HEADINGS
        self._numbers = {name_key(name): number for number, name in enumerate(self._names)}
        self._take_stock()

    def _take_stock(self) -> None:
        self._stamp = self._stamp_now()
        rows = self._rows()
        cell_of_frame = {int(row[0]): parse_name(row[2]) for row in rows}
        self.windows = Counter(cell_of_frame.values())
        self.units = {row[7][-3:] for row in rows if len(row) > 7} & set(RELATIVE_UNITS.values())
        self._frame = max(cell_of_frame, default=-1) + 1
        self._spellings = {name_key(name): name for name in (*self.windows, *self._names)}

    def _stamp_now(self) -> tuple[int, int] | None:
        with suppress(OSError):
            status = self._path.stat()
            return status.st_size, status.st_mtime_ns
        return None

    def has_changed(self) -> bool:
        """Return whether the file was edited or deleted elsewhere since this was last asked."""
        if self._stamp == self._stamp_now():
            return False
        self._take_stock()
        return True

    def claim(self) -> None:
        """Become the file's only writer until `close`, or raise if another locbin is."""
        if self._lock is None:
            with ExitStack() as lock:
                lock.enter_context(locked(self._path, waits=False))
                self._take_stock()
                self._lock = lock.pop_all()

    def close(self) -> None:
        if self._lock:
            self._lock.close()
        self._lock = None

    def open(self) -> Append:
        """The file is made only now, or with its first window."""
        self.claim()
        try:
            self._append = self._append or appender(self._path, self._headings, durable=True)
        finally:
            self._stamp = self._stamp_now()
        return self._append

    def read(self) -> list[tuple[str, float, dict[str, float]]]:
        """Each window's cell, time and levels."""
        windows: dict[str, tuple[str, float, dict[str, float]]] = {}
        for frame, time, cell, _, _, _, sensor, level, *_ in (row for row in self._rows() if len(row) >= 8):
            window = windows.setdefault(frame, (parse_name(cell), number_or_nan(time), {}))
            window[2][parse_name(sensor)] = number_or_nan(level)
        return list(windows.values())

    def _rows(self) -> list[list[str]]:
        return [row for row in rows_so_far(self._path, self._headings) if len(row) > 2 and row[0].isdecimal()]

    def is_off_the_map(self, name: str) -> bool:
        return bool(self._numbers) and name_key(name) not in self._numbers

    def cell_called(self, name: str) -> str:
        """With no plan, any name will do."""
        if self.is_off_the_map(name):
            raise LocbinError(f'The map has no cell "{name}". {did_you_mean(name, self._names)}')
        return self._spellings.get(name_key(name), name)

    def add(self, cell: str, time_s: float, levels: dict[str, float], unit: str = "") -> int:
        """Return the window's frame. `unit` is the levels' relative unit, if they have one."""
        append = self.open()
        cell = self._spellings.setdefault(name_key(cell), cell)
        place: list[object] = [None, None, None]
        number = self._numbers.get(name_key(cell))
        if self._cells and number is not None:
            places = self._cells.places
            place = [*map(_blank, places.xy_m[number].tolist()), str(places.floor[number])]
        start = [self._frame, round(time_s, 3), cell, *place]
        end = [ADDED] * self.rx_adj_added
        try:
            append([[*start, sensor, _level(round(dbm, 2), unit), *end] for sensor, dbm in levels.items()])
        finally:
            self._stamp = self._stamp_now()
        self.windows[cell] += 1
        self._frame += 1
        return self._frame - 1

    def remove(self, cell: str, frames: list[int] | None) -> None:
        """Take these windows of a cell out of the file, or with None all. A copy of the file is then kept."""
        self.claim()
        if frames is None:
            frames = [int(row[0]) for row in self._rows() if name_key(parse_name(row[2])) == name_key(cell)]
            if not frames:
                raise LocbinError(f'{self.name} has no rows of "{cell}". {did_you_mean(cell, self.windows)}')
            self._copy_without(set(), self._path.with_suffix(".previous.csv"))
        self._copy_without({str(frame).encode() for frame in frames}, self._path)
        self._take_stock()

    def _copy_without(self, labels: set[bytes], path: Path) -> None:
        with replacing(path, is_private=True) as stream, open_input(self._path) as old:
            stream.writelines(line for line in old if line.partition(b",")[0] not in labels)


def _plain(path: Path) -> Path:
    """A file that is there already goes on under its name, if its headings are right."""
    if not path.exists():
        check_is_csv(path)
    return path


def _level(level: float, unit: str) -> float | str | None:
    """A level that is not in dBm says what it is, since the headings were written before it came."""
    if isfinite(level) and (unit or level >= 0):
        return f"{level:.2f} {unit or RELATIVE_UNIT}"
    return _blank(level)


def _blank(value: float) -> float | None:
    return value if isfinite(value) else None
