"""Refusing a semidefinite programme that would not fit, before any of it is built."""

import os
from bisect import bisect
from contextlib import suppress
from pathlib import Path

from locbin._common.errors import LocbinError

# Peak bytes for a block with t distinct entries, measured on dense relaxations: an interior-point
# solver holds t² numbers several times over, and ADMM only the block.
BYTES_PER_SQUARED_ENTRY = {"clarabel": 60, "scs": 0}
BYTES_PER_ENTRY = 2_000
ASSUMED_MEMORY_BYTES = 8 * 2**30


def check_fits(sides: list[int], form: str, solver: str) -> None:
    """`sides` are those of the semidefinite blocks."""
    needed = sum(_needed_bytes(side, solver) for side in sides)
    if needed > _memory_bytes() / 2:
        other = ', or solver="scs"' if solver != "scs" else ""
        raise LocbinError(
            f'form "{form}" would need about {needed / 2**30:,.0f} GiB of memory with {solver}, over half of '
            f'this machine\'s. Use form="reduced", which has the same optimum{other}.'
        )


def largest_side(solver: str) -> int:
    """Of a block that each core may solve at once."""
    allowed = _memory_bytes() / 2 / (os.cpu_count() or 1)
    return max(bisect(range(2**16), allowed, key=lambda side: _needed_bytes(side, solver)) - 1, 2)


def _needed_bytes(side: int, solver: str) -> int:
    entries = side * (side + 1) // 2
    return BYTES_PER_SQUARED_ENTRY[solver] * entries**2 + BYTES_PER_ENTRY * entries


def _memory_bytes() -> int:
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=ASSUMED_MEMORY_BYTES)
