"""`locbin.evaluate`."""

from dataclasses import replace

import numpy as np

from locbin._api.model import Model, load
from locbin._common.errors import LocbinError
from locbin._common.options import option
from locbin.evaluation.pairing import outline_of, paired
from locbin.evaluation.scores import CUTOFF_M, NEXT_CELL_M, SAME_CELL_M, Scores, Tolerances, score
from locbin.formats.files import FilePath, blaming, check_outputs, is_owners_alone
from locbin.formats.outputs import Output
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.positions import Origin
from locbin.formats.tables.reader import Source, name_of
from locbin.formats.tables.target_sets import read_target_sets
from locbin.model.trained import Trained

USUAL = Tolerances()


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
    read: ReadOptions | None = None,
    force: bool = False,
) -> dict[str, float]:
    """Score a result against the true positions, in each frame (moment) that the truth has.

    found: a result of `Model.locate`, as a path or a DataFrame.
    truth: a table of `frame` with `x`, `y` or `cell`. It may be in degrees if the result has them too.
    model: a `Model` or its file. Its cells then decide what is "next to" a cell, and `map` shows its plan.
    tolerance: a target found within this many metres counts as right.
    cutoff: the metres of error that a missed or false target counts as in `ospa_m`, the mean error.
    near: with no `model`, how many metres away still counts as "next to" a cell when probabilities are
        checked.
    cdf: a picture to write, of how large the errors are and how well the probabilities hold.
    map: a picture to write, of where the errors are.
    read: a `ReadOptions`, if the truth needs help to be read. It is also used for the result, if the result
        cannot be read without it.
    force: overwrite any file in the way. By default, one that you made or edited is first renamed.

    Returns the scores by name, such as `exact`, the share of frames with every target right. docs/planning.md
    defines them all.
    """
    if not (0 <= tolerance < np.inf and 0 < cutoff < np.inf and 0 <= near < np.inf):
        raise LocbinError(
            f"{option('tolerance')}, {option('cutoff')} and {option('near')} are distances in metres, and "
            "must be above 0."
        )
    check_outputs([cdf, map], [found, truth, model])
    trained = None if model is None else (model if isinstance(model, Model) else load(model))._trained
    scores = scores_of(found, truth, trained, read, Tolerances(tolerance, cutoff, near))
    if cdf or map:
        from locbin.maps.charts import draw_distribution, draw_error_map
        from locbin.maps.site import SiteMap
        from locbin.maps.style import check_picture_path

        for path in filter(None, (cdf, map)):
            check_picture_path(path)
        if map:
            site = SiteMap.of(trained) if trained else SiteMap(*outline_of(scores))
            draw_error_map(site, scores, Output(map, "errors", force, is_private=is_owners_alone(found)))
        if cdf:
            draw_distribution({"": scores}, Output(cdf, "errors", force))
    return {"frames": len(scores.frames), **scores.figures()}


def scores_of(
    found: Source,
    truth: Source,
    trained: Trained | None,
    read: ReadOptions | None,
    tolerances: Tolerances = USUAL,
) -> Scores:
    origin = Origin.of_model(trained.plan.projection) if trained else Origin(takes_metres=True)
    read = read or ReadOptions()
    reported = read_target_sets(found, read, origin)
    true = read_target_sets(truth, read, origin, reported)
    cells = trained.cells if trained else None
    with blaming(f"{name_of(found, 'result')} and {name_of(truth, 'truth')}"):
        pairs = paired(reported, true, cells)
    return score(pairs, replace(tolerances, cells=cells))
