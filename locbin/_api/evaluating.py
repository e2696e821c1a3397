"""`locbin.evaluate`."""

from dataclasses import replace

import numpy as np
import shapely

from locbin._api.model import Model, load
from locbin._errors import LocbinError, counted
from locbin._feedback import log
from locbin.formats.files import FilePath, check_outputs
from locbin.formats.sightings import read_sightings
from locbin.formats.table import Source, name_of
from locbin.simulation.scores import (
    CUTOFF_M,
    NEXT_CELL_M,
    NOBODY,
    SAME_CELL_M,
    Scores,
    Sighting,
    Yardstick,
    score,
)
from locbin.site.cells import Cells
from locbin.site.places import Places
from locbin.site.plan import Floor, Plan
from locbin.site.sensors import Sensors


def evaluate(
    found: Source,
    truth: Source,
    *,
    model: Model | FilePath | None = None,
    tolerance: float = SAME_CELL_M,
    cutoff: float = CUTOFF_M,
    near: float = NEXT_CELL_M,
    cdf: FilePath | None = None,
    map: FilePath | None = None,
) -> dict[str, float]:
    """Score a result against the truth, over the truth's frames. See docs/planning.md for the figures.

    With `model`, its cells decide what is "next to", in place of `near` metres, and `map` shows its plan.
    """
    if not (0 <= tolerance < np.inf and 0 < cutoff < np.inf and 0 <= near < np.inf):
        raise LocbinError("--tolerance, --cutoff and --near are distances in metres, and must be above 0.")
    check_outputs([cdf, map], [found, truth, model])
    trained = None if model is None else (model if isinstance(model, Model) else load(model))._trained
    reported, true = read_sightings(found, "result"), read_sightings(truth, "truth")
    if not reported.keys() & true.keys():
        raise LocbinError(
            f"{name_of(found, 'result')} and {name_of(truth, 'truth')} have no frame in common."
        )
    if unscored := len(reported.keys() - true.keys()):
        log.warning("%s of the result not in the truth, and not scored.", counted(unscored, "frame"))
    if absent := len(true.keys() - reported.keys()):
        log.warning("%s of the truth not in the result, and scored as found empty.", counted(absent, "frame"))
    cells = trained.cells if trained else None
    pairs = [
        (_on_floors(reported.get(frame, NOBODY), cells), _on_floors(real, cells))
        for frame, real in true.items()
    ]
    scores = score(pairs, Yardstick(tolerance, cutoff, near, cells))
    if cdf or map:
        from locbin.maps.charts import draw_distribution, draw_error_map
        from locbin.maps.site import SiteMap
        from locbin.maps.style import check_picture_path

        for path in filter(None, (cdf, map)):
            check_picture_path(path)
        if map:
            site = (
                SiteMap(trained.plan, trained.cells, trained.sensors)
                if trained
                else SiteMap(*_outline_of(scores))
            )
            draw_error_map(site, scores, map)
        if cdf:
            draw_distribution(scores, cdf)
    return {"frames": len(true), **scores.figures()}


def _on_floors(sighting: Sighting, cells: Cells | None) -> Sighting:
    """With the floors named as the model names them."""
    if cells is None or set(sighting.places.floors) <= set(floors := cells.places.floors):
        return sighting
    if len(floors) > 1:
        raise LocbinError(f"the model has floors {', '.join(floors)}, so each target needs one of them.")
    return replace(sighting, places=Places.on(floors[0], sighting.places.xy_m))


def _outline_of(scores: Scores) -> tuple[Plan, Cells, Sensors]:
    """A site for a map without a model: on each floor, the area that the truth covers."""
    floors = dict(list(scores.truths.dropna(subset="x").groupby("floor")))
    if not floors:
        raise LocbinError("--map needs a truth with positions.")
    spots = [rows[["x", "y"]].to_numpy(float) for rows in floors.values()]
    places = Places(np.array([xy[0] for xy in spots]), np.array(list(floors)))
    cells = Cells(
        tuple(floors), tuple(shapely.box(*xy.min(axis=0) - 1, *xy.max(axis=0) + 1) for xy in spots), places
    )
    return Plan(floors=tuple(Floor(name) for name in floors)), cells, Sensors.unplaced(())
