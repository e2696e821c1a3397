"""The filter's places on the site, as the spots that beliefs and answers are made of."""

import numpy as np
from scipy.spatial import KDTree

from locbin._common.arrays import Floats, Ints
from locbin.model.columns import Columns
from locbin.model.trained import Trained
from locbin.runtime.belief import OTHER_FLOOR_M, Spots
from locbin.runtime.sums.ground import kinds_of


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
