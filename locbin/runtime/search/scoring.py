"""The compiled inner loop of the likelihood, in single precision so that it vectorises."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from locbin._common.arrays import Bools, Floats, Ints, to_mw
from locbin._common.compiled import compiled, inlined
from locbin.model.detection import LOST

SKIP = 0
LEVEL = 1
SILENCE = 2
# Products of this many factors stay within single precision, and save as many logarithms.
FACTORS_PER_LOG = 6
# The empty set as the one parent, so that each column is scored alone.
NO_PARENT = np.empty((1, 0), np.int64)

f32 = np.float32
i32 = np.int32


def moments_of(power: Floats, variance_db2: Floats) -> Floats:
    """A, A²σ² and Aσ² (3×m×n), which add over the members of a sum."""
    return np.ascontiguousarray([power, power**2 * variance_db2, power * variance_db2], f32)


def amplified(moments: Floats, gain_db: Floats | float) -> Floats:
    """With one gain for all columns, or one for each."""
    gain = to_mw(np.atleast_1d(gain_db))
    return np.asarray(moments * np.array([gain, gain**2, gain], f32)[:, None])


@intrinsic  # type: ignore[untyped-decorator]
def _reinterpret(_: Any, value: Any) -> Any:
    """The same 32 bits as the other type: float as integer, integer as float."""
    other = types.int32 if value == types.float32 else types.float32

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(other))

    return other(value), emit


@inlined
def fast_log(value: Any) -> Any:
    """ln to 1e-6. The library's would keep the loop from being vectorised."""
    bits = _reinterpret(value)
    exponent = i32(i32(bits - i32(0x3F3504F3)) >> i32(23))  # The constant is the bits of √½.
    mantissa = _reinterpret(i32(bits - i32(exponent << i32(23))))
    s = (mantissa - f32(1)) / (mantissa + f32(1))
    return f32(exponent) * f32(0.69314718) + s * (f32(2) + s * s * (f32(0.6666667) + s * s * f32(0.41)))


@inlined
def fast_exp(value: Any) -> Any:
    """exp to 1e-4, for values up to 0."""
    scaled = max(value, f32(-80)) * f32(1.442695)
    whole = np.floor(scaled)
    rest = scaled - whole
    power = _reinterpret(i32(i32(i32(whole) + i32(127)) << i32(23)))
    return power * (f32(1) + rest * (f32(0.6951786) + rest * (f32(0.2261697) + rest * f32(0.0786517))))


@inlined
def chance_of_silence(margin: Any) -> Any:
    """LOST + (1 − LOST) Φ(margin), for a level that is `margin` spreads under the limit."""
    # The logistic curve is within 0.01 of Φ, and vectorises.
    rest = fast_exp(f32(-1.702) * abs(margin))
    under = (f32(1) if margin > 0 else rest) / (f32(1) + rest)
    return f32(LOST) + f32(1 - LOST) * under


@compiled
def observed(
    level_dbm: Floats, listening: Bools, limit_dbm: Floats, floor_dbm: Floats, scale_dbm: Floats
) -> tuple[Floats, Ints, int]:
    """A reading as the scoring wants it: levels on its scale, each sensor's use, and how many heard."""
    level_db = np.zeros(len(level_dbm), f32)
    use = np.zeros(len(level_dbm), np.int64)
    heard = 0
    for i in range(len(level_dbm)):
        if np.isfinite(level_dbm[i]):
            level_db[i] = max(level_dbm[i], floor_dbm[i]) - scale_dbm[i]
            use[i] = LEVEL
            heard += 1
        elif listening[i] and np.isfinite(limit_dbm[i]):
            level_db[i] = limit_dbm[i] - scale_dbm[i]
            use[i] = SILENCE
    return level_db, use, heard


@inlined
def _residual(
    inverse: Any, square: Any, linear: Any, observed: Any, constant: Any, skew: Any
) -> tuple[Any, Any]:
    """How far a sum is expected above the level observed, and its variance. `inverse` is 1 / its power."""
    variance = square * inverse * inverse
    residual = f32(-4.3429448) * fast_log(inverse) - observed
    residual += skew * (linear * inverse - variance)
    return residual, variance + constant


@compiled
def score_extensions(
    parents: Ints, moments: Floats, added: Floats, noise: Floats, level_db: Floats, use: Ints, shape: Floats
) -> Floats:
    """Log-likelihood, up to a constant, of each parent set joined by each added column.

    `moments` (3×m×n) holds A, A²σ² and Aσ² for the parents' columns, and `added` the same for the
    columns to try. `shape` is degrees of freedom, constant variance, skew, gain variance, and the
    weight of the evidence.
    """
    dof = shape[0]
    constant = shape[1]
    skew = shape[2]
    gain = shape[3]
    sensors = added.shape[1]
    n = added.shape[2]
    scores = np.zeros((len(parents), n), f32)
    variances = np.ones(n, f32)
    tails = np.ones(n, f32)
    pull = np.zeros(n, f32)
    stiffness = np.zeros(n, f32)
    for p in range(len(parents)):
        score = scores[p]
        factors = 0
        for i in range(sensors):
            if use[i] != SKIP:
                floor = noise[i]
                observed = level_db[i]
                base = floor
                base_square = f32(0)
                base_linear = f32(0)
                for member in range(parents.shape[1]):
                    base += moments[0, i, parents[p, member]]
                    base_square += moments[1, i, parents[p, member]]
                    base_linear += moments[2, i, parents[p, member]]
                power = added[0, i]
                square = added[1, i]
                linear = added[2, i]
                if use[i] == LEVEL:
                    for j in range(n):
                        inverse = f32(1) / (base + power[j])
                        residual, variance = _residual(
                            inverse,
                            base_square + square[j],
                            base_linear + linear[j],
                            observed,
                            constant,
                            skew,
                        )
                        variances[j] *= variance
                        tails[j] *= f32(1) + residual * residual / (dof * variance)
                        signal = f32(1) - floor * inverse
                        weight = signal * (dof + f32(1)) / (dof * variance + residual * residual)
                        pull[j] += weight * residual
                        stiffness[j] += weight * signal
                else:
                    for j in range(n):
                        inverse = f32(1) / (base + power[j])
                        residual, variance = _residual(
                            inverse,
                            base_square + square[j],
                            base_linear + linear[j],
                            observed,
                            constant,
                            skew,
                        )
                        silent = chance_of_silence(-residual / np.sqrt(variance))
                        # A chance p scores as a variance of 1 / p² does, and so shares its logarithm.
                        variances[j] /= silent * silent
                factors += 1
            if factors == FACTORS_PER_LOG or i == sensors - 1:
                factors = 0
                for j in range(n):
                    score[j] -= f32(0.5) * (fast_log(variances[j]) + (dof + f32(1)) * fast_log(tails[j]))
                    variances[j] = f32(1)
                    tails[j] = f32(1)
        for j in range(n):
            # A gain that all sensors share, integrated out under its Gaussian prior.
            spent = f32(1) + gain * stiffness[j]
            score[j] += f32(0.5) * (gain * pull[j] * pull[j] / spent - fast_log(spent))
            score[j] *= shape[4]
            pull[j] = f32(0)
            stiffness[j] = f32(0)
    return scores


@compiled
def score_sets(
    sets: Ints, moments: Floats, noise: Floats, level_db: Floats, use: Ints, shape: Floats
) -> Floats:
    """The same for whole sets, padded with -1. Each is scored as one column added to nothing."""
    summed = np.zeros((3, moments.shape[1], len(sets)), f32)
    for row in range(len(sets)):
        for member in sets[row]:
            for moment in range(3 if member >= 0 else 0):
                for i in range(moments.shape[1]):
                    summed[moment, i, row] += moments[moment, i, member]
    nothing = np.empty((1, 0), np.int64)
    return score_extensions(nothing, moments, summed, noise, level_db, use, shape)[0]  # type: ignore[no-any-return]
