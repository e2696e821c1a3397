"""FIND3's scans, as they come in a file or in a message."""

import re
from typing import Any

# A scan may also hold what a phone's other sensors measure.
_NO_RADIO = re.compile(
    "magnet|accel|gyro|gravity|compass|orient|rotat|light|lux|press|baro|temp|humid|proxim|batt|step|gps",
    re.IGNORECASE,
)
NOT_A_SCAN = (
    'not a FIND3 scan, which is one line such as {"t": …, "d": …, "l": …, "s": {"wifi": {"mac": -70}}}.'
)


def find3_scan(scan: Any) -> tuple[list[str], list[tuple[str, str]], list[str]]:
    """Return its time, device and location; each sensor with its level; and the kinds that are no radio."""
    try:
        others = list(filter(_NO_RADIO.search, scan["s"]))
        kinds = [levels or {} for kind, levels in scan["s"].items() if kind not in others]
        heard = [(sensor, str(level)) for levels in kinds for sensor, level in levels.items()]
    except (KeyError, TypeError, AttributeError):
        raise ValueError(NOT_A_SCAN) from None
    return ["" if scan.get(key) is None else str(scan[key]) for key in "tdl"], heard, others
