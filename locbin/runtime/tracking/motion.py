"""How a target gets from spot to spot: a Markov chain in continuous time, with rates Q.

    predict(b, t) = (I − tQᵀ)⁻¹ b

That is one implicit Euler step: the chain runs for a time that is exponential with mean t, so steps have long
tails, and any t costs one sparse solve. Among positions the chain is a diffusion that keeps to the plan's
doors, and t is a variance in m². Among cells known by name, t is in seconds, and the survey gives the rates.
"""

from math import log2
from typing import Self

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array, eye_array
from scipy.sparse.linalg import SuperLU, splu

from locbin._common.arrays import Floats, Ints
from locbin.model.survey import Survey
from locbin.model.trained import Trained
from locbin.site.paths import neighbour_graph
from locbin.site.places import Places
from locbin.site.plan import Plan

WALKING_M_S = 1.0
# A walker keeps a heading for about this long.
HEADING_S = 1.0
# A cell is left after about this long, until the survey shows otherwise.
DWELL_S = 60.0
# Rows of a survey that are further apart are not of one visit.
LONGEST_STEP_S = 60.0
# Each octave of t has this many solvers, which are made when first needed.
STEPS_PER_OCTAVE = 2


class MotionModel:
    """`rates` go from the row's spot to the column's. A diffusion's are per m², and others per second."""

    def __init__(self, rates: csr_array, is_diffusion: bool) -> None:
        self.is_diffusion = is_diffusion
        self._generator = csc_array(rates - diags_array(rates.sum(axis=1)))
        self._solvers: dict[int, SuperLU] = {}

    @classmethod
    def of(cls, trained: Trained) -> Self:
        """Over the columns for a target anywhere."""
        places = trained.columns[-1].places
        return cls.on(trained.plan, places) if places.known.all() else cls(_dwell_rates(trained), False)

    @classmethod
    def on(cls, plan: Plan, places: Places) -> Self:
        """The rates are symmetric, so that no spot is favoured. A unit of t adds 1 m² along each axis."""
        graph = neighbour_graph(plan, places)
        scale = diags_array(np.sqrt(2 / np.maximum((graph**2).sum(axis=1), 1e-6)))
        return cls(csr_array(scale @ (graph > 0).astype(float) @ scale), True)

    def predict(self, belief: Floats, elapsed_s: float, pace_m_s: float) -> Floats:
        return self._solved(belief, elapsed_s, pace_m_s, "T")

    def backward(self, evidence: Floats, elapsed_s: float, pace_m_s: float) -> Floats:
        """What evidence about a later moment says of this one."""
        return self._solved(evidence, elapsed_s, pace_m_s, "N")

    def _solved(self, weight: Floats, elapsed_s: float, pace_m_s: float, transposed: str) -> Floats:
        run = pace_m_s**2 * elapsed_s * (elapsed_s + HEADING_S) / 4 if self.is_diffusion else elapsed_s
        step = round(STEPS_PER_OCTAVE * log2(min(max(run, 2**-8), 2**16)))
        if step not in self._solvers:
            system = eye_array(len(weight)) - 2 ** (step / STEPS_PER_OCTAVE) * self._generator
            self._solvers[step] = splu(csc_array(system), permc_spec="MMD_AT_PLUS_A")
        return np.asarray(np.maximum(self._solvers[step].solve(weight, transposed), 0))


def surveyed_pace_m_s(survey: Survey) -> float:
    """The usual speed between rows that follow each other. It is 0 if they stand still, or have no times."""
    before, after, step_s = _steps(survey)
    step_m = np.linalg.norm(survey.places.xy_m[after] - survey.places.xy_m[before], axis=1)
    return float(np.nan_to_num(np.median(step_m / step_s))) if len(step_s) else 0.0


def _dwell_rates(trained: Trained) -> csr_array:
    """Moves seen over time spent, each with one usual stay added, which may end in any cell."""
    cells = len(trained.cells)
    before, after, step_s = _steps(trained.survey)
    of_row = trained.cell_of_rows()
    moves = np.zeros((cells, cells))
    np.add.at(moves, (of_row[before], of_row[after]), of_row[before] != of_row[after])
    spent_s = np.bincount(of_row[before], step_s, cells)
    rates = (moves + 1 / max(cells - 1, 1)) / (spent_s + DWELL_S)[:, None]
    cell = trained.columns[-1].cell
    return csr_array(rates[np.ix_(cell, cell)] / np.bincount(cell)[cell])


def _steps(survey: Survey) -> tuple[Ints, Ints, Floats]:
    """The pairs of rows that follow each other, and the time between them."""
    order = np.argsort(survey.time_s, kind="stable")
    step_s = np.diff(survey.time_s[order])
    follows = (step_s > 0) & (step_s <= LONGEST_STEP_S)
    return order[:-1][follows], order[1:][follows], step_s[follows]
