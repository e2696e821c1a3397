"""`locbin.Localizer`, an estimator for scikit-learn."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from locbin._api.model import Model
from locbin._api.training import read_site
from locbin._common.arrays import Floats
from locbin._common.errors import LocbinError
from locbin._common.runner import Runner
from locbin.formats.files import FilePath
from locbin.formats.levels import WEAK_DBM, LevelCleaner, cleaner_for, positive_levels
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.headings import role_of
from locbin.formats.tables.reader import Source
from locbin.formats.values import parse_label
from locbin.model.settings import Settings
from locbin.model.survey import Survey
from locbin.runtime.frame import Fix, Frame
from locbin.runtime.options import Method, Options
from locbin.runtime.pipeline import Pipeline
from locbin.site.places import Places
from locbin.training.trainer import fit

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils import ClassifierTags, RegressorTags
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_consistent_length, check_is_fitted, column_or_1d, validate_data
except ImportError:  # The name must still be there for `help(locbin)` and `from locbin import *`.

    class BaseEstimator:  # type: ignore[no-redef]
        def __new__(cls, *_: object, **__: object) -> Self:
            raise LocbinError(
                "Localizer needs scikit-learn, which is in an extra. In the project's folder: "
                'pip install ".[sklearn]"'
            )

    def available_if(_: object) -> Any:
        return lambda method: method


# Half of a survey's levels are stronger than this.
FAINTEST_USUAL_DBM = -98.0


class Localizer(BaseEstimator):  # type: ignore[misc]
    """A scikit-learn estimator that locates one transmitter in each row of levels.

    It is a regressor if it is fitted to positions, and a classifier if it is fitted to the names of cells.
    Each row is located on its own. After `fit`, `model_` is the `Model`. It needs the extra `sklearn`.

    method: as for `Model.locate`.
    gain_db: how many dB stronger than the survey's the transmitter is. By default each row estimates that.
    sensors: a table of sensor,x,y with the sensors' positions. The levels must then be a DataFrame.
    plan: the floor plan, as for `train`.
    levels: as in `ReadOptions`. The default is "dbm", or "db" if the levels are nothing like dBm.
    not_heard: further values that mean "not heard", beside NaN and the usual ones such as 100.
    """

    classes_: Any

    def __init__(
        self,
        method: Method = "pop",
        *,
        gain_db: float | None = None,
        sensors: Source | None = None,
        plan: FilePath | None = None,
        levels: str | None = None,
        not_heard: Sequence[float] = (),
    ) -> None:
        self.method = method
        self.gain_db = gain_db
        self.sensors = sensors
        self.plan = plan
        self.levels = levels
        self.not_heard = not_heard

    def fit(self, X: Any, y: Any) -> Self:
        """Train on a survey.

        X: the levels, with a row for each sample and a column for each sensor.
        y: each row's place. That is a cell's name; or x and y in metres, with the floor as a third column if
            there are several. Of a DataFrame, the columns `x`, `y` and `floor` are taken if it has them.
        """
        if y is None:
            raise LocbinError("Localizer requires y to be passed, but the target y is None.")
        raw = validate_data(self, X, dtype=float, ensure_all_finite="allow-nan")
        check_consistent_length(raw, y)
        names = tuple(
            map(str, getattr(self, "feature_names_in_", (f"sensor {i}" for i in range(raw.shape[1]))))
        )
        cleaner = self._cleaner_for(raw)
        level_dbm = cleaner.clean(raw).astype(np.float32)
        survey = Survey(names, level_dbm, *self._places(y), np.full(len(raw), np.nan))
        plan, listed, _ = read_site(self.plan, (), self.sensors, ReadOptions())
        settings = Settings(levels=cleaner.scale, not_heard=cleaner.not_heard)
        is_heard = np.isfinite(level_dbm).any(axis=1)
        if not is_heard.any():
            raise LocbinError("no row has a level.")
        self.model_ = Model(fit(survey[is_heard], listed, plan, settings))
        sensors = self.model_._trained.sensors.index()
        self._rows = np.array([sensors.get(name, -1) for name in names])
        return self

    def predict(self, X: Any) -> Any:
        """Return each row's place, in the form that `fit` was given.

        A row in which nothing is heard gets the survey's commonest cell, or its median position.

        X: the levels, with the columns that `fit` was given.
        """
        check_is_fitted(self)
        if hasattr(self, "classes_"):
            return self.classes_[self.predict_proba(X).argmax(axis=1)]
        found = [fix.targets[0] if fix.targets else None for fix in self._fixes(X)]
        places = [
            (each.x_m, each.y_m, self._floors.get(each.floor)) if each else self._usual for each in found
        ]
        return pd.DataFrame(places)[self._order].to_numpy()

    @available_if(lambda self: hasattr(self, "classes_") or not hasattr(self, "model_"))  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any) -> Floats:
        """Return each row's probability of each named cell, in the order of `classes_`.

        X: the levels, with the columns that `fit` was given.
        """
        check_is_fitted(self)
        cells = self.model_._trained.cells
        chances = []
        for fix in self._fixes(X):
            of_cells = dict(zip(cells.names, fix.belief.occupancy(len(cells)), strict=True))
            chance = np.array([of_cells.get(name, 0.0) for name in self._cell_names])
            chances.append(chance / chance.sum() if chance.any() else self._usual)
        return np.array(chances)

    def score(self, X: Any, y: Any) -> float:
        """Return the share of named cells that are right, or minus the mean error of positions in metres.

        X: the levels, with the columns that `fit` was given.
        y: each row's true place. The error is measured in the plane, whatever the floor.
        """
        if hasattr(self, "classes_"):
            return float(np.mean(self.predict(X) == column_or_1d(y)))
        off_m = self.predict(X)[:, np.argsort(self._order)[:2]].astype(float) - _as_table(y).iloc[
            :, :2
        ].to_numpy(float)
        return -float(np.linalg.norm(off_m, axis=1).mean())

    def __sklearn_tags__(self) -> Any:
        """Before it is fitted it is a classifier, so that folds of named cells each hold every cell."""
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.required = True
        if hasattr(self, "model_") and not hasattr(self, "classes_"):
            tags.estimator_type = "regressor"
            tags.regressor_tags = RegressorTags()
            tags.target_tags.multi_output = True
        else:
            tags.estimator_type = "classifier"
            tags.classifier_tags = ClassifierTags()
        return tags

    def _cleaner_for(self, raw: Floats) -> LevelCleaner:
        cleaner = cleaner_for(ReadOptions(levels=self.levels, not_heard=tuple(self.not_heard)))
        values = raw[np.isfinite(raw) & ~cleaner.is_marker(raw)]
        if self.levels is None and len(values) and _is_no_dbm(values):
            cleaner = replace(cleaner, scale="db")
        cleaner.learn_markers(raw)
        if 2 * cleaner.is_glitch(raw).sum() > len(values):
            raise LocbinError(positive_levels().replace("read=ReadOptions(", "Localizer("))
        return cleaner

    def _places(self, y: Any) -> tuple[Places, Any]:
        """Return each row's place and its cell's name, and remember the form in which they came."""
        table = _as_table(y)
        if hasattr(self, "classes_"):
            del self.classes_
        if table.shape[1] == 1:
            labels = column_or_1d(y, warn=True)
            check_classification_targets(labels)
            self.classes_, number = np.unique(labels, return_inverse=True)
            self._cell_names = [str(label) for label in self.classes_]
            self._usual = np.bincount(number) / len(number)
            return Places.on("", np.full((len(number), 2), np.nan)), np.array(self._cell_names)[number]
        if any(role_of(str(heading)) in ("lon", "lat") for heading in table):
            raise LocbinError(
                "Localizer takes positions in metres. Project the degrees first, or use `train`."
            )
        given = [heading for heading in (y if isinstance(y, pd.DataFrame) else table) if heading in table]
        self._order = [list(table).index(heading) for heading in given]
        xy_m = table.iloc[:, :2].apply(pd.to_numeric, errors="coerce").to_numpy(float)
        if table.shape[1] > 3 or not np.isfinite(xy_m).all():
            raise LocbinError(
                "each place must be a cell's name, or x and y in metres with an optional floor."
            )
        floors = table.iloc[:, 2].tolist() if table.shape[1] == 3 else []
        self._floors = {parse_label(str(floor)): floor for floor in floors}
        self._usual = (*np.median(xy_m, axis=0), max(self._floors.values(), key=floors.count, default=None))  # type: ignore[assignment]
        floor = np.array([parse_label(str(each)) for each in floors] or [""] * len(xy_m))
        return Places(xy_m, floor), np.full(len(xy_m), "")

    def _fixes(self, X: Any) -> list[Fix]:
        raw = validate_data(self, X, dtype=float, ensure_all_finite="allow-nan", reset=False)
        trained = self.model_._trained
        level_dbm = np.full((len(raw), len(trained.sensors)), np.nan)
        cleaned = cleaner_for(ReadOptions(), trained).clean(raw, self._rows)
        level_dbm[:, self._rows[self._rows >= 0]] = cleaned[:, self._rows >= 0]
        pipeline = Pipeline(
            trained, Options(targets=1, method=self.method, gain_db=self.gain_db, independent=True)
        )
        pipeline.listen_to(np.isin(np.arange(len(trained.sensors)), self._rows))
        return list(pipeline.locate_all((Frame("", row) for row in level_dbm), Runner(1)))


def _is_no_dbm(values: Floats) -> bool:
    """Return whether these are unlike dBm, with or without their minus signs."""
    return bool(np.median(np.abs(values)) < -WEAK_DBM or np.median(values) > -FAINTEST_USUAL_DBM)


def _as_table(y: Any) -> pd.DataFrame:
    if isinstance(y, pd.DataFrame):
        return y[[name for name in ("x", "y", "floor") if name in y]] if {"x", "y"} <= set(y) else y
    return pd.DataFrame(y if isinstance(y, list) else np.asarray(y))
