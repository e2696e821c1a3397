"""Random spots on the floor."""

import numpy as np
import shapely

from locbin.site.cells import Cells
from locbin.site.places import Places


def anywhere(cells: Cells, number: int, rng: np.random.Generator) -> Places:
    areas = shapely.area(cells.shapes)
    chosen = rng.choice(len(cells), number, p=areas / areas.sum())
    shapes = np.array(cells.shapes)[chosen]
    bounds = shapely.bounds(shapes)
    xy_m = np.empty((number, 2))
    missing = np.arange(number)
    while len(missing):
        xy_m[missing] = rng.uniform(bounds[missing, :2], bounds[missing, 2:]).round(3)
        missing = missing[~shapely.contains_xy(shapes[missing], *xy_m[missing].T)]
    return Places(xy_m, cells.places.floor[chosen])
