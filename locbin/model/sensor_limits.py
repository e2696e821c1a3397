"""How weak a signal each sensor can report."""

from dataclasses import dataclass

from locbin._common.arrays import Floats, to_dbm


@dataclass(frozen=True)
class SensorLimits:
    """The lower end of each sensor's range.

    `noise_mw` is its noise floor, or 0. `limit_dbm` is the level below which it reports nothing,
    or NaN if it heard the whole site.
    """

    noise_mw: Floats
    limit_dbm: Floats

    @property
    def floor_dbm(self) -> Floats:
        return to_dbm(self.noise_mw)
