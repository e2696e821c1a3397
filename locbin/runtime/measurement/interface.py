"""All that the locator, the tracker and the learner know of a measurement model."""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import expit, logit

from locbin._common.arrays import Bools, Floats, Ints

# A spread that allows any gain, even that of a receiver with a scale of its own.
ANY_GAIN_DB = 100.0
# The share of its time that a device spends in rooms that nobody has named.
UNNAMED = 0.1


@dataclass(frozen=True)
class Reading:
    """A level or a silence per sensor, as the model's own transmitter would have given it.

    A level is NaN for silence, which is evidence only where the sensor is `listening`. Nothing under
    `limit_dbm` is reported. The `gain_db` that was taken off may be wrong by `gain_spread_db`. A reading that
    `is_lone` is of a device that one sensor alone has heard for some time.
    """

    level_dbm: Floats
    listening: Bools
    limit_dbm: float
    gain_db: float = 0.0
    gain_spread_db: float = 0.0
    is_lone: bool = False


class Evidence(NamedTuple):
    """What a reading says.

    `log_likelihood` is per spot. `misfit` is the variance of the residuals at the best spot, over what the
    model claims, and `widening` how much wider its spreads should be for that. `surprise` is
    −log P(silent | the rest) for each silent sensor. The answer may be outside the tube at `tolerated`
    sensors, and is right with a probability of `trust` at most. `familiar_nats` is the log of how much
    likelier the reading is in the named cells than in a room that nobody has named.
    """

    log_likelihood: Floats
    misfit: float
    surprise: Floats
    tolerated: float = 0.0
    trust: float = 1.0
    widening: float = 1.0
    residual_db: Floats | None = None
    familiar_nats: float = inf

    @property
    def most_credit(self) -> float:
        """The most that an answer from this evidence may be believed."""
        return min(self.trust, float(expit(self.familiar_nats - logit(UNNAMED))))

    @property
    def posterior(self) -> Floats:
        weight = np.exp(self.log_likelihood - self.log_likelihood.max(), dtype=float)
        return np.asarray(weight / weight.sum())


class GainFit(NamedTuple):
    """Per spot: the log-likelihood under the gain that fits best there, that gain, and its variance."""

    log_likelihood: Floats
    gain_db: Floats
    variance_db2: Floats


class MeasurementModel(Protocol):
    """Its spots are the columns for a target anywhere. A position is like a mean within `softness_m`."""

    softness_m: float

    def explain(self, reading: Reading) -> Evidence: ...

    def explain_gain(self, reading: Reading, expected_db: float) -> list[GainFit]:
        """For each kind of column that the target may be on, if its gain has so far seemed to be this."""

    def knows_more(self, reading: Reading) -> bool:
        """Whether it would place one target better than the search for sums, which compares levels alone."""

    def surprise_at(self, spots: Ints) -> Floats:
        """Per sensor, −log P(silent) with a target on each of these spots."""
