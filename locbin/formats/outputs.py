"""Writing a command's output without destroying anybody's work.

A folder's *ledger* is a hidden file that lists each output there, with its kind and a digest of its bytes.
A file is replaced only if the ledger shows it to be an unchanged output of the same kind. Any other file may
have been recorded, typed or learnt, so it is kept beside the new one.
"""

import json
import sys
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO, Self

from locbin._common.errors import LocbinError
from locbin._common.feedback import log
from locbin._common.options import option
from locbin.formats.files import STANDARD_STREAM, FilePath, digest_of, locked, names_beside, replacing

LEDGER = ".locbin-outputs"


@dataclass(frozen=True)
class Output:
    """A file to write, or a folder whose files are reached with `/`.

    kind: what it holds, such as "result". With "", it could not be made again, and is never replaced.
    outranks: other kinds of output that it may replace.
    force: replace whatever is there.
    is_private: other users may not read it.
    """

    path: FilePath
    kind: str
    force: bool = False
    outranks: tuple[str, ...] = ()
    is_private: bool = False

    def __fspath__(self) -> str:
        return str(self.path)

    def __str__(self) -> str:
        return str(self.path)

    def __truediv__(self, name: str) -> Self:
        return replace(self, path=Path(self.path, name))

    def open(self) -> AbstractContextManager[BinaryIO]:
        """Return a stream whose bytes become the file, if the block ends well."""
        if self.path == STANDARD_STREAM:
            return nullcontext(sys.stdout.buffer)
        return replacing(self.path, self._put_in_place, is_private=self.is_private)

    def write(self, data: bytes) -> None:
        with self.open() as stream:
            stream.write(data)

    def _put_in_place(self, draft: Path, target: Path) -> None:
        digest = digest_of(draft)
        with locked(target):
            has_content = target.exists() and target.stat().st_size > 0
            old_digest = digest_of(target) if has_content and not self.force else None
            if old_digest not in (None, digest) and not self._is_own(target, old_digest):
                copy = _move_aside(target, old_digest)
                why = f"{self.path} may hold work that cannot be made again, so it is kept as {copy.name}."
                log.warning("%s To replace such a file, pass %s.", why, option("force", True))
            draft.replace(target)
            # A user's file that happens to be the same as the output stays the user's.
            if self.kind and old_digest != digest:
                _enter_in_ledger(target, [self.kind, digest])

    def _is_own(self, target: Path, digest: str | None) -> bool:
        entry = _ledger_of(target.parent).get(target.name)
        return any(entry == [kind, digest] for kind in (self.kind, *self.outranks))


def _move_aside(path: Path, digest: str | None) -> Path:
    """Rename the file to a numbered name. An identical copy is reused, so that copies do not pile up."""
    copy = next(name for name in names_beside(path) if not name.exists() or digest_of(name) == digest)
    return path.replace(copy)


def _ledger_of(folder: Path) -> dict[str, object]:
    """A ledger that is missing or damaged vouches for no file."""
    with suppress(OSError, ValueError, TypeError, RecursionError):
        return dict(json.loads((folder / LEDGER).read_bytes()))
    return {}


def _enter_in_ledger(path: Path, entry: object) -> None:
    """In a shared folder the ledger may be another user's. The file is then kept next time, which is safe."""
    ledger = path.with_name(LEDGER)
    with suppress(LocbinError, OSError), locked(ledger), replacing(ledger) as stream:
        entries = _ledger_of(path.parent) | {path.name: entry}
        present = {name: each for name, each in entries.items() if Path(path.parent, name).exists()}
        stream.write(json.dumps(present).encode())
