"""The belief about one target: a grid Bayes filter with fading memory, and its backward pass.

A frame's errors are mostly those of the frame before, so its likelihood L replaces a share α of the belief,
where a plain filter would multiply:

    b ∝ predict(b)^(1 − α) · L^(α / s)

Shadowing is redrawn over some metres, so α = 1 − exp(−way walked / shadowing length) on the move. At rest
nothing is redrawn and nothing is predicted, and α makes a running mean. However many frames there are, the
belief holds the evidence of 1 / s, where s is the share of the errors that lasts.
"""

from dataclasses import dataclass
from math import exp
from typing import NamedTuple

import numpy as np

from locbin._common.arrays import Floats
from locbin._common.compiled import compiled, helper
from locbin.runtime.tracking.motion import MotionModel

# The chance that a frame says nothing of where its target is. So one frame alone never moves a track far.
WILD = 1e-3
# The chance per frame of turning up anywhere: by the stairs, or after a wrong start. Two frames can show it.
JUMP = 3e-5
# At rest, the mean is over this many independent frames. Furniture and doors do move.
LONGEST_MEAN = 30.0


class Dynamics(NamedTuple):
    """What happened between two frames. `at_rest` is a probability, and `lasting` the share s."""

    elapsed_s: float
    at_rest: float
    pace_m_s: float
    shadowing_m: float
    lasting: float

    @property
    def redrawn(self) -> float:
        """The share of the shadowing that is new, if the target has moved."""
        return 1 - exp(-self.pace_m_s * self.elapsed_s / self.shadowing_m) if self.shadowing_m else 1.0


@dataclass(frozen=True)
class FilterState:
    """The `belief` after a frame with this `likelihood`. Each sums to 1.

    The belief is a mean over `frames` independent frames, and holds the evidence of `power` of them. The
    frame came in with the share `fresh`. `jumped` is the probability that the target has turned up elsewhere.
    Until that is likely, the filter goes on from `stayed`, the belief without it.
    """

    belief: Floats
    likelihood: Floats
    stayed: Floats
    dynamics: Dynamics | None = None
    frames: float = 1.0
    power: float = 1.0
    fresh: float = 1.0
    jumped: float = 0.0


def first(likelihood: Floats) -> FilterState:
    return FilterState(likelihood, likelihood, likelihood)


def updated(before: FilterState, likelihood: Floats, dynamics: Dynamics, motion: MotionModel) -> FilterState:
    at_rest = dynamics.at_rest
    redrawn = dynamics.redrawn
    averaged = min(before.frames + redrawn, LONGEST_MEAN)
    fresh = redrawn * (at_rest / averaged + 1 - at_rest)
    # A move ends the mean, as far as it has redrawn the errors.
    ended = (1 - at_rest) * redrawn
    frames = 1 / ((1 - ended) / averaged + ended)
    weight = _weight(fresh, dynamics)
    prior = before.belief if before.jumped > 0.5 else before.stayed
    moved = motion.predict(prior, dynamics.elapsed_s, dynamics.pace_m_s)
    predicted = at_rest * prior + (1 - at_rest) * moved
    stayed, jumped = _corrected(predicted, likelihood, fresh, weight, before.jumped)
    # After a jump this frame is all that is known, since the target may have jumped again.
    belief = (1 - jumped) * stayed + jumped * likelihood
    frames += jumped * (1 - frames)
    power = (1 - jumped) * ((1 - fresh) * before.power + weight) + jumped
    return FilterState(belief, likelihood, stayed, dynamics, frames, power, fresh, jumped)


def smoothed(estimates: list[FilterState], motion: MotionModel) -> list[Floats]:
    """Each belief in the light of the frames after it, which share its lasting errors too."""
    beliefs = []
    later: Floats = np.ones(len(estimates[0].belief))
    power = 0.0
    most = 1.0
    for estimate in reversed(estimates):
        tempering = min(max(most, estimate.power) / (estimate.power + power), 1.0)
        beliefs.append(_normalised((estimate.belief * later) ** tempering))
        dynamics = estimate.dynamics
        if dynamics is None:
            later = np.ones(len(later))
            power = 0.0
            continue
        weight = _weight(estimate.fresh, dynamics)
        later = _normalised(later * _robust(estimate.likelihood) ** weight)
        moved = motion.backward(later, dynamics.elapsed_s, dynamics.pace_m_s)
        kept = (1 - estimate.fresh) * (1 - estimate.jumped)
        later = (dynamics.at_rest * later + (1 - dynamics.at_rest) * moved) ** kept
        power = (power + weight) * kept
        most = 1 / dynamics.lasting
    return beliefs[::-1]


@compiled
def _corrected(
    predicted: Floats, likelihood: Floats, fresh: float, weight: float, jumped: float
) -> tuple[Floats, float]:
    """The belief if the target has not jumped, and the probability that it has."""
    robust = _robust(likelihood)
    belief = _normalised(np.exp((1 - fresh) * np.log(predicted + 1e-300) + weight * np.log(robust)))
    # Shiryaev's recursion: the odds grow while anywhere fits better than the prediction.
    odds = (jumped + JUMP) / len(robust) / (predicted * robust).sum()
    return belief, odds / (1 + odds)


def _weight(fresh: float, dynamics: Dynamics) -> float:
    return min(fresh / dynamics.lasting, 1.0)


@helper
def _robust(likelihood: Floats) -> Floats:
    return likelihood + WILD / len(likelihood)


@helper
def _normalised(weight: Floats) -> Floats:
    weight = weight + 1e-300
    return np.asarray(weight / weight.sum())
