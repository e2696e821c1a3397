"""The doubly nonnegative relaxation of a binary quadratic programme, and a bound that survives rounding.

M = [[1, xᵀ], [x, X]] stands for (1, x)(1, x)ᵀ:

    minimise trace(GᵀG M) + penalty · Σ xⱼ   subject to M ⪰ 0, diag X = x, X ≥ 0, and x in the tube

with Xⱼₖ = 0 where two columns conflict, and AX = y xᵀ in the rows that have no noise.
"""

from dataclasses import dataclass
from typing import Self

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array, eye_array, kron, vstack

from locbin._common.arrays import Bools, Floats
from locbin.recovery.conic import solved
from locbin.recovery.problem import DOUBLE, Problem, pushes

# The bound holds however early a solver stops.
SETTINGS: dict[str, dict[str, float]] = {"clarabel": {}, "scs": {"eps": 1e-4, "max_iters": 4_000}}
# A small η makes huge costs, and solvers' tolerances assume modest ones.
LARGEST_COST = 100.0


# A binary quadratic programme over the tube: of the points that fit, the one that fits best.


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


@dataclass(frozen=True)
class Moments:
    """The solved `matrix` M and its `value`. The rest is from the solver's multipliers.

    Those are never exact: they leave a dual matrix whose least eigenvalue, `deficit`, is a little under 0.
    """

    matrix: Floats
    value: float
    dual_value: float
    deficit: float

    def lower_bound(self, most_ones: float) -> float:
        """On the cost of each binary point of the tube with so many ones at most, by weak duality."""
        return max(self.dual_value + self.deficit * (1 + most_ones), 0.0)


def relax(programme: QuadraticProgramme, solver: str) -> Moments | None:
    side = programme.size + 1
    costs = programme.G.T @ programme.G + programme.penalty * np.diag(np.arange(side) > 0)
    equalities, values = _equalities(programme)
    inequalities, limits = _inequalities(programme)
    matrix = cp.Variable((side, side), PSD=True)
    entries = cp.vec(matrix, order="C")
    constraints = [equalities @ entries == values, inequalities @ entries <= limits]
    scale = max(np.abs(costs).max() / LARGEST_COST, 1.0)
    problem = cp.Problem(cp.Minimize(costs.ravel() / scale @ entries), constraints)
    # With little noise the programme has hardly an interior, which only Clarabel needs.
    if not any(solved(problem, name, **SETTINGS[name]) for name in dict.fromkeys([solver, "scs"])):
        return None
    of_equalities = scale * constraints[0].dual_value
    of_inequalities = scale * np.maximum(constraints[1].dual_value, 0)
    dual = costs + (equalities.T @ of_equalities + inequalities.T @ of_inequalities).reshape(side, side)
    dual_value = -(values @ of_equalities + limits @ of_inequalities)
    deficit = min(np.linalg.eigvalsh((dual + dual.T) / 2)[0], 0.0)
    return Moments(np.asarray(matrix.value), scale * float(problem.value), float(dual_value), float(deficit))


def _equalities(programme: QuadraticProgramme) -> tuple[csr_array, Floats]:
    """On the entries of M, row after row. The first sets the corner to 1."""
    side = programme.size + 1
    pick = eye_array(side**2, format="csr")
    j = np.arange(1, side)
    first, second = np.nonzero(np.triu(programme.conflicts(), 1))
    exact = np.column_stack([-(programme.lower + programme.upper) / 2, programme.A])[programme.is_exact]
    if len(exact) > side:
        exact = np.linalg.qr(exact).R
    rows = vstack(
        [
            pick[[0]],
            pick[j * side + j] - pick[j],
            pick[(first + 1) * side + second + 1],
            kron(eye_array(side), csr_array(exact)),
        ],
        format="csr",
    )
    return rows, np.eye(1, rows.shape[0])[0]


def _inequalities(programme: QuadraticProgramme) -> tuple[csr_array, Floats]:
    side = programme.size + 1
    pick = eye_array(side**2, format="csr")
    first, second = np.nonzero(np.triu(~programme.conflicts(), 1))
    noisy = ~programme.is_exact
    tube = csr_array(programme.A[noisy]) @ pick[1:side]
    rows = vstack([-pick[(first + 1) * side + second + 1], tube, -tube], format="csr")
    return rows, np.concatenate([np.zeros(len(first)), programme.upper[noisy], -programme.lower[noisy]])
