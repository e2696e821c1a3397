"""Opening files, and replacing them whole or not at all."""

import errno
import os
import secrets
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import count, filterfalse
from pathlib import Path
from typing import BinaryIO

from locbin._common.errors import LocbinError

FilePath = str | os.PathLike[str]

# As text, this names standard input or output. A `Path` is always a file.
STANDARD_STREAM = "-"
DEFAULT_MODEL = Path("model.locbin")
# A lock is held for a moment, so one that stays this long was left by a crash.
ABANDONED_S = 5.0


def open_input(path: FilePath) -> BinaryIO:
    try:
        return Path(path).open("rb")
    except FileNotFoundError:
        raise LocbinError(f"{path}: there is no such file.") from None
    except IsADirectoryError:
        raise LocbinError(f"{path}: this is a folder. Name a file in it.") from None
    except OSError as error:
        raise LocbinError(f"{path}: cannot be read: {error.strerror}.") from None


def read_small(path: FilePath, most_bytes: int) -> bytes:
    with open_input(path) as stream:
        data = stream.read(most_bytes + 1)
    if len(data) > most_bytes:
        raise LocbinError(f"{path}: larger than the limit of {most_bytes // 2**20} MiB for such a file.")
    return data


def check_outputs(outputs: list[FilePath | None], inputs: list[object]) -> None:
    """Refuse before the work starts what could not be written after it, or would destroy an input."""
    files = [source for source in inputs if isinstance(source, str | os.PathLike)]
    taken = {Path(file).resolve() for file in files if file != STANDARD_STREAM}
    for path in (Path(output) for output in outputs if output is not None and output != STANDARD_STREAM):
        if path.is_dir():
            raise LocbinError(f"{path}: this is a folder. Name a file to write.")
        if not path.parent.is_dir():
            raise LocbinError(f"{path}: cannot be written, since there is no folder {path.parent}.")
        if path.resolve() in taken:
            raise LocbinError(
                f"{path}: this file is already in use here and would be overwritten. Choose another name."
            )
        taken.add(path.resolve())


def free_name_beside(path: Path) -> Path:
    """The first of name.1.csv, name.2.csv and so on that is not taken."""
    names = (path.with_suffix(f".{number}{path.suffix}") for number in count(1))
    return next(filterfalse(Path.exists, names))


def make_folder(path: FilePath) -> Path:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise LocbinError(f"{path}: cannot be used as a folder: {error.strerror}.") from None
    return Path(path)


def open_output(path: FilePath) -> AbstractContextManager[BinaryIO]:
    return nullcontext(sys.stdout.buffer) if path == STANDARD_STREAM else replacing(path)


@contextmanager
def replacing(path: FilePath, move: Callable[[Path, Path], object] = Path.replace) -> Iterator[BinaryIO]:
    """A stream whose bytes take the file's place, by `move(draft, file)`, only if the block ends well."""
    named = Path(path)
    target = named.resolve()
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        if named.exists() and not named.is_file():  # A pipe or a device cannot be replaced.
            with named.open("wb") as stream:
                yield stream
            return
        try:
            with draft.open("xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            move(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        if error.errno == errno.EPIPE:
            raise
        raise LocbinError(f"{path}: cannot be written: {error.strerror or error}.") from None


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """One thread or process at a time. The lock is a file beside this one, which works on every system."""
    lock = path.with_name(f".{path.name[:100]}.lock")
    deadline = time.monotonic() + ABANDONED_S
    while time.monotonic() < deadline:
        try:
            lock.touch(exist_ok=False)
            break
        except (FileExistsError, PermissionError):  # Windows gives the latter while a file is being deleted.
            time.sleep(0.01)
    try:
        yield
    finally:
        lock.unlink(missing_ok=True)


@contextmanager
def blaming(file: FilePath) -> Iterator[None]:
    """Put the file's name before errors that arise from its content."""
    try:
        yield
    except LocbinError as error:
        raise LocbinError(f"{file}: {error}") from None
