"""What goes into locating, and what comes out."""

from dataclasses import dataclass
from math import nan
from typing import TYPE_CHECKING

import numpy as np

from locbin._common.arrays import Bools, Floats
from locbin.runtime.health.faults import Fault
from locbin.runtime.measurement.interface import Evidence
from locbin.runtime.prior import GainPrior, PriorEvidence
from locbin.site.places import Places

if TYPE_CHECKING:  # It loads the compiler, which scoring a result does not need.
    from locbin.runtime.belief import Belief

OK = "ok"
AMBIGUOUS = "ambiguous"
EMPTY = "empty"
UNEXPLAINED = "unexplained"


@dataclass(frozen=True)
class Frame:
    """One level per sensor of the model, NaN where there is none. `tag` names a single device.

    If it was one row of a table, `row` says which.
    The pipeline fills in how much stronger than the model's its transmitter is, and how unsure that is;
    and whether one sensor alone has heard this device for some time.
    """

    label: str
    level_dbm: Floats
    time_s: float = nan
    tag: str = ""
    gain_db: float = 0.0
    gain_spread_db: float = 0.0
    is_lone: bool = False
    bias_db: Floats | None = None
    row: int | None = None


@dataclass(frozen=True)
class Target:
    """`probability` is that of a target in or next to `cell`; `column` names its column of A.

    The target lies within `radius_m` of its position nine times in ten. That is NaN without a position.
    `room_probability` is that of a target in its `room`, or in its cell if that has a name alone.
    """

    cell: int
    x_m: float
    y_m: float
    floor: str
    probability: float
    column: str
    gain_db: float = 0.0
    track: int | None = None
    radius_m: float = nan
    room_probability: float = nan
    room: str = ""
    gain_error_db: float = nan


@dataclass
class Fix:
    """The answer for one frame.

    `expected_dbm` is what the answer predicts, also for sensors that were not `listening`.
    `disagreeing` lists those in use that are further than η from it. `log_evidence` is the log of
    the posterior summed over all answers. `faults` are those known when it was made. `evidence` is the
    measurement model's for one target, and `surprise` is −log P(silent) per sensor, if any was. `fits_badly`
    says that recent residuals were far larger than the model claims. A sum has the prior on its
    transmitters' `gain` that it was located with. `teaches` is as in its `Answer`. `eta_db` is the η
    that it was judged by.
    """

    frame: Frame
    status: str
    targets: tuple[Target, ...]
    belief: "Belief"
    expected_dbm: Floats
    listening: Bools
    disagreeing: tuple[int, ...] = ()
    kind: str = ""
    log_evidence: float = 0.0
    faults: tuple[Fault, ...] = ()
    count_probability: float = 1.0
    fits_badly: bool = False
    evidence: Evidence | None = None
    surprise: Floats | None = None
    gain: GainPrior | None = None
    teaches: PriorEvidence | None = None
    eta_db: Floats | None = None

    @property
    def places(self) -> Places:
        xy_m = np.array([(target.x_m, target.y_m) for target in self.targets]).reshape(-1, 2)
        return Places(xy_m, np.array([target.floor for target in self.targets], dtype=str))

    @property
    def residual_db(self) -> Floats:
        return self.frame.level_dbm - self.expected_dbm
