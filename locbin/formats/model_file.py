"""The model file: a zip of one JSON document and the .npy arrays that it refers to."""

import json
import shutil
import zipfile
from functools import partial
from hashlib import sha256
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter, ValidationError

from locbin._common.errors import LocbinError
from locbin._common.limits import MAX_UNPACKED_BYTES
from locbin.formats import model_schema as schema
from locbin.formats.files import FilePath, digest_of, free_name_beside, locked, open_input, replacing
from locbin.formats.model_archive import ZIP_ERRORS, Archive, DamageError, damaged_if, member_name
from locbin.formats.outputs import Output
from locbin.model.columns import INTERPOLATED, SURVEYED
from locbin.model.trained import Trained
from locbin.site.places import Places

DOCUMENT = "model.json"
_MODEL = TypeAdapter(schema.MODEL)


class NewerError(Exception):
    """The file holds something that a later locbin must have added."""


class ModelFile:
    """A file that others may write too. It is replaced only while it holds what was last read or saved here.

    Whatever else it holds stays, and the model that was to be saved goes beside it.
    """

    def __init__(self, path: FilePath) -> None:
        """Make this before reading the file, so that no change can slip in between."""
        self.path = Path(path).absolute()
        self._digest = digest_of(self.path)

    def is_at(self, path: FilePath) -> bool:
        try:
            return self.path.samefile(path)
        except OSError:
            return self.path == Path(path).absolute()

    def save(self, trained: Trained, force: bool = False) -> None:
        with replacing(self.path, partial(self._replace_if_unchanged, force)) as stream:
            _write(trained, stream)

    def save_beside(self, trained: Trained) -> Path:
        """Under the first free name of model.1.locbin, model.2.locbin and so on."""
        beside = ModelFile(self._free_name())
        beside.save(trained)
        return beside.path

    def _replace_if_unchanged(self, force: bool, draft: Path, target: Path) -> None:
        digest = digest_of(draft)
        with locked(target):
            if not force and digest_of(target) not in (self._digest, digest, None):
                beside = self._free_name()
                shutil.move(draft, beside)
                error = ChangedError(
                    f"{self.path} has changed since it was read, so it stays as it is. This model is saved "
                    f"as {beside}. To go on with the changed file, start again. To use this model instead, "
                    "move it over that file."
                )
                error.kept = ModelFile(beside)
                raise error
            draft.replace(target)
            self._digest = digest

    def _free_name(self) -> Path:
        return free_name_beside(self.path.with_suffix(".locbin"))


class ChangedError(LocbinError):
    """`kept` is where the model went instead."""

    kept: ModelFile


def save_model(trained: Trained, path: FilePath, force: bool = False, is_simulated: bool = False) -> None:
    """Write a model to a file that it was not read from.

    It replaces no model of other sensors, and none that is more costly to make again.
    """
    site = sha256(json.dumps(sorted(trained.sensors.names)).encode()).hexdigest()[:12]
    kinds = ("simulated model", f"model of {site}", f"learnt model of {site}")
    rank = 2 if trained.learnt else 0 if is_simulated else 1
    with Output(Path(path), kinds[rank], force, outranks=kinds[:rank]).open() as stream:
        _write(trained, stream)


def _write(trained: Trained, stream: BinaryIO) -> None:
    def add(name: str, data: bytes) -> None:
        # ZipInfo's fixed date makes the same model the same bytes.
        members.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, compresslevel=1)

    set_aside: list[Any] = []
    model = _MODEL.dump_python(trained, context=set_aside)
    with zipfile.ZipFile(stream, "w") as members:
        for number, value in enumerate(set_aside):
            add(member_name(number, value), value if isinstance(value, bytes) else _as_npy(value))
        document = {"format": "locbin", "version": schema.FORMAT_VERSION, "model": model}
        add(DOCUMENT, json.dumps(document, allow_nan=False).encode())


def _as_npy(array: Any) -> bytes:
    data = BytesIO()
    np.save(data, array, allow_pickle=False)
    return data.getvalue()


def load_model(path: FilePath) -> Trained:
    with open_input(path) as stream:
        if stream.read(2) != b"PK":
            raise LocbinError(f"{path}: this is not a locbin model. Make one with `locbin train`.")
        try:
            return _read(stream)
        except (DamageError, InconsistentError) as error:
            raise LocbinError(
                f"{path}: the model is cut short or damaged ({str(error)[:100]}). Copy it again, or train "
                "the model again."
            ) from None
        except NewerError as error:
            raise LocbinError(
                f"{path}: a newer locbin wrote this model ({error}). Upgrade locbin, or train the model "
                "again."
            ) from None


def _read(stream: BinaryIO) -> Trained:
    with damaged_if(*ZIP_ERRORS):
        archive = Archive(zipfile.ZipFile(stream), schema.FORMAT_VERSION)
    if sum(entry.file_size for entry in archive.members.infolist()) > MAX_UNPACKED_BYTES:
        raise DamageError(f"it unpacks to over {MAX_UNPACKED_BYTES // 2**30} GiB")
    text = archive.read(DOCUMENT)
    with damaged_if(ValueError, RecursionError):
        document = json.loads(text)
    version = document.get("version") if isinstance(document, dict) else None
    if type(version) is not int or version < 1:
        raise DamageError("it has no version")
    if version > schema.FORMAT_VERSION:
        raise NewerError(f"format {version}; this release reads formats up to {schema.FORMAT_VERSION}")
    if unknown := [key for key in document if key not in ("format", "version", "model")]:
        raise NewerError(f"it has the field {unknown[0][:60]!a}, which this release does not know")
    archive.version = version
    model = document.get("model")
    for later, migrate in sorted(schema.MIGRATIONS.items()):
        if later > version and isinstance(model, dict):
            model = migrate(model)
    try:
        trained: Trained = _MODEL.validate_python(model, context=archive)
    except ValidationError as errors:
        error = errors.errors(include_input=False)[0]
        place = "/".join(["model", *(str(key)[:60] for key in error["loc"])])
        if error["type"] == "extra_forbidden":
            raise NewerError(f"it has the field {place!a}, which this release does not know") from None
        if error["type"] in ("value_error", "assertion_error"):  # A bug in a class is not the file's fault.
            raise error["ctx"]["error"] from None
        raise DamageError(f"{place!a}: {error['msg']}") from None
    check_consistent(trained)
    return trained


# What must hold of a model before compiled loops, which check no index, may use it.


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
