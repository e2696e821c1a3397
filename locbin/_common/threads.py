"""Keeping BLAS to one thread. On small matrices more are slower, and they change the last digits."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import Lock
from typing import Any

_Counts = list[tuple[Any, int]]


@cache
def _libraries(per_thread: bool) -> list[Any]:
    """OpenBLAS on OpenMP has a count for each thread. Other libraries have one for the process."""
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded before the controller looks.
    from threadpoolctl import ThreadpoolController

    return [
        blas
        for blas in ThreadpoolController().select(user_api="blas").lib_controllers
        if per_thread == (blas.internal_api == "openblas" and blas.threading_layer == "openmp")
    ]


def _set(counts: _Counts) -> None:
    for blas, threads in counts:
        blas.set_num_threads(threads)
        # Recent threadpoolctl ignores all other threads until the one that set a count lets go.
        if hasattr(blas, "clear_controlling_thread"):
            blas.clear_controlling_thread()


def _limit(per_thread: bool) -> _Counts:
    """Returns the counts to go back to."""
    counts = ((blas, blas.get_num_threads()) for blas in _libraries(per_thread))
    before = [(blas, threads) for blas, threads in counts if threads != 1]
    _set([(blas, 1) for blas, _ in before])
    return before


class _SharedLimit:
    """The first thread to enter sets it, and the last to leave lifts it."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._inside = 0
        self._before: _Counts = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._before = _limit(per_thread=False)
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                _set(self._before)


_SHARED = _SharedLimit()


@contextmanager
def one_thread() -> Iterator[None]:
    with _SHARED:
        own = _limit(per_thread=True)
        try:
            yield
        finally:
            _set(own)
