"""The compiled inner loop of the likelihood, in single precision so that it vectorises."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from locbin._common.arrays import Bools, Floats, Ints
from locbin._common.compiled import compiled, helper, inlined
from locbin.model.detection import LOST
from locbin.runtime.prior import GainPrior
from locbin.runtime.sum_model import OTHER_MAKE_DB, ErrorShape

SKIP = 0
LEVEL = 1
SILENCE = 2
# Products of this many factors stay within single precision, and save as many logarithms.
FACTORS_PER_LOG = 6
# The sums that fit a shared gain: those of Student's t, and those of plain least squares.
MISFIT, SLOPE, CURVATURE, SQUARES, PLAIN_SLOPE, PLAIN_CURVATURE = range(6)
FIT_SUMS = 6
# The empty set as the one parent, so that each column is scored alone.
NO_PARENT = np.empty((1, 0), np.int64)

f32 = np.float32
i32 = np.int32


def moments_of(power: Floats, variance_db2: Floats) -> Floats:
    """A, A²σ² and Aσ² (3×m×n), which add over the members of a sum."""
    return np.ascontiguousarray([power, power**2 * variance_db2, power * variance_db2], f32)


def shape_of(errors: ErrorShape, redundancy: float, gain: GainPrior, looks_far: bool = False) -> Floats:
    """Return the model's numbers as the compiled loops take them.

    Scoring takes twice as long if it `looks_far`, and is then close for gains far from the prior's mean too.
    """
    of_errors = [errors.dof, errors.constant_db**2, errors.skew, 1 / redundancy]
    of_gain = [errors.shared_gain_db**2 + gain.spread_db**2, gain.other_make, OTHER_MAKE_DB**2]
    return np.array([*of_errors, *of_gain, looks_far and gain.other_make > 0], f32)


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


@helper
def largest(values: Floats) -> Any:
    """Numba's own `max` of an array takes half a second to compile."""
    top = values[0]
    for value in values:
        top = max(top, value)
    return top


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
def _residual(inverse: Any, square: Any, linear: Any, sensor: tuple[Any, ...]) -> tuple[Any, Any]:
    """Return how far a sum lies above the level heard, and its variance. `inverse` is 1 / its power."""
    base_square, base_linear, heard_db, constant_db2, skew = sensor
    variance = (base_square + square) * inverse * inverse
    residual = f32(-4.3429448) * fast_log(inverse) - heard_db
    residual += skew * ((base_linear + linear) * inverse - variance)
    return residual, variance + constant_db2


@compiled
def score_extensions(
    parents: Ints, moments: Floats, added: Floats, noise: Floats, level_db: Floats, use: Ints, shape: Floats
) -> tuple[Floats, Floats]:
    """Return the log-likelihood, up to a constant, of each parent set joined by each added column.

    `moments` (3×m×n) holds A, A²σ² and Aσ² for the parents' columns, and `added` the same for the columns to
    try. `shape` is as `shape_of` gives it. Also return the last parent's sums for a fit of the shared gain.
    """
    dof = shape[0]
    sensors = added.shape[1]
    n = added.shape[2]
    scores = np.zeros((len(parents), n), f32)
    variances = np.ones(n, f32)
    tails = np.ones(n, f32)
    fit = np.empty((FIT_SUMS, n), f32)
    slope = fit[SLOPE]
    curvature = fit[CURVATURE]
    misfit = fit[MISFIT]
    heard = f32(0)
    for i in range(sensors):
        heard += f32(use[i] == LEVEL)
    for p in range(len(parents)):
        score = scores[p]
        factors = 0
        for row in range(FIT_SUMS):
            for j in range(n):
                fit[row, j] = f32(0)
        for i in range(sensors):
            if use[i] != SKIP:
                floor = noise[i]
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
                sensor = (base_square, base_linear, level_db[i], shape[1], shape[2])
                for j in range(n if use[i] == LEVEL else 0):
                    inverse = f32(1) / (base + power[j])
                    residual, variance = _residual(inverse, square[j], linear[j], sensor)
                    variances[j] *= variance
                    tails[j] *= f32(1) + residual * residual / (dof * variance)
                    # A gain does not reach the noise floor.
                    signal = f32(1) - floor * inverse
                    weight = signal * (dof + f32(1)) / (dof * variance + residual * residual)
                    slope[j] += weight * residual
                    curvature[j] += weight * signal
                for j in range(n if use[i] == LEVEL and shape[7] else 0):
                    inverse = f32(1) / (base + power[j])
                    residual, variance = _residual(inverse, square[j], linear[j], sensor)
                    signal = f32(1) - floor * inverse
                    fit[PLAIN_SLOPE, j] += signal * residual / variance
                    fit[PLAIN_CURVATURE, j] += signal * signal / variance
                    fit[SQUARES, j] += residual * residual / variance
                for j in range(n if use[i] == SILENCE else 0):
                    residual, variance = _residual(f32(1) / (base + power[j]), square[j], linear[j], sensor)
                    silent = chance_of_silence(-residual / np.sqrt(variance))
                    # A chance p scores as a variance of 1 / p² does, and so shares its logarithm.
                    variances[j] /= silent * silent
                factors += 1
            if factors == FACTORS_PER_LOG or i == sensors - 1:
                factors = 0
                for j in range(n):
                    score[j] -= f32(0.5) * fast_log(variances[j])
                    misfit[j] += f32(0.5) * (dof + f32(1)) * fast_log(tails[j])
                    variances[j] = f32(1)
                    tails[j] = f32(1)
        _integrate_gain(score, fit, heard, shape)
    return scores, fit


@helper
def _integrate_gain(score: Floats, fit: Floats, heard: Any, shape: Floats) -> None:
    """Add the misfit to each score, with the shared gain integrated out under its prior.

    The misfit is bounded by a parabola in the gain. Weighted least squares gives one that is close near the
    prior's mean. Plain least squares, with Jensen's inequality, gives one that is close at the best gain,
    however far that lies. The sums of the closer one are left as the slope and the curvature.
    """
    dof = shape[0]
    trust = shape[3]
    other_make = shape[5]
    other_db2 = shape[4] + shape[6]
    for j in range(len(score)):
        like = _gain_integral(fit[MISFIT, j], fit[SLOPE, j], fit[CURVATURE, j], trust, shape[4])
        other = _gain_integral(fit[MISFIT, j], fit[SLOPE, j], fit[CURVATURE, j], trust, other_db2)
        slope = fit[PLAIN_SLOPE, j]
        curvature = fit[PLAIN_CURVATURE, j]
        explained = slope * slope / (curvature + f32(1e-6))
        mean_square = max(fit[SQUARES, j] - explained, f32(0)) / max(heard, f32(1))
        least = f32(0.5) * (dof + f32(1)) * heard * fast_log(f32(1) + mean_square / dof)
        far = _gain_integral(least + f32(0.5) * explained, slope, curvature, trust, other_db2)
        is_far = (curvature > 0) & (far > other)
        fit[SLOPE, j] = slope if is_far else fit[SLOPE, j]
        fit[CURVATURE, j] = curvature if is_far else fit[CURVATURE, j]
        other = (far if is_far else other) if other_make else like
        top = max(like, other)
        mixed = (f32(1) - other_make) * fast_exp(like - top) + other_make * fast_exp(other - top)
        score[j] = trust * score[j] + top + fast_log(mixed)


@inlined
def _gain_integral(misfit: Any, slope: Any, curvature: Any, trust: Any, variance_db2: Any) -> Any:
    """Return the log of ∫ exp(−misfit − slope · g − curvature · g² / 2)^trust N(g; 0, variance) dg."""
    spent = f32(1) + variance_db2 * trust * curvature
    return f32(0.5) * (variance_db2 * (trust * slope) ** 2 / spent - fast_log(spent)) - trust * misfit


@compiled
def summed(sets: Ints, moments: Floats) -> Floats:
    """Return the moments of whole sets, padded with -1. Each can then be scored as one column."""
    sums = np.zeros((3, moments.shape[1], len(sets)), f32)
    for row in range(len(sets)):
        for member in sets[row]:
            for moment in range(3 if member >= 0 else 0):
                for i in range(moments.shape[1]):
                    sums[moment, i, row] += moments[moment, i, member]
    return sums


@compiled
def score_sets(
    sets: Ints, moments: Floats, noise: Floats, level_db: Floats, use: Ints, shape: Floats
) -> Floats:
    nothing = np.empty((1, 0), np.int64)
    scores, _ = score_extensions(nothing, moments, summed(sets, moments), noise, level_db, use, shape)
    return scores[0]  # type: ignore[no-any-return]
