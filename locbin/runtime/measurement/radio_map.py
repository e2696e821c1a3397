"""The radio map: for each sensor i and spot j, a level μ, a spread σ and a chance p of being heard.

    P(reading | j) = ∫ N(g; 0, s²) ∏ heard pᵢⱼ · t((yᵢ − μᵢⱼ − g) / σᵢⱼ) / σᵢⱼ  ∏ silent (1 − pᵢⱼ) dg

for a gain g that all sensors share, and Student's t. Where no survey gives p, a silence is a level under the
limit, or a lost packet, as in the Tobit model: 1 − p = LOST + (1 − LOST) Φ((limit − μ − g) / σ).
There the upper tail is Gaussian too, since what the law does not know of, such as a wall, only takes away.

A lost packet is no sign of distance. So a frame may also be *thin*: a hurried scan, which each sensor
hears only a share q as often. Then p becomes q · p.
"""

from math import lgamma, log, pi
from typing import NamedTuple, Self

import numpy as np
from scipy.special import log_ndtr, ndtr

from locbin._common.arrays import Bools, Floats, Ints
from locbin._common.compiled import compiled, helper
from locbin.model.columns import INTERPOLATED, SURVEYED, Columns
from locbin.model.detection import LOST, STRAY, detection
from locbin.model.trained import Trained
from locbin.runtime.search.scoring import chance_of_silence, fast_exp, fast_log, largest
from locbin.runtime.sum_model import SHAPES

f32 = np.float32
# Sensors err together, so however many hear a target, they say about as much as this many would alone.
USUAL_SENSORS = 10
# The chance that a frame is thin, and the shares q that it may then have.
THIN = 0.01
THIN_SHARES = (0.3, 0.6)
# A level this many spreads over the limit follows a gain in full.
CLEAR_SPREADS = 3.0
# How much one device's level strays from frame to frame, beyond what the survey showed.
JITTER_DB = {SURVEYED: 0.2, INTERPOLATED: 1.0}


class SpotFit(NamedTuple):
    """Per reading and spot (r×n): the log-likelihood, and the gain with its variance.

    Per reading: `misfit` is the variance of the residuals over what the map claims, and `widening` how much
    wider its spreads should be. `power` tempers the likelihood by that, and by the number of sensors.
    """

    log_likelihood: Floats
    gain_db: Floats
    gain_variance_db2: Floats
    misfit: Floats
    widening: Floats
    power: Floats

    @property
    def tempered(self) -> Floats:
        return self.log_likelihood * self.power[..., None]


class RadioMap:
    """All arrays are m×n. `chance` may be NaN. `signal` is the share of a gain that shows in a level."""

    def __init__(
        self,
        level_dbm: Floats,
        variance_db2: Floats,
        chance: Floats,
        dof: float,
        signal: Floats | float = 1.0,
    ) -> None:
        self.level_dbm = np.ascontiguousarray(level_dbm, f32)
        self.variance_db2 = np.ascontiguousarray(variance_db2, f32)
        self.chance = chance
        self.dof = dof
        self._signal = np.ascontiguousarray(np.broadcast_to(signal, level_dbm.shape), f32)
        self._is_censored = np.ascontiguousarray(np.isnan(chance))
        self._has_censored = np.asarray(self._is_censored.any(axis=1))
        known = np.where(self._is_censored, f32(0), chance)
        self._log_missed = np.ascontiguousarray(np.log(1 - known), f32)
        self._all_silent = np.array([-self._log_missed.sum(axis=0, dtype=float), known.sum(axis=0)], f32)
        log_density = lgamma((dof + 1) / 2) - lgamma(dof / 2) - log(dof * pi) / 2
        heard = np.where(self._is_censored, f32(1 - LOST), chance)
        self._log_heard = np.ascontiguousarray(np.log(heard**2 / self.variance_db2) / 2 + log_density, f32)

    @classmethod
    def of(cls, trained: Trained, columns: Columns) -> Self:
        signal: Floats | float = 1.0
        if trained.limits.noise_mw.any():
            signal = columns.power_mw / (columns.power_mw + trained.limits.noise_mw[:, None])
        variance_db2 = (signal * columns.spread_db.astype(f32)) ** 2 + f32(JITTER_DB[columns.kind] ** 2)
        chance, level_dbm = detection(trained, columns)
        # What a sensor hears at the edge of its range lies just over its limit, however strong the device is.
        above = (level_dbm - trained.limits.limit_dbm[:, None].astype(f32)) / np.sqrt(variance_db2)
        signal = signal * np.where(np.isnan(above + chance), 1, np.clip(above / CLEAR_SPREADS, 0, 1))
        return cls(level_dbm, variance_db2, chance, SHAPES[columns.kind].dof, signal)

    def with_levels(self, level_dbm: Floats) -> "RadioMap":
        return RadioMap(level_dbm, self.variance_db2, self.chance, self.dof, self._signal)

    def weaker(self, by_db: float, limit_dbm: Floats) -> "RadioMap":
        """The same levels, for a transmitter that is heard less often as it nears the limit sooner."""
        above_db = np.nan_to_num(self.level_dbm - limit_dbm[:, None], nan=np.inf)
        before, after = (
            log_ndtr((above_db - loss_db) / np.sqrt(self.variance_db2)) for loss_db in (0.0, by_db)
        )
        chance = np.maximum(self.chance * np.exp(after - before), f32(STRAY))
        return RadioMap(self.level_dbm, self.variance_db2, chance, self.dof, self._signal)

    def censored(self) -> "RadioMap":
        """The same map, in which every silence is a level under the limit."""
        unknown = np.full_like(self.chance, np.nan)
        return RadioMap(self.level_dbm, self.variance_db2, unknown, self.dof, self._signal)

    def fit(self, level_dbm: Floats, listening: Bools, limit_dbm: float, gain_spread_db: float) -> SpotFit:
        """`level_dbm` and `listening` are readings × sensors."""
        logs, gain_db, gain_variance_db2, squares = _fit(
            np.ascontiguousarray(level_dbm, f32),
            np.ascontiguousarray(listening),
            f32(limit_dbm),
            f32(max(gain_spread_db, 1e-3) ** 2),
            f32(self.dof),
            self.level_dbm,
            self.variance_db2,
            self._signal,
            self._log_heard,
            self._log_missed,
            self._all_silent,
            self._is_censored,
            self._has_censored,
        )
        heard = np.maximum((np.isfinite(level_dbm) & listening).sum(axis=1), 1)
        at_best = squares[np.arange(len(logs)), logs.argmax(axis=1)]
        # Two coordinates have been fitted.
        misfit = at_best / np.maximum(heard - 2, 1)
        # The map's claim counts for as many sensors as Student's t has degrees of freedom.
        wider = np.maximum((at_best + self.dof) / (heard + self.dof), 1.0)
        power = np.minimum(USUAL_SENSORS / heard, 1.0) / wider
        return SpotFit(logs, gain_db, gain_variance_db2, misfit, np.sqrt(wider), power)

    def residual_db(self, level_dbm: Floats, log_likelihood: Floats, gain_db: Floats) -> Floats:
        """Of one reading, on average over its spots and their gains."""
        return _residual_db(level_dbm, self.level_dbm, log_likelihood, gain_db)

    def missed(self, spots: Ints, limit_dbm: Floats | float) -> Floats:
        """The chance of silence at these spots (m×s), each with its own limit or all with one."""
        missed = 1 - self.chance[:, spots]
        if self._has_censored.any():
            under = ndtr((limit_dbm - self.level_dbm[:, spots]) / np.sqrt(self.variance_db2[:, spots]))
            missed = np.where(np.isnan(missed), LOST + (1 - LOST) * under, missed)
        return missed


@compiled
def _residual_db(level_dbm: Floats, mean_dbm: Floats, log_likelihood: Floats, gain_db: Floats) -> Floats:
    weight = np.empty(len(log_likelihood), f32)
    top = largest(log_likelihood)
    for j in range(len(weight)):
        weight[j] = fast_exp(f32(log_likelihood[j] - top))
    weight /= weight.sum()
    residual_db = level_dbm.copy()
    for i in range(len(level_dbm)):
        expected_dbm = f32(0)
        for j in range(len(weight) if np.isfinite(level_dbm[i]) else 0):
            expected_dbm += weight[j] * (mean_dbm[i, j] + gain_db[j])
        residual_db[i] -= expected_dbm
    return residual_db


@compiled
def _fit(
    level_dbm: Floats,
    listening: Bools,
    limit_dbm: np.float32,
    prior_db2: np.float32,
    dof: np.float32,
    mean_dbm: Floats,
    variance_db2: Floats,
    signal: Floats,
    log_heard: Floats,
    log_missed: Floats,
    all_silent: Floats,
    is_censored: Bools,
    has_censored: Bools,
) -> tuple[Floats, Floats, Floats, Floats]:
    """The gain is found by reweighted least squares, and integrated out by Laplace's method."""
    m, n = mean_dbm.shape
    shape = (len(level_dbm), n)
    all_logs = np.empty(shape, f32)
    all_gains = np.zeros(shape, f32)
    all_variances = np.empty(shape, f32)
    all_squares = np.zeros(shape, f32)
    pull = np.empty(n, f32)
    precision = np.empty(n, f32)
    # Of a frame's silences: −log of their probability, and how many levels were to be expected instead.
    cost = np.empty(n, f32)
    missing = np.empty(n, f32)
    for row in range(len(level_dbm)):
        logs = all_logs[row]
        gain = all_gains[row]
        squares = all_squares[row]
        for step in range(3):
            # The first step is Gaussian, since the gain may be far off. Later ones outvote a wild sensor.
            tail = f32(step > 0) / dof
            pull[:] = 0
            precision[:] = f32(1) / prior_db2
            for i in range(m):
                level = level_dbm[row, i]
                if listening[row, i] and np.isfinite(level):
                    for j in range(n):
                        off = level - mean_dbm[i, j]
                        residual = off - signal[i, j] * gain[j]
                        heavy = f32(0) if is_censored[i, j] and residual > 0 else tail
                        weight = signal[i, j] / (variance_db2[i, j] + heavy * residual * residual)
                        pull[j] += weight * off
                        precision[j] += weight * signal[i, j]
            for j in range(n):
                gain[j] = pull[j] / precision[j]
        for j in range(n):
            all_variances[row, j] = f32(1) / precision[j]
            price = gain[j] * gain[j] / prior_db2 + fast_log(prior_db2 * precision[j])
            logs[j] = f32(-0.5) * price
            cost[j] = all_silent[0, j]
            missing[j] = all_silent[1, j]
        heard = 0
        for i in range(m):
            level = level_dbm[row, i]
            if listening[row, i] and np.isnan(level):
                for j in range(n if has_censored[i] else 0):
                    margin = (limit_dbm - mean_dbm[i, j] - gain[j]) / np.sqrt(variance_db2[i, j])
                    chance = is_censored[i, j] * (f32(1) - chance_of_silence(margin))
                    cost[j] -= fast_log(f32(1) - chance)
                    missing[j] += chance
                continue
            for j in range(n):
                cost[j] += log_missed[i, j]
                missing[j] -= f32(1) - fast_exp(log_missed[i, j])
            heard += listening[row, i]
            for j in range(n if listening[row, i] else 0):
                residual = level - mean_dbm[i, j] - signal[i, j] * gain[j]
                square = residual * residual / variance_db2[i, j]
                tails = (dof + f32(1)) * fast_log(f32(1) + square / dof)
                tails = square if is_censored[i, j] and residual > 0 else tails
                logs[j] += log_heard[i, j] - f32(0.5) * tails
                squares[j] += tails
        _add_silences(logs, cost, missing, heard)
    return all_logs, all_gains, all_variances, all_squares


@helper
def _add_silences(logs: Floats, cost: Floats, missing: Floats, heard: int) -> None:
    """In a thin frame, silences cost about q · missing + q² · (cost − missing). That is exact at 0 and 1."""
    silences = f32(log(1 - THIN)) - cost
    for share in THIN_SHARES:
        q = f32(share)
        of_the_levels = f32(log(THIN / len(THIN_SHARES)) + heard * log(share))
        for j in range(len(logs)):
            thin = of_the_levels - q * missing[j] - q * q * (cost[j] - missing[j])
            silences[j] = max(silences[j], thin) + fast_log(f32(1) + fast_exp(-abs(silences[j] - thin)))
    logs += silences
