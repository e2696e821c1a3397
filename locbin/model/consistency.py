"""What must hold of a model before compiled loops, which check no index, may use it."""

import numpy as np
from numpy.typing import NDArray

from locbin.model.columns import INTERPOLATED, SURVEYED
from locbin.model.trained import Trained
from locbin.site.places import Places


class InconsistentError(ValueError):
    """Names the part that is wrong."""


def check_consistent(trained: Trained) -> None:
    m = len(trained.sensors)
    cells = trained.cells
    survey = trained.survey
    _places(trained.sensors.places, m, "sensors")
    _array(trained.sensors.height_m, (m,), "f", "sensor heights")
    _require(set(trained.sensors.aliases.values()) <= set(trained.sensors.names), "aliases")
    _places(cells.places, len(cells), "cells")
    _require(len(cells.shapes) == len(cells) > 0 and m > 0 and len(trained.plan.floors) > 0, "cells")
    _require(len(set(cells.names)) == len(cells), "names of cells")
    _require(set(cells.places.floors) <= {"", *trained.plan.floor_names}, "floors of cells")
    _places(survey.places, len(survey), "survey")
    _array(survey.level_dbm, (len(survey), m), "f", "survey levels")
    _array(survey.cell, (len(survey),), "U", "survey cells")
    _array(survey.time_s, (len(survey),), "f", "survey times")
    is_heard = np.isfinite(survey.level_dbm).any(axis=0).all()
    _require(survey.sensors == trained.sensors.names and (is_heard or trained.path_loss), "survey")
    _amounts(trained.limits.noise_mw, (m,), "noise floors")
    _array(trained.limits.limit_dbm, (m,), "f", "detection limits")
    _require(trained.settings.levels in ("dbm", "negated", "db"), "settings")
    _require(trained.settings.unit in ("", "dBr", "dBn"), "unit")
    _require(trained.redundancy >= 1, "sensors' weights")
    kinds = [columns.kind for columns in trained.columns]
    _require(kinds in ([SURVEYED], [INTERPOLATED], [SURVEYED, INTERPOLATED]), "kinds of column")
    for picture in trained.plan.pictures:
        _array(picture.to_metres, (2, 3), "f", "picture")
    for columns in trained.columns:
        n = len(columns)
        calibration = columns.calibration
        _places(columns.places, n, "columns")
        _amounts(columns.power_mw, (m, n), "dictionary")
        _amounts(columns.spread_db, (m, n), "spreads")
        _amounts(calibration.spread_db, (m,), "calibration")
        _amounts(calibration.scores, (calibration.scores.size,), "calibration")
        _array(columns.cell, (n,), "i", "cells of columns")
        _require(n > 0 and columns.cell.min() >= 0 and columns.cell.max() < len(cells), "cells of columns")
        _require(set(columns.places.floors) <= set(cells.places.floors), "floors of columns")
    tuning = trained.tuning
    validation = trained.validation
    _require(min(tuning.map_power, tuning.fingerprint_power, tuning.gain_spread_db) >= 0, "tuning")
    _require(tuning.shadowing_m >= 0, "tuning")
    _require(not tuning.kernel or (tuning.kernel.width_db > 0 and 0 < tuning.kernel.flip < 1), "tuning")
    _require(len(survey) or not tuning.fingerprint_power, "tuning")
    if validation:
        _amounts(validation.conformal_scores, (validation.conformal_scores.size,), "held-out errors")
        _require(validation.misfit > 0, "held-out errors")
        is_mapped = validation.mean_error_m is not None
        figures = (validation.median_error_m, validation.right_floor) if is_mapped else (validation.right,)
        _require(
            None not in figures and is_mapped == bool(validation.conformal_scores.size), "held-out errors"
        )
        _require(is_mapped or validation.median_error_m is None, "held-out errors")
    if law := trained.path_loss:
        _array(law.applies, trained.columns[-1].power_mw.shape, "b", "path loss")
        _array(law.offset_db, (m,), "f", "path loss")
    if learnt := trained.learnt:
        _places(learnt.knots, len(learnt.knots), "learnt places")
        _places(learnt.moved_from, m, "moved sensors")
        _amounts(learnt.noise_mw, (m,), "noise floors")
        _array(learnt.drift_db, (m,), "f", "drifts")
        _require(set(learnt.knots.floors) <= set(cells.places.floors), "learnt places")
        for sums, n in ((learnt.heard, len(learnt.knots)), (learnt.links, m)):
            for array in (sums.weight, np.abs(sums.total_db), sums.squares_db2):
                _amounts(array, (m, n), "learnt sums")


def _require(holds: object, part: str) -> None:
    if not holds:
        raise InconsistentError(f"its {part} do not fit the rest")


def _array(array: NDArray[np.generic], shape: tuple[int, ...], kind: str, part: str) -> None:
    _require(array.shape == shape and array.dtype.kind == kind, part)


def _amounts(array: NDArray[np.floating], shape: tuple[int, ...], part: str) -> None:
    _array(array, shape, "f", part)
    _require(np.isfinite(array).all() and (array >= 0).all(), part)


def _places(places: Places, n: int, part: str) -> None:
    _array(places.xy_m, (n, 2), "f", part)
    _array(places.floor, (n,), "U", part)
