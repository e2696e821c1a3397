"""The kinds of value in a model file. Each is stored as JSON, and restored with its type checked.

Types come from the schema and never from the file, so a file can run nothing.
"""

import lzma
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BytesIO
from tokenize import TokenError
from typing import Any, Protocol

import numpy as np
import shapely

from locbin._common.errors import LocbinError

# What each library raises for bad bytes. They are caught around its call alone, so a bug stays a bug.
ZIP_ERRORS = (
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError),
    *(EOFError, OSError, OverflowError, RuntimeError, ValueError),
)
NPY_ERRORS = (ValueError, TypeError, SyntaxError, TokenError, OverflowError, MemoryError)


class DamageError(Exception):
    """The file is not as any locbin wrote it."""


class NewerError(Exception):
    """The file holds something that a later locbin must have added."""


@contextmanager
def damaged_if(*errors: type[Exception]) -> Iterator[None]:
    try:
        yield
    except errors as error:
        raise DamageError(str(error)) from None


@dataclass
class Archive:
    """The zip, and the format that its document was written in."""

    members: zipfile.ZipFile
    version: int

    def add(self, name: str, data: bytes) -> str:
        # ZipInfo's fixed date makes the same model the same bytes.
        self.members.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, compresslevel=1)
        return name

    def read(self, name: str) -> bytes:
        with damaged_if(KeyError, *ZIP_ERRORS):
            return self.members.read(name)


class Kind(Protocol):
    """`at` is the value's path in the document, which also names its member of the zip."""

    def store(self, value: Any, at: str, archive: Archive) -> Any: ...
    def restore(self, stored: Any, at: str, archive: Archive) -> Any: ...


def expect(stored: Any, at: str, *types: type) -> Any:
    if type(stored) not in types:
        raise DamageError(f"{at} is not of type {types[0].__name__}")
    return stored


@dataclass(frozen=True)
class Scalar:
    """Converting on the way out turns NumPy's numbers into those that JSON has."""

    plain: type

    def store(self, value: Any, at: str, archive: Archive) -> Any:
        return self.plain(value)

    def restore(self, stored: Any, at: str, archive: Archive) -> Any:
        if self.plain is not float:
            return expect(stored, at, self.plain)
        if not abs(expect(stored, at, float, int)) <= sys.float_info.max:
            raise DamageError(f"{at} is not finite")
        return float(stored)


class Bytes:
    def store(self, value: Any, at: str, archive: Archive) -> Any:
        return archive.add(f"{at}.bin", value)

    def restore(self, stored: Any, at: str, archive: Archive) -> Any:
        return archive.read(expect(stored, at, str))


class Array:
    def store(self, value: Any, at: str, archive: Archive) -> Any:
        data = BytesIO()
        np.save(data, value, allow_pickle=False)
        return archive.add(f"{at}.npy", data.getvalue())

    def restore(self, stored: Any, at: str, archive: Archive) -> Any:
        data = BytesIO(archive.read(expect(stored, at, str)))
        with damaged_if(*NPY_ERRORS):
            return np.lib.format.read_array(data, allow_pickle=False)


class Shape:
    def store(self, value: Any, at: str, archive: Archive) -> Any:
        return shapely.to_wkt(value, rounding_precision=-1)

    def restore(self, stored: Any, at: str, archive: Archive) -> Any:
        with (
            damaged_if(shapely.errors.ShapelyError, UnicodeError, NotImplementedError),
            np.errstate(all="ignore"),
        ):
            shape = shapely.from_wkt(expect(stored, at, str))
        if not np.isfinite(shapely.get_coordinates(shape)).all():
            raise DamageError(f"{at} is not finite")
        return shape


@dataclass(frozen=True)
class Maybe:
    kind: Kind

    def store(self, value: Any, at: str, archive: Archive) -> Any:
        return None if value is None else self.kind.store(value, at, archive)

    def restore(self, stored: Any, at: str, archive: Archive) -> Any:
        return None if stored is None else self.kind.restore(stored, at, archive)


@dataclass(frozen=True)
class Many:
    kind: Kind

    def store(self, value: Any, at: str, archive: Archive) -> Any:
        return [self.kind.store(item, f"{at}/{i}", archive) for i, item in enumerate(value)]

    def restore(self, stored: Any, at: str, archive: Archive) -> Any:
        items = enumerate(expect(stored, at, list))
        return tuple(self.kind.restore(item, f"{at}/{i}", archive) for i, item in items)


@dataclass(frozen=True)
class ByName:
    """Keys are users' text, so members of the zip are named by number."""

    kind: Kind

    def store(self, value: Any, at: str, archive: Archive) -> Any:
        return dict(zip(value, Many(self.kind).store(value.values(), at, archive), strict=True))

    def restore(self, stored: Any, at: str, archive: Archive) -> Any:
        items = list(expect(stored, at, dict).values())
        return dict(zip(stored, Many(self.kind).restore(items, at, archive), strict=True))


@dataclass(frozen=True)
class Field:
    """`attribute` is its name in the code, if that differs. A file older than `since` gets the default."""

    kind: Kind
    attribute: str = ""
    since: int = 1


class Part:
    """An object of the document, and the class that is built from it."""

    def __init__(self, build: Callable[..., Any], /, **fields: Kind | Field) -> None:
        self.build = build
        self.fields = {key: kind if isinstance(kind, Field) else Field(kind) for key, kind in fields.items()}

    def store(self, value: Any, at: str, archive: Archive) -> Any:
        return {
            key: field.kind.store(getattr(value, field.attribute or key), f"{at}/{key}", archive)
            for key, field in self.fields.items()
        }

    def restore(self, stored: Any, at: str, archive: Archive) -> Any:
        unknown = [key for key in expect(stored, at, dict) if key not in self.fields]
        for key, field in self.fields.items():
            if key not in stored and field.since <= archive.version:
                raise DamageError(f"{at}/{key} is missing")
        if unknown:
            raise NewerError(f"it has the field {f'{at}/{unknown[0][:60]}'!a}, which this one does not know")
        values = {
            field.attribute or key: field.kind.restore(stored[key], f"{at}/{key}", archive)
            for key, field in self.fields.items()
            if key in stored
        }
        with damaged_if(LocbinError):
            return self.build(**values)


TEXT = Scalar(str)
NUMBER = Scalar(float)
WHOLE = Scalar(int)
FLAG = Scalar(bool)
BYTES = Bytes()
ARRAY = Array()
SHAPE = Shape()
