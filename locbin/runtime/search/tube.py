"""The constraint of the noisy POP, for levels in decibels."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from locbin._common.arrays import Bools, Floats, Ints
from locbin._common.compiled import compiled


@dataclass(frozen=True)
class Tube:
    """|y − 10 log₁₀(Ax + N)| ≤ η, as lower ≤ Ax ≤ upper in milliwatts, for the sensors in `rows`."""

    rows: Ints
    lower_mw: Floats
    upper_mw: Floats
    heard_mw: Floats

    @classmethod
    def around(cls, level_dbm: Floats, eta_db: Floats, noise_mw: Floats) -> Self:
        """A sensor with no reading drops its row. At its floor, the lower bound is void."""
        return cls(*_bounds(level_dbm, eta_db, noise_mw))

    def violated(self, power_mw: Floats) -> Bools:
        """Which rows a sum breaks; for several sums (…×m), of each."""
        power = power_mw[..., self.rows]
        return (power < self.lower_mw) | (power > self.upper_mw)

    def centred(self, power_mw: Floats) -> tuple[Floats, Floats]:
        """A and y for a slightly wider tube: it has this one's top, and its middle at the levels heard."""
        half_width = self.upper_mw - self.heard_mw
        return power_mw[self.rows] / half_width[:, None], self.heard_mw / half_width

    def scaled(self, power_mw: Floats) -> tuple[Floats, Floats]:
        """A and y for which this tube is the paper's ‖Ax − y‖∞ ≤ 1."""
        half_width = (self.upper_mw - self.lower_mw) / 2
        return power_mw[self.rows] / half_width[:, None], (self.upper_mw + self.lower_mw) / 2 / half_width


@compiled
def _bounds(level_dbm: Floats, eta_db: Floats, noise_mw: Floats) -> tuple[Ints, Floats, Floats, Floats]:
    m = len(level_dbm)
    heard = 0
    rows = np.empty(m, np.int64)
    lower_mw = np.empty(m)
    upper_mw = np.empty(m)
    heard_mw = np.empty(m)
    for i in range(m):
        if np.isfinite(level_dbm[i]):
            total_mw = max(10 ** (level_dbm[i] / 10), noise_mw[i])
            slack = 10 ** (eta_db[i] / 10)
            rows[heard] = i
            lower_mw[heard] = total_mw / slack - noise_mw[i]
            upper_mw[heard] = total_mw * slack - noise_mw[i]
            heard_mw[heard] = total_mw - noise_mw[i]
            heard += 1
    return rows[:heard], lower_mw[:heard], upper_mw[:heard], heard_mw[:heard]
