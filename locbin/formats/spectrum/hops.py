"""The rows of rtl_power, soapy_power and hackrf_sweep. Each is one hop, the bins of one tuning:

date, time, Hz low, Hz high, Hz step, samples, dB, dB, …
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from math import inf, nan
from typing import NamedTuple

import numpy as np

from locbin._common.arrays import Floats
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


@dataclass(frozen=True)
class Hop:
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


class Spectrum(NamedTuple):
    """Each bin's middle and its power, or NaN if the tool gave none. `is_linear` says how it was written."""

    middle_hz: Floats
    power: Floats
    is_linear: bool


@dataclass(frozen=True)
class Row:
    """`time_s` is when the measurement ended, by the receiver's clock. The bins stay text until wanted."""

    line: int
    time_s: float
    hop: Hop
    bins: str

    def spectrum(self) -> Spectrum:
        texts = self.bins.split(",")
        # rtl_power writes its last bin twice. With -c it may also write a bin or two past its own limits.
        if len(texts) > self.hop.bins and texts[-1].strip() == texts[-2].strip():
            texts.pop()
        try:
            values = np.array(texts, dtype=float)
        except ValueError:
            values = np.array([_number(text) for text in texts])
        # Only soapy_power writes dB so finely, and its dB are negative.
        is_unlike_db = _FINE.search(self.bins) is not None or np.median(values) > FURTHEST_DB / 3
        is_linear = bool(is_unlike_db and not (values < 0).any())
        with np.errstate(all="ignore"):
            level_db = 10 * np.log10(values) if is_linear else values
        level_db[~(np.abs(level_db) < FURTHEST_DB)] = nan
        from_middle = np.arange(len(texts)) - (len(texts) - (not self.hop.has_middle_bin)) / 2
        return Spectrum(self.hop.middle_hz + from_middle * self.hop.step_hz, 10 ** (level_db / 10), is_linear)


def rows_of(lines: Iterable[str], tally: Tally) -> Iterator[Row]:
    found = False
    number = 0
    first = ""
    for number, line in enumerate(lines, 1):
        if not line.strip(" ,;\t\r\n\"'"):
            continue
        row = _row(number, line)
        first = first or line.strip()
        if not line.endswith("\n") and not (row and _WHOLE_END.search(line)):
            tally.count("line", "cut short", number)
        elif row:
            found = True
            yield row
        elif found or number <= LINES_BEFORE_ROWS:
            tally.count("line", "not a whole row of a sweep", number)
        else:
            break
    if not found:
        start = f"It starts with {ascii(first[:60])}." if first else "It is empty: did the receiver start?"
        raise LocbinError(
            f"{tally.name}: there is no row of rtl_power, soapy_power or hackrf_sweep, which is "
            f'"2026-05-31, 14:00:10, Hz low, Hz high, Hz step, samples, dB, dB, …". {start}'
        )


def _row(number: int, line: str) -> Row | None:
    delimiter = _DELIMITER.match(line)
    if delimiter is None:
        return None
    if delimiter[1] != ",":
        line = line.replace(",", ".").replace(delimiter[1], ",")
    try:
        date, clock, low, high, step, _, bins = line.replace('"', "").split(",", 6)
        time_s = _time_s(date, clock)
        hop = _hop(low, high, step)
    except ValueError:
        return None
    bins = bins.rstrip(", \t\r\n")
    # The step is rounded to a hundredth of a hertz. More values than fit are two rows run together.
    slack = int(hop.bins * 0.005 / hop.step_hz)
    is_whole = bins and hop.bins - slack <= bins.count(",") + 1 <= hop.bins + slack + 3 and ":" not in bins
    return Row(number, time_s, hop, bins) if is_whole else None


@lru_cache(16)
def _time_s(date: str, clock: str) -> float:
    """With -E, keenerd's rtl_power writes epoch seconds and a word."""
    return parse_time(date.strip() if clock.strip().isalpha() else f"{date.strip()} {clock.strip()}")


@lru_cache(4_096)
def _hop(low: str, high: str, step: str) -> Hop:
    hop = Hop(float(low), float(high), float(step))
    if not (-inf < hop.low_hz < hop.high_hz < 1e12 and 1e-3 < hop.step_hz < inf):
        raise ValueError
    return hop


def _number(text: str) -> float:
    """On Windows, C spells what is not finite in ways such as -1.#J and -nan(ind)."""
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        return nan
