"""What learning rests on, and where the site has not been visited."""

from dataclasses import dataclass

import numpy as np
import shapely

from locbin._common.arrays import Floats
from locbin.model.trained import Trained

# A spot counts as visited once it has this share of what an even spread of enough places would give it.
VISITED = 0.25
ENOUGH_PLACES = 40


@dataclass(frozen=True)
class Progress:
    """`places` counts distinct stays, and `links` pairs of sensors. `visited` is a share of the site."""

    frames: int
    places: int
    devices: int
    links: int
    visited: float
    unvisited: tuple[str, ...]


def visits_by_cell(trained: Trained) -> Floats:
    """Per cell, from 0 for never visited to 1 for enough."""
    learnt = trained.learnt
    cells = trained.cells
    if learnt is None:
        return np.zeros(len(cells))
    weight = learnt.heard.weight.max(axis=0)
    enough = np.minimum(weight * len(weight) / max(weight.sum(), ENOUGH_PLACES), 1)
    if not learnt.knots.known.all():
        return np.asarray(np.bincount(trained.columns[0].cell, enough, len(cells)).clip(max=1), float)
    own = cells.holding(learnt.knots)
    members = np.bincount(own, minlength=len(cells))
    nearest = learnt.knots.nearest_to(cells.places)
    return np.where(members, np.bincount(own, enough, len(cells)) / np.maximum(members, 1), enough[nearest])


def progress_of(trained: Trained) -> Progress:
    """`unvisited` names rooms, or cells if the plan has fewer than two rooms."""
    cells = trained.cells
    plan = trained.plan
    learnt = trained.learnt
    is_visited = visits_by_cell(trained) >= VISITED
    area_m2 = shapely.area(cells.shapes) + 1e-9
    names = np.array(cells.names)
    if len(plan.rooms) > 1:
        # A cell in no room has the number -1, and so no name.
        labels = np.array([*map(plan.label_of, plan.rooms), ""])
        names = labels[plan.rooms_holding(cells.places)]
    unvisited = [
        name for name in dict.fromkeys(names.tolist()) if name and is_visited[names == name].mean() < VISITED
    ]
    counts = (
        (learnt.frames, learnt.places, learnt.devices, int((learnt.links.weight > 0).sum()))
        if learnt
        else (0, 0, 0, 0)
    )
    return Progress(*counts, float(area_m2 @ is_visited / area_m2.sum()), tuple(unvisited))
