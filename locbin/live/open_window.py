"""The packets of a window that is still open."""

from math import isnan, log10, nan
from typing import Generic, TypeVar

Sensor = TypeVar("Sensor")


class OpenWindow(Generic[Sensor]):
    """The packets of one window so far. They are averaged as power, since that is what adds."""

    def __init__(self) -> None:
        self._sums: dict[Sensor, tuple[float, int]] = {}

    def __len__(self) -> int:
        return len(self._sums)

    def add(self, sensor: Sensor, level_dbm: float) -> None:
        """A sensor that gives nothing but NaN has heard nothing."""
        power_mw, number = self._sums.get(sensor, (0.0, 0))
        self._sums[sensor] = (
            (power_mw, number) if isnan(level_dbm) else (power_mw + 10 ** (level_dbm / 10), number + 1)
        )

    def levels_dbm(self) -> dict[Sensor, float]:
        return {
            sensor: round(10 * log10(power_mw / number), 9) if number else nan
            for sensor, (power_mw, number) in self._sums.items()
        }
