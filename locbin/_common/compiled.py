"""Numba, set up in one way: compiled once, kept on disk, and honest about the wait."""

from collections.abc import Callable, Iterator
from functools import cache
from hashlib import sha256
from inspect import unwrap
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache

from locbin._common.feedback import log

Function = TypeVar("Function", bound=Callable[..., Any])

# Lets loops be vectorised, while NaN and infinity keep their meaning.
_FAST = {"reassoc", "contract", "arcp", "nsz"}
_UNKEPT: list[str] = []


def compiled(function: Function) -> Function:
    # Without `forceinline`, a helper exists twice, alone and within its caller, and the two round apart.
    # Which of them runs would depend on whether the caller was just compiled or came from the cache.
    dispatcher: Any = numba.njit(fastmath=_FAST, error_model="numpy", nogil=True, forceinline=True)(function)
    try:
        dispatcher._cache = _Cache(function)
    except RuntimeError:  # Nowhere to write the cache, as in a read-only container.
        _UNKEPT.append(function.__name__)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    return cast(Function, numba.njit(inline="always", fastmath=_FAST, error_model="numpy")(function))


class _Cache(FunctionCache):  # type: ignore[misc]
    """Numba watches only a function's own file, though it compiles in constants and helpers from others."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        ingredients = [_digest_of(Path(__file__)), *_ingredients(self._py_func, set())]
        return super()._index_key(signature, codegen), sha256(repr(ingredients).encode()).hexdigest()


def _ingredients(value: Any, seen: set[FunctionType]) -> Iterator[object]:
    """All that compiled code takes from this value, in a form that is the same in every process."""
    value = unwrap(value)
    if value is None or isinstance(value, int | float | complex | str | bytes | np.generic | np.dtype):
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, tuple):
        yield getattr(value, "_fields", ()), [[*_ingredients(item, seen)] for item in value]
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames
        yield from _ingredients(value.co_consts, seen)
    elif name := _name_in_a_library(value):
        yield name
    elif isinstance(value, FunctionType):
        yield value.__module__, value.__qualname__
        if value not in seen:
            seen.add(value)
            used = [value.__globals__.get(name) for name in _names_in(value.__code__)]
            enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
            yield from _ingredients((value.__code__, value.__defaults__, *used, *enclosed), seen)
    else:  # Such as a class or a module of ours, which may lead anywhere.
        yield from map(_digest_of, sorted(Path(__file__).parents[1].rglob("*.py")))


def _name_in_a_library(value: object) -> str | None:
    if isinstance(value, np.ufunc):
        return value.__name__
    name = getattr(value, "__name__", None)
    home = name if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return f"{home}.{name}" if name and home and home.partition(".")[0] != "locbin" else None


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


@cache
def _digest_of(source: Path) -> bytes:
    return sha256(source.read_bytes()).digest()


@cache
def _say_why_we_wait() -> None:
    if _UNKEPT:
        log.warning(
            "Compiling the search loops, as at every start, since there is nowhere to keep them. "
            "Set NUMBA_CACHE_DIR to a folder that can be written."
        )
    else:
        log.info("Compiling the search loops. This takes some seconds, once for each kind of work.")


class _Announcer(event.Listener):  # type: ignore[misc]
    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith("locbin."):
            _say_why_we_wait()

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
