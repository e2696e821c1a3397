"""How far found targets are from true ones, once they are paired by optimal assignment.

With a cut-off c, the OSPA distance of order 1 is (Σ min(distance, c) + c · |miscount|) / the greater count.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from locbin._common.arrays import Floats, Texts
from locbin.runtime.frame import OK, Fix
from locbin.site.cells import Cells
from locbin.site.places import Places

SAME_CELL_M = 0.5
CUTOFF_M = 5.0
# The circle as large as a 2 m cell and its eight neighbours.
NEXT_CELL_M = 3.4
PERCENTILES = (50, 75, 90, 95)
PROBABILITY_BINS = 10


@dataclass(frozen=True)
class TargetSet:
    """The targets of one frame, found or true. `by_name` says that places are only those of its cells."""

    places: Places
    cell: Texts
    probability: Floats
    radius_m: Floats
    status: str = ""
    by_name: bool = False
    time_s: float = np.nan
    tag: str = ""
    rooms: tuple[str, ...] = ()

    @staticmethod
    def at(places: Places) -> "TargetSet":
        unknown = np.full(len(places), np.nan)
        return TargetSet(places, np.full(len(places), ""), unknown, unknown)

    @staticmethod
    def of_fix(fix: Fix, cells: Cells) -> "TargetSet":
        targets = fix.targets
        return TargetSet(
            fix.places,
            np.array([cells.names[target.cell] for target in targets], dtype=str),
            np.array([target.probability for target in targets]),
            np.array([target.radius_m for target in targets]),
            fix.status,
        )


NOBODY = TargetSet.at(Places.on("", []))


@dataclass(frozen=True)
class Tolerances:
    """With `cells`, "in or next to the cell" is judged on them; otherwise by `near_m`."""

    tolerance_m: float = SAME_CELL_M
    cutoff_m: float = CUTOFF_M
    near_m: float = NEXT_CELL_M
    cells: Cells | None = None


@dataclass(frozen=True)
class Scores:
    """A row per frame, per true target (`error_m` is NaN if it was missed), and per reported target.

    A true target's `radius_m` is that of the one paired with it, in frames with the count right.
    """

    frames: pd.DataFrame
    truths: pd.DataFrame
    reports: pd.DataFrame

    def figures(self) -> dict[str, float]:
        frames = self.frames
        errors_m = self.truths["error_m"].dropna()
        figures = {
            "exact": frames["exact"].mean(),
            "count_accuracy": (frames["true"] == frames["found"]).mean(),
            "false_positive_rate": 1 - frames["matched"].sum() / frames["found"].sum()
            if frames["found"].any()
            else 0,
            "false_negative_rate": 1 - frames["matched"].sum() / frames["true"].sum()
            if frames["true"].any()
            else 0,
            "ospa_m": frames["ospa_m"].mean(),
            "error_mean_m": errors_m.mean(),
            **{f"error_p{p}_m": errors_m.quantile(p / 100) for p in PERCENTILES},
        }
        if (self.truths["floor"] != "").any():
            figures["floor_accuracy"] = self.truths["right_floor"].mean()
        bins = self.reliability()
        if len(bins):
            figures["calibration_error"] = np.average(
                (bins["stated"] - bins["observed"]).abs(), weights=bins["targets"]
            )
        return {name: float(value) for name, value in (figures | self._trust()).items()}

    def _trust(self) -> dict[str, float]:
        """How well the radius and `ok` keep their promises, as far as the result has them."""
        figures = {}
        is_ok = self.frames["status"] == OK
        ringed = self.truths.dropna(subset=["radius_m", "error_m"])
        if len(ringed):
            figures["radius_coverage"] = (ringed["error_m"] <= ringed["radius_m"]).mean()
            figures["radius_mean_m"] = ringed["radius_m"].mean()
        if (self.frames["status"] != "").any():
            figures["ok_share"] = is_ok.mean()
        if is_ok.any():
            figures["ok_wrong"] = 1 - self.frames["right"][is_ok].mean()
        return figures

    def reliability(self) -> pd.DataFrame:
        """Per band of stated probability, how often a target was really in or next to the cell."""
        reports = self.reports.dropna(subset="probability")
        band = np.minimum(reports["probability"] * PROBABILITY_BINS // 1, PROBABILITY_BINS - 1)
        return reports.groupby(band).agg(
            stated=("probability", "mean"), observed=("near", "mean"), targets=("near", "size")
        )


def score(frames: Iterable[tuple[TargetSet, TargetSet]], tolerances: Tolerances) -> Scores:
    """Each frame is a pair: what was found, and the truth."""
    per_frame = []
    per_truth: list[tuple[object, ...]] = []
    per_report: list[tuple[float, bool]] = []
    for found, truth in frames:
        flat_m = cdist(found.places.xy_m, truth.places.xy_m)
        floors = found.places.floor[:, None], truth.places.floor
        same_floor = (floors[0] == floors[1]) | (floors[0] == "") | (floors[1] == "")
        by_name = np.where(
            (np.char.lower(found.cell)[:, None] == np.char.lower(truth.cell)) & (truth.cell != ""), 0, np.inf
        )
        apart_m = np.where(same_floor, np.where(np.isnan(flat_m), by_name, flat_m), np.inf)
        capped = np.minimum(apart_m, tolerances.cutoff_m)
        within = apart_m <= tolerances.tolerance_m
        most = max(apart_m.shape)
        fewest = min(apart_m.shape)
        ospa_m = (capped[linear_sum_assignment(capped)].sum() + tolerances.cutoff_m * (most - fewest)) / max(
            most, 1
        )
        matched = int(within[linear_sum_assignment(within, maximize=True)].sum())
        close = (by_name if truth.by_name else apart_m) <= tolerances.cutoff_m
        right = close[linear_sum_assignment(close, maximize=True)].sum() == most
        per_frame.append(
            (len(truth.cell), len(found.cell), matched, matched == most, ospa_m, found.status, right)
        )
        error_m = np.full(len(truth.cell), np.nan)
        right_floor = np.zeros(len(truth.cell), dtype=bool)
        pairs = linear_sum_assignment(np.nan_to_num(flat_m) + tolerances.cutoff_m * ~same_floor)
        error_m[pairs[1]] = flat_m[pairs]
        right_floor[pairs[1]] = same_floor[pairs]
        radius_m = np.full(len(truth.cell), np.nan)
        if most == fewest and not truth.by_name:
            radius_m[pairs[1]] = found.radius_m[pairs[0]]
        per_truth += zip(
            *truth.places.xy_m.T, truth.places.floor, error_m, right_floor, radius_m, strict=True
        )
        per_report += zip(found.probability, _near(found, truth, apart_m, tolerances), strict=True)
    return Scores(
        pd.DataFrame(per_frame, columns=["true", "found", "matched", "exact", "ospa_m", "status", "right"]),
        pd.DataFrame(per_truth, columns=["x", "y", "floor", "error_m", "right_floor", "radius_m"]).astype(
            {"error_m": float, "radius_m": float}
        ),
        pd.DataFrame(per_report, columns=["probability", "near"], dtype=float),
    )


def _near(found: TargetSet, truth: TargetSet, apart_m: Floats, tolerances: Tolerances) -> list[bool]:
    cells = tolerances.cells
    if (
        cells is None
        or not apart_m.size
        or np.isinf(apart_m).all()
        or not (found.places.known.all() and truth.places.known.all())
    ):
        return [bool((row <= tolerances.near_m).any()) for row in apart_m]
    true_cells = cells.holding(truth.places)
    return [
        bool(np.isin(true_cells, cells.neighbourhoods[cell]).any()) for cell in cells.holding(found.places)
    ]
