"""Array types, and the step between decibels and milliwatts."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Texts = NDArray[np.str_]


def to_mw(level_dbm: ArrayLike) -> Floats:
    return np.asarray(10.0 ** (np.asarray(level_dbm, dtype=float) / 10))


def to_dbm(power_mw: ArrayLike) -> Floats:
    """No power at all comes out as -300 dBm, so that differences stay finite."""
    return np.asarray(10 * np.log10(np.maximum(power_mw, 1e-30)))


def evenly_drawn(weight: Floats, number: int) -> Ints:
    """Return the indices at evenly spaced quantiles of these weights."""
    total = np.cumsum(weight)
    return np.asarray(np.searchsorted(total, (np.arange(number) + 0.5) / number * total[-1]))
