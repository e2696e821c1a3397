"""Giving freed memory back, for a process that runs for months."""

import ctypes
import gc
import platform


def release_memory() -> None:
    """glibc keeps the pages of large arrays that were freed among small ones, until it is asked for them."""
    gc.collect()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
