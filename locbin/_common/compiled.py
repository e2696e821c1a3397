"""Numba, set up in one way: compiled once, kept on disk, and honest about the wait."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from locbin._common.feedback import log, waiting

Function = TypeVar("Function", bound=Callable[..., Any])

# Lets loops be vectorised, while NaN and infinity keep their meaning.
_FAST = {"reassoc", "contract", "arcp", "nsz"}
_OPTIONS: dict[str, Any] = {
    "fastmath": _FAST,
    "error_model": "numpy",
    # Without this, a helper exists twice, alone and within its caller, and the two round apart. Which of
    # them runs would depend on whether the caller was just compiled or came from the cache.
    "forceinline": True,
    # No loop is called from C, and each wrapper for that takes time to compile.
    "no_cfunc_wrapper": True,
}
# The layers that have compiled code, and those that it can import from.
_LAYERS = ("_common", "model", "recovery", "runtime", "site", "training")
_UNKEPT: list[str] = []


def compiled(function: Function) -> Function:
    compile_ = partial(numba.njit, **_OPTIONS, nogil=True)
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = _folder(users_folder)
    try:
        return cast(Function, compile_(cache=True)(function))
    except RuntimeError:  # Nowhere to write the cache, as in a read-only container.
        _UNKEPT.append(function.__name__)
        return cast(Function, compile_()(function))
    finally:
        numba.config.CACHE_DIR = users_folder


def helper(function: Function) -> Function:
    """Mark a part of a compiled loop. It is quicker to build, but runs uncompiled if Python calls it."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    return cast(Function, numba.njit(inline="always", fastmath=_FAST, error_model="numpy")(function))


@cache
def _folder(users_folder: str) -> str:
    """Numba watches only a function's own file, though it compiles in constants and helpers from others."""
    package = Path(__file__).parents[1]
    sources = sorted(source for layer in _LAYERS for source in (package / layer).rglob("*.py"))
    digest = sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()
    return str(Path(users_folder or package / "__pycache__", f"locbin-{digest[:16]}"))


@cache
def _say_why_we_wait() -> None:
    if _UNKEPT:
        log.warning(
            "Compiling the search loops, as at every start, since there is nowhere to keep them. "
            "Set NUMBA_CACHE_DIR to a folder that can be written."
        )
    else:
        log.info("Compiling the search loops, which takes some seconds. They are kept for later runs.")


class _Announcer(event.Listener):  # type: ignore[misc]
    """Numba compiles in one thread at a time, and a loop's helpers within that loop."""

    def __init__(self) -> None:
        self._waits: list[ExitStack] = []

    def on_start(self, started: Any) -> None:
        self._waits.append(ExitStack())
        if started.data["dispatcher"].py_func.__module__.startswith("locbin."):
            _say_why_we_wait()
            how_often = "" if _UNKEPT else ", which is done only once"
            self._waits[-1].enter_context(waiting(f"compiling the search loops{how_often}"))

    def on_end(self, ended: Any) -> None:
        self._waits.pop().close()


event.register("numba:compile", _Announcer())
