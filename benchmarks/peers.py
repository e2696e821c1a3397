"""Stock methods to set beside locbin. Each has its settings chosen on the survey alone.

A peer takes a survey and readings, and gives its own name and a result.
"""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.optimize import Bounds, LinearConstraint, milp
from sklearn.base import BaseEstimator
from sklearn.ensemble import ExtraTreesClassifier, ExtraTreesRegressor
from sklearn.model_selection import GroupShuffleSplit
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from locbin._common.arrays import Bools, Floats

NOT_LEVELS = ["frame", "time", "target", "cell", "x", "y", "floor"]
MOST_HELD_OUT = 1_000
# Rows this close in time are too alike to be on both sides of a split.
BLOCK_S = 60
TRIALS_PER_COUNT = 20


def fingerprinting(survey: pd.DataFrame, readings: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """The better of nearest neighbours and extra trees, for one target."""
    is_named = "x" not in survey
    weakest_dbm = _levels(survey, survey).min().min() - 1
    known = _levels(survey, survey).fillna(weakest_dbm).to_numpy() - weakest_dbm
    truth = survey["cell"].to_numpy() if is_named else survey[["x", "y"]].to_numpy()
    groups = (
        survey["time"] // BLOCK_S
        if is_named
        else survey.groupby([survey["x"] // 1, survey["y"] // 1]).ngroup()
    )
    kept, held = next(GroupShuffleSplit(1, test_size=0.25, random_state=0).split(known, groups=groups))
    held = held[:: len(held) // MOST_HELD_OUT + 1]

    def loss(estimator: BaseEstimator) -> float:
        found = estimator.fit(known[kept], truth[kept]).predict(known[held])
        return float(np.mean(found != truth[held] if is_named else np.hypot(*(found - truth[held]).T)))

    name, best = min(_estimators(is_named), key=lambda candidate: loss(candidate[1]))
    heard = _levels(readings, survey).dropna(how="all")
    found = best.fit(known, truth).predict((heard.fillna(weakest_dbm).to_numpy() - weakest_dbm).clip(0))
    result = pd.DataFrame(found, heard.index, ["cell"] if is_named else ["x", "y"])
    return name, readings[["frame"]].join(result)


def centroid(sensors: pd.DataFrame) -> Callable[[pd.DataFrame, pd.DataFrame], tuple[str, pd.DataFrame]]:
    """The mean of the sensors' positions, weighted by a power of what each hears."""

    def located(rows: pd.DataFrame, exponent: float) -> Floats:
        weight = (10 ** (exponent * rows[sensors["sensor"]] / 10)).fillna(0).to_numpy()
        return np.asarray(weight @ sensors[["x", "y"]].to_numpy() / weight.sum(axis=1, keepdims=True))

    def peer(survey: pd.DataFrame, readings: pd.DataFrame) -> tuple[str, pd.DataFrame]:
        def loss(exponent: float) -> float:
            return float(np.hypot(*(located(survey, exponent) - survey[["x", "y"]].to_numpy()).T).mean())

        x, y = located(readings, min((0.25, 0.5, 0.75, 1.0, 1.5, 2.0), key=loss)).T
        return "a weighted centroid", readings[["frame"]].assign(x=x, y=y)

    return peer


def least_misfit(survey: pd.DataFrame, readings: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """The binary x that makes Σ |(Ax)ᵢ / yᵢ − 1| + λ Σ x least. Sums of the survey's own rows choose λ."""
    power_mw = 10 ** (_levels(survey, survey) / 10)
    points = power_mw.groupby([survey["x"], survey["y"]]).mean().fillna(0)
    rng = np.random.default_rng(0)
    drawn = [rng.choice(len(survey), count) for count in np.tile([1, 2, 3, 4], TRIALS_PER_COUNT)]

    def found_in(heard_mw: Floats, penalty: float) -> list[tuple[float, float]]:
        return points.index[_least_misfit(points.to_numpy().T, heard_mw, penalty)].tolist()

    def misses(penalty: float) -> int:
        truths = (set(zip(survey["x"][rows], survey["y"][rows], strict=True)) for rows in drawn)
        sums = (power_mw.iloc[rows].sum(skipna=False).to_numpy() for rows in drawn)
        return sum(
            set(found_in(heard_mw, penalty)) != truth for heard_mw, truth in zip(sums, truths, strict=True)
        )

    penalty = min((0.1, 0.3, 0.03), key=misses)
    rows = []
    for frame, level_dbm in zip(readings["frame"], _levels(readings, survey).to_numpy(), strict=True):
        rows += [(frame, *xy) for xy in found_in(10 ** (level_dbm / 10), penalty) or [(np.nan, np.nan)]]
    return "HiGHS", pd.DataFrame(rows, columns=["frame", "x", "y"])


def fewest_targets(survey: pd.DataFrame, readings: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """The fewest points whose sum is within η of each level. η holds 99% of the survey's rows."""
    levels = _levels(survey, survey)
    by_point = (10 ** (levels / 10)).groupby([survey["x"], survey["y"]])
    points = by_point.mean().fillna(0)
    usual_db = (levels - 10 * np.log10(by_point.transform("mean"))).abs().max(axis=1).quantile(0.99)
    ones = np.ones(len(points))
    rows = []
    for frame, level_dbm in zip(readings["frame"], _levels(readings, survey).to_numpy(), strict=True):
        heard = np.isfinite(level_dbm)
        shares = points.to_numpy().T[heard] / 10 ** (level_dbm[heard, None] / 10)
        found = []
        # A tube that holds no answer is widened until it does.
        for eta_db in usual_db * 1.5 ** np.arange(6 if heard.any() else 0):
            tube = LinearConstraint(shares, 10 ** (-eta_db / 10), 10 ** (eta_db / 10))
            solution = milp(ones, integrality=ones, bounds=Bounds(0, 1), constraints=tube)
            if solution.success:
                found = points.index[solution.x > 0.5].tolist()
                break
        rows += [(frame, *xy) for xy in found or [(np.nan, np.nan)]]
    return "HiGHS", pd.DataFrame(rows, columns=["frame", "x", "y"])


def _least_misfit(power_mw: Floats, heard_mw: Floats, penalty: float) -> Bools:
    """Each sensor's misfit is the difference of two variables that are not negative."""
    heard = np.isfinite(heard_mw)
    m, n = power_mw[heard].shape
    if not m:
        return np.zeros(n, bool)
    is_x = np.arange(n + 2 * m) < n
    fit = LinearConstraint(np.hstack([power_mw[heard] / heard_mw[heard, None], np.eye(m), -np.eye(m)]), 1, 1)
    bounds = Bounds(0, np.where(is_x, 1, np.inf))
    solve = partial(milp, np.where(is_x, penalty, 1), integrality=is_x, bounds=bounds, constraints=fit)
    solution = solve()
    if not solution.success:  # Its presolve fails on a rare frame.
        solution = solve(options={"presolve": False})
    return solution.x[:n] > 0.5


def _levels(rows: pd.DataFrame, survey: pd.DataFrame) -> pd.DataFrame:
    levels = rows[survey.columns.difference(NOT_LEVELS)]
    return levels.where(levels < 0)


def _estimators(is_named: bool) -> list[tuple[str, BaseEstimator]]:
    neighbours = KNeighborsClassifier if is_named else KNeighborsRegressor
    trees = ExtraTreesClassifier if is_named else ExtraTreesRegressor
    estimators = [
        ("extra trees", trees(200, min_samples_leaf=leaf, max_features="sqrt", random_state=0))
        for leaf in (1, 5)
    ]
    for k, (power, metric) in product(
        (1, 3, 5, 11, 31), ((1, "euclidean"), (1, "manhattan"), (np.e, "braycurtis"))
    ):
        powed = FunctionTransformer(lambda strength, power=power: strength**power + 1e-9)
        nearest = neighbours(k, weights="distance", metric=metric, algorithm="brute")
        estimators.append(("nearest neighbours", make_pipeline(powed, nearest)))
    return estimators
