"""A band's power in each sweep of one receiver. A sweep is one pass over all of its hops."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, pairwise
from math import inf
from typing import Self

import numpy as np

from locbin._common.arrays import Bools, Floats, Ints
from locbin._common.errors import LocbinError
from locbin._common.options import option
from locbin.formats.spectrum.hops import NO_ROWS, Hop, Rows, Tally, spectra_of

PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_HERTZ = re.compile(r"\s*([\d.]+(?:e\+?\d+)?)\s*([kmg]?)(?:hz)?\s*")
# A hop may be lost from one sweep, so a band counts as outside only after this many.
SWEEPS_TO_BE_SURE = 4
# All of a HackRF's range takes 1,450.
MOST_HOPS = 20_000
# The median of fewer bins is no measure of the noise.
FEWEST_NOISE_BINS = 4
# A signal this many times the noise shows its window's leakage, in this many bins on either side of the band.
# A good window confines even a carrier at the band's edge to fewer.
STRONG = 30.0
SKIRT_BINS = 6


@dataclass(frozen=True)
class Band:
    low_hz: float
    high_hz: float

    @classmethod
    def of(cls, given: str | tuple[float, float]) -> Self:
        try:
            low_hz, high_hz = map(_hertz, given.split(":")) if isinstance(given, str) else map(float, given)
        except (ValueError, TypeError):
            low_hz = 0.0
            high_hz = 0.0
        if not 0 <= low_hz < high_hz < inf:
            raise LocbinError(
                f"{option('band')} must be LOW:HIGH in hertz, with k, M or G, such as 433.8M:434M, not "
                f'"{given}".'
            )
        return cls(low_hz, high_hz)

    def __str__(self) -> str:
        prefix = "M" if self.high_hz >= 1e6 else ""
        return ":".join(f"{hz / PREFIXES[prefix.lower()]:.9g}{prefix}" for hz in (self.low_hz, self.high_hz))

    def touches(self, hop: Hop) -> bool:
        return hop.low_hz < self.high_hz and hop.high_hz > self.low_hz


def _hertz(text: str) -> float:
    found = _HERTZ.fullmatch(text.lower())
    if found is None:
        raise ValueError
    return round(float(found[1]) * PREFIXES[found[2]], 3)


# Each sweep's last line, its time and its power.
Sweeps = Iterator[tuple[int, float, float]]


class BandReader:
    """With `over_noise`, a sweep's power is given as a multiple of the noise in the band."""

    def __init__(self, band: Band, over_noise: bool, tally: Tally) -> None:
        self.band = band
        self._over_noise = over_noise
        self._tally = tally
        # The part of the band that each hop answers for, so that hops which overlap count nothing twice.
        self._parts: dict[Hop, Band] = {}
        self._first_hz = 0.0
        self._whole: Floats = np.empty(0)

    def sweeps(self, batches: Iterable[Rows]) -> Sweeps:
        """Yield each as soon as its last hop within the band has come."""
        rows = NO_ROWS
        for batch in chain(batches, [None]):
            rows += batch or NO_ROWS
            while len(rows):
                part = self._parts_of(rows)
                low_hz, high_hz, _ = rows.hops.T
                is_new = (part < 0) & (low_hz < self.band.high_hz) & (high_hz > self.band.low_hz)
                known = int(np.append(is_new | (not self._parts), True).argmax())
                complete, unfinished = self._assembled(rows[:known], part[:known])
                for alike in np.split(
                    complete, np.flatnonzero(np.diff(rows.count[complete], axis=0).any(axis=1)) + 1
                ):
                    yield from self._measured([rows[column] for column in alike.T]) if len(alike) else ()
                if known == len(rows):
                    rows = rows[unfinished:]
                    break
                if unfinished < known:
                    self._tally.count("sweep", "a part of the band is missing", rows.line[known])
                rows = rows[known:]
                if not self._learn(rows, is_last=batch is None):
                    break

    def _parts_of(self, rows: Rows) -> Ints:
        """Return the number of each row's hop among the band's, or -1."""
        numbers: dict[tuple[float, ...], int] = {hop: number for number, hop in enumerate(self._parts)}
        return np.array([numbers.get(hop, -1) for hop in zip(*rows.hops.T.tolist(), strict=True)])

    def _assembled(self, rows: Rows, part: Ints) -> tuple[Ints, int]:
        """Return each complete sweep's row for each part, and the row at which an unfinished one begins."""
        is_first = rows.hops[:, 0] == self._first_hz
        counting = np.flatnonzero(is_first | (part >= 0))
        parts = len(self._parts)
        complete: list[int] = []
        waiting: dict[int, int] = {}
        for row, number, starts_anew in zip(
            counting.tolist(), part[counting].tolist(), is_first[counting].tolist(), strict=True
        ):
            if waiting and (starts_anew or number in waiting):
                self._tally.count("sweep", "a part of the band is missing", rows.line[row])
                waiting.clear()
            if number >= 0:
                waiting[number] = row
            if len(waiting) == parts:
                complete += waiting.values()
                waiting.clear()
        as_they_came = np.array(complete, int).reshape(-1, max(parts, 1))
        in_order = np.take_along_axis(as_they_came, part[as_they_came].argsort(axis=1), axis=1)
        return in_order, min(waiting.values(), default=len(rows))

    def _learn(self, rows: Rows, is_last: bool) -> bool:
        """Share the band among the hops, once they have come round. Return whether they have."""
        seen = Counter[Hop]()
        for hop in map(Hop._make, rows.hops[: (SWEEPS_TO_BE_SURE + 1) * MOST_HOPS].tolist()):
            seen[hop] += 1
            if seen[hop] > SWEEPS_TO_BE_SURE or len(seen) > MOST_HOPS:
                break
            if seen[hop] > 1 and self.band.touches(hop) and self._is_within(_stretches(list(seen))):
                break
        else:
            if not is_last:
                return False
        if self._parts:
            self._tally.remark("the sweep's settings change on the way, and its levels may shift")
        stretches = _stretches(list(seen))
        if not self._is_within(stretches):
            if self._parts and seen.total() == len(seen):
                self._tally.count("sweep", "a part of the band is missing", rows.line[0])
                return False
            raise LocbinError(
                f"{self._tally.name}, from line {rows.line[0]}: {option('band', str(self.band))} is not "
                f"within the sweep, which covers {', '.join(map(str, stretches[:4]))}. "
                "Choose a band inside that."
            )
        hops = sorted(filter(self.band.touches, seen), key=lambda hop: hop.low_hz)
        seams = [(left.high_hz + right.low_hz) / 2 for left, right in pairwise(hops)]
        edges = np.clip([0.0, *seams, inf], self.band.low_hz, self.band.high_hz).tolist()
        self._parts = {hop: Band(*edges[i : i + 2]) for i, hop in enumerate(hops)}
        for hop in hops:
            if hop.has_middle_bin and self.band.low_hz <= hop.middle_hz < self.band.high_hz:
                self._tally.remark(
                    f"the band holds {hop.middle_hz / 1e6:.9g} MHz, the middle of a hop, where a dongle "
                    "cannot hear. Record with another range (-f), whose middle lies beside the band"
                )
        self._first_hz = min(hop.low_hz for hop in seen)
        return True

    def _is_within(self, stretches: list[Band]) -> bool:
        # The tools round the ends of their range.
        slack_hz = 0.01 * (self.band.high_hz - self.band.low_hz)
        low_hz = self.band.low_hz + slack_hz
        high_hz = self.band.high_hz - slack_hz
        return any(stretch.low_hz <= low_hz and high_hz <= stretch.high_hz for stretch in stretches)

    def _measured(self, by_part: list[Rows]) -> Sweeps:
        """Each part's rows must have equally many bins."""
        spectra = list(map(spectra_of, by_part))
        last = np.argmax([rows.line for rows in by_part], axis=0), np.arange(len(by_part[0]))
        lines = np.array([rows.line for rows in by_part])[last]
        time_s = np.array([rows.time_s for rows in by_part])[last]
        middle_hz = np.concatenate([each.middle_hz for each in spectra])
        power = np.hstack([each.power for each in spectra])
        if any(each.is_linear for each in spectra):
            self._tally.remark("its values are read as power and not as dB, as -L and --linear write them")
        own = zip(self._parts.values(), spectra, strict=True)
        inside = np.concatenate([(part.low_hz <= hz) & (hz < part.high_hz) for part, (hz, _, _) in own])
        if not inside.any():
            inside[np.abs(middle_hz - (self.band.low_hz + self.band.high_hz) / 2).argmin()] = True
            self._tally.remark("the band is narrower than a bin, so the bin that holds it is taken")
        below = (middle_hz < self.band.low_hz) & ~inside
        above = (middle_hz >= self.band.high_hz) & ~inside
        if self._over_noise and (below | above).sum() < FEWEST_NOISE_BINS:
            raise LocbinError(
                f"{self._tally.name}, line {lines[0]}: {option('over_noise', True)} measures the noise "
                f"beside the band, and there are under {FEWEST_NOISE_BINS} bins there. Sweep wider or finer."
            )
        is_usable = self._are_usable(power[:, inside], lines)
        total = np.nansum(power[:, inside], axis=1)
        floor = _medians(power[:, below | above])
        noise = floor * np.isfinite(power[:, inside]).sum(axis=1)
        # The bins next to the band stand out on each side that has any. A neighbour would lift only one.
        sides = power[:, below][:, -SKIRT_BINS:], power[:, above][:, :SKIRT_BINS]
        spills = np.fmin.reduce(np.hstack(sides), axis=1, initial=inf) > 2 * floor
        if (is_usable & (total > STRONG * noise) & (noise > 0) & spills).any():
            self._tally.remark(
                "a strong signal spills into the bins beside the band, which makes it read too weak. "
                "Record with another FFT window: -w blackman-harris for rtl_power"
            )
        self._tally.sweeps += int(is_usable.sum())
        self._tally.quiet_sweeps += int((is_usable & (total < 2 * noise)).sum())
        if self._over_noise:
            for line in lines[is_usable & (noise == 0)]:
                self._tally.count("sweep", "the bins beside the band have no number", line)
            is_usable &= noise > 0
            total = total / np.where(noise > 0, noise, 1)
        return zip(*(each[is_usable].tolist() for each in (lines, time_s, total)), strict=True)

    def _are_usable(self, power: Floats, lines: Ints) -> Bools:
        """No sweep is without most of the band's bins, nor without those that held most of the one before."""
        is_lost = np.isnan(power)
        is_usable = np.asarray(~is_lost.any(axis=1))
        last_whole = np.maximum.accumulate(np.where(is_usable, np.arange(len(power)), -1))
        earlier = self._whole if len(self._whole) == power.shape[1] else np.ones(power.shape[1])
        for row in np.flatnonzero(~is_usable).tolist():
            lost = is_lost[row]
            before = power[last_whole[row]] if last_whole[row] >= 0 else earlier
            self._tally.count("bin", "nan, infinite or no number", lines[row], int(lost.sum()))
            is_usable[row] = lost.mean() <= 0.5 and before[lost].sum() <= 0.5 * before.sum()
            if not is_usable[row]:
                self._tally.count("sweep", "too much of the band has no number", lines[row])
        self._whole = power[last_whole[-1]] if last_whole[-1] >= 0 else earlier
        return is_usable


def _medians(power: Floats) -> Floats:
    """Return each row's upper median, or 0 if it has no number."""
    ordered = np.sort(np.column_stack([power, np.full(len(power), np.nan)]), axis=1)
    middle = np.isfinite(power).sum(axis=1) // 2
    return np.asarray(np.nan_to_num(ordered[np.arange(len(power)), middle]))


def _stretches(hops: list[Hop]) -> list[Band]:
    """What the hops cover. rtl_power's -c leaves gaps of up to a bin between them."""
    stretches: list[Band] = []
    for hop in sorted(hops, key=lambda hop: hop.low_hz):
        if stretches and hop.low_hz < stretches[-1].high_hz + hop.step_hz * (1.01 if hop.bins > 1 else 0.01):
            stretches[-1] = Band(stretches[-1].low_hz, max(hop.high_hz, stretches[-1].high_hz))
        else:
            stretches.append(Band(hop.low_hz, hop.high_hz))
    return stretches
