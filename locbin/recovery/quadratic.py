"""A binary quadratic programme over the tube: of the points that fit, the one that fits best."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from locbin._common.arrays import Bools, Floats
from locbin.recovery.problem import DOUBLE, Problem, pushes


@dataclass(frozen=True)
class QuadraticProgramme:
    """Minimise ‖G (1, x)‖² + `penalty` · Σ x over the binary x with lower ≤ Ax ≤ upper."""

    G: Floats
    penalty: float
    A: Floats
    lower: Floats
    upper: Floats
    is_exact: Bools

    @classmethod
    def of(cls, problem: Problem, penalty: float) -> Self:
        """G is [−y, A] with each row over its η. Rows with no noise to speak of only constrain."""
        binary = problem.binary()
        noisy = np.flatnonzero(problem.eta > DOUBLE * np.abs(problem.A).sum(axis=1))
        G = np.column_stack([-binary.y, binary.A])[noisy] / problem.eta[noisy, None]
        unit = binary.normalised()
        # Rounding error must exclude no point that `holds` accepts.
        room = np.append(problem.allowed - problem.eta, np.zeros(len(unit.y) - len(problem.y)))
        width = Problem(binary.A, binary.y, binary.eta + room, binary.symbols).normalised().allowed
        return cls(G, penalty, unit.A, unit.y - width, unit.y + width, unit.eta == 0)

    @property
    def size(self) -> int:
        return int(self.A.shape[1])

    def cost(self, points: Floats) -> Floats:
        """Of each row."""
        residuals = self.G[:, 0] + points @ self.G[:, 1:].T
        return np.asarray((residuals**2).sum(axis=-1) + self.penalty * points.sum(axis=-1))

    def outside(self, points: Floats) -> Floats:
        """How far each row lies outside the tube."""
        sums = points @ self.A.T
        return np.asarray(np.linalg.norm(sums - sums.clip(self.lower, self.upper), axis=-1))

    def restricted(self, free: Bools, fixed: Floats) -> "QuadraticProgramme":
        """Over the `free` entries, with the others as in `fixed`. Their penalty is left out."""
        fixed = fixed * ~free
        G = np.column_stack([self.G[:, 0] + self.G[:, 1:] @ fixed, self.G[:, 1:][:, free]])
        taken = self.A @ fixed
        return QuadraticProgramme(
            G, self.penalty, self.A[:, free], self.lower - taken, self.upper - taken, self.is_exact
        )

    def conflicts(self) -> Bools:
        """The pairs of columns that break a row together (n×n)."""
        push, room = pushes(self.A, self.lower, self.upper, np.array([0.0, 1.0]))
        return np.array([(push + column[:, None] > room[:, None]).any(axis=0) for column in push.T])
