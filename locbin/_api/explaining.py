"""`locbin.Explanation`: why one frame got its answer."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from locbin._common.arrays import Ints
from locbin._common.errors import LocbinError, counted, did_you_mean
from locbin._common.limits import MAX_TARGETS
from locbin.formats.output.results import ResultLayout
from locbin.model.columns import Columns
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

    result: the frame's rows, with the columns that `Model.locate` gives.
    sensors: a row for each sensor. It has the reading `level_dbm`, the `expected_dbm` that the answer
        predicts, their difference `residual_db`, the half-width `eta_db` of the tube, and whether the answer
        `fits` there. With an x of your own, `given_dbm` is what that predicts.
    shares: a row for each sensor, and a column for each target and for the noise floor: its share of the
        predicted power.
    sets: the likeliest sets of `cells`, with their number of `targets` and the `probability` of each exact
        set. `which` marks the answer and your own x. A set that the search never met has the probability 0.
        `apart_m` is how far a set is from the answer, at its furthest target.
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
            f"{chance:.0%} for {count}" for count, chance in self.counts.items() if chance >= 0.005
        )
        of_counts = f". Chances of the count: {counts}" if self.counts.max() < 0.995 else ""
        return f"Frame {first['frame']}{whose}, {targets} ({first['status']}){of_counts}"


def explained(fix: Fix, layout: ResultLayout, options: Options, x: Any = None) -> Explanation:
    trained = layout.trained
    sensors = explanation.sensors_table(fix, trained)
    site = SiteModel(trained, options)
    given = None if x is None else _given(fix, site, x)
    verdict = None
    if given:
        sensors["given_dbm"], verdict = explanation.scored(fix, site, given)
    return Explanation(
        layout.as_data_frame(layout.as_rows(fix)),
        sensors,
        explanation.shares_table(fix, trained),
        explanation.sets_table(fix, trained, given),
        explanation.counts_of(fix),
        verdict,
    )


def _given(fix: Fix, site: SiteModel, x: Any) -> Given:
    """The answer's own kind of column is tried first."""
    kinds = sorted(site.trained.columns, key=lambda columns: columns.kind != fix.kind)
    values = np.atleast_1d(getattr(x, "x", x) if not isinstance(x, pd.Series | set) else list(x))
    if values.dtype.kind in "biuf" and len(values):
        columns = next((each for each in kinds if values.shape == (len(each),)), None)
        values = values.astype(float).round()
        if columns is None or not (values >= 0).all():
            sizes = " or ".join(f"{len(each):,}" for each in kinds)
            raise LocbinError(
                f"`x` must be a list of cells' names, or {sizes} zeros and ones, as for `Model.problem`."
            )
        if values.sum() > MAX_TARGETS:
            raise LocbinError(f"`x` has {values.sum():,.0f} targets, and the limit is {MAX_TARGETS}.")
        return Given(columns, np.arange(len(columns)).repeat(values.astype(int)))
    return _of_names(fix, site, kinds, list(map(str, values.tolist())))


def _of_names(fix: Fix, site: SiteModel, kinds: list[Columns], names: list[str]) -> Given:
    """A cell or a room stands for its column that suits the frame best."""
    trained = site.trained
    rooms = [*(room.name for room in trained.plan.rooms), ""]
    for columns in kinds:
        called = np.array(
            [
                trained.column_names(columns),
                np.array(trained.cells.names)[columns.cell],
                np.array(rooms)[trained.plan.rooms_holding(columns.places)],
            ]
        )
        choices: list[Ints] = [np.flatnonzero((called == name).any(axis=0)) for name in names]
        if all(map(len, choices)):
            return explanation.likeliest_among(fix, site, columns, choices)
    name = next(name for name, each in zip(names, choices, strict=True) if not len(each))
    if name in trained.cells.names:
        raise LocbinError(f'the cell "{name}" is too small to have a column. Name a neighbour.')
    raise LocbinError(f'the model has no cell "{name}". {did_you_mean(name, [*trained.cells.names, *rooms])}')
