"""Where a target of a sum can be, how it is heard from there, and what those places are called."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from locbin._common.arrays import Floats, Ints, to_dbm
from locbin.model.columns import Columns
from locbin.model.trained import Trained
from locbin.runtime.belief import Spots
from locbin.runtime.outside import rivals
from locbin.runtime.sum_model import SumModel
from locbin.site.paths import neighbour_graph
from locbin.site.places import OTHER_FLOOR_M


class Ground(NamedTuple):
    """The places: first those `anywhere` on the site, then surveyed spots up to `on_site`, then some outside.

    `level_db` (n×m) is relative to each sensor's `scale_dbm`, and `variance_db2` is its error's scale².
    A walker stays within `reach_m` of a place, and can step to its `neighbours`, which `starts` indexes as it
    would the rows of a sparse matrix.
    """

    level_db: Floats
    variance_db2: Floats
    scale_dbm: Floats
    xy_m: Floats
    prior: Floats
    starts: Ints
    neighbours: Ints
    reach_m: float
    anywhere: int
    on_site: int


def kinds_of(trained: Trained) -> list[Columns]:
    """Return the columns for a target anywhere, and the surveyed ones if those can be told from them."""
    return [trained.columns[-1], trained.columns[0]] if trained.resolves_spots else [trained.columns[-1]]


def ground_of(trained: Trained, model: SumModel, scale_dbm: Floats) -> Ground:
    inside = kinds_of(trained)
    grid = inside[0]
    outside = [*rivals(trained).values()]
    kinds = [*inside, *outside]
    sizes = [*map(len, inside)]
    shares = np.array([1 - model.on_a_spot, model.on_a_spot][: len(inside)])
    # Noise is heard beside the targets too, and there is no likelier than a transmitter outside.
    shares = np.append(shares / shares.sum(), [model.outside_at_first * (not model.given)] * len(outside))
    prior = np.repeat(shares / [*map(len, kinds)], [*map(len, kinds)])
    joined = Columns.joined(kinds)
    starts = np.zeros(1, np.int64)
    neighbours = np.empty(0, np.int64)
    is_mapped = grid.places.known.all()
    if is_mapped:
        graph = neighbour_graph(trained.plan, grid.places)
        starts = graph.indptr.astype(np.int64)
        neighbours = graph.indices.astype(np.int64)
    return Ground(
        level_db=np.ascontiguousarray(to_dbm(joined.power_mw.T) - scale_dbm, np.float32),
        variance_db2=np.ascontiguousarray(joined.spread_db.T**2, np.float32),
        scale_dbm=scale_dbm,
        xy_m=np.ascontiguousarray(joined.places.xy_m),
        prior=prior / prior.sum(),
        starts=np.pad(starts, (0, len(prior) + 1 - len(starts)), "edge"),
        neighbours=neighbours,
        reach_m=0.75 * grid.places.spacing_m if is_mapped else 0.0,
        anywhere=len(grid),
        on_site=sum(sizes),
    )


class PlaceMap:
    """The first `anywhere` of the `spots` are the grid's, and the rest are surveyed.

    `on_the_grid` has the nearest of the first for each of them.
    """

    def __init__(self, trained: Trained) -> None:
        kinds = kinds_of(trained)
        columns = Columns.joined(kinds)
        self.spots = Spots.of(columns.places, columns.cell, trained.plan)
        self.anywhere = len(kinds[0])
        surveyed = self.spots.picked(np.arange(self.anywhere, len(columns)))
        self.on_the_grid = np.append(np.arange(self.anywhere), self.nearest(surveyed, is_surveyed=False))

    def nearest(self, spots: Spots, is_surveyed: bool) -> Ints:
        """Return the nearest place of that kind to each spot, or one in its cell if it has a name alone."""
        places = np.arange(len(self.spots.cell))
        is_of_the_kind = (places >= self.anywhere) == (is_surveyed and len(places) > self.anywhere)
        places = places[is_of_the_kind]
        return np.asarray(places[KDTree(apart(self.spots.picked(places))).query(apart(spots))[1]])


def apart(spots: Spots) -> Floats:
    """Return coordinates in which each floor, and each cell with a name alone, is far from the others."""
    by_name = np.where(np.isnan(spots.at[:, 0]), 1 + spots.cell, 0)
    return np.column_stack(
        [np.nan_to_num(spots.at[:, :2]), OTHER_FLOOR_M * spots.at[:, 2], OTHER_FLOOR_M * by_name]
    )
