"""A band's power in each sweep of one receiver. A sweep is one pass over all of its hops."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from math import inf
from typing import Self

import numpy as np

from locbin._common.arrays import Floats
from locbin._common.errors import LocbinError
from locbin._common.options import option
from locbin.formats.spectrum.hops import Hop, Row, Tally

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


@dataclass(frozen=True)
class Sweep:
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

    def sweeps(self, rows: Iterator[Row]) -> Iterator[Sweep]:
        """Each as soon as its last hop within the band has come."""
        waiting: dict[Hop, Row] = {}
        for row in self._of_known_hops(rows):
            starts_anew = row.hop.low_hz == self._first_hz or row.hop in waiting
            if waiting and (starts_anew or not waiting.keys() <= self._parts.keys()):
                self._tally.count("sweep", "a part of the band is missing", row.line)
                waiting = {}
            if row.hop in self._parts:
                waiting[row.hop] = row
            if len(waiting) == len(self._parts):
                power = self._power(list(waiting.values()))
                if power is not None:
                    yield Sweep(row.line, row.time_s, power)
                waiting = {}

    def _of_known_hops(self, rows: Iterator[Row]) -> Iterator[Row]:
        for row in rows:
            if not self._parts or (row.hop not in self._parts and self.band.touches(row.hop)):
                if self._parts:
                    self._tally.remark("the sweep's settings change on the way, and its levels may shift")
                yield from self._learn(chain([row], rows))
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

    def _power(self, rows: list[Row]) -> float | None:
        spectra = [row.spectrum() for row in rows]
        line = rows[-1].line
        middle_hz = np.concatenate([spectrum.middle_hz for spectrum in spectra])
        power = np.concatenate([spectrum.power for spectrum in spectra])
        if any(spectrum.is_linear for spectrum in spectra):
            self._tally.remark("its values are read as power and not as dB, as -L and --linear write them")
        parts = (self._parts[row.hop] for row in rows)
        inside = np.concatenate(
            [
                (part.low_hz <= hz) & (hz < part.high_hz)
                for part, (hz, _, _) in zip(parts, spectra, strict=True)
            ]
        )
        if not inside.any():
            inside[np.abs(middle_hz - (self.band.low_hz + self.band.high_hz) / 2).argmin()] = True
            self._tally.remark("the band is narrower than a bin, so the bin that holds it is taken")
        if not self._is_usable(power[inside], line):
            return None
        known = np.isfinite(power)
        beside = (middle_hz < self.band.low_hz) | (middle_hz >= self.band.high_hz)
        total = float(power[inside & known].sum())
        beside = beside & ~inside
        if self._over_noise and beside.sum() < FEWEST_NOISE_BINS:
            raise LocbinError(
                f"{self._tally.name}, line {line}: {option('over_noise', True)} measures the noise beside "
                f"the band, and there are under {FEWEST_NOISE_BINS} bins there. Sweep wider or finer."
            )
        others = np.sort(power[beside & known])
        noise = float(others[len(others) // 2] * (inside & known).sum()) if len(others) else 0.0
        if total > STRONG * noise > 0 and self._spills(middle_hz[beside & known], power[beside & known]):
            self._tally.remark(
                "a strong signal spills into the bins beside the band, which makes it read too weak. "
                "Record with another FFT window: -w blackman-harris for rtl_power"
            )
        self._tally.sweeps += 1
        self._tally.quiet_sweeps += total < 2 * noise
        if self._over_noise and not noise:
            self._tally.count("sweep", "the bins beside the band have no number", line)
            return None
        return total / noise if self._over_noise else total

    def _spills(self, beside_hz: Floats, power: Floats) -> bool:
        """Whether the bins next to the band stand out, on each side that has any. A neighbour lifts one."""
        below = power[beside_hz < self.band.low_hz][-SKIRT_BINS:]
        above = power[beside_hz >= self.band.high_hz][:SKIRT_BINS]
        return all(side.min() > 2 * np.median(power) for side in (below, above) if len(side))

    def _is_usable(self, power: Floats, line: int) -> bool:
        """Not without most of the band's bins, nor without those that held most of the sweep before."""
        lost = np.isnan(power)
        if not lost.any():
            self._whole = power
            return True
        self._tally.count("bin", "nan, infinite or no number", line, int(lost.sum()))
        before = self._whole if len(self._whole) == len(power) else np.ones(len(power))
        if lost.mean() > 0.5 or before[lost].sum() > 0.5 * before.sum():
            self._tally.count("sweep", "too much of the band has no number", line)
            return False
        return True


def _stretches(hops: list[Hop]) -> list[Band]:
    """What the hops cover. rtl_power's -c leaves gaps of up to a bin between them."""
    stretches: list[Band] = []
    for hop in sorted(hops, key=lambda hop: hop.low_hz):
        if stretches and hop.low_hz < stretches[-1].high_hz + hop.step_hz * (1.01 if hop.bins > 1 else 0.01):
            stretches[-1] = Band(stretches[-1].low_hz, max(hop.high_hz, stretches[-1].high_hz))
        else:
            stretches.append(Band(hop.low_hz, hop.high_hz))
    return stretches
