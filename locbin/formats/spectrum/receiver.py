"""One receiver's power in the band, as it goes on in time."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from math import inf
from typing import Any, BinaryIO

import numpy as np

from locbin._common.arrays import Floats, to_dbm
from locbin._common.errors import LocbinError
from locbin.formats.spectrum.band import Band, BandReader, Sweeps
from locbin.formats.spectrum.hops import Tally, rows_of
from locbin.formats.text import batches_of_lines
from locbin.formats.times import HOUR_S

# The start of each input is held, to learn its pace and its clock: three hours of sweeps a second apart.
HEAD_SWEEPS = 10_000
# After a pause this many times the usual, a sweep speaks only for the usual time.
LONGEST_SWEEP = 1.5
# With --over-noise, a signal under this share of the noise is not heard: a receiver's floor is not so flat.
FAINTEST_OVER_NOISE = 0.5


# Putting receivers that sweep at their own pace into the same windows of time.
#
# A file may be of any length, so its values come in *chunks*: arrays with a row for each span or window.

# Of a window. Less is a rounding error in the times.
SLIVER = 1e-3
MOST_WINDOWS_AT_ONCE = 100_000


@dataclass(frozen=True)
class Grid:
    """Window n ends at `origin_s` + n · `window_s`. A *span* is a start, an end and a mean power."""

    origin_s: float
    window_s: float

    def end_s(self, window: Floats) -> Floats:
        return self.origin_s + window * self.window_s

    def powers(self, spans: Iterable[Floats]) -> Iterator[Floats]:
        """Yield windows with their mean power, in which a sweep counts by the time that it spends there."""
        return means_of_runs(shares for chunk in spans for shares in self._shares(chunk))

    def frames(self, receivers: Sequence[Iterable[Floats]]) -> Iterator[tuple[Floats, Floats]]:
        """Yield windows, and the power in them at each receiver, with NaN where that one did not sweep."""
        coming = [self.powers(spans) for spans in receivers]
        held: list[Floats] = [np.empty((0, 2))] * len(coming)
        while True:
            held = [own if len(own) else next(more, own) for own, more in zip(held, coming, strict=True)]
            last = min((own[-1, 0] for own in held if len(own)), default=None)
            if last is None:
                return
            due = [own[own[:, 0] <= last] for own in held]
            held = [own[own[:, 0] > last] for own in held]
            windows = np.unique(np.concatenate(due)[:, 0])
            power = np.full((len(windows), len(due)), np.nan)
            for receiver, own in enumerate(due):
                power[np.searchsorted(windows, own[:, 0]), receiver] = own[:, 1]
            yield windows, power

    def _shares(self, spans: Floats) -> Iterator[Floats]:
        """Yield each window that a span reaches into, with the span's power and its share of the window."""
        start, end = (spans[:, :2].T - self.origin_s) / self.window_s
        sliver = SLIVER * np.minimum(end - start, 1)
        first = np.floor(start + sliver) + 1
        count = np.maximum(np.ceil(end - sliver) + 1 - first, 0).astype(int)
        for rows in np.array_split(np.arange(len(spans)), count.sum() // MOST_WINDOWS_AT_ONCE + 1):
            span = rows.repeat(count[rows])
            window = first[span] + np.arange(len(span)) - np.searchsorted(span, span)
            share = np.minimum(end[span], window) - np.maximum(start[span], window - 1)
            yield np.column_stack([window, spans[span, 2], share])


def means_of_runs(chunks: Iterable[Floats]) -> Iterator[Floats]:
    """Take rows of a key, a value and a weight. Yield each run of one key, with its weighted mean."""
    held = np.empty((0, 3))
    for chunk in filter(len, chunks):
        key, value, weight = np.vstack([held, chunk]).T
        starts = np.flatnonzero(np.diff(key, prepend=np.nan) != 0)
        total = np.add.reduceat(weight, starts)
        runs = np.column_stack([key[starts], np.add.reduceat(value * weight, starts) / total, total])
        held = runs[-1:]
        if len(runs) > 1:
            yield runs[:-1, :2]
    if len(held):
        yield held[:, :2]


def sweeps_in(stream: BinaryIO, band: Band, over_noise: bool, tally: Tally) -> Sweeps:
    with _until_stopped(stream):  # Ctrl-C may come in the middle of a row, as well as between two.
        yield from BandReader(band, over_noise, tally).sweeps(rows_of(_lines(stream, tally), tally))


def _until_stopped(stream: BinaryIO) -> suppress:
    """Ctrl-C is the usual end of a pipe from a receiver, and must not lose what has come."""
    return suppress(*(() if stream.seekable() else (KeyboardInterrupt,)))


def _lines(stream: BinaryIO, tally: Tally) -> Iterator[list[str]]:
    with _until_stopped(stream):
        yield from batches_of_lines(stream, tally.name, None, lambda _: None)


def levels_db(power: Floats, over_noise: bool) -> Any:
    """Return nested lists, with None for "not heard"."""
    signal = power - over_noise
    is_heard = signal >= FAINTEST_OVER_NOISE * over_noise
    levels = to_dbm(np.where(is_heard, signal, 1)).round(2).astype(object)
    return np.where(is_heard, levels, np.array(None)).tolist()


def as_dates(time_s: Floats | float, digits: int = 0) -> Any:
    ticks = np.round(np.multiply(time_s, 10**digits)).astype(np.int64)
    return np.datetime_as_string(ticks.astype("datetime64[ms]" if digits else "datetime64[s]")).tolist()


class Receiver:
    """Sweeps within one `tick_s` are averaged. `ahead_s` is taken off the receiver's own times."""

    def __init__(self, name: str, sweeps: Sweeps, tally: Tally, tick_s: float) -> None:
        self.name = name
        self.tally = tally
        self.ahead_s = 0.0
        self._rest = _by_tick(self._forwards(sweeps), tick_s)
        self._head = np.empty((0, 2))
        while len(self._head) < HEAD_SWEEPS - 1 and (ticks := next(self._rest, None)) is not None:
            self._head = np.vstack([self._head, ticks])
        if not len(self._head):
            raise LocbinError(" ".join([f"{tally.name}: no sweep can be used.", *tally.notes()]))
        gaps_s = np.diff(self._head[:, 0])
        self.period_s = round(float(np.quantile(gaps_s, 0.5, method="lower")), 3) if len(gaps_s) else tick_s
        self._last_s = self._head[-1, 0]

    @property
    def first_s(self) -> float:
        return float(self._head[0, 0] - self.ahead_s)

    def extent(self) -> str:
        """Say from when to when it runs, as far as it has been read."""
        return f"{self.name} runs from {as_dates(self.first_s)} to {as_dates(self._last_s - self.ahead_s)}"

    def head(self) -> Iterator[Floats]:
        return self._spans(iter([self._head]))

    def spans(self) -> Iterator[Floats]:
        """Yield all of them, in chunks. This can be called once."""
        return self._spans(chain([self._head], self._rest))

    def _spans(self, chunks: Iterator[Floats]) -> Iterator[Floats]:
        last_s = -inf
        for ticks in chunks:
            time_s, power = ticks.T
            before_s = np.append(last_s, time_s[:-1])
            last_s = time_s[-1]
            self._last_s = max(last_s, self._last_s)
            start_s = np.where(
                time_s - before_s <= LONGEST_SWEEP * self.period_s, before_s, time_s - self.period_s
            )
            yield np.column_stack([start_s - self.ahead_s, time_s - self.ahead_s, power])

    def _forwards(self, sweeps: Sweeps) -> Iterator[tuple[float, float]]:
        """Yield times that never go back. The next sweep tells a stray time from a clock that was set."""
        latest_s = -inf
        pause_s = 1.0
        behind_s = 0.0
        for (line, time_s, power), (_, next_s, _) in pairwise(chain(sweeps, [(0, inf, 0.0)])):
            time_s += behind_s
            next_s += behind_s
            if not latest_s <= time_s <= next_s + pause_s and -inf < latest_s <= next_s:
                why = "earlier than one before it" if time_s < latest_s else "later than the one after it"
                self.tally.count("sweep", why, line)
                continue
            if time_s < latest_s:
                back_s = latest_s + pause_s - time_s
                # The tools write local time, which falls back an hour when summer ends.
                is_an_hour = abs(back_s - HOUR_S) <= pause_s + 1
                back_s = max(HOUR_S, latest_s - time_s) if is_an_hour else back_s
                way = "an hour" if is_an_hour else f"{back_s:,.0f} s"
                self.tally.remark(
                    f"the clock goes back {way} at line {line}; the later times are shifted so that they "
                    "run on as before"
                )
                behind_s += back_s
                time_s += back_s
            if time_s - latest_s < HOUR_S / 4:
                pause_s = time_s - latest_s
            latest_s = time_s
            yield time_s, power


def _by_tick(sweeps: Iterator[tuple[float, float]], tick_s: float) -> Iterator[Floats]:
    def chunks() -> Iterator[Floats]:
        while len(values := np.fromiter(chain.from_iterable(islice(sweeps, HEAD_SWEEPS)), float)):
            time_s, power = values.reshape(-1, 2).T
            yield np.column_stack([np.ceil((time_s / tick_s).round(4)), power, np.ones(len(power))])

    return (ticks * [tick_s, 1] for ticks in means_of_runs(chunks()))
