"""The table that several receivers make together: readings, or with spots a survey."""

from collections import Counter
from collections.abc import Iterator, Mapping

from locbin._common.errors import LocbinError, counted, some_of
from locbin._common.options import option
from locbin.formats.spectrum.clocks import FURTHEST_S, clock_ahead_s
from locbin.formats.spectrum.receiver import Receiver, Span, as_date, level_db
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

    def rows(self, spots: SurveySpots | None, over_noise: bool) -> Iterator[list[object]]:
        """One for each window in which most of the receivers swept."""
        grid = self._grid
        numbers = range(len(self.receivers))
        swept = Counter[int]()
        at_line = Counter[int]()
        written = 0
        thin = 0
        digits = 3 * bool(grid.window_s % 1 or grid.origin_s % 1)
        for window, powers in grid.frames([_within(spots, receiver.spans()) for receiver in self.receivers]):
            spot = spots.holding(grid.end_s(window - 1), grid.end_s(window)) if spots else None
            if spots and not spot:
                continue
            if 2 * len(powers) <= len(numbers):
                thin += 1
                continue
            swept.update(powers.keys())
            at_line[spot.line if spot else 0] += 1
            written += 1
            levels = [level_db(powers[i], over_noise) if i in powers else None for i in numbers]
            yield [as_date(grid.end_s(window), digits), *(spot.place if spot else ()), *levels]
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
        empty = [str(spot.line) for spot in spots.spots if not at_line[spot.line]] if spots else []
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
            first = as_date(spots.spots[0].start_s)
            last = as_date(spots.spots[-1].end_s)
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


def _within(spots: SurveySpots | None, spans: Iterator[Span]) -> Iterator[Span]:
    """A sweep during which the transmitter was carried belongs to no spot."""
    return spans if spots is None else (span for span in spans if spots.holding(span.start_s, span.end_s))
