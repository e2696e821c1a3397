"""What held-out blocks of a survey chose, and how well they were then located."""

from dataclasses import dataclass, field

import numpy as np

from locbin._common.arrays import Floats

# Sums are not checked on a larger A. Only a phone's scans of hundreds of access points make one.
MOST_CHECKED_ENTRIES = 800_000


@dataclass(frozen=True)
class Kernel:
    """How alike two frames are: a Gaussian of `width_db` per sensor, where heard and unheard may `flip`."""

    width_db: float
    flip: float


@dataclass(frozen=True)
class Tuning:
    """One target's likelihood is radio map^`map_power` × fingerprints^`fingerprint_power`.

    With no `kernel`, fingerprints are compared by the Sørensen distance. Plain nearest neighbours get the
    `nearest_share` of the belief. `gain_spread_db` is how much all levels of a frame move together, and
    `false_gain_db` how large a gain the map's errors give to the survey's own transmitter. A track's errors
    are new after about `shadowing_m` of its way. The probability of a sum's count is raised to the
    `count_power`. The defaults are for a site that has nothing to hold out.
    """

    map_power: float = 1.0
    fingerprint_power: float = 0.0
    gain_spread_db: float = 1.0
    kernel: Kernel | None = None
    shadowing_m: float = 4.0
    count_power: float = 1.0
    false_gain_db: float = 0.0
    nearest_share: float = 0.0


@dataclass(frozen=True)
class Confusion:
    """The `share` of the held-out frames from two places that were put in the other one."""

    place: str
    other: str
    share: float


@dataclass(frozen=True)
class Validation:
    """The outcome for `frames` rows in `blocks` blocks, each located by a model that lacked its block.

    `right` is the share in the right room, or cell if cells have no positions. `conformal_scores` are the
    sorted errors, each over hypot(the belief's own radius, `median_error_m`). `misfit` is the usual variance
    of the residuals, over what the radio map claims. `counts_right` has the share of sums of one, two and
    three such rows that were counted rightly.
    """

    frames: int
    blocks: int
    right: float | None = None
    right_floor: float | None = None
    mean_error_m: float | None = None
    median_error_m: float | None = None
    conformal_scores: Floats = field(default_factory=lambda: np.empty(0))
    confusions: tuple[Confusion, ...] = ()
    misfit: float = 1.0
    counts_right: tuple[float, ...] = ()
