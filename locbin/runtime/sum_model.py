"""The one model of a sum. Every weight comes from it, in the search of single frames and in the tracker.

    level of target j at sensor i   Lᵢⱼ = mapᵢ(placeⱼ) + gainⱼ + errorᵢⱼ
    reading of sensor i             yᵢ  = 10 log₁₀(noiseᵢ + Σ over those on the air of 10^(Lᵢⱼ/10)) + jitter

A target stands on a surveyed spot, where the map's errors are small, or anywhere on the site. What is heard
may also be a transmitter beyond the site, or noise that the survey did not show. Transmitters are like the
survey's, or of another make. The readings teach the model their gains' mean and spread.

A single frame is this model with no past. Its errors and its jitter cannot be told apart, so the search sums
them (`search/likelihood.py`).

Over time, a target is resting, walking or off the air. A resting target's errors stay as they are, so its
levels are a *signature* that frames can measure. A walker's errors fade with the distance that it walks. The
jitter is that of the whole sum, so that frames which merely repeat say nothing of how many targets there are.
The tracker also learns the size of the jitter, how often newcomers arrive, and how often each transmitter
goes off the air and comes back.
"""

from math import lgamma, log, pi
from typing import NamedTuple

import numpy as np

from locbin._common.arrays import Floats
from locbin._common.limits import MAX_TARGETS
from locbin.model.columns import INTERPOLATED, SURVEYED

# The kinds of place, and the chance of each before the readings have taught any. ON_SPOTS is the share of the
# targets on the site that stand on surveyed spots.
ON_A_SPOT, ANYWHERE, BEYOND, NOISE = range(4)
PLACE_OF = {SURVEYED: ON_A_SPOT, INTERPOLATED: ANYWHERE}
ON_SPOTS = 0.25
CHANCE_OF_PLACE = np.array([0.8 * ON_SPOTS, 0.8 * (1 - ON_SPOTS), 0.08, 0.12])

# The chance of each count before that. Up to three targets are equally probable, and each one more is half as
# probable. A frame of nobody is mostly told by its levels, so its chance is not taken from the others'.
CHANCE_OF_COUNT = 0.25 / 2.0 ** np.maximum(np.arange(MAX_TARGETS + 1) - 3, 0)

# The chance that transmitters are of the survey's make, and that they match its transmitter exactly. Those of
# one make differ with their batteries and their bearers, and another make by far more.
SAME_MAKE = 0.8
AS_SURVEYED = 0.5
SAME_MAKE_DB = 1.5
OTHER_MAKE_DB = 5.0


class ErrorShape(NamedTuple):
    """Errors are Student's t with `dof` degrees of freedom. Jitter that the map lacks adds `constant_db`."""

    dof: float
    constant_db: float
    # A sum of levels that scatter widely in dB lies above the sum of their medians, by
    # ln(10)/20 · Σ σⱼ² pⱼ(1 − pⱼ) for shares pⱼ. Surveyed columns need no such term.
    skew: float
    # How much all levels stray together. On a surveyed spot that is left to the readings to show.
    shared_gain_db: float


SHAPES = {
    SURVEYED: ErrorShape(dof=4.0, constant_db=0.2, skew=0.0, shared_gain_db=0.0),
    INTERPOLATED: ErrorShape(dof=10.0, constant_db=0.5, skew=log(10) / 20, shared_gain_db=SAME_MAKE_DB),
}


class SumModel(NamedTuple):
    """The model's numbers for the tracker. Each `_weight` says how many observations a prior is worth."""

    # The number of targets, or 0 if they are to be counted; and how many to expect in the first frame.
    given: int = 0
    at_first: float = 2.5
    # The mean time between arrivals, on the air, off it, and between setting off and coming to rest. The
    # first three are learnt. Somebody may always leave, or a false target would stay for good. That chance is
    # the site's and is shared among its targets, so that a quiet spell does not speak for fewer of them.
    arrival_s: float = 100.0
    arrival_weight: float = 1.0
    stay_s: float = 150.0
    stay_weight: float = 0.25
    longest_stay_s: float = 250.0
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
    on_a_spot: float = ON_SPOTS
    walking: float = 0.65
    own_mode: float = 0.25
    outside_at_first: float = 0.18
    outside: float = 0.01
    # In frames that are further apart than this, a walk is ever more like going and coming.
    followed_s: float = 2.0
    # A walker's pace is its usual speed, between the top one and the `slowest` share of that. Its logarithm
    # wanders by `pace_change` in a second. A velocity lasts for about `heading_s`, and the position strays
    # from it by `stray` times a second's way.
    top_pace_m_s: float = 1.5
    slowest: float = 0.12
    pace_change: float = 0.1
    heading_s: float = 8.0
    stray: float = 0.4

    # Gains are close to `gain_db` with the chance `same_make`, and are otherwise of other makes.
    gain_db: float = 0.0
    same_make: float = SAME_MAKE

    # Errors and jitter are Student's t. Where sensors err together, `redundancy` divides log-likelihoods.
    dof: float = SHAPES[INTERPOLATED].dof
    redundancy: float = 1.0
    # How much a resting target's levels wander in a second.
    drift_db: float = 0.022
    # This share of the variance of a walker's errors lasts, for about this far. The rest is jitter.
    lasting: float = 0.65
    memory_m: float = 2.0
    # A walker's gain stays within about this of its mean over the last `gain_s`.
    gain_wander_db: float = 0.5
    gain_s: float = 30.0
    # Frames that are closer than about this share their packets and their fades, and so count for less.
    fresh_s: float = 0.7


def of_another_make(gains_db: Floats) -> Floats:
    """Return the chance of each of these gains, for a transmitter that is not as surveyed. It is Cauchy."""
    weight = 1 / (1 + (gains_db / OTHER_MAKE_DB) ** 2)
    return np.asarray(weight / weight.sum())


def followed(model: SumModel, elapsed_s: float) -> float:
    """Return the share of walks that frames this far apart can follow."""
    return (model.followed_s / max(elapsed_s, model.followed_s)) ** 2


def log_student(off: float, scale: float, dof: float) -> float:
    """Return the log density of Student's t, this far from its middle."""
    at_the_middle = lgamma((dof + 1) / 2) - lgamma(dof / 2) - log(dof * pi * scale**2) / 2
    return at_the_middle - (dof + 1) / 2 * log(1 + (off / scale) ** 2 / dof)
