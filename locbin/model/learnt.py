"""What a model knows without a survey: the law of path loss, and sums of readings that had no positions."""

from dataclasses import dataclass, replace

import numpy as np

from locbin._common.arrays import Bools, Floats, Ints
from locbin.site.places import Places

# How much multipath and fading change a level, from that a step away or from a smooth law.
USUAL_SCATTER_DB = 3.5
TERMS = ("exponent", "walls", "floors")


@dataclass(frozen=True)
class PathLoss:
    """Level = `level_dbm` + offset − `exponent` · 10 log₁₀ metres − walls − floors + a smooth field.

    `wall_share` scales the walls' nominal loss. `scatter_db` is what is left. `applies` marks the entries
    of the interpolated A (m×n) that come from this law, and not from the survey alone. `measured` lists
    those of the TERMS that the data could show.
    """

    level_dbm: float
    exponent: float
    wall_share: float
    floor_db: float
    offset_db: Floats
    scatter_db: float
    applies: Bools
    measured: tuple[str, ...] = ()


@dataclass(frozen=True)
class SufficientStatistics:
    """Per sensor and place (m×n): the weight of the levels heard, their weighted sum, and that of squares."""

    weight: Floats
    total_db: Floats
    squares_db2: Floats

    @staticmethod
    def none(m: int, n: int) -> "SufficientStatistics":
        return SufficientStatistics(*np.zeros((3, m, n)))

    def __add__(self, other: "SufficientStatistics") -> "SufficientStatistics":
        return SufficientStatistics(*(a + b for a, b in zip(self.arrays, other.arrays, strict=True)))

    def __mul__(self, factor: Floats | Bools | float) -> "SufficientStatistics":
        return SufficientStatistics(*(array * factor for array in self.arrays))

    @property
    def arrays(self) -> tuple[Floats, Floats, Floats]:
        return self.weight, self.total_db, self.squares_db2

    @property
    def mean_dbm(self) -> Floats:
        return np.asarray(self.total_db / np.maximum(self.weight, 1e-12))

    def at_most(self, weight: float) -> "SufficientStatistics":
        return self * (weight / np.maximum(self.weight, weight))


@dataclass(frozen=True)
class Learnt:
    """It holds sums by place, and nothing of who was where, or when.

    `heard` is over `knots`, the points of a coarse grid, less each device's gain; `links` is over the
    sending sensors. `drift_db` is how much higher than in the survey each sensor now reads. `moved_from` is
    where a sensor hung before it was moved, or NaN. `weakest_dbm` is the weakest level that any reported, and
    `noise_mw` holds the noise floors that were seen, or 0. `unseen_scatter_db` is how far from the law
    the levels lay of stays that it had not been fitted to.
    """

    knots: Places
    heard: SufficientStatistics
    links: SufficientStatistics
    drift_db: Floats
    moved_from: Places
    noise_mw: Floats
    frames: int = 0
    places: int = 0
    devices: int = 0
    weakest_dbm: float | None = None
    unseen_scatter_db: float = 0.0

    @staticmethod
    def nothing(m: int, knots: Places) -> "Learnt":
        nowhere = Places.on("", np.full((m, 2), np.nan))
        return Learnt(
            knots,
            SufficientStatistics.none(m, len(knots)),
            SufficientStatistics.none(m, m),
            np.zeros(m),
            nowhere,
            np.zeros(m),
        )

    def columns_among(self, places: Places) -> Ints:
        """For each knot, the nearest of these columns. Knots that have no positions are the columns."""
        return places.nearest_to(self.knots) if self.knots.known.all() else np.arange(len(places))

    def of_sensors(self, rows: Ints, stays: Bools) -> "Learnt":
        """Return what is known of the sensors in these rows. Each that no longer `stays` begins again."""
        rows = rows * stays
        moved_from = self.moved_from[rows]
        return replace(
            self,
            heard=SufficientStatistics(*(array[rows] for array in self.heard.arrays)) * stays[:, None],
            links=SufficientStatistics(*(array[np.ix_(rows, rows)] for array in self.links.arrays))
            * np.outer(stays, stays),
            drift_db=self.drift_db[rows] * stays,
            noise_mw=self.noise_mw[rows] * stays,
            moved_from=Places(np.where(stays[:, None], moved_from.xy_m, np.nan), moved_from.floor),
        )
