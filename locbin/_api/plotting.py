"""Pictures as Matplotlib figures: `locbin.plot_errors`, `locbin.plot_scores` and `Model.plot`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from locbin._api.evaluating import scores_of
from locbin._api.model import Model, load
from locbin._common.errors import LocbinError, did_you_mean, some_of
from locbin.evaluation.pairing import on_site
from locbin.evaluation.scores import NOBODY, TargetSet
from locbin.formats.files import FilePath
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.positions import Origin
from locbin.formats.tables.reader import Source
from locbin.formats.tables.target_sets import read_target_sets
from locbin.maps import charts, experiment
from locbin.maps.found import draw_with_truth
from locbin.maps.site import SiteMap
from locbin.model.trained import Trained
from locbin.simulation.sweep import SETTINGS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_errors(
    found: Source | Mapping[str, Source],
    truth: Source,
    *,
    model: Model | FilePath | None = None,
    ax: Any = None,
    read: ReadOptions | None = None,
) -> "Figure":
    """Draw the distribution of a result's errors (their CDF), and how well its probabilities hold.

    found: a result of `Model.locate`, as a path or a DataFrame. Or several by name, to compare methods.
    truth: the true positions, as for `evaluate`.
    model: a `Model` or its file, as for `evaluate`.
    ax: a Matplotlib Axes for the distribution alone, or two for both charts. By default a new figure is made.
    read: a `ReadOptions`, if the truth needs help to be read.

    Returns the figure.
    """
    trained = None if model is None else (model if isinstance(model, Model) else load(model))._trained
    results = found if isinstance(found, Mapping) else {"": found}
    scores = {str(name): scores_of(each, truth, trained, read) for name, each in results.items()}
    return charts.draw_distribution(scores, ax)


def plot_scores(table: pd.DataFrame, score: str | None = None, *, ax: Any = None) -> "Figure":
    """Draw one score from a table that `sweep`, `experiment` or `place` has returned.

    table: the table, or some of its rows. Of the two tables from `place`, pass the curve of accuracy.
    score: which to draw, such as "ospa_m" of a sweep or "seconds" of an experiment. The default is the share
        of answers that are right.
    ax: a Matplotlib Axes for each panel of the chart. By default a new figure is made.

    Returns the figure.
    """
    is_experiment = {"eta", "m", "k", "method"} <= set(table)
    if table.empty or not (is_experiment or {"sensors", "figure", "mean"} <= set(table)):
        raise LocbinError(
            "`table` must have rows of a table that `sweep`, `place` or `experiment` has returned."
        )
    scores = list(experiment.FIGURES if is_experiment else table["figure"].unique())
    score = score or scores[0]
    if score not in scores:
        raise LocbinError(f'the table has no score "{score}". {did_you_mean(score, scores)}')
    if is_experiment:
        return experiment.draw_experiment(table, list(table["method"].unique()), score, ax)
    return charts.draw_sweep(table, [name for name in SETTINGS if name in table], score, ax)


def plot_on_the_map(
    trained: Trained, found: Source | None, truth: Source | None, frame: object, ax: Any, read: ReadOptions
) -> "Figure":
    site = SiteMap.of(trained)
    origin = Origin.of_model(trained.plan.projection)
    reported = {} if found is None else read_target_sets(found, read, origin)
    true = {} if truth is None else read_target_sets(truth, read, origin, reported)
    names = list(reported or true)
    if frame is not None:
        if str(frame) not in names:
            raise LocbinError(f'there is no frame "{frame}". The frames are {some_of(names) or "none"}.')
        names = [str(frame)]

    def placed(frames: dict[str, TargetSet]) -> list[TargetSet]:
        return on_site([frames.get(name, NOBODY) for name in names], trained.cells)

    sides = placed(reported), placed(true)
    floors = {floor for side in sides for each in side for floor in each.places.floor}
    return draw_with_truth(replace(site, chosen=floors), names, *sides, ax)
