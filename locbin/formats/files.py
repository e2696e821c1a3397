"""Opening files, and replacing them whole or not at all."""

import errno
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from hashlib import file_digest
from io import BufferedReader
from itertools import count, filterfalse
from pathlib import Path
from typing import BinaryIO, cast

from locbin._common.errors import LocbinError

FilePath = str | os.PathLike[str]

# As text, this names standard input or output. A `Path` is always a file.
STANDARD_STREAM = "-"
DEFAULT_MODEL = Path("model.locbin")
# A file is locked for a moment while it is replaced. A lock that stays this long is that of a recording.
LOCK_WAIT_S = 10.0
OWNER_ONLY = 0o600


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


def digest_of(path: Path) -> str | None:
    """Return a hash of the file's bytes, or None if there is no such file."""
    if not os.path.isfile(path):  # noqa: PTH113  `Path.is_file` raises for a folder that is shut.
        return None
    with open_input(path) as stream:
        return file_digest(cast(BufferedReader, stream), "sha256").hexdigest()


def is_owners_alone(source: object) -> bool:
    """Return whether this is the path of a file that no other user can read."""
    is_file = isinstance(source, str | os.PathLike) and os.path.isfile(source)  # noqa: PTH113
    return is_file and not Path(str(source)).stat().st_mode & 0o077


def opener(is_private: bool) -> Callable[[str, int], int]:
    """Return an opener for `open`. A private file is never readable by others, even for a moment."""
    return partial(os.open, mode=OWNER_ONLY if is_private else 0o666)


def shut_to_others(path: Path) -> None:
    """Take a file's permissions from all but its owner and its group. Another user's file stays as it is."""
    with suppress(OSError):
        if path.is_file():
            path.chmod(path.stat().st_mode & 0o770)


def names_beside(path: Path) -> Iterator[Path]:
    """Yield name.1.csv, name.2.csv and so on."""
    return (path.with_suffix(f".{number}{path.suffix}") for number in count(1))


def free_name_beside(path: Path) -> Path:
    return next(filterfalse(Path.exists, names_beside(path)))


def make_folder(path: FilePath) -> Path:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise LocbinError(f"{path}: cannot be used as a folder: {error.strerror}.") from None
    return Path(path)


@contextmanager
def replacing(
    path: FilePath, move: Callable[[Path, Path], object] = Path.replace, *, is_private: bool = False
) -> Iterator[BinaryIO]:
    """Yield a stream whose bytes take the file's place, by `move(draft, file)`, only if the block ends well.

    The file keeps its permissions. This is for a file that locbin has read and is editing; a command's
    output goes through `Output`, which first asks whether the old file may be lost.
    """
    named = Path(path)
    target = named.resolve()
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        if named.exists() and not named.is_file():  # A pipe or a device cannot be replaced.
            with named.open("wb") as stream:
                yield stream
            return
        try:
            with open(draft, "xb", opener=opener(is_private or target.exists())) as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, draft)
                if is_private:
                    shut_to_others(draft)
            move(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        if error.errno == errno.EPIPE:
            raise
        raise unwritable(path, error) from None


def unwritable(path: FilePath, error: OSError) -> LocbinError:
    return LocbinError(f"{path}: cannot be written: {error.strerror or error}.")


@contextmanager
def locked(path: Path, waits: bool = True) -> Iterator[None]:
    """Let one thread or process at a time write this file. The system frees the lock of one that crashes."""
    from filelock import FileLock, Timeout

    target = path.resolve()
    lock_file = target.with_name(f".{target.name[:100]}.lock")
    lock = FileLock(lock_file, LOCK_WAIT_S if waits else 0, thread_local=False)
    try:
        lock.acquire(poll_interval=0.01)
    except Timeout:
        raise LocbinError(
            f"{path}: another locbin is writing to this file. Stop that one first, or choose another name."
        ) from None
    except OSError as error:
        raise unwritable(path, error) from None
    try:
        yield
    finally:
        # filelock notices a lock file that was deleted while it waited, and makes a new one.
        with suppress(OSError):
            lock_file.unlink()
        lock.release()


@contextmanager
def blaming(file: FilePath) -> Iterator[None]:
    """Put the file's name before errors that arise from its content."""
    try:
        yield
    except LocbinError as error:
        error.args = (f"{file}: {error}",)
        raise
