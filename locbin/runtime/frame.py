"""What goes into locating, and what comes out."""

from dataclasses import dataclass
from math import nan

from locbin._arrays import Floats, Ints

OK = "ok"
AMBIGUOUS = "ambiguous"
EMPTY = "empty"
UNEXPLAINED = "unexplained"


@dataclass(frozen=True)
class Frame:
    """One level per sensor of the model, NaN where there is none. `tag` names a single device."""

    label: str
    level_dbm: Floats
    time_s: float = nan
    tag: str = ""


@dataclass(frozen=True)
class Target:
    """`probability` is that of a target in or next to `cell`; `column` names its column of A."""

    cell: int
    x_m: float
    y_m: float
    floor: str
    probability: float
    column: str
    track: int | None = None


@dataclass(frozen=True)
class Belief:
    """The answers that were weighed: each a row of cells, padded with -1, and its probability."""

    cells: Ints
    weight: Floats


@dataclass(frozen=True)
class Fix:
    """The answer for one frame. `disagreeing` lists the sensors whose residual exceeds η."""

    frame: Frame
    status: str
    targets: tuple[Target, ...]
    kind: str
    residual_db: Floats
    disagreeing: tuple[int, ...]
    belief: Belief
