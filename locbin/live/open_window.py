"""The packets of a window that is still open."""

from collections.abc import Mapping
from math import isnan, log10, nan


class OpenWindow:
    """The packets of one window so far. They are averaged as power, since that is what adds."""

    def __init__(self) -> None:
        self._sums: dict[str, tuple[float, int]] = {}

    def __len__(self) -> int:
        return len(self._sums)

    def add(self, levels: Mapping[str, float]) -> None:
        """A sensor that gives nothing but NaN has heard nothing."""
        for sensor, level_dbm in levels.items():
            power_mw, number = self._sums.get(sensor, (0.0, 0))
            if not isnan(level_dbm):
                power_mw += 10 ** (level_dbm / 10)
                number += 1
            self._sums[sensor] = power_mw, number

    def drop(self, sensor: str) -> None:
        del self._sums[sensor]

    def levels_dbm(self) -> dict[str, float]:
        return {
            sensor: round(10 * log10(power_mw / number), 9) if number else nan
            for sensor, (power_mw, number) in self._sums.items()
        }
