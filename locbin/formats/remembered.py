"""What `live` has noticed of its sensors, in a hidden file from run to run. Losing that file does no harm."""

from contextlib import suppress
from pathlib import Path
from typing import Generic, TypeVar

from pydantic import TypeAdapter

from locbin._common.errors import LocbinError
from locbin.formats.files import replacing

Fact = TypeVar("Fact")


class Remembered(Generic[Fact]):
    """`facts` are by sensor."""

    def __init__(self, path: Path, schema: TypeAdapter[dict[str, Fact]]) -> None:
        self.facts: dict[str, Fact] = {}
        self._path = path
        self._schema = schema
        with suppress(OSError, ValueError):
            self.facts = schema.validate_json(path.read_bytes())
        self._saved = schema.dump_json(self.facts)

    def save(self) -> None:
        """If the facts have changed. After a failure, the next call tries again."""
        data = self._schema.dump_json(self.facts)
        if data != self._saved:
            with suppress(LocbinError):
                with replacing(self._path, is_private=True) as stream:
                    stream.write(data)
                self._saved = data
