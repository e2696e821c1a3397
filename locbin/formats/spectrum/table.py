"""The table that several receivers make together: readings, or with spots a survey."""

from collections.abc import Iterator, Mapping

import numpy as np

from locbin._common.arrays import Floats
from locbin._common.errors import LocbinError, counted, some_of
from locbin._common.options import option
from locbin.formats.spectrum.clocks import FURTHEST_S, clock_ahead_s
from locbin.formats.spectrum.receiver import Receiver, as_dates, levels_db
from locbin.formats.spectrum.spots import SurveySpots
from locbin.formats.spectrum.windows import Grid
from locbin.formats.values import unit_of_spectrum

# A receiver is compared with this many whose clocks are settled. One far away may share few jumps with it.
MOST_COMPARED = 6
# The share of sweeps from which it is worth saying that they hold only noise.
OFTEN = 0.05


class AlignedReceivers:
    """Times are by the first receiver's clock. `given_s` says how far ahead a clock is, if that is known."""

    def __init__(
        self, receivers: list[Receiver], given_s: Mapping[str, float], window_s: float | None
    ) -> None:
        self.receivers = receivers
        self.notes = list[str]()
        self._hints: list[str] = []
        self._set_clocks(given_s)
        slowest = max(receivers, key=lambda receiver: receiver.period_s)
        self._grid = Grid(slowest.first_s, window_s or slowest.period_s)
        if self._grid.window_s < slowest.period_s:
            self.notes.append(
                f"{slowest.name} sweeps only every {slowest.period_s:g} s, so its levels repeat"
            )

    def headings(self, spots: SurveySpots | None, over_noise: bool) -> list[str]:
        levels = [f"{receiver.name} ({unit_of_spectrum(over_noise)})" for receiver in self.receivers]
        return ["time", *(spots.headings if spots else ()), *levels]

    def rows(self, spots: SurveySpots | None, over_noise: bool) -> Iterator[list[list[object]]]:
        """Yield, many at a time, a row for each window in which most of the receivers swept."""
        grid = self._grid
        numbers = range(len(self.receivers))
        places = [spot.place for spot in spots.spots] if spots else [[]]
        swept = np.zeros(len(numbers), int)
        is_visited = np.zeros(len(places), bool)
        written = 0
        thin = 0
        digits = 3 * bool(grid.window_s % 1 or grid.origin_s % 1)
        for windows, power in grid.frames([_within(spots, receiver.spans()) for receiver in self.receivers]):
            end_s = grid.end_s(windows)
            spot = spots.holding(grid.end_s(windows - 1), end_s) if spots else np.zeros(len(windows), int)
            is_thin = 2 * np.isfinite(power).sum(axis=1) <= len(numbers)
            is_kept = (spot >= 0) & ~is_thin
            thin += int(((spot >= 0) & is_thin).sum())
            written += int(is_kept.sum())
            swept += np.isfinite(power[is_kept]).sum(axis=0)
            is_visited[spot[is_kept]] = True
            parts = (
                as_dates(end_s[is_kept], digits),
                spot[is_kept].tolist(),
                levels_db(power[is_kept], over_noise),
            )
            yield [[date, *places[number], *levels] for date, number, levels in zip(*parts, strict=True)]
        if absent := [self.receivers[i].name for i in numbers if not swept[i]]:
            raise self._nothing_shared(absent, spots, in_spots=bool(written or thin))
        self.notes.append(f"{counted(written, 'window')} of {grid.window_s:g} s")
        if thin:
            self.notes.append(
                f"{counted(thin, 'window')} passed over: half the receivers or more had no sweep"
            )
        if gaps := [
            f"{self.receivers[i].name} in {written - swept[i]:,}" for i in numbers if swept[i] < written
        ]:
            self.notes.append(f"windows left blank for want of a sweep: {some_of(gaps, 12)}")
        noisy = [r.name for r in self.receivers if r.tally.quiet_sweeps > OFTEN * r.tally.sweeps]
        if noisy and not over_noise:
            self.notes.append(
                f"the band often holds more noise than signal at {some_of(noisy)}. A model may take that "
                f"for a transmitter: pass {option('over_noise', True)}, for survey and readings alike"
            )
        empty = [str(spots.spots[i].line) for i in np.flatnonzero(~is_visited)] if spots else []
        if spots and empty:
            self.notes.append(
                f"{spots.name}: {counted(len(empty), 'spot')} passed over: "
                f"no whole sweep and window in its time (line {some_of(empty)})"
            )

    def _set_clocks(self, given_s: Mapping[str, float]) -> None:
        first, *others = self.receivers
        for receiver in self.receivers:
            receiver.ahead_s = given_s.get(receiver.name, 0.0)
        settled = [first, *(r for r in others if r.name in given_s)]
        unsure = list[Receiver]()
        for receiver in (r for r in others if r.name not in given_s):
            (settled if self._settle(receiver, settled) else unsure).append(receiver)
        if unchecked := [r.name for r in unsure if not (len(settled) > 1 and self._settle(r, settled[1:]))]:
            self.notes.append(
                f"clocks taken as they are, as too few changes of level line up with {first.name}'s: "
                f"{some_of(unchecked, 12)} (correct one with {option('clock')})"
            )

    def _settle(self, receiver: Receiver, settled: list[Receiver]) -> bool:
        ahead_s = clock_ahead_s(receiver, settled[-MOST_COMPARED:])
        if ahead_s is None:
            return False
        flag = option("clock", {receiver.name: float(ahead_s)})
        if abs(ahead_s) > FURTHEST_S:
            self._hints.append(f"The levels would line up with {flag}.")
            return False
        if ahead_s:
            receiver.ahead_s = ahead_s
            way = "ahead of" if ahead_s > 0 else "behind"
            self.notes.append(
                f"{receiver.name}'s clock is {abs(ahead_s):,g} s {way} {self.receivers[0].name}'s, "
                f"going by when their levels change, and is corrected ({flag})"
            )
        return True

    def _nothing_shared(self, absent: list[str], spots: SurveySpots | None, in_spots: bool) -> LocbinError:
        shown = sorted(self.receivers, key=lambda receiver: receiver.name not in absent)
        extents = "; ".join(receiver.extent() for receiver in [*shown[:-1][:5], shown[-1]])
        if spots and not in_spots:
            first = as_dates(spots.spots[0].start_s)
            last = as_dates(spots.spots[-1].end_s)
            return LocbinError(
                f"{spots.name}: no spot holds a whole sweep and a window of {self._grid.window_s:g} s. "
                f"The spots run from {first} to {last}; {extents}. "
                f"Give the times by {self.receivers[0].name}'s clock."
            )
        way_out = " ".join(self._hints[:3]) or (
            f"If a clock is wrong or in another time zone, say how many seconds ahead it is: "
            f"{option('clock', {absent[-1]: 7200})}."
        )
        where = " within the spots" * bool(spots)
        return LocbinError(f"the receivers share no time{where}: {extents}. {way_out}")


def _within(spots: SurveySpots | None, spans: Iterator[Floats]) -> Iterator[Floats]:
    """A sweep during which the transmitter was carried belongs to no spot."""
    return (
        spans if spots is None else (chunk[spots.holding(chunk[:, 0], chunk[:, 1]) >= 0] for chunk in spans)
    )
