"""One receiver's power in the band, as it goes on in time."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import chain, groupby, islice, pairwise
from math import ceil, inf, log10
from typing import BinaryIO, NamedTuple

import numpy as np

from locbin._common.errors import LocbinError
from locbin.formats.spectrum.band import Band, BandReader, Sweep
from locbin.formats.spectrum.hops import Tally, rows_of
from locbin.formats.text import batches_of_lines

# The start of each input is held, to learn its pace and its clock: three hours of sweeps a second apart.
HEAD_SWEEPS = 10_000
# After a pause this many times the usual, a sweep speaks only for the usual time.
LONGEST_SWEEP = 1.5
HOUR_S = 3600.0
# With --over-noise, a signal under this share of the noise is not heard: a receiver's floor is not so flat.
FAINTEST_OVER_NOISE = 0.5


class Span(NamedTuple):
    """The mean power from `start_s` to `end_s`."""

    start_s: float
    end_s: float
    power: float


def sweeps_in(stream: BinaryIO, band: Band, over_noise: bool, tally: Tally) -> Iterator[Sweep]:
    with _until_stopped(stream):  # Ctrl-C may come in the middle of a row, as well as between two.
        yield from BandReader(band, over_noise, tally).sweeps(rows_of(_lines(stream, tally), tally))


def _until_stopped(stream: BinaryIO) -> suppress:
    """Ctrl-C is the usual end of a pipe from a receiver, and must not lose what has come."""
    return suppress(*(() if stream.seekable() else (KeyboardInterrupt,)))


def _lines(stream: BinaryIO, tally: Tally) -> Iterator[list[str]]:
    with _until_stopped(stream):
        yield from batches_of_lines(stream, tally.name, None, lambda _: None)


def level_db(power: float, over_noise: bool) -> float | None:
    """None for "not heard"."""
    if over_noise and power - 1 < FAINTEST_OVER_NOISE:
        return None
    return round(10 * log10(power - 1 if over_noise else power), 2)


def as_date(time_s: float, digits: int = 0) -> str:
    moment = datetime.fromtimestamp(0, UTC) + timedelta(seconds=round(time_s, digits))
    return moment.replace(tzinfo=None).isoformat(timespec="milliseconds" if digits else "seconds")


class Receiver:
    """Sweeps within one `tick_s` are averaged. `ahead_s` is taken off the receiver's own times."""

    def __init__(self, name: str, sweeps: Iterator[Sweep], tally: Tally, tick_s: float) -> None:
        self.name = name
        self.tally = tally
        self.ahead_s = 0.0
        self._rest = _by_tick(self._forwards(sweeps), tick_s)
        self._head = list(islice(self._rest, HEAD_SWEEPS))
        if not self._head:
            raise LocbinError(" ".join([f"{tally.name}: no sweep can be used.", *tally.notes()]))
        gaps_s = np.diff([time_s for time_s, _ in self._head])
        self.period_s = round(float(np.quantile(gaps_s, 0.5, method="lower")), 3) if len(gaps_s) else tick_s
        self._last_s = self._head[-1][0]

    @property
    def first_s(self) -> float:
        return self._head[0][0] - self.ahead_s

    def extent(self) -> str:
        """As far as it has been read."""
        return f"{self.name} runs from {as_date(self.first_s)} to {as_date(self._last_s - self.ahead_s)}"

    def head(self) -> Iterator[Span]:
        return self._spans(iter(self._head))

    def spans(self) -> Iterator[Span]:
        """All of them. This can be called once."""
        return self._spans(chain(self._head, self._rest))

    def _spans(self, ticks: Iterator[tuple[float, float]]) -> Iterator[Span]:
        before_s = -inf
        for time_s, power in ticks:
            start_s = (
                before_s if time_s - before_s <= LONGEST_SWEEP * self.period_s else time_s - self.period_s
            )
            before_s = time_s
            self._last_s = max(time_s, self._last_s)
            yield Span(start_s - self.ahead_s, time_s - self.ahead_s, power)

    def _forwards(self, sweeps: Iterator[Sweep]) -> Iterator[tuple[float, float]]:
        """Times that never go back. The next sweep tells a stray time from a clock that was set."""
        latest_s = -inf
        pause_s = 1.0
        behind_s = 0.0
        for sweep, following in pairwise(chain(sweeps, [None])):
            assert sweep is not None
            time_s = sweep.time_s + behind_s
            next_s = following.time_s + behind_s if following else inf
            if -inf < latest_s <= next_s and not latest_s <= time_s <= next_s + pause_s:
                why = "earlier than one before it" if time_s < latest_s else "later than the one after it"
                self.tally.count("sweep", why, sweep.line)
                continue
            if time_s < latest_s:
                back_s = latest_s + pause_s - time_s
                # The tools write local time, which falls back an hour when summer ends.
                is_an_hour = abs(back_s - HOUR_S) <= pause_s + 1
                back_s = max(HOUR_S, latest_s - time_s) if is_an_hour else back_s
                way = "an hour" if is_an_hour else f"{back_s:,.0f} s"
                self.tally.remark(f"the clock goes back {way} at line {sweep.line}; times run on as before")
                behind_s += back_s
                time_s += back_s
            if time_s - latest_s < HOUR_S / 4:
                pause_s = time_s - latest_s
            latest_s = time_s
            yield time_s, sweep.power


def _by_tick(sweeps: Iterator[tuple[float, float]], tick_s: float) -> Iterator[tuple[float, float]]:
    for tick, together in groupby(sweeps, lambda sweep: ceil(round(sweep[0] / tick_s, 4))):
        total = 0.0
        number = 0
        for _, power in together:
            total = total + power
            number = number + 1
        yield tick * tick_s, total / number
