"""What can be wrong with a sensor, when an offset is beyond doubt, and how to say it."""

from dataclasses import dataclass

import numpy as np

from locbin._common.arrays import Floats

SILENT = "silent"
STUCK = "stuck"
OFFSET = "offset"
ERRATIC = "erratic"
SMALLEST_OFFSET_DB = 1.0
STANDARD_ERRORS = 4.0


@dataclass(frozen=True)
class Fault:
    """`level_db` is where a stuck sensor stands, or how much too high one with an offset reads."""

    sensor: int
    kind: str
    level_db: float = 0.0
    corrected: bool = False

    @property
    def finding(self) -> str:
        """What follows the sensor's name in a sentence."""
        symptom = {
            SILENT: "is silent",
            STUCK: f"is stuck at {self.level_db:g} dBm",
            OFFSET: f"reads {abs(self.level_db):.1f} dB too {'high' if self.level_db > 0 else 'low'}",
            ERRATIC: "disagrees with the others",
        }[self.kind]
        return f"{symptom}, and is {'corrected' if self.corrected else 'left out'}"


def clear_offsets_db(offset_db: Floats, standard_error_db: Floats) -> Floats:
    """Return the offsets that are beyond doubt, and 0 for the rest. `locate` and `learn` both ask this."""
    is_clear = np.abs(offset_db) > np.maximum(STANDARD_ERRORS * standard_error_db, SMALLEST_OFFSET_DB)
    return np.where(is_clear, offset_db, 0.0)
