"""`locbin.Explanation`: why one frame got its answer."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from locbin._common.errors import LocbinError, counted, did_you_mean
from locbin._common.limits import MAX_TARGETS
from locbin.formats.output.results import ResultLayout
from locbin.model.trained import Trained
from locbin.runtime import explanation
from locbin.runtime.explanation import Given
from locbin.runtime.frame import Fix
from locbin.runtime.options import Options
from locbin.runtime.site_model import SiteModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Explanation:
    """The evidence for one frame's answer. Get one from `Model.explain`.

    result: the frame's rows, as `Model.locate` gives them.
    sensors: a row for each sensor. It has the reading `level_dbm`, the `expected_dbm` that the answer
        predicts, their difference `residual_db`, the half-width `eta_db` of the tube, and whether the answer
        `fits` there. With an x of your own, `given_dbm` is what that predicts.
    shares: a row for each sensor, and a column for each target and for the noise floor: its share of the
        predicted power.
    sets: the likeliest sets of `cells`, with their number of `targets` and the `probability` of each exact
        set. `which` marks the answer and your own x. A set that the search never met has the probability 0.
    counts: the probability of each number of targets.
    given: for an x of your own, whether it `fits` the tube, the `probability` of its cells, and `log_odds`:
        the natural logarithm of how much more probable its columns are than the answer's. Otherwise None.
    """

    result: pd.DataFrame
    sensors: pd.DataFrame
    shares: pd.DataFrame
    sets: pd.DataFrame
    counts: pd.Series
    given: dict[str, float | bool] | None = None

    def __repr__(self) -> str:
        return "\n\n".join([self._title(), self.sensors.round(1).to_string(), self.sets.round(3).to_string()])

    def plot(self, ax: Any = None) -> "Figure":
        """Draw the readings against the tube, each target's share, and the likeliest sets.

        ax: three Matplotlib Axes to draw on. By default a new figure is made.

        Returns the figure.
        """
        from locbin.maps.explanation import draw_explanation

        return draw_explanation(self.sensors, self.shares, self.sets, self._title(), ax)

    def _title(self) -> str:
        first = self.result.iloc[0]
        whose = f" of {first['target']}" if isinstance(first.get("target"), str) else ""
        targets = counted(int(self.result["cell"].count()), "target")
        counts = ", ".join(
            f"{count}: {chance:.0%}" for count, chance in self.counts.items() if chance >= 0.005
        )
        of_counts = f". The probability of each count is {counts}" if self.counts.max() < 0.995 else ""
        return f"Frame {first['frame']}{whose}, {targets} ({first['status']}){of_counts}"


def explained(fix: Fix, layout: ResultLayout, options: Options, x: Any = None) -> Explanation:
    trained = layout.trained
    sensors = explanation.sensors_table(fix, trained)
    given = None if x is None else _given(trained, x, fix.kind)
    verdict = None
    if given:
        sensors["given_dbm"], verdict = explanation.scored(fix, SiteModel(trained, options), given)
    return Explanation(
        layout.as_data_frame(layout.as_rows(fix)),
        sensors,
        explanation.shares_table(fix, trained),
        explanation.sets_table(fix, trained, given),
        explanation.counts_of(fix),
        verdict,
    )


def _given(trained: Trained, x: Any, kind: str) -> Given:
    """The answer's own kind of column is tried first."""
    kinds = sorted(trained.columns, key=lambda columns: columns.kind != kind)
    values = np.atleast_1d(getattr(x, "x", x) if not isinstance(x, pd.Series | set) else list(x))
    if values.dtype.kind in "biuf" and len(values):
        columns = next((each for each in kinds if values.shape == (len(each),)), None)
        values = values.astype(float)
        if columns is None or (values != np.abs(values).round()).any():
            sizes = " or ".join(f"{len(each):,}" for each in kinds)
            raise LocbinError(
                f"`x` is a list of cells' names, or {sizes} zeros and ones, as for `Model.problem`."
            )
        if values.sum() > MAX_TARGETS:
            raise LocbinError(f"`x` has {values.sum():,.0f} targets, and the limit is {MAX_TARGETS}.")
        return Given(columns, np.arange(len(columns)).repeat(values.astype(int)))
    names = list(map(str, values.tolist()))
    for columns in kinds:
        numbers = {name: number for number, name in enumerate(trained.column_names(columns))}
        if numbers.keys() >= set(names):
            return Given(columns, np.array([numbers[name] for name in names], np.int64))
    return _of_cells(trained, names)


def _of_cells(trained: Trained, names: list[str]) -> Given:
    """Each cell stands for its column that is nearest to its own point."""
    cells = trained.cells
    for name in set(names) - set(cells.names):
        raise LocbinError(f'the model has no cell "{name}". {did_you_mean(name, cells.names)}')
    wanted = np.array([cells.names.index(name) for name in names])
    columns = next(
        (each for each in trained.columns if np.isin(wanted, each.cell).all()), trained.columns[-1]
    )
    apart_m = np.linalg.norm(cells.places.apart()[wanted, None] - columns.places.apart(), axis=2)
    return Given(
        columns,
        np.where(wanted[:, None] == columns.cell, np.nan_to_num(apart_m), 1e9 + apart_m).argmin(axis=1),
    )
