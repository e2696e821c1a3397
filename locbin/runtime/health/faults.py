"""What can be wrong with a sensor, and how to say it."""

from dataclasses import dataclass

SILENT = "silent"
STUCK = "stuck"
OFFSET = "offset"
ERRATIC = "erratic"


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
