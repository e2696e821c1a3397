"""The problem that every method solves, and what a method hands back."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from locbin._common.arrays import Bools, Floats
from locbin._common.errors import LocbinError

DOUBLE = float(np.finfo(float).eps)


# Data in whole numbers, kept as Python's integers where floating point would round their sums.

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


@dataclass(frozen=True)
class Problem:
    """Find x, each entry one of the rising `symbols`, with |Ax − y| ≤ η in every row.

    `rounding` is the relative error of one operation on the data: 0 if they are exact integers.
    Whole numbers too large for that are searched with rounding, and certified on `whole`.
    """

    A: Floats
    y: Floats
    eta: Floats
    symbols: Floats
    rounding: float = DOUBLE
    whole: WholeNumbers | None = None

    @classmethod
    def checked(cls, A: ArrayLike, y: ArrayLike, eta: ArrayLike, alphabet: Iterable[float]) -> Self:
        A = A.toarray() if hasattr(A, "toarray") else A
        alphabet = list(alphabet) if isinstance(alphabet, Iterable) else alphabet
        matrix = _real("A", A)
        data = _real("y", y)
        width = _real("eta", eta)
        symbols = np.unique(_real("alphabet", alphabet))
        if matrix.ndim != 2 or not matrix.size:
            raise LocbinError(f"A must be an m×n matrix that is not empty; its shape is {matrix.shape}.")
        m = len(matrix)
        if data.shape not in ((m,), (m, 1)):
            raise LocbinError(f"y must have one value for each of A's {m} rows; its shape is {data.shape}.")
        if width.shape not in ((), (m,), (m, 1)):
            raise LocbinError(
                f"eta must be a number, or one for each of A's {m} rows; its shape is {width.shape}."
            )
        if (width < 0).any():
            raise LocbinError(
                f"eta bounds the size of the noise and cannot be negative; it has {width.min():g}."
            )
        if len(symbols) < 2:
            raise LocbinError("alphabet needs at least two different values.")
        if any(isinstance(symbol, Integral) and abs(int(symbol)) > EXACT_DOUBLE for symbol in alphabet):
            raise LocbinError("alphabet has a whole number beyond 2**53. Move a common factor into A.")
        single = any(getattr(given, "dtype", None) == np.float32 for given in (A, y))
        whole = all((values == values.round()).all() for values in (matrix, data, symbols))
        exact_below = EXACT_SINGLE if single else EXACT_DOUBLE
        largest = max(np.abs(matrix).sum(axis=1).max() * np.abs(symbols).max(), np.abs(data).max())
        exact = whole and largest + width.max() < exact_below
        return cls(
            matrix,
            data.ravel(),
            np.broadcast_to(width.ravel(), m).copy(),
            symbols,
            0.0 if exact else float(np.finfo(np.float32).eps) if single else DOUBLE,
            WholeNumbers.of(A, y, eta, exact_below) if whole and not exact else None,
        )

    @cached_property
    def allowed(self) -> Floats:
        """η, with room for rounding error."""
        terms = np.abs(self.A).sum(axis=1) * np.abs(self.symbols).max()
        return np.asarray(self.eta + self.rounding * (4 + np.sqrt(self.A.shape[1])) * terms)

    def holds(self, x: Floats) -> bool:
        """The certificate, for an x made of symbols."""
        nearly = bool((np.abs(self.A @ x - self.y) <= self.allowed).all())
        return nearly and (self.whole is None or self.whole.holds(x))

    def residual(self, x: Floats) -> float:
        return float((self.whole.residuals(x) if self.whole else np.abs(self.A @ x - self.y)).max())

    def misfit(self, x: Floats) -> float:
        """How far x lies outside the tube, for choosing among guesses."""
        return float(np.linalg.norm(np.maximum(np.abs(self.A @ x - self.y) - self.eta, 0)))

    def nearest(self, relaxed: Floats) -> Floats:
        """Each value's nearest symbol; for 0 and 1, the threshold at ½."""
        return self.symbols[np.searchsorted((self.symbols[1:] + self.symbols[:-1]) / 2, relaxed)]

    def possible(self) -> Bools:
        """Return which entries can rise above the lowest symbol and break no row, if the rest allow.

        With radios, most columns *overshoot*: one target there would be louder than the whole reading.
        """
        push, room = pushes(self.A, self.y - self.allowed, self.y + self.allowed, self.symbols)
        return np.asarray((push <= room[:, None]).all(axis=0))

    def normalised(self) -> "Problem":
        """The same tube with rows of unit length, which solvers' tolerances assume."""
        largest = np.abs(self.A).max(axis=1)
        largest[largest == 0] = 1.0
        length = largest * np.maximum(np.linalg.norm(self.A / largest[:, None], axis=1), 1.0)
        return Problem(
            self.A / length[:, None],
            self.y / length,
            self.eta / length,
            self.symbols,
            max(self.rounding, DOUBLE),
        )

    def binary(self, ordered: bool = True) -> "Problem":
        """The same problem over 0 and 1: each x is the lowest symbol plus the steps that are taken.

        If `ordered`, further rows keep the steps in order, as 0 ≤ step − next step ≤ 1. A method
        that fits rows by least squares must go without, or it would pull them to ½.
        """
        n = self.A.shape[1]
        steps = np.diff(self.symbols)
        A = np.kron(steps, self.A)
        y = self.y - self.symbols[0] * self.A.sum(axis=1)
        eta = self.eta
        if ordered and len(steps) > 1:
            half = np.full(A.shape[1] - n, 0.5)
            A = np.vstack([A, np.eye(len(half), A.shape[1]) - np.eye(len(half), A.shape[1], n)])
            y = np.append(y, half)
            eta = np.append(eta, half)
        return Problem(A, y, eta, np.array([0.0, 1.0]))

    def from_binary(self, steps_taken: Floats) -> Floats:
        return np.asarray(self.symbols[0] + np.diff(self.symbols) @ steps_taken.reshape(-1, self.A.shape[1]))


@dataclass(frozen=True)
class Estimate:
    """A method's real-valued answer. `infeasible` says that it proved there to be no solution.

    `x` is given by a method that rounds for itself. The other fields are those of `Recovery`.
    """

    relaxed: Floats
    infeasible: bool = False
    rank_one: bool | None = None
    objective: float | None = None
    x: Floats | None = None
    lower_bound: float | None = None
    proved: bool | None = None


def pushes(A: Floats, lower: Floats, upper: Floats, symbols: Floats) -> tuple[Floats, Floats]:
    """For each side of each row: how far each entry's first step pushes towards it, and the most room."""
    towards = np.vstack([A, -A])
    least = np.minimum(towards * symbols[0], towards * symbols[-1]).sum(axis=1)
    return np.maximum(towards, 0) * (symbols[1] - symbols[0]), np.append(upper, -lower) - least


def _real(name: str, values: object) -> Floats:
    try:
        if np.iscomplexobj(values):  # type: ignore[arg-type]
            raise LocbinError(f"{name} must be real. Stack the real and imaginary parts as separate rows.")
        array = np.asarray(values, dtype=float)
    except LocbinError:
        raise
    except OverflowError:
        raise LocbinError(f"{name} holds a number too large for floating point.") from None
    except (TypeError, ValueError):
        raise LocbinError(f"{name} must be an array of numbers, with rows of equal length.") from None
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise LocbinError(f"{name} holds NaN or infinity, first at index {where}.")
    return array
