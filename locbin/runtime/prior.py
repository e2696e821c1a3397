"""What is believed of a frame's transmitters before it is heard: their gain, their number and their place."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from locbin._common.arrays import Floats, Ints
from locbin.runtime.sum_model import CHANCE_OF_COUNT, CHANCE_OF_PLACE, OTHER_MAKE_DB


@dataclass(frozen=True)
class GainPrior:
    """How much stronger than the survey's the transmitters are: `mean_db`, give or take `spread_db`.

    With the chance `other_make`, they lie anywhere within about OTHER_MAKE_DB of that. `is_clear` says that
    the readings have shown the mean to differ from the one that was assumed at first.
    """

    mean_db: float = 0.0
    spread_db: float = 0.0
    other_make: float = 0.0
    is_clear: bool = False

    def density(self, off_db: Floats, error_db2: Floats | float) -> Floats:
        """Return the density of a gain that is measured, with this error's variance, so far from the mean."""
        like = _normal(off_db, error_db2 + self.spread_db**2)
        other = _normal(off_db, error_db2 + self.spread_db**2 + OTHER_MAKE_DB**2)
        return (1 - self.other_make) * like + self.other_make * other


@dataclass(frozen=True, eq=False)
class Prior:
    """`of_count` has the chance of each number of targets, and `of_place` that of each kind of place.

    It `is_settled` once exact matches on surveyed spots have nothing more to teach it.
    """

    gain: GainPrior
    of_count: Floats
    of_place: Floats
    is_settled: bool = False

    @staticmethod
    def unlearnt(gain: GainPrior) -> "Prior":
        return Prior(gain, CHANCE_OF_COUNT, CHANCE_OF_PLACE)

    @cached_property
    def nats(self) -> Floats:
        """The log chance of each kind of place with each count (kinds×counts)."""
        return np.asarray(np.log(self.of_place)[:, None] + np.log(self.of_count))


class GainPeaks(NamedTuple):
    """A sample of a frame's answers. Each has a count, a gain that fits it best, and that fit's variance.

    An answer's `area` is its posterior probability, divided by the prior's chance of its count and its gain.
    """

    targets: Ints
    gain_db: Floats
    variance_db2: Floats
    area: Floats


class PriorEvidence(NamedTuple):
    """What one frame teaches the prior: the posterior of each kind of place and, for a sum, its peaks."""

    of_place: Floats
    peaks: GainPeaks | None = None


def _normal(off_db: Floats, variance_db2: Floats | float) -> Floats:
    return np.asarray(np.exp(-(off_db**2) / variance_db2 / 2) / np.sqrt(2 * np.pi * variance_db2))
