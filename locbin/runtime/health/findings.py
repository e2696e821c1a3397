"""What a run has found to be wrong, in words."""

from collections import Counter

from locbin._common.errors import counted, some_of
from locbin._common.options import option
from locbin.model.trained import Trained
from locbin.runtime.frame import Fix
from locbin.runtime.health.faults import OFFSET, SILENT, Fault

BAD_FIT = (
    "The model fits these readings badly, so radii are wider and few answers are `ok`, if any. "
    "Check the sensors' positions, run `locbin learn` on the readings, or survey again."
)


class Findings:
    """For each sensor, for the transmitters' strength and for the model's fit, the latest word."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self._names = names
        self._frames = 0
        self._faults: dict[int, Fault] = {}
        self._current: set[tuple[int, str, bool]] = set()
        self._frames_of = Counter[int]()
        self._strength_db: float | None = None
        self._badly_fitted = 0

    def add(self, fix: Fix) -> list[str]:
        """Count one frame's findings, and describe those that are new, or have come back."""
        self._frames += 1
        news = self._of_faults(fix.faults) if fix.faults or self._current else []
        prior = fix.gain
        if prior:
            if prior.is_clear and self._strength_db is None:
                news.append(_of_strength(prior.mean_db))
            if prior.is_clear or self._strength_db is not None:
                self._strength_db = prior.mean_db
        if fix.fits_badly and not self._badly_fitted:
            news.append(BAD_FIT)
        self._badly_fitted += fix.fits_badly
        return news

    def summary(self) -> list[str]:
        faults = list(self._faults.values())
        silent = [self._names[fault.sensor] for fault in faults if fault.kind == SILENT]
        lines = []
        # Access points come and go by the dozen.
        if len(silent) > 3:
            faults = [fault for fault in faults if fault.kind != SILENT]
            lines.append(
                f"{counted(len(silent), 'sensor')} fell silent, and were left out: {some_of(silent)}."
            )
        lines += [self._of_sensor(fault, self._extent(self._frames_of[fault.sensor])) for fault in faults]
        if self._strength_db:
            lines.append(_of_strength(self._strength_db))
        if self._badly_fitted:
            lines.append(f"{BAD_FIT} That held{self._extent(self._badly_fitted)}.")
        return lines

    def _of_faults(self, faults: tuple[Fault, ...]) -> list[str]:
        now = {(fault.sensor, fault.kind, fault.corrected): fault for fault in faults}
        news = [self._of_sensor(fault) for key, fault in now.items() if key not in self._current]
        self._current = set(now)
        self._faults |= {fault.sensor: fault for fault in faults}
        self._frames_of.update(fault.sensor for fault in faults)
        return news

    def _extent(self, frames: int) -> str:
        return f" in {frames:,} of {self._frames:,} frames"

    def _of_sensor(self, fault: Fault, extent: str = "") -> str:
        name = self._names[fault.sensor]
        sentence = f'Sensor "{name}" {fault.finding}{extent}.'
        if fault.kind == OFFSET and not fault.corrected:
            by_hand = option("offset", {name: round(float(fault.level_db), 1)})
            sentence += f" To correct it, pass {by_hand} or {option('offset', 'auto')}."
        return sentence


def _of_strength(strength_db: float) -> str:
    way = "stronger" if strength_db > 0 else "weaker"
    return f"The targets seem {abs(strength_db):.1f} dB {way} than the survey's, which is allowed for."


# A hint, for when frames that are found to hold several targets are really one device's scans.

# It takes this many frames with several targets, being this share of all, and this share of them doubtful.
FEWEST = 8
SHARE_OF_ALL = 0.1
DOUBTFUL = 0.75
# One target is still an explanation if it has this much probability.
POSSIBLE = 0.02


class FalseTargetCheck:
    def __init__(self, trained: Trained) -> None:
        self._frames = 0
        self._several = 0
        self._doubtful = 0
        self._has_said = not trained.knows_its_level  # Such a model doubts every count.

    def hint(self, fix: Fix) -> str | None:
        """The hint, once, when this fix completes the case for it."""
        if self._has_said or not fix.targets:
            return None
        self._frames += 1
        if len(fix.targets) > 1:
            of_one = fix.belief.counts().get(1, 0.0)
            self._several += 1
            self._doubtful += of_one > POSSIBLE
        is_many = self._several >= max(FEWEST, SHARE_OF_ALL * self._frames)
        self._has_said = is_many and self._doubtful >= DOUBTFUL * self._several
        if not self._has_said:
            return None
        return (
            "Each of these frames seems to hold one device, so any second target is probably false. If so, "
            f"pass {option('targets', 1)}, or {option('track', True)} where there may be more."
        )
