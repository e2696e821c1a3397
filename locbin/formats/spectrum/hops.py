"""The rows of rtl_power, soapy_power and hackrf_sweep. Each is one hop, the bins of one tuning:

date, time, Hz low, Hz high, Hz step, samples, dB, dB, …
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from io import BytesIO
from itertools import repeat
from math import inf, nan
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from locbin._common.arrays import Bools, Floats, Ints
from locbin._common.errors import LocbinError, counted
from locbin.formats.times import parse_time, seconds_of

# The tools' own messages may come first, if standard error went to the same file.
LINES_BEFORE_ROWS = 200
# No receiver reports more, or less.
FURTHEST_DB = 300.0
# hackrf_sweep writes parts of an FFT, of this width, that lie beside the frequency it is tuned to.
HACKRF_HOP_HZ = 5e6
_FINE = re.compile(r"\.\d{3}|\de")
_DELIMITER = re.compile(r"""[\d"' /.-]{8,}?([,;\t])""")
# A last line with no line end is whole if it ends in as many decimals as the tools write.
_WHOLE_END = re.compile(r"""[.,]\d\d+["']?\s*$""")
FIELDS = 7


class Tally:
    """What has been passed over or assumed in one receiver's input."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._counts = Counter[tuple[str, str]]()
        self._remarks = dict[str, None]()
        self._first_line: dict[tuple[str, str], int] = {}
        # A quiet sweep has more noise than signal in the band.
        self.sweeps = 0
        self.quiet_sweeps = 0

    def count(self, noun: str, why: str, line: int, number: int = 1) -> None:
        self._counts[noun, why] += number
        self._first_line.setdefault((noun, why), line)

    def remark(self, text: str) -> None:
        self._remarks[text] = None

    def notes(self) -> list[str]:
        passed = [
            f"{counted(n, noun)} passed over: {why} ({'from ' * (n > 1)}line {self._first_line[noun, why]})"
            for (noun, why), n in self._counts.items()
        ]
        return [f"{self.name}: {note}" for note in (*self._remarks, *passed)]


class Hop(NamedTuple):
    low_hz: float
    high_hz: float
    step_hz: float

    @property
    def bins(self) -> int:
        return max(round((self.high_hz - self.low_hz) / self.step_hz), 1)

    @property
    def middle_hz(self) -> float:
        return (self.low_hz + self.high_hz) / 2

    @property
    def has_middle_bin(self) -> bool:
        """Whether it is one whole FFT, tuned to its middle. Then "Hz low" is the first bin's middle."""
        return self.bins > 1 and self.high_hz - self.low_hz != HACKRF_HOP_HZ


@dataclass(frozen=True)
class Rows:
    """`time_s` is when each measurement ended, by the receiver's clock. Each of `hops` is a `Hop`'s numbers.

    A row's `count` of `bins` stay text until they are wanted.
    """

    line: Ints
    time_s: Floats
    hops: Floats
    bins: NDArray[np.object_]
    count: Ints

    def __len__(self) -> int:
        return len(self.line)

    def __getitem__(self, rows: Ints | Bools | slice) -> "Rows":
        return Rows(*[column[rows] for column in vars(self).values()])

    def __add__(self, later: "Rows") -> "Rows":
        return Rows(*[np.concatenate([own, getattr(later, name)]) for name, own in vars(self).items()])


NO_ROWS = Rows(np.empty(0, int), np.empty(0), np.empty((0, 3)), np.empty(0, object), np.empty(0, int))


class Spectra(NamedTuple):
    """Each bin's middle, and rows × bins of power, with NaN where the tool gave none.

    `is_linear` says whether any row was written as power, and not in dB.
    """

    middle_hz: Floats
    power: Floats
    is_linear: bool


def spectra_of(rows: Rows) -> Spectra:
    """The rows must have one hop, and equally many bins."""
    hop = Hop(*rows.hops[0])
    values = _numbers(rows.bins).reshape(len(rows), -1)
    # rtl_power writes its last bin twice. With -c it may also write a bin or two past its own limits.
    if values.shape[1] > hop.bins and np.mean(np.abs(values[:, -1] - values[:, -2]) > 0) < 0.5:
        values = values[:, :-1]
    # Only soapy_power writes dB so finely, and its dB are negative.
    unsigned = np.flatnonzero(~(values < 0).any(axis=1))
    is_fine = np.fromiter(map(_FINE.search, rows.bins[unsigned]), object, len(unsigned)).astype(bool)
    linear = unsigned[is_fine | (np.median(values[unsigned], axis=1) > FURTHEST_DB / 3)]
    with np.errstate(all="ignore"):
        values[linear] = 10 * np.log10(values[linear])
    values[~(np.abs(values) < FURTHEST_DB)] = nan
    count = values.shape[1]
    from_middle = np.arange(count) - (count - (not hop.has_middle_bin)) / 2
    return Spectra(
        hop.middle_hz + from_middle * hop.step_hz, np.exp(values * (np.log(10) / 10)), len(linear) > 0
    )


def rows_of(batches: Iterable[list[str]], tally: Tally) -> Iterator[Rows]:
    found = False
    number = 0
    first = ""
    for lines in filter(None, batches):
        rows, is_whole = _parsed(lines, number + 1)
        is_whole[-1] &= lines[-1].endswith("\n") or _WHOLE_END.search(lines[-1]) is not None
        for line in rows.line[~is_whole].tolist():
            text = lines[line - number - 1]
            if text.strip(" ,;\t\n\"'"):
                first = first or text.strip()
                tally.count(
                    "line", "not a whole row of a sweep" if text.endswith("\n") else "cut short", line
                )
        number += len(lines)
        found |= bool(is_whole.any())
        if not found and number > LINES_BEFORE_ROWS:
            break
        yield rows[is_whole]
    if not found:
        start = f"It starts with {ascii(first[:60])}." if first else "It is empty: did the receiver start?"
        raise LocbinError(
            f"{tally.name}: there is no row of rtl_power, soapy_power or hackrf_sweep, which is "
            f'"2026-05-31, 14:00:10, Hz low, Hz high, Hz step, samples, dB, dB, …". {start}'
        )


def _parsed(lines: list[str], first: int) -> tuple[Rows, Bools]:
    """Return a row for each line, and which of them are whole."""
    fields: list[str] = []
    for line in lines:
        row = (line if line[10:11] == "," and '"' not in line else _as_written(line)).split(",", FIELDS - 1)
        fields += row if len(row) == FIELDS else [""] * FIELDS
    dates, clocks, lows, highs, steps, _, rests = [fields[field::FIELDS] for field in range(FIELDS)]
    time_s = seconds_of(pd.Series(list(map(add, dates, clocks)), dtype=object), "ISO8601")
    for odd in np.flatnonzero(np.isnan(time_s)).tolist():
        time_s[odd] = _time_s(dates[odd], clocks[odd])
    hops = np.column_stack([_few_numbers(texts) for texts in (lows, highs, steps)])
    bins = list(map(str.rstrip, rests, repeat(", \t\n")))
    count = np.fromiter(map(str.count, bins, repeat(",")), int, len(bins)) + 1
    low_hz, high_hz, step_hz = hops.T
    is_whole = (-inf < low_hz) & (low_hz < high_hz) & (high_hz < 1e12) & (step_hz > 1e-3) & (step_hz < inf)
    with np.errstate(all="ignore"):
        expected = np.maximum(np.round((high_hz - low_hz) / step_hz), 1)
        # The step is rounded to a hundredth of a hertz. More values than fit are two rows run together.
        slack = np.floor(expected * 0.005 / step_hz)
        is_whole &= (expected - slack <= count) & (count <= expected + slack + 3) & np.isfinite(time_s)
    is_whole &= [text != "" and ":" not in text for text in bins]
    return Rows(first + np.arange(len(lines)), time_s, hops, np.array(bins, object), count), is_whole


def _as_written(line: str) -> str:
    """Return a line that a spreadsheet has saved as the tool wrote it, or "" if it starts with no date."""
    delimiter = _DELIMITER.match(line)
    if delimiter and delimiter[1] != ",":
        line = line.replace(",", ".").replace(delimiter[1], ",")
    return line.replace('"', "") if delimiter else ""


@lru_cache(16)
def _time_s(date: str, clock: str) -> float:
    """With -E, keenerd's rtl_power writes epoch seconds and a word."""
    try:
        return parse_time(date.strip() if clock.strip().isalpha() else f"{date.strip()} {clock.strip()}")
    except ValueError:
        return nan


def _few_numbers(texts: list[str]) -> Floats:
    spelling, spellings = pd.factorize(np.array(texts, object))
    return np.asarray(pd.to_numeric(spellings, errors="coerce")[spelling], float)


def _numbers(bins: Iterable[Any]) -> Floats:
    """Return all in one array, and NaN for what is none, such as -1.#J and -nan(ind) from C on Windows."""
    one_a_line = "\n".join(["bin", *bins, ""]).replace("−", "-").encode().replace(b",", b"\n")
    column = pd.read_csv(
        BytesIO(one_a_line), skip_blank_lines=False, skipinitialspace=True, low_memory=False
    )["bin"]
    return np.array(pd.to_numeric(column, errors="coerce"), float)
