"""The paper's problem for one frame: find a binary x with ‖Ax − y‖∞ ≤ η.

Each column of A is what the sensors hear of one target at one place, and x marks the places that hold one.
The set of all x that meet the bound is the *tube*. Powers add in milliwatts, but errors are even in decibels,
so a sensor that reads `level` over a noise floor N bounds its row by

    |level − 10 log₁₀((Ax)ᵢ + N)| ≤ η in dB,    that is,    lowerᵢ ≤ (Ax)ᵢ ≤ upperᵢ in milliwatts.

Dividing each row by half the width of its bounds gives the paper's form, with η = 1 in every row.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from locbin._common.arrays import Bools, Floats, Ints
from locbin._common.compiled import compiled


@dataclass(frozen=True)
class FrameProblem:
    """`column_mw` (n×m) holds each column's powers, and `rows` are the sensors that have a reading.

    The other arrays have an entry for each of those rows. `heard_mw` is the reading less the noise.
    An x is passed as its *members*: the numbers of the columns in which it has a target.
    """

    column_mw: Floats
    rows: Ints
    lower_mw: Floats
    upper_mw: Floats
    heard_mw: Floats

    @classmethod
    def of(cls, column_mw: Floats, level_dbm: Floats, eta_db: Floats, noise_mw: Floats) -> Self:
        """A sensor with no reading drops its row. At its noise floor, its lower bound is void."""
        return cls(column_mw, *_bounds(level_dbm, eta_db, noise_mw))

    @cached_property
    def A(self) -> Floats:
        return np.asarray((self.column_mw[:, self.rows] / self._half_width_mw).T)

    @property
    def y(self) -> Floats:
        return (self.upper_mw + self.lower_mw) / 2 / self._half_width_mw

    @property
    def eta(self) -> Floats:
        return np.ones(len(self.rows))

    @property
    def _half_width_mw(self) -> Floats:
        return (self.upper_mw - self.lower_mw) / 2

    def broken_rows(self, members: Ints) -> Bools:
        """Return which rows an x breaks. Given several (…×k), return that for each."""
        sum_mw = self.column_mw[members].sum(axis=-2)[..., self.rows]
        return np.asarray((sum_mw < self.lower_mw) | (sum_mw > self.upper_mw))

    def holds(self, members: Ints) -> Bools:
        """Return whether an x lies in the tube. Given several (…×k), return that for each."""
        return np.asarray(~self.broken_rows(members).any(axis=-1))

    def centred(self) -> "FrameProblem":
        """Return the problem with its lower bounds widened until y is the reading itself.

        Bounds that are even in dB have their middle above the reading, which biases a least-squares fit.
        """
        lower_mw = 2 * self.heard_mw - self.upper_mw
        return FrameProblem(self.column_mw, self.rows, lower_mw, self.upper_mw, self.heard_mw)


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
