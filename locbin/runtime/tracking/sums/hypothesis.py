"""One account of who is on the site, who rests and who walks."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from locbin._common.arrays import Bools, Floats
from locbin.runtime.tracking.sums.signatures import SignatureFilter
from locbin.runtime.tracking.sums.steady_sum import SteadySum

# A transmitter switches on, and off, as often as it has so far. So one that has long been on stays on, and
# one that sends in bursts stops at once. It starts, with the weight of one switch, from the mean of what the
# others do. That starts from these chances per frame, with the weight of a few frames.
SWITCHING = np.array([0.002, 0.03])
FRAMES_AT_FIRST = 3.0


@dataclass(frozen=True, eq=False)
class RestingTarget:
    """A target at rest. `log_prior` is over the spots; `level_db` and `variance_db2` began its signature."""

    id: int
    log_prior: Floats
    level_db: Floats
    variance_db2: Floats


class GaussianGain(NamedTuple):
    """A Gaussian over one transmitter's power, relative to the survey's."""

    db: float
    variance_db2: float


@dataclass(frozen=True, eq=False)
class Walker:
    """A moving target. `state` is over headings and spots. `message` is what the frame said of each spot.

    `shadowing_db` is how much louder than the map each sensor has lately heard it.
    """

    id: int
    state: Floats
    gain: GaussianGain
    message: Floats | float = 1.0
    shadowing_db: Floats | float = 0.0

    @property
    def belief(self) -> Floats:
        return np.asarray(self.state.sum(axis=0))


@dataclass
class History:
    """Frame number `index` of a hypothesis. `closed` has the last word on the visits that ended in it."""

    before: "History | None"
    index: int
    resting: list[RestingTarget]
    walkers: tuple[Walker, ...]
    closed: list[tuple[RestingTarget, SignatureFilter, int]]


@dataclass(frozen=True)
class Hypothesis:
    """`visits` includes some that are off the air, and may come back. The last `fresh` have just begun.

    `tally` counts each one's frames by whether it was on before, and whether it then switched (k×2×2).
    `jitter` is the belief over the sizes of jitter. Ids count the targets `born` in this account, so accounts
    that differ only in when somebody came give them the same id.
    """

    signatures: SignatureFilter
    jitter: Floats
    weight: float = 0.0
    visits: tuple[RestingTarget, ...] = ()
    present: Bools = field(default_factory=lambda: np.zeros(0, bool))
    tally: Floats = field(default_factory=lambda: np.zeros((0, 2, 2)))
    walkers: tuple[Walker, ...] = ()
    steady: SteadySum | None = None
    fresh: int = 0
    born: int = 0
    history: History | None = None

    @property
    def count(self) -> int:
        return int(self.present.sum()) + len(self.walkers)

    def here(self) -> list[int]:
        return list(np.flatnonzero(self.present).tolist())

    def totals(self, present: Bools, noise: Floats) -> Floats:
        """For each row of `present`, the moments of that sum (3×m×rows)."""
        totals = self.signatures.totals(present)
        if self.steady:
            totals[..., (present == self.present).all(axis=1)] = self.steady.moments(noise)[..., None]
        return totals

    def total(self, noise: Floats) -> Floats:
        """The moments of the sum of those on the air (3×m)."""
        return self.totals(self.present[None], noise)[..., 0]

    @cached_property
    def chance_of_switching(self) -> Floats:
        switches = self.tally[..., 1]
        frames = self.tally.sum(axis=2)
        own = (switches + FRAMES_AT_FIRST * SWITCHING) / (frames + FRAMES_AT_FIRST)
        others = (own.sum(axis=0) - own + SWITCHING) / max(len(own), 1)
        chance = (switches + 1) / (frames + 1 / others)
        # Where a walker set off is remembered, in case it never did. It cannot be in both places.
        walking = {walker.id for walker in self.walkers}
        chance[[i for i, visit in enumerate(self.visits) if visit.id in walking], 0] = 1e-30
        return np.asarray(np.where(self.present, chance[:, 1], chance[:, 0]))

    def switched_to(self, present: Bools) -> "Hypothesis":
        tally = self.tally.copy()
        tally[np.arange(len(present)), self.present.astype(int), (present != self.present).astype(int)] += 1
        steady = None if (present != self.present).any() else self.steady
        return replace(self, present=present, tally=tally, steady=steady, fresh=0)

    def plus(self, visit: RestingTarget) -> "Hypothesis":
        return replace(
            self,
            signatures=self.signatures.plus(visit.level_db, visit.variance_db2),
            visits=(*self.visits, visit),
            present=np.append(self.present, True),
            tally=np.concatenate([self.tally, np.zeros((1, 2, 2))]),
            steady=None,
            fresh=self.fresh + 1,
            born=max(self.born, visit.id),
        )

    def only(self, kept: list[int]) -> "Hypothesis":
        return replace(
            self,
            signatures=self.signatures.only(kept),
            visits=tuple(self.visits[i] for i in kept),
            present=self.present[kept],
            tally=self.tally[kept],
        )
