"""The table that several receivers make together: readings, or with spots a survey."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from locbin._common.arrays import Floats
from locbin._common.errors import LocbinError, counted, some_of
from locbin._common.options import option
from locbin.formats.spectrum.receiver import HEAD_SWEEPS, Grid, Receiver, as_dates, levels_db
from locbin.formats.spectrum.spots import SurveySpots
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
            self.notes.append(
                f"windows left blank, since the receiver had no sweep in them: {some_of(gaps, 12)}"
            )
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
                f"these receivers' clocks could not be checked against {first.name}'s, since too few of "
                f"their changes of level line up: {some_of(unchecked, 12)}. If one is off, pass "
                f"{option('clock')}"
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


# How far one receiver's clock is from another's.
#
# A transmitter that comes on or goes off does so for all receivers at once. So the shift is that at which
# their levels jump together, if one shift stands out from all others. Otherwise the clocks are believed.

STEPS_PER_SWEEP = 4
# A jump exceeds both: so many times the usual change from sweep to sweep, and so many dB.
JUMP_OVER_USUAL = 4.0
SMALLEST_JUMP_DB = 1.5
# Jumps count alike from this size on, so that no single one decides.
FULL_JUMP_DB = 6.0
# The best shift must match this many jumps, and this share of them, and beat any other by this factor.
FEWEST_JUMPS = 5.0
SMALLEST_SHARE = 0.45
OVER_RIVALS = 1.5
# Clocks in two time zones differ by a whole number of quarter hours, and here by less than this.
ZONE_S = 900.0
FURTHEST_S = 15 * 3600.0


@dataclass(frozen=True)
class _Jumps:
    """From 0 to 1 in each step of the grid, from step `first` on."""

    first: int
    size: Floats


def clock_ahead_s(receiver: Receiver, settled: list[Receiver]) -> float | None:
    """By how much the receiver's clock is ahead of the settled ones'; None if their levels do not tell."""
    shifts = (_shift(receiver, other) for other in settled)
    found = [shift for shift in shifts if shift]
    return max(found)[1] if found else None


def _shift(receiver: Receiver, other: Receiver) -> tuple[float, float] | None:
    """How well their jumps match, and at which shift in seconds."""
    from scipy.signal import correlate, correlation_lags  # Slow to import, and one receiver needs none.

    sweep_s = max(receiver.period_s, other.period_s)
    grid = Grid(other.first_s, sweep_s / STEPS_PER_SWEEP)
    own = _jumps(receiver.head(), grid)
    theirs = _jumps(other.head(), grid)
    if not (own.size.any() and theirs.size.any()):
        return None
    lags = correlation_lags(len(own.size), len(theirs.size))
    match = correlate(own.size, theirs.size, method="fft")
    best = int(match.argmax())
    shift_s = (lags + own.first - theirs.first) * grid.window_s
    rivals = match[np.abs(lags - lags[best]) > 3 * STEPS_PER_SWEEP]
    mine = own.size[max(lags[best], 0) :]
    others = theirs.size[max(-lags[best], 0) :]
    mine = mine[: len(others)]
    others = others[: len(mine)]
    share = match[best] / np.sqrt((mine @ mine) * (others @ others))
    # A jump is as wide as the two sweeps that it is measured over.
    enough = max(FEWEST_JUMPS * 2 * STEPS_PER_SWEEP, OVER_RIVALS * rivals.max(initial=0))
    if match[best] < enough or share < SMALLEST_SHARE:
        return None
    near = (np.abs(lags - lags[best]) <= 2 * STEPS_PER_SWEEP) & (match > 0.8 * match[best])
    found_s = float(np.average(shift_s[near], weights=match[near] - 0.8 * match[best]))
    # Sweeps cannot tell a shift much finer than their own length, and a round one is the likelier.
    zone_s = round(found_s / ZONE_S) * ZONE_S
    return float(share), zone_s if abs(found_s - zone_s) <= 0.75 * sweep_s else round(found_s, 1)


def _jumps(spans: Iterable[Floats], grid: Grid) -> _Jumps:
    steps = np.vstack(list(grid.powers(spans)))
    first = int(steps[0, 0])
    step, power = steps[steps[:, 0] - first < STEPS_PER_SWEEP * HEAD_SWEEPS].T
    level_db = np.full(int(step[-1]) - first + 1 + 2 * STEPS_PER_SWEEP, np.nan)
    level_db[step.astype(int) - first] = 10 * np.log10(power)
    change_db = np.abs(level_db[2 * STEPS_PER_SWEEP :] - level_db[: -2 * STEPS_PER_SWEEP])
    known = change_db[np.isfinite(change_db)]
    smallest_db = max(SMALLEST_JUMP_DB, JUMP_OVER_USUAL * float(np.quantile(known, 0.4)) if len(known) else 0)
    return _Jumps(first, np.where(change_db > smallest_db, np.minimum(change_db / FULL_JUMP_DB, 1), 0.0))
