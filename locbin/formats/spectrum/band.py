"""A band's power in each sweep of one receiver. A sweep is one pass over all of its hops."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, compress, groupby
from math import inf
from typing import NamedTuple, Self

import numpy as np

from locbin._common.arrays import Bools, Floats
from locbin._common.errors import LocbinError
from locbin._common.options import option
from locbin.formats.spectrum.hops import Hop, Row, Tally, spectra_of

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
                f'{option("band")} is LOW:HIGH in hertz, with k, M or G, such as 433.8M:434M, not "{given}".'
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


class Sweep(NamedTuple):
    line: int
    time_s: float
    power: float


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

    def sweeps(self, rows: Iterator[Row | None]) -> Iterator[Sweep]:
        """Yield those that are complete whenever a None comes, as they are measured best together."""
        waiting: dict[Hop, Row] = {}
        complete: list[list[Row]] = []
        parts = self._parts
        for row in chain(self._of_known_hops(rows), [None]):
            if row is None or parts is not self._parts:
                for _, alike in groupby(
                    complete, lambda sweep: [(row.hop, row.count_of_bins) for row in sweep]
                ):
                    yield from self._measured(list(alike), parts)
                complete = []
                parts = self._parts
            if row is None:
                continue
            hop = row.hop
            if waiting and (
                hop.low_hz == self._first_hz or hop in waiting or not waiting.keys() <= parts.keys()
            ):
                self._tally.count("sweep", "a part of the band is missing", row.line)
                waiting = {}
            if hop in parts:
                waiting[hop] = row
            if len(waiting) == len(parts):
                complete.append(list(waiting.values()))
                waiting = {}

    def _of_known_hops(self, rows: Iterator[Row | None]) -> Iterator[Row | None]:
        for row in rows:
            if row and (not self._parts or (row.hop not in self._parts and self.band.touches(row.hop))):
                if self._parts:
                    self._tally.remark("the sweep's settings change on the way, and its levels may shift")
                yield from self._learn(chain([row], filter(None, rows)))
            else:
                yield row

    def _learn(self, rows: Iterator[Row]) -> list[Row]:
        """Read until the hops have come round, and share the band among them. Returns the rows read."""
        read = []
        seen = Counter[Hop]()
        for row in rows:
            read.append(row)
            seen[row.hop] += 1
            if seen[row.hop] > SWEEPS_TO_BE_SURE or len(seen) > MOST_HOPS:
                break
            if seen[row.hop] > 1 and self.band.touches(row.hop) and self._is_within(_stretches(list(seen))):
                break
        stretches = _stretches(list(seen))
        if not self._is_within(stretches):
            if self._parts and len(read) == len(seen):
                self._tally.count("sweep", "a part of the band is missing", read[0].line)
                return []
            raise LocbinError(
                f"{self._tally.name}, from line {read[0].line}: {option('band', str(self.band))} is not "
                f"within the sweep, which covers {', '.join(map(str, stretches[:4]))}. "
                "Choose a band inside that."
            )
        hops = sorted(filter(self.band.touches, seen), key=lambda hop: hop.low_hz)
        seams = [(left.high_hz + right.low_hz) / 2 for left, right in zip(hops, hops[1:], strict=False)]
        edges = np.clip([0.0, *seams, inf], self.band.low_hz, self.band.high_hz).tolist()
        self._parts = {hop: Band(*edges[i : i + 2]) for i, hop in enumerate(hops)}
        for hop in hops:
            if hop.has_middle_bin and self.band.low_hz <= hop.middle_hz < self.band.high_hz:
                self._tally.remark(
                    f"the band holds {hop.middle_hz / 1e6:.9g} MHz, the middle of a hop, where a dongle "
                    "cannot hear. Record with another range (-f), whose middle lies beside the band"
                )
        self._first_hz = min(hop.low_hz for hop in seen)
        return read

    def _is_within(self, stretches: list[Band]) -> bool:
        # The tools round the ends of their range.
        slack_hz = 0.01 * (self.band.high_hz - self.band.low_hz)
        low_hz = self.band.low_hz + slack_hz
        high_hz = self.band.high_hz - slack_hz
        return any(stretch.low_hz <= low_hz and high_hz <= stretch.high_hz for stretch in stretches)

    def _measured(self, sweeps: list[list[Row]], parts: dict[Hop, Band]) -> Iterator[Sweep]:
        """The sweeps must have the same hops and bins."""
        spectra = list(map(spectra_of, zip(*sweeps, strict=True)))
        ends = [rows[-1] for rows in sweeps]
        middle_hz = np.concatenate([each.middle_hz for each in spectra])
        power = np.hstack([each.power for each in spectra])
        if any(each.is_linear for each in spectra):
            self._tally.remark("its values are read as power and not as dB, as -L and --linear write them")
        own = zip((parts[row.hop] for row in sweeps[0]), spectra, strict=True)
        inside = np.concatenate([(part.low_hz <= hz) & (hz < part.high_hz) for part, (hz, _, _) in own])
        if not inside.any():
            inside[np.abs(middle_hz - (self.band.low_hz + self.band.high_hz) / 2).argmin()] = True
            self._tally.remark("the band is narrower than a bin, so the bin that holds it is taken")
        below = (middle_hz < self.band.low_hz) & ~inside
        above = (middle_hz >= self.band.high_hz) & ~inside
        if self._over_noise and (below | above).sum() < FEWEST_NOISE_BINS:
            raise LocbinError(
                f"{self._tally.name}, line {ends[0].line}: {option('over_noise', True)} measures the noise "
                f"beside the band, and there are under {FEWEST_NOISE_BINS} bins there. Sweep wider or finer."
            )
        is_usable = self._are_usable(power[:, inside], ends)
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
            for end in compress(ends, is_usable & (noise == 0)):
                self._tally.count("sweep", "the bins beside the band have no number", end.line)
            is_usable &= noise > 0
            total = total / np.where(noise > 0, noise, 1)
        measured = (Sweep(end.line, end.time_s, each) for end, each in zip(ends, total.tolist(), strict=True))
        return compress(measured, is_usable.tolist())

    def _are_usable(self, power: Floats, ends: list[Row]) -> Bools:
        """No sweep is without most of the band's bins, nor without those that held most of the one before."""
        is_lost = np.isnan(power)
        is_usable = np.asarray(~is_lost.any(axis=1))
        last_whole = np.maximum.accumulate(np.where(is_usable, np.arange(len(power)), -1))
        earlier = self._whole if len(self._whole) == power.shape[1] else np.ones(power.shape[1])
        for row in np.flatnonzero(~is_usable).tolist():
            lost = is_lost[row]
            before = power[last_whole[row]] if last_whole[row] >= 0 else earlier
            self._tally.count("bin", "nan, infinite or no number", ends[row].line, int(lost.sum()))
            is_usable[row] = lost.mean() <= 0.5 and before[lost].sum() <= 0.5 * before.sum()
            if not is_usable[row]:
                self._tally.count("sweep", "too much of the band has no number", ends[row].line)
        self._whole = power[last_whole[-1]] if last_whole[-1] >= 0 else earlier
        return is_usable


def _medians(power: Floats) -> Floats:
    """Return each row's upper median, or 0 if it has no number."""
    ordered = np.sort(np.column_stack([power, np.full(len(power), np.nan)]), axis=1)
    return np.nan_to_num(ordered[np.arange(len(power)), np.isfinite(power).sum(axis=1) // 2])


def _stretches(hops: list[Hop]) -> list[Band]:
    """What the hops cover. rtl_power's -c leaves gaps of up to a bin between them."""
    stretches: list[Band] = []
    for hop in sorted(hops, key=lambda hop: hop.low_hz):
        if stretches and hop.low_hz < stretches[-1].high_hz + hop.step_hz * (1.01 if hop.bins > 1 else 0.01):
            stretches[-1] = Band(stretches[-1].low_hz, max(hop.high_hz, stretches[-1].high_hz))
        else:
            stretches.append(Band(hop.low_hz, hop.high_hz))
    return stretches
