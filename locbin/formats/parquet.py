"""The library for Parquet, which is large, and so an extra."""

from importlib import import_module
from types import ModuleType

from locbin._common.errors import LocbinError


def parquet() -> ModuleType:
    try:
        return import_module("pyarrow.parquet")
    except ImportError:
        raise LocbinError(
            'Parquet needs pyarrow, which is in an extra. In the project\'s folder: pip install ".[parquet]"'
        ) from None
