"""Judging the sensors on a sample of fixes.

A suspect is left out, the sample is located again, and the suspect is judged by how far it is from
what the others predict for it. Multipath can put a sound sensor far off at one spot, however long a target
rests there. So each place counts once, and a verdict needs several.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from locbin._common.arrays import Floats
from locbin.model.columns import SURVEYED
from locbin.model.settings import DEFAULT_COVERAGE
from locbin.runtime.correction import Conditions
from locbin.runtime.frame import Fix, Frame
from locbin.runtime.health.faults import ERRATIC, OFFSET, SMALLEST_OFFSET_DB, Fault, clear_offsets_db
from locbin.runtime.health.states import HARMLESS_DB

FEWEST_PLACES = 6
# With fewer sensors left, they cannot outvote anyone.
FEWEST_SENSORS = 5
SUSPECTS_TRIED = 3
# What a sound sensor may be off by on the whole, in η: one spread. The sample adds 3 more over √places.
LASTING_BIAS = 0.33
# A fit bends towards a faulty sensor, so a fraction of the limit is enough for suspicion.
SUSPICIOUS = 0.5
# A few residuals can agree by chance, so their median deviation counts as at least this share of η.
LEAST_DEVIATION = 0.08
# Sensors whose usual residual is over this share of η do not agree among themselves, and can judge nobody.
OTHERS_AGREE = 0.3
# A reading that comes back this closely, with its target placed nearby, is from a place already counted.
SAME_LEVEL_DB = 1.0

Locate = Callable[[Frame, Conditions], Fix]


@dataclass(frozen=True)
class Finding:
    """A fault, with the sample as it is located without that sensor."""

    fault: Fault
    fixes: list[Fix]


class Sample:
    """Fixes with targets, as arrays of fixes × sensors."""

    def __init__(self, conditions: Conditions, fixes: list[Fix], locate: Locate) -> None:
        self._conditions = conditions
        self._locate = locate
        self.fixes = [fix for fix in fixes if fix.targets]
        shape = (len(self.fixes), len(conditions.listening))
        self._level_dbm = np.reshape([fix.frame.level_dbm for fix in self.fixes], shape)
        self.residual_db = self._level_dbm - np.reshape([fix.expected_dbm for fix in self.fixes], shape)
        # Whatever tube the user has chosen, sensors are judged by the usual one.
        eta_db = {c.kind: c.calibration.eta_db(DEFAULT_COVERAGE) for c in conditions.site.trained.columns}
        limit_db = np.maximum(np.reshape([eta_db[fix.kind] for fix in self.fixes], shape), HARMLESS_DB)
        self._sizes = np.nan_to_num(self.residual_db) / limit_db
        self._least_deviation_db = LEAST_DEVIATION * limit_db.sum(axis=0) / max(len(self.fixes), 1)
        self._is_between = np.array([fix.kind != SURVEYED for fix in self.fixes])

    def _suspects(self) -> list[int]:
        suspicion = self._badness(slice(None), slice(None), len(self.fixes)) * self._conditions.listening
        worst = [i for i in np.argsort(-suspicion)[:SUSPECTS_TRIED].tolist() if suspicion[i] >= SUSPICIOUS]
        # Too few places allow no verdict, unless it is the suspect that has drawn all fixes to one.
        return [i for i in worst if suspicion[i] > 1 or len(self.at_distinct_places(i)) >= FEWEST_PLACES]

    def badness(self, sensor: int) -> float | None:
        """Its median residual, in units of what a sound one stays under; None with too few places."""
        rows = self.at_distinct_places(sensor)
        return float(self._badness(rows, [sensor], len(rows))[0]) if len(rows) >= FEWEST_PLACES else None

    def at_distinct_places(self, sensor: int) -> list[int]:
        """One fix for each place of the target that the sensor hears loudest."""
        far_m = self._conditions.site.confidence_model.far_m
        scorer = self._conditions.site.grid
        kept = []
        places: list[tuple[int, Floats, float]] = []
        for row in np.flatnonzero(np.isfinite(self.residual_db[:, sensor])).tolist():
            fix = self.fixes[row]
            level_dbm = self._level_dbm[row, sensor]
            columns = [(scorer.spots.cell == target.cell).argmax() for target in fix.targets]
            loudest = fix.targets[int(scorer.power_by_column_mw[columns, sensor].argmax())]
            xy_m = np.array([loudest.x_m, loudest.y_m])
            reach_m = far_m / 2 if self._is_between[row] else 0.0
            if not any(
                cell == loudest.cell
                or np.hypot(*(xy_m - other_m))
                < reach_m * (3 if abs(level_dbm - other_dbm) < SAME_LEVEL_DB else 1)
                for cell, other_m, other_dbm in places
            ):
                places.append((loudest.cell, xy_m, level_dbm))
                kept.append(row)
        return kept

    def fault_of(self, sensor: int) -> Fault:
        residual_db = self.residual_db[:, sensor]
        offset_db = float(np.nanmedian(residual_db))
        lasting = np.nanquantile(np.abs(residual_db - offset_db), 0.8) < abs(offset_db) / 1.5
        return Fault(sensor, OFFSET if lasting else ERRATIC, offset_db)

    def worst_fault(self) -> Finding | None:
        verdicts = []
        for sensor in self._suspects():
            without = self._conditions.without(sensor)
            again = Sample(without, [self._locate(fix.frame, without) for fix in self.fixes], self._locate)
            if (again.badness(sensor) or 0) > 1 and np.median(np.abs(again._sizes)) < OTHERS_AGREE:
                finding = Finding(again.fault_of(sensor), again.fixes)
                verdicts.append((sum(fix.log_evidence for fix in again.fixes), finding))
        return max(verdicts, key=lambda verdict: verdict[0])[1] if verdicts else None

    def clear_offsets_db(self) -> Floats:
        """How much higher than the others each sensor reads, where that is beyond doubt; elsewhere 0."""
        offset_db = np.zeros(self.residual_db.shape[1])
        error_db = np.full(len(offset_db), np.inf)
        # What all sensors share in a frame is the transmitter's gain.
        own_db = self.residual_db - np.nanmedian(self.residual_db, axis=1, keepdims=True)
        for sensor in np.flatnonzero(np.isfinite(own_db).any(axis=0)).tolist():
            if abs(np.nanmedian(own_db[:, sensor])) <= SMALLEST_OFFSET_DB:
                continue
            residual_db = own_db[self.at_distinct_places(sensor), sensor]
            if len(residual_db) >= FEWEST_PLACES:
                offset_db[sensor] = np.median(residual_db)
                deviation_db = np.median(np.abs(residual_db - offset_db[sensor]))
                deviation_db = max(deviation_db, self._least_deviation_db[sensor])
                # The standard error of a median is about 1.9 median deviations over √n.
                error_db[sensor] = 1.9 * deviation_db / np.sqrt(len(residual_db))
        return clear_offsets_db(offset_db, error_db)

    def _badness(self, rows: list[int] | slice, sensors: list[int] | slice, places: int) -> Floats:
        sizes = self._sizes[rows][:, sensors]
        # Between survey points η is wide, and errors that keep their sign stand out well inside it.
        leaning = sizes / np.where(self._is_between[rows], LASTING_BIAS + places**-0.5, 1)[:, None]
        scattered = np.median(np.abs(sizes), axis=0)
        return np.asarray(np.maximum(np.abs(np.median(leaning, axis=0)), scattered))
