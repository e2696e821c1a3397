"""The ways that simulated targets walk: the shortest, through doors and within a floor."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.sparse.csgraph import connected_components, dijkstra

from locbin._common.arrays import Floats
from locbin.site.geometry import grid_within
from locbin.site.paths import walking_graph
from locbin.site.places import Places
from locbin.site.plan import Plan

# Fine enough to find the way through any door.
WALK_GRID_M = 0.4
LONGEST_PAUSE_S = 5.0


@dataclass
class Route:
    """The nodes that a walker passes, and when."""

    nodes: list[int]
    time_s: list[float]


class Walkways:
    def __init__(self, plan: Plan, speed_m_s: float, grid_m: float = WALK_GRID_M) -> None:
        self.plan = plan
        self.speed_m_s = speed_m_s
        self.nodes = Places.joined(
            [Places.on(f, grid_within(plan.open_area(f), grid_m)) for f in plan.floor_names]
        )
        self._graph = walking_graph(plan, self.nodes, 2.3 * grid_m)
        self._region = connected_components(self._graph, directed=False)[1]

    def roam(self, when_s: Floats, until_s: float, rng: np.random.Generator) -> Places:
        """Where a target is that goes from one random spot to the next."""
        route = Route([int(rng.integers(len(self.nodes)))], [0.0])
        while route.time_s[-1] < until_s:
            self._go_on(route, rng)
            route.nodes.append(route.nodes[-1])
            route.time_s.append(route.time_s[-1] + rng.uniform(0.1, LONGEST_PAUSE_S))
        return self._along(route, when_s)

    def move(self, start: Places, frame_s: float, rng: np.random.Generator) -> Places:
        """A place for each frame of the way from `start` to a random spot, which is the last."""
        first, distance_m = self._node_in_sight(start)
        route = Route([first], [distance_m / self.speed_m_s])
        self._go_on(route, rng)
        return self._along(route, np.arange(1, route.time_s[-1] // frame_s + 2) * frame_s, start)

    def _go_on(self, route: Route, rng: np.random.Generator) -> None:
        here = route.nodes[-1]
        goal = int(rng.choice(np.flatnonzero(self._region == self._region[here])))
        distance_m, next_step = dijkstra(self._graph, indices=goal, return_predecessors=True)
        while here != goal:
            step_m = distance_m[here] - distance_m[next_step[here]]
            route.time_s.append(route.time_s[-1] + step_m / self.speed_m_s)
            here = int(next_step[here])
            route.nodes.append(here)

    def _along(self, route: Route, when_s: Floats, start: Places | None = None) -> Places:
        time_s = route.time_s
        xy_m = self.nodes.xy_m[route.nodes]
        if start is not None:
            time_s = [0.0, *time_s]
            xy_m = np.vstack([start.xy_m, xy_m])
        passed_m = np.column_stack([np.interp(when_s, time_s, axis) for axis in xy_m.T])
        return Places.on(str(self.nodes.floor[route.nodes[0]]), passed_m.round(3))

    def _node_in_sight(self, place: Places) -> tuple[int, float]:
        """The nearest node with no wall between, and how far it is."""
        floor = place.floor[0]
        xy_m = place.xy_m[0]
        walls = [wall.shape for wall in self.plan.walls if wall.floor == floor]
        distance_m = np.where(self.nodes.floor == floor, np.hypot(*(self.nodes.xy_m - xy_m).T), np.inf)
        order = np.argsort(distance_m)[: np.isfinite(distance_m).sum()]
        in_sight = (
            node
            for node in order
            if not any(shapely.LineString([xy_m, self.nodes.xy_m[node]]).crosses(wall) for wall in walls)
        )
        node = int(next(in_sight, distance_m.argmin()))
        return node, float(distance_m[node])
