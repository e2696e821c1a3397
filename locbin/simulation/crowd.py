"""Where simulated targets are in each frame."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.sparse.csgraph import connected_components, dijkstra

from locbin._arrays import Floats, Ints
from locbin._errors import LocbinError
from locbin.simulation.scenario import Targets
from locbin.site.cells import Cells
from locbin.site.geometry import grid_within
from locbin.site.paths import walking_graph
from locbin.site.places import Places
from locbin.site.plan import Plan

# Fine enough to find the way through any door.
WALK_GRID_M = 0.4
LONGEST_PAUSE_S = 5.0
# Between walks of different head counts; long enough that a tracker starts afresh.
GAP_S = 600.0


@dataclass(frozen=True)
class Crowd:
    """One row per target and frame. `who` is the same for one transmitter throughout."""

    frame: Ints
    who: Ints
    places: Places
    time_s: Floats


def make_crowd(plan: Plan, cells: Cells, targets: Targets, rng: np.random.Generator) -> Crowd:
    if targets.mode == "walk":
        return _walking(plan, targets, rng)
    counts = np.resize(targets.count, targets.frames)
    if targets.mode == "anywhere":
        places = _anywhere(cells, int(counts.sum()), rng)
    elif counts.max() > len(cells):
        raise LocbinError(f"targets.count is {counts.max()}, and the plan has only {len(cells)} cells.")
    else:
        places = cells.places[np.concatenate([rng.choice(len(cells), k, replace=False) for k in counts])]
    frames = np.arange(targets.frames)
    return Crowd(np.repeat(frames, counts), np.arange(len(places)), places, frames * targets.frame_s)


def _anywhere(cells: Cells, number: int, rng: np.random.Generator) -> Places:
    areas = shapely.area(cells.shapes)
    chosen = rng.choice(len(cells), number, p=areas / areas.sum())
    shapes = np.array(cells.shapes)[chosen]
    bounds, xy_m, missing = shapely.bounds(shapes), np.empty((number, 2)), np.arange(number)
    while len(missing):
        xy_m[missing] = rng.uniform(bounds[missing, :2], bounds[missing, 2:]).round(3)
        missing = missing[~shapely.contains_xy(shapes[missing], *xy_m[missing].T)]
    return Places(xy_m, cells.places.floor[chosen])


def _walking(plan: Plan, targets: Targets, rng: np.random.Generator) -> Crowd:
    """One walk for each count. Walkers go from one random spot to the next by the shortest way."""
    nodes = Places.joined(
        [Places.on(f, grid_within(plan.open_area(f), WALK_GRID_M)) for f in plan.floor_names]
    )
    graph = walking_graph(plan, nodes, 2.3 * WALK_GRID_M)
    region = connected_components(graph, directed=False)[1]

    def walk(frames: int) -> Places:
        here = int(rng.integers(len(nodes)))
        floor, route, times = str(nodes.floor[here]), [here], [0.0]
        while times[-1] < frames * targets.frame_s:
            goal = int(rng.choice(np.flatnonzero(region == region[here])))
            distance_m, next_step = dijkstra(graph, indices=goal, return_predecessors=True)
            while here != goal:
                times.append(times[-1] + (distance_m[here] - distance_m[next_step[here]]) / targets.speed_m_s)
                route.append(here := int(next_step[here]))
            route.append(here)
            times.append(times[-1] + rng.uniform(0.1, LONGEST_PAUSE_S))
        when = np.arange(frames) * targets.frame_s
        return Places.on(
            floor, np.column_stack([np.interp(when, times, axis) for axis in nodes.xy_m[route].T]).round(3)
        )

    parts = np.array_split(np.arange(targets.frames), len(targets.count))
    walkers = [frames for frames, count in zip(parts, targets.count, strict=True) for _ in range(count)]
    frame = np.concatenate([np.empty(0, dtype=int), *walkers])
    who = np.repeat(np.arange(len(walkers)), [len(frames) for frames in walkers]).astype(int)
    places = Places.joined([nodes[:0], *(walk(len(frames)) for frames in walkers)])
    time_s = np.concatenate([frames * targets.frame_s + GAP_S * i for i, frames in enumerate(parts)])
    order = np.argsort(frame, kind="stable")
    return Crowd(frame[order], who[order], places[order], time_s)
