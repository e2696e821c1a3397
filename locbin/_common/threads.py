"""Keeping BLAS to one thread. On small matrices more are slower, and they change the last digits."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any


def one_thread() -> AbstractContextManager[object]:
    limit: AbstractContextManager[object] = _blas().limit(limits=1)
    return limit


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded before the controller looks.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
