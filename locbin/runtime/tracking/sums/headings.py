"""How a walker in a sum moves: a constant-velocity model on the grid of spots.

A sum says far less of each target than a device's own levels do, so a heading is worth keeping. It is
standing or ambling, or walking in one of eight directions. Beliefs are arrays of headings × spots.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import block_diag, coo_array, csr_array, diags_array, eye_array, vstack
from scipy.sparse.csgraph import dijkstra

from locbin._common.arrays import Floats
from locbin.site.paths import neighbour_graph
from locbin.site.places import Places
from locbin.site.plan import Plan

# A step is a second's way, within these numbers of grid spacings. It strays by a share of that along each
# axis.
SHORTEST_STEP = 1.0
LONGEST_STEP = 2.5
STRAY_WALKING = 0.5
STRAY_AMBLING = 0.6
DIRECTIONS = 8
ANGLES = np.arange(DIRECTIONS) * 2 * np.pi / DIRECTIONS
HEADINGS = np.vstack([[0, 0], np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])])
# Chances per second. A walker who does not stop turns by about TURN_RADIANS.
STOPPING = 0.03
STARTING = 0.02
TURN_RADIANS = 0.5
ANY_TURN = 0.1
# The chance per second of turning up anywhere: by the stairs, or after a wrong fix.
JUMP = 1e-4
# Cells with no position have no neighbours, so every move is a jump.
JUMP_BETWEEN_NAMES = 0.02
# In telling tracks apart, a heading counts as this much way, so that two who pass keep their numbers.
HEADING_M = 2.0
OTHER_FLOOR_M = 30.0
MOST_STEPS = 30
SPOTS_AT_ONCE = 500


class HeadingModel:
    def __init__(self, plan: Plan, places: Places, pace_m_s: float = 1.0) -> None:
        self._places = places
        self.is_mapped = bool(places.known.all())
        self._jump = JUMP_BETWEEN_NAMES
        self._step_s = 1.0
        self._move = eye_array(len(places), format="csr")
        self._turn: Floats = np.ones((1, 1))
        if self.is_mapped:
            # On a coarse grid one step must reach the next spot, and so stands for a longer time.
            spacing_m = places.spacing_m
            stride_m = float(np.clip(pace_m_s, SHORTEST_STEP * spacing_m, LONGEST_STEP * spacing_m))
            self._jump = JUMP
            self._step_s = stride_m / pace_m_s
            self._move = _moves(plan, places, stride_m)
            self._turn = _turns()
        self._arrive = self._move.T.tocsr()
        self._usual_heading = np.linalg.matrix_power(self._turn, 64)[0]
        self._anywhere = self.with_any_heading(np.full(len(places), 1 / len(places)))

    @cached_property
    def coordinates(self) -> Floats:
        """A point for each state of a mapped site, such that like states are near."""
        storey = np.unique(self._places.floor, return_inverse=True)[1]
        spots = np.column_stack([self._places.xy_m - self._places.xy_m.mean(axis=0), OTHER_FLOOR_M * storey])
        return np.hstack(
            [np.tile(spots, (len(HEADINGS), 1)), np.repeat(HEADING_M * HEADINGS, len(spots), axis=0)]
        )

    def with_any_heading(self, belief: Floats) -> Floats:
        return np.outer(self._usual_heading, belief)

    def predict(self, belief: Floats, elapsed_s: float) -> Floats:
        for share in self._steps(elapsed_s):
            moved = (self._arrive @ (self._turn.T @ belief).ravel()).reshape(belief.shape)
            belief = belief + share * (moved - belief)
        jumped = self._jumped(elapsed_s)
        return np.asarray((1 - jumped) * belief / belief.sum() + jumped * self._anywhere)

    def backward(self, evidence: Floats, elapsed_s: float) -> Floats:
        """What evidence about a later moment says of this one."""
        after_a_jump = float((self._anywhere * evidence).sum())
        for share in self._steps(elapsed_s):
            moved = self._turn @ (self._move @ evidence.ravel()).reshape(evidence.shape)
            evidence = evidence + share * (moved - evidence)
        jumped = self._jumped(elapsed_s)
        return (1 - jumped) * evidence + jumped * after_a_jump

    def _steps(self, elapsed_s: float) -> list[float]:
        whole, part = divmod(min(elapsed_s / self._step_s, MOST_STEPS), 1)
        return [1.0] * int(whole) + ([part] if part else [])

    def _jumped(self, elapsed_s: float) -> float:
        """Time beyond the steps that are taken may have led anywhere."""
        taken = min(MOST_STEPS * self._step_s / max(elapsed_s, 0.01), 1.0)
        return float(1 - (1 - self._jump) ** max(elapsed_s, 0.01) * (1 + taken) / 2)


def _moves(plan: Plan, places: Places, stride_m: float) -> csr_array:
    """One step for each heading, from row to column. The way round a wall counts against it."""
    graph = neighbour_graph(plan, places)
    n = len(places)
    batches = np.array_split(np.arange(n), n // SPOTS_AT_ONCE + 1)
    # One metre is added so that a distance of zero is still stored.
    reached = (
        np.nan_to_num(1 + dijkstra(graph, indices=rows, limit=2.6 * stride_m), posinf=0) for rows in batches
    )
    walk = vstack([coo_array(batch) for batch in reached], format="coo")
    step_m = places.xy_m[walk.col] - places.xy_m[walk.row]
    detour_m = walk.data - 1 - np.linalg.norm(step_m, axis=1)
    blocks = []
    for direction in HEADINGS:
        stray = STRAY_WALKING if direction.any() else STRAY_AMBLING
        off_m2 = ((step_m - stride_m * direction) ** 2).sum(axis=1) + detour_m**2
        weight = np.exp(-0.5 * off_m2 / (stray * stride_m) ** 2)
        kernel = csr_array((weight * (weight > 1e-3), (walk.row, walk.col)), shape=(n, n))
        kernel.eliminate_zeros()
        blocks.append(diags_array(1 / kernel.sum(axis=1)) @ kernel)
    return csr_array(block_diag(blocks))


def _turns() -> Floats:
    """From the row's heading to the column's. Ambling comes first."""
    turning = np.exp(np.cos(ANGLES[:, None] - ANGLES) / TURN_RADIANS**2)
    turning = (1 - ANY_TURN) * turning / turning.sum(axis=1, keepdims=True) + ANY_TURN / DIRECTIONS
    standing = np.append(1 - STARTING, np.full(DIRECTIONS, STARTING / DIRECTIONS))
    return np.vstack([standing, np.column_stack([np.full(DIRECTIONS, STOPPING), (1 - STOPPING) * turning])])
