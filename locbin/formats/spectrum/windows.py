"""Putting receivers that sweep at their own pace into the same windows of time."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from math import ceil, floor
from operator import itemgetter

from locbin.formats.spectrum.receiver import Span

# Of a window. Less is a rounding error in the times.
SLIVER = 1e-3


@dataclass(frozen=True)
class Grid:
    """Window n ends at `origin_s` + n · `window_s`."""

    origin_s: float
    window_s: float

    def end_s(self, window: int) -> float:
        return self.origin_s + window * self.window_s

    def powers(self, spans: Iterable[Span]) -> Iterator[tuple[int, float]]:
        """The mean power in each window, a sweep counting by the time that it spends there."""
        for window, parts in groupby(self._shares(spans), itemgetter(0)):
            energy = 0.0
            covered = 0.0
            for _, share, power in parts:
                energy = energy + share * power
                covered = covered + share
            yield window, energy / covered

    def frames(self, receivers: Sequence[Iterable[Span]]) -> Iterator[tuple[int, dict[int, float]]]:
        """Each window with the power at those receivers, by number, that swept in it."""

        def numbered(number: int) -> Iterator[tuple[int, int, float]]:
            return ((window, number, power) for window, power in self.powers(receivers[number]))

        for window, heard in groupby(heapq.merge(*map(numbered, range(len(receivers)))), itemgetter(0)):
            yield window, {number: power for _, number, power in heard}

    def _shares(self, spans: Iterable[Span]) -> Iterator[tuple[int, float, float]]:
        for span in spans:
            start, end = ((time_s - self.origin_s) / self.window_s for time_s in span[:2])
            sliver = SLIVER * min(end - start, 1)
            for window in range(floor(start + sliver) + 1, ceil(end - sliver) + 1):
                yield window, min(end, window) - max(start, window - 1), span.power
