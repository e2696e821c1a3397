"""Putting receivers that sweep at their own pace into the same windows of time.

A file may be of any length, so its values come in *chunks*: arrays with a row for each span or window.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from locbin._common.arrays import Floats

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
