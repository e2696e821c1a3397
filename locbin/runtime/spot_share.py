"""The share π of targets that stand on surveyed spots, learnt from the readings.

Pallets stand in their slots, and people anywhere. Each frame has a likelihood ratio r of the two cases, so

    P(π | frames) ∝ Beta(π; ½, ½) · Π (π r + 1 − π)

The posterior mean of π is the chance that the next frame's targets are on spots.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logit

# Points that are evenly spaced in this angle have equal weight under Jeffreys' prior, Beta(½, ½).
_SHARES = np.sin(np.pi / 2 * (np.arange(64) + 0.5) / 64) ** 2


def spot_odds_nats(log_ratios: Sequence[float]) -> float:
    """Return the log odds of a surveyed spot. They are whole nats, so that they change seldom."""
    on_a_spot = expit(np.array(log_ratios))[:, None]
    posterior = (_SHARES * on_a_spot + (1 - _SHARES) * (1 - on_a_spot)).prod(axis=0)
    return float(np.rint(logit(posterior @ _SHARES / posterior.sum())))
