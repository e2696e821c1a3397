"""FIND3's scans, as they come in a file or in a message."""

from typing import Any

NOT_A_SCAN = (
    'not a FIND3 scan, which is one line such as {"t": …, "d": …, "l": …, "s": {"wifi": {"mac": -70}}}.'
)


def find3_scan(scan: Any) -> tuple[list[str], list[tuple[str, str]]]:
    """Its time, device and location, and each sensor with its level, all as text."""
    try:
        heard = [
            (sensor, str(level)) for kind in scan["s"].values() for sensor, level in (kind or {}).items()
        ]
    except (KeyError, TypeError, AttributeError):
        raise ValueError(NOT_A_SCAN) from None
    return ["" if scan.get(key) is None else str(scan[key]) for key in "tdl"], heard
