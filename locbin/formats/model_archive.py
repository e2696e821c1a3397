"""The values in a model file, as types that pydantic checks and writes. Arrays and pictures are members of
the zip, and the document has their names.
"""

import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BytesIO
from tokenize import TokenError
from typing import Annotated, Any, NamedTuple, NotRequired

import numpy as np
import shapely
from pydantic import (
    AfterValidator,
    ConfigDict,
    FiniteFloat,
    PlainSerializer,
    Strict,
    StrictStr,
    WrapSerializer,
    with_config,
)
from pydantic import SerializationInfo as Storing
from pydantic import ValidationInfo as Restoring
from typing_extensions import TypedDict

from locbin._common.errors import LocbinError

# What each library raises for bad bytes. They are caught around its call alone, so a bug stays a bug.
ZIP_ERRORS = (
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError),
    *(EOFError, OSError, OverflowError, RuntimeError, ValueError),
)
NPY_ERRORS = (ValueError, TypeError, SyntaxError, TokenError, OverflowError, MemoryError)


class DamageError(Exception):
    """The file is not as any locbin wrote it."""


@contextmanager
def damaged_if(*errors: type[Exception]) -> Iterator[None]:
    try:
        yield
    except errors as error:
        raise DamageError(str(error)) from None


@dataclass
class Archive:
    """The zip, and the format that its document was written in. It is pydantic's context."""

    members: zipfile.ZipFile
    version: int

    def read(self, name: str) -> bytes:
        with damaged_if(KeyError, *ZIP_ERRORS):
            return self.members.read(name)


class Field(NamedTuple):
    """`attribute` is its name in the code, if that differs. A file older than `since` gets the default."""

    kind: Any
    attribute: str = ""
    since: int = 1


def part(build: Callable[..., Any], /, **kinds: Any) -> Any:
    """Return the type of an object in the document, from which this class is built."""
    fields = {key: kind if isinstance(kind, Field) else Field(kind) for key, kind in kinds.items()}
    names = {key: field.attribute or key for key, field in fields.items()}

    def restore(values: dict[str, Any], restoring: "Restoring[Archive]") -> Any:
        for key in fields.keys() - values.keys():
            if fields[key].since <= restoring.context.version:
                raise DamageError(f"{key} is missing")
        with damaged_if(LocbinError):
            return build(**{names[key]: value for key, value in values.items()})

    def store(value: Any, write: Callable[[Any], Any]) -> Any:
        return write({key: getattr(value, name) for key, name in names.items()})

    keys = {key: NotRequired[field.kind] for key, field in fields.items()}
    stored = TypedDict(build.__name__, keys)  # type: ignore[misc]
    with_config(ConfigDict(extra="forbid"))(stored)
    return Annotated[stored, AfterValidator(restore), WrapSerializer(store)]


def many(kind: Any) -> Any:
    return Annotated[tuple[kind, ...], WrapSerializer(lambda values, write: write(tuple(values)))]


def maybe(kind: Any) -> Any:
    return kind | None


def _set_aside(value: Any, storing: "Storing[list[Any]]") -> str:
    """Return the name under which it will be written, once the document is."""
    storing.context.append(value)
    return member_name(len(storing.context) - 1, value)


def member_name(number: int, value: Any) -> str:
    return f"{number}.{'bin' if isinstance(value, bytes) else 'npy'}"


def _array(name: str, restoring: "Restoring[Archive]") -> Any:
    data = BytesIO(restoring.context.read(name))
    with damaged_if(*NPY_ERRORS):
        return np.lib.format.read_array(data, allow_pickle=False)


def _shape(text: str) -> Any:
    with (
        damaged_if(shapely.errors.ShapelyError, UnicodeError, NotImplementedError),
        np.errstate(all="ignore"),
    ):
        shape = shapely.from_wkt(text)
    if not np.isfinite(shapely.get_coordinates(shape)).all():
        raise DamageError("a shape is not finite")
    return shape


# Converting on the way out turns NumPy's numbers into those that JSON has.
TEXT = Annotated[StrictStr, PlainSerializer(lambda value: str(value))]
NUMBER = Annotated[FiniteFloat, Strict(), PlainSerializer(lambda value: float(value))]
WHOLE = Annotated[int, Strict(), PlainSerializer(lambda value: int(value))]
FLAG = Annotated[bool, Strict(), PlainSerializer(lambda value: bool(value))]
ARRAY = Annotated[StrictStr, AfterValidator(_array), PlainSerializer(_set_aside)]
BYTES = Annotated[
    StrictStr,
    AfterValidator(lambda name, restoring: restoring.context.read(name)),
    PlainSerializer(_set_aside),
]
SHAPE = Annotated[
    StrictStr,
    AfterValidator(_shape),
    PlainSerializer(lambda shape: shapely.to_wkt(shape, rounding_precision=-1)),
]
