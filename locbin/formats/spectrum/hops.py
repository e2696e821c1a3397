"""The rows of rtl_power, soapy_power and hackrf_sweep. Each is one hop, the bins of one tuning:

date, time, Hz low, Hz high, Hz step, samples, dB, dB, …
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import compress
from math import inf, nan
from typing import NamedTuple

import numpy as np

from locbin._common.arrays import Floats, to_mw
from locbin._common.errors import LocbinError, counted
from locbin.formats.times import parse_time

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


class Row(NamedTuple):
    """`time_s` is when the measurement ended, by the receiver's clock. The bins stay text until wanted."""

    line: int
    time_s: float
    hop: Hop
    bins: str
    count_of_bins: int


class Spectra(NamedTuple):
    """Each bin's middle, and rows × bins of power, with NaN where the tool gave none.

    `is_linear` says whether any row was written as power, and not in dB.
    """

    middle_hz: Floats
    power: Floats
    is_linear: bool


def spectra_of(rows: Sequence[Row]) -> Spectra:
    """The rows must have one hop, and equally many bins."""
    _, _, hop, _, count = rows[0]
    texts = [row.bins for row in rows]
    try:
        values = np.loadtxt(texts, delimiter=",", comments=None, ndmin=2)
    except ValueError:
        values = np.array([list(map(_number, text.split(","))) for text in texts])
    # Only soapy_power writes dB so finely, and its dB are negative.
    is_linear = ~(values < 0).any(axis=1)
    is_fine = np.array([_FINE.search(text) is not None for text in compress(texts, is_linear)], bool)
    is_linear[is_linear] = is_fine | (np.median(values[is_linear], axis=1) > FURTHEST_DB / 3)
    with np.errstate(all="ignore"):
        values[is_linear] = 10 * np.log10(values[is_linear])
    values[~(np.abs(values) < FURTHEST_DB)] = nan
    from_middle = np.arange(count) - (count - (not hop.has_middle_bin)) / 2
    return Spectra(hop.middle_hz + from_middle * hop.step_hz, to_mw(values), bool(is_linear.any()))


def rows_of(batches: Iterable[list[str]], tally: Tally) -> Iterator[Row | None]:
    """Yield None after each batch of lines, since the next may be long in coming."""
    found = False
    number = 0
    first = ""
    for lines in batches:
        for line in lines:
            number += 1
            row = _row(number, line)
            if row and (line[-1] == "\n" or _WHOLE_END.search(line)):
                found = True
                yield row
            elif line.strip(" ,;\t\n\"'"):
                first = first or line.strip()
                tally.count("line", "not a whole row of a sweep" if line[-1] == "\n" else "cut short", number)
        if not found and number > LINES_BEFORE_ROWS:
            break
        yield None
    if not found:
        start = f"It starts with {ascii(first[:60])}." if first else "It is empty: did the receiver start?"
        raise LocbinError(
            f"{tally.name}: there is no row of rtl_power, soapy_power or hackrf_sweep, which is "
            f'"2026-05-31, 14:00:10, Hz low, Hz high, Hz step, samples, dB, dB, …". {start}'
        )


def _row(number: int, line: str) -> Row | None:
    if line[10:11] != ",":
        delimiter = _DELIMITER.match(line)
        if delimiter is None:
            return None
        if delimiter[1] != ",":
            line = line.replace(",", ".").replace(delimiter[1], ",")
    try:
        date, clock, low, high, step, _, bins = line.replace('"', "").split(",", 6)
        time_s = _time_s(date, clock)
        hop, expected, slack = _hop(low, high, step)
    except ValueError:
        return None
    bins = bins.rstrip(", \t\n")
    count = bins.count(",") + 1
    # More values than fit are two rows run together.
    if not (bins and expected - slack <= count <= expected + slack + 3) or ":" in bins:
        return None
    # rtl_power writes its last bin twice. With -c it may also write a bin or two past its own limits.
    if count > expected:
        others, _, last = bins.rpartition(",")
        if others[others.rfind(",") + 1 :].strip() == last.strip():
            return Row(number, time_s, hop, others, count - 1)
    return Row(number, time_s, hop, bins, count)


@lru_cache(16)
def _time_s(date: str, clock: str) -> float:
    """With -E, keenerd's rtl_power writes epoch seconds and a word."""
    return parse_time(date.strip() if clock.strip().isalpha() else f"{date.strip()} {clock.strip()}")


@lru_cache(4_096)
def _hop(low: str, high: str, step: str) -> tuple[Hop, int, int]:
    """Also return its number of bins, and by how many that may be off, as the step is rounded to 0.01 Hz."""
    hop = Hop(float(low), float(high), float(step))
    if not (-inf < hop.low_hz < hop.high_hz < 1e12 and 1e-3 < hop.step_hz < inf):
        raise ValueError
    return hop, hop.bins, int(hop.bins * 0.005 / hop.step_hz)


def _number(text: str) -> float:
    """On Windows, C spells what is not finite in ways such as -1.#J and -nan(ind)."""
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        return nan
