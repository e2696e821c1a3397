"""Data in whole numbers, kept as Python's integers where floating point would round their sums."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from locbin._common.arrays import Floats

# From these on, a float cannot hold every whole number.
EXACT_DOUBLE = 2**53
EXACT_SINGLE = 2**24

_as_int = np.frompyfunc(int, 1, 1)


@dataclass(frozen=True)
class WholeNumbers:
    A: NDArray[Any]
    y: NDArray[Any]
    eta: NDArray[Any]

    @classmethod
    def of(cls, A: object, y: object, eta: object, exact_below: int) -> Self | None:
        """For data with no fractions. A float so large that it has lost its units is not a whole number."""
        matrix, data, width = (np.asarray(given, dtype=object) for given in (A, y, eta))
        for values in (matrix, data):
            if not all(isinstance(v, Integral) or abs(float(v)) <= exact_below for v in values.flat):
                return None
        # A whole residual is within η just when it is within η's whole part.
        return cls(_as_int(matrix), _as_int(data.ravel()), _as_int(width.ravel()))

    def residuals(self, x: Floats) -> NDArray[Any]:
        return np.asarray(np.abs(self.A @ _as_int(x) - self.y))

    def holds(self, x: Floats) -> bool:
        return bool((self.residuals(x) <= self.eta).all())
