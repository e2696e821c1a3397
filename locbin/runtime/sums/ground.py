"""Where a target of a sum can be, and how it is heard from there."""

from typing import NamedTuple

import numpy as np

from locbin._common.arrays import Floats, Ints, to_dbm
from locbin.model.columns import Columns
from locbin.model.trained import Trained
from locbin.runtime.outside import rivals
from locbin.runtime.sum_model import SumModel
from locbin.site.paths import neighbour_graph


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
        variance_db2=np.ascontiguousarray(joined.spread_db.T**2 * (model.dof - 2) / model.dof, np.float32),
        scale_dbm=scale_dbm,
        xy_m=np.ascontiguousarray(joined.places.xy_m),
        prior=prior / prior.sum(),
        starts=np.pad(starts, (0, len(prior) + 1 - len(starts)), "edge"),
        neighbours=neighbours,
        reach_m=0.75 * grid.places.spacing_m if is_mapped else 0.0,
        anywhere=len(grid),
        on_site=sum(sizes),
    )
