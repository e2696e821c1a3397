"""The model of a sum over time. Every weight in the filter comes from it.

    level of target j at sensor i   Lᵢⱼ = mapᵢ(placeⱼ) + gainⱼ + errorᵢⱼ
    reading of sensor i             yᵢ  = 10 log₁₀(noiseᵢ + Σ over those on the air of 10^(Lᵢⱼ/10)) + jitter

A target is resting, walking or off the air. A resting target's errors stay as they are, so its levels are a
*signature* that frames can measure. A walker's errors fade with the distance that it walks. The jitter is
that of the whole sum, so that frames which merely repeat say nothing of how many targets there are.

The readings teach it the size of the jitter, the gains' mean and spread, how often newcomers arrive, and how
often each transmitter goes off the air and comes back.
"""

from math import lgamma, log, pi
from typing import NamedTuple

from locbin.runtime.outside import BEYOND_ODDS


class SumModel(NamedTuple):
    """The model's numbers. Each `_weight` says how many observations a prior is worth."""

    # The number of targets, or 0 if they are to be counted; and how many to expect in the first frame.
    given: int = 0
    at_first: float = 2.5
    # The mean time between arrivals, on the air, off it, and between setting off and coming to rest. The
    # first three are learnt. A target may always leave, or a false one would stay for good.
    arrival_s: float = 150.0
    arrival_weight: float = 1.0
    stay_s: float = 150.0
    stay_weight: float = 0.25
    longest_stay_s: float = 500.0
    absence_s: float = 300.0
    absence_weight: float = 0.15
    mode_s: float = 300.0
    # The chance that a frame with no level was lost, and that anything at all has happened since the last.
    lost_frame: float = 0.05
    upheaval: float = 1e-3
    upheaval_in_a_gap: float = 0.5

    # The shares of targets who stand on a surveyed spot, who walk, and who have a mode of their own though
    # they come with others. The odds of being outside the site are higher for those that were there before
    # the first frame, which may be a neighbour's and always on.
    on_a_spot: float = 0.3
    walking: float = 0.5
    own_mode: float = 0.25
    outside_at_first: float = BEYOND_ODDS
    outside: float = 0.01
    # In frames that are further apart than this, a walk is ever more like going and coming.
    followed_s: float = 2.0
    # A walker's pace is its usual speed, between the top one and the `slowest` share of that. Its logarithm
    # wanders by `pace_change` in a second. A velocity lasts for about `heading_s`, and the position strays
    # from it by `stray` times a second's way.
    top_pace_m_s: float = 1.3
    slowest: float = 0.25
    pace_change: float = 0.1
    heading_s: float = 8.0
    stray: float = 0.4

    # Gains are close to `gain_db` with the chance `as_surveyed`, and are otherwise of other makes.
    gain_db: float = 0.0
    as_surveyed: float = 0.8

    # Errors and jitter are Student's t. Where sensors err together, `redundancy` divides log-likelihoods.
    dof: float = 12.0
    redundancy: float = 1.0
    # How much a resting target's levels wander in a second.
    drift_db: float = 0.022
    # This share of the variance of a walker's errors lasts, for about this far. The rest is jitter.
    lasting: float = 0.5
    memory_m: float = 2.0
    # A walker's gain stays within about this of its mean over the last `gain_s`.
    gain_wander_db: float = 0.5
    gain_s: float = 30.0
    # Frames that are closer than about this share their packets and their fades, and so count for less.
    fresh_s: float = 0.7


def followed(model: SumModel, elapsed_s: float) -> float:
    """Return the share of walks that frames this far apart can follow."""
    return (model.followed_s / max(elapsed_s, model.followed_s)) ** 2


def log_student(off: float, scale: float, dof: float) -> float:
    """Return the log density of Student's t, this far from its middle."""
    at_the_middle = lgamma((dof + 1) / 2) - lgamma(dof / 2) - log(dof * pi * scale**2) / 2
    return at_the_middle - (dof + 1) / 2 * log(1 + (off / scale) ** 2 / dof)
