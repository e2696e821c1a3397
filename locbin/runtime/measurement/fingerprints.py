"""Fingerprinting: a survey point is as likely as its own frames are like the reading.

The Gaussian kernel makes a point a mixture of its frames, as in kernel density estimation:

    k(y, f) = ∏ both heard N(yᵢ; fᵢ, width²) · ∏ heard by one alone flip

The Sørensen distance, Σ|a − b| / Σ(a + b) on strengths above the weakest level, lets strong signals count
for more. That suits scans of many access points, whose weak levels come and go with the phone.
"""

from dataclasses import replace
from functools import cached_property
from math import log, pi
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from locbin._common.arrays import Bools, Floats, Ints
from locbin._common.compiled import compiled
from locbin.model.trained import Trained
from locbin.model.validation import Kernel
from locbin.runtime.measurement.interface import GainFit
from locbin.runtime.search.pool import log_sum
from locbin.runtime.search.scoring import fast_exp

# A frame's weight falls as this power of its Sørensen distance. Held-out blocks then temper it.
DISTANCE_EXPONENT = 12.0
NEIGHBOURS = 5
# Levels in a building span at least this much, however few of them a survey has seen.
LEAST_RANGE_DB = 40.0


class _Differences(NamedTuple):
    """From a reading to each frame. A sensor is `shared`, or the reading has it `stray` or `missed`."""

    total_db: Floats
    squares_db2: Floats
    shared: Floats
    stray: Floats
    missed: Floats


class Fingerprints:
    """The survey's frames, as the sensors would hear them today. Results are per point of the survey."""

    def __init__(self, trained: Trained, most_of_a_point: int | None = None) -> None:
        survey = trained.survey.thinned(most_of_a_point) if most_of_a_point else trained.survey
        self._points = trained.points
        self._point = survey.point_of_row
        self._frames = np.bincount(self._point)
        self._log_frames = np.log(self._frames)
        self._usable = ~trained.unsurveyed
        frame, sensor = np.nonzero(np.isfinite(survey.level_dbm) & self._usable)
        level_dbm = survey.level_dbm[frame, sensor] + trained.drift_db[sensor]
        self._weakest_dbm = float(np.quantile(level_dbm, 0.001)) - 3
        self._range_db = float(level_dbm.max()) - self._weakest_dbm
        # Stored by sensor, so that a reading touches only the frames that share a sensor with it.
        number = csc_array((np.arange(1, len(frame) + 1), (frame, sensor)), shape=survey.level_dbm.shape)
        self._starts = number.indptr.astype(np.int64)
        self._frame = number.indices.astype(np.int64)
        self._level_dbm = level_dbm[number.data - 1].astype(np.float32)
        self._strengths = {power: self._strength(self._level_dbm, power) for power in (2.0, np.e)}
        self._totals: dict[tuple[bytes, float], Floats] = {}

    def log_likelihoods(
        self, level_dbm: Floats, listening: Bools, kernels: list[Kernel | None], shift_db: float = 0.0
    ) -> Floats:
        """Kernels × points. None stands for the Sørensen distance, which also tries the levels shifted."""
        listening = listening & self._usable
        heard = np.flatnonzero(np.isfinite(level_dbm) & listening)
        differences = self._differences(level_dbm, heard, listening) if any(kernels) else None
        rows = []
        for kernel in kernels:
            if kernel is None:
                distance = self._sorensen(level_dbm, heard, listening, 2.0, (0.0, -shift_db, shift_db))
                rows.append(self._summed(-DISTANCE_EXPONENT * np.log(distance)) - self._log_frames)
            else:
                assert differences is not None
                rows.append(self._summed(self._gaussian(differences, kernel)))
        return np.array(rows)

    def gains(self, level_dbm: Floats, listening: Bools, kernel: Kernel) -> GainFit:
        """Per frame of the survey that shares a sensor with the reading."""
        listening = listening & self._usable
        differences = self._differences(
            level_dbm, np.flatnonzero(np.isfinite(level_dbm) & listening), listening
        )
        shared = np.maximum(differences.shared, 1)
        gain_db = differences.total_db / shared
        rest = differences._replace(squares_db2=differences.squares_db2 - shared * gain_db**2)
        variance_db2 = kernel.width_db**2 / shared
        logs = self._gaussian(rest, kernel) + np.log(variance_db2) / 2 - 1e4 * (differences.shared == 0)
        return GainFit(logs, gain_db, variance_db2)

    def familiar_nats(self, level_dbm: Floats, listening: Bools, kernel: Kernel) -> float:
        """Return the log of how much likelier the reading is at one of the points than anywhere at all.

        There, each sensor hears as often as all did in the survey, and any level in their range.
        """
        kernel = replace(kernel, width_db=max(kernel.width_db, self._density_width_db))
        (logs,) = self.log_likelihoods(level_dbm, listening, [kernel])
        is_heard = np.isfinite(level_dbm)[listening & self._usable]
        at_a_point = log_sum(logs - self._log_frames) - log(len(logs)) + len(is_heard) * log(1 - kernel.flip)
        heard = np.clip(
            len(self._frame) / len(self._point) / self._usable.sum(), kernel.flip, 1 - kernel.flip
        )
        return at_a_point - float(
            np.log(np.where(is_heard, heard / max(self._range_db, LEAST_RANGE_DB), 1 - heard)).sum()
        )

    def nearest(self, level_dbm: Floats, listening: Bools) -> Floats:
        """The weights of weighted k-nearest-neighbours, with the distance that is usual for it."""
        listening = listening & self._usable
        heard = np.flatnonzero(np.isfinite(level_dbm) & listening)
        distance = self._sorensen(level_dbm, heard, listening, np.e, (0.0,))
        nearest = np.argpartition(distance, min(NEIGHBOURS, len(distance) - 1))[:NEIGHBOURS]
        return np.bincount(self._point[nearest], 1 / distance[nearest], len(self._frames)).astype(float)

    @cached_property
    def _density_width_db(self) -> float:
        """A kernel can be narrow enough to tell cells apart, and too narrow for a density (Scott's rule)."""
        heard = len(self._frame) / len(self._point)
        spread_db = np.sqrt(self._points.usual_variance_db2)
        return float(spread_db * np.median(self._frames) ** (-1 / (heard + 4)))

    def _differences(self, level_dbm: Floats, heard: Ints, listening: Bools) -> _Differences:
        total_db, squares_db2, shared = _summed_differences(
            self._starts, self._frame, self._level_dbm, heard, level_dbm[heard], len(self._point)
        )
        missed = self._total(listening, 0.0) - shared
        return _Differences(total_db, squares_db2, shared, len(heard) - shared, missed)

    def _gaussian(self, differences: _Differences, kernel: Kernel) -> Floats:
        variance_db2 = kernel.width_db**2
        logs = -0.5 * (
            differences.squares_db2 / variance_db2 + differences.shared * log(2 * pi * variance_db2)
        )
        logs += (differences.stray + differences.missed) * log(kernel.flip / (1 - kernel.flip))
        # A level that the frame lacks could have been any.
        return np.asarray(logs - differences.stray * log(self._range_db))

    def _summed(self, logs: Floats) -> Floats:
        """The log of each point's sum over its frames."""
        return _log_sums(logs, self._point, len(self._frames))

    def _sorensen(
        self, level_dbm: Floats, heard: Ints, listening: Bools, power: float, shifts_db: tuple[float, ...]
    ) -> Floats:
        """To each frame, under the shift that brings it nearest."""
        own = self._strength(level_dbm[heard] + np.array(shifts_db)[:, None], power)
        strengths = self._strengths[power]
        return _sorensen(self._starts, self._frame, strengths, self._total(listening, power), heard, own)

    def _strength(self, level_dbm: Floats, power: float) -> Floats:
        return np.ascontiguousarray(np.maximum(level_dbm - self._weakest_dbm, 0) ** power, np.float32)

    def _total(self, listening: Bools, power: float) -> Floats:
        """Each frame's summed strength at these sensors. At the power 0 that counts them."""
        key = listening.tobytes(), power
        if key not in self._totals:
            kept = np.repeat(listening, np.diff(self._starts))
            total = np.bincount(self._frame, self._strength(self._level_dbm, power) * kept, len(self._point))
            self._totals = {old: value for old, value in self._totals.items() if old[0] == key[0]}
            self._totals[key] = total.astype(np.float32)
        return self._totals[key]


@compiled
def _log_sums(logs: Floats, point: Ints, points: int) -> Floats:
    top = np.full(points, -np.inf)
    for frame in range(len(logs)):
        top[point[frame]] = max(top[point[frame]], logs[frame])
    total = np.zeros(points)
    for frame in range(len(logs)):
        total[point[frame]] += fast_exp(np.float32(logs[frame] - top[point[frame]]))
    return np.asarray(top + np.log(total))


@compiled
def _sorensen(starts: Ints, frame: Ints, strength: Floats, total: Floats, heard: Ints, own: Floats) -> Floats:
    """1 − 2 Σ min(reading, frame) / Σ (reading + frame), for the row of `own` that makes it least."""
    distance = np.ones(len(total), np.float32)
    overlap = np.empty(len(total), np.float32)
    for row in range(len(own)):
        overlap[:] = 0
        for h in range(len(heard)):
            for entry in range(starts[heard[h]], starts[heard[h] + 1]):
                overlap[frame[entry]] += min(strength[entry], own[row, h])
        own_total = own[row].sum() + np.float32(1e-9)
        for j in range(len(total)):
            distance[j] = max(min(distance[j], 1 - 2 * overlap[j] / (total[j] + own_total)), 1e-3)
    return distance


@compiled
def _summed_differences(
    starts: Ints, frame: Ints, level_dbm: Floats, heard: Ints, own_dbm: Floats, frames: int
) -> tuple[Floats, Floats, Floats]:
    """Σ (reading − frame) and its squares over the sensors that both have, and their number."""
    total_db = np.zeros(frames, np.float32)
    squares_db2 = np.zeros(frames, np.float32)
    shared = np.zeros(frames, np.float32)
    for h in range(len(heard)):
        for entry in range(starts[heard[h]], starts[heard[h] + 1]):
            off_db = own_dbm[h] - level_dbm[entry]
            total_db[frame[entry]] += off_db
            squares_db2[frame[entry]] += off_db**2
            shared[frame[entry]] += 1
    return total_db, squares_db2, shared
