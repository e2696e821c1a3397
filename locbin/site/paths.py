"""Where one can walk."""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from locbin.site.geometry import crossings
from locbin.site.places import Places
from locbin.site.plan import Plan

PAIRS_AT_ONCE = 5_000


def neighbour_graph(plan: Plan, places: Places) -> csr_array:
    """Each spot of a grid is joined to those up to a knight's move away."""
    return walking_graph(plan, places, 2.3 * places.spacing_m + 0.5)


def walking_graph(plan: Plan, places: Places, reach_m: float) -> csr_array:
    """Distances between places within reach of each other, on one floor, with no wall between."""
    pairs = KDTree(places.apart()).query_pairs(reach_m, output_type="ndarray")
    free = np.ones(len(pairs), dtype=bool)
    for floor in plan.floor_names:
        segments, _ = plan.barriers(floor)
        here = np.flatnonzero(places.floor[pairs[:, 0]] == floor)
        for batch in np.array_split(here, len(here) // PAIRS_AT_ONCE + 1):
            starts = places.xy_m[pairs[batch, 0]]
            ends = places.xy_m[pairs[batch, 1]]
            # Both ways round, since a path that grazes a corner is decided by its direction.
            free[batch] = ~(crossings(starts, ends, segments) | crossings(ends, starts, segments)).any(axis=1)
    a, b = pairs[free].T
    length_m = np.maximum(np.linalg.norm(places.xy_m[a] - places.xy_m[b], axis=1), 1e-6)
    one_way = csr_array((length_m, (a, b)), shape=(len(places), len(places)))
    return one_way + one_way.T
