"""What one sum says of its transmitters' gain g, for each count k, wherever they are.

Between survey points, P(y | g, k) is the mean of the likelihood over sets of k columns drawn at random
(simple Monte Carlo), on a coarse grid of gains. A surveyed column fits only at one gain, which is fitted,
and integrated out by Laplace's method.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from locbin._common.arrays import Bools, Floats, Ints, to_dbm, to_mw
from locbin.runtime.search.likelihood import Likelihood, Scorer
from locbin.runtime.search.scoring import LEVEL, NO_PARENT, amplified, score_extensions

# Random sets find what fits this many sensors, and would miss what fits many more.
SETS_PER_COUNT = 500
MOST_SENSORS = 12
# Around the gain at which that many transmitters would give the frame's mean level.
STEP_DB = 2.0
TRIED_DB = STEP_DB * np.arange(-4, 6)
# A sum of many is smoother than one column. So that spreads which are too wide do not speak for many weak
# transmitters, the sets take turns to have theirs scaled by these.
WIDER = np.array([0.55, 0.8, 1.15])


class Peaks(NamedTuple):
    """P(y | g, k) as a sum of Gaussians in g. Each belongs to one count, and has the area `log_area`."""

    targets: Ints
    gain_db: Floats
    variance_db2: Floats
    log_area: Floats


class GainEvidence:
    """For `interpolated` columns, and `surveyed` ones if there are any. Gains are relative to theirs."""

    def __init__(self, interpolated: Scorer, surveyed: Scorer | None, counts: Ints) -> None:
        self._interpolated = interpolated
        self._surveyed = surveyed
        self._counts = counts
        self._rng = np.random.default_rng(0)

    def of(self, level_dbm: Floats, listening: Bools) -> Peaks:
        chosen = self._rng.permutation(np.flatnonzero(listening))[:MOST_SENSORS]
        is_chosen = np.zeros_like(listening)
        is_chosen[chosen] = True
        level_dbm = np.where(is_chosen, level_dbm, np.nan)
        if np.isnan(level_dbm).all():
            return Peaks(np.empty(0, np.int64), np.empty(0), np.empty(0), np.empty(0))
        peaks = self._between_points(Likelihood(self._interpolated, level_dbm, is_chosen))
        if self._surveyed is None or 1 not in self._counts:
            return peaks
        on_points = _on_points(Likelihood(self._surveyed, level_dbm, is_chosen))
        return Peaks._make(map(np.concatenate, zip(peaks, on_points, strict=True)))

    @cached_property
    def _sums(self) -> Floats:
        """The moments of the random sets, count by count, each brought down to about the level of one."""
        moments = self._interpolated.moments
        evenly = np.arange(SETS_PER_COUNT) * moments.shape[2] // SETS_PER_COUNT
        rng = np.random.default_rng(0)
        total: Floats = np.zeros((*moments.shape[:2], SETS_PER_COUNT), np.float32)
        sums = []
        for count in range(1, self._counts.max() + 1):
            total = total + moments[:, :, rng.permutation(evenly)]
            if count in self._counts:
                sums.append(amplified(total, -_louder_db(count)))
        joined = np.ascontiguousarray(np.concatenate(sums, axis=2))
        joined[1:] *= np.resize(WIDER, joined.shape[2]) ** 2
        return joined

    @cached_property
    def _usual_db(self) -> Floats:
        return np.asarray(
            to_dbm(self._sums[0, :, :SETS_PER_COUNT] + self._interpolated.noise[:, None]).mean(axis=1)
        )

    def _between_points(self, likelihood: Likelihood) -> Peaks:
        _, level_db, use, _ = likelihood.terms
        gains_db = np.mean((level_db - self._usual_db)[use == LEVEL]) + TRIED_DB
        scores = np.array([_scores(likelihood, self._sums, gain_db) for gain_db in gains_db])
        top = scores.max()
        mean = np.exp(scores - top).reshape(len(gains_db), len(self._counts), -1).mean(axis=2, dtype=float)
        log_area = top + np.log(mean * STEP_DB + 1e-300)
        count, gain_db = np.meshgrid(self._counts, gains_db)
        gain_db = gain_db - _louder_db(count)
        variance_db2 = np.full(count.size, max(self._interpolated.shape.shared_gain_db, 1.0) ** 2)
        return Peaks(count.ravel(), gain_db.ravel(), variance_db2, log_area.ravel())


def _louder_db(count: Ints | int) -> Floats:
    """Than one transmitter, to the nearest step."""
    return np.asarray(STEP_DB * np.rint(to_dbm(count) / STEP_DB))


def _on_points(likelihood: Likelihood) -> Peaks:
    """One target on each surveyed column. The median lets a faulty sensor be outvoted."""
    scorer = likelihood.scorer
    noise, level_db, use, _ = likelihood.terms
    heard = use == LEVEL
    signal_db = to_dbm(np.maximum(to_mw(level_db) - noise, noise))
    gain_db = np.median((signal_db[:, None] - to_dbm(scorer.moments[0]))[heard], axis=0)
    moments = amplified(scorer.moments, gain_db)
    variance_db2 = 1 / (1 / (scorer.columns.spread_db[heard] ** 2 + scorer.shape.constant_db**2)).sum(axis=0)
    log_area = _scores(likelihood, moments, 0.0) + np.log(np.sqrt(2 * np.pi * variance_db2) / len(gain_db))
    return Peaks(np.ones(len(gain_db), np.int64), gain_db, variance_db2, log_area)


def _scores(likelihood: Likelihood, moments: Floats, gain_db: float) -> Floats:
    """At exactly this gain. To raise the columns is to lower the reading and the noise."""
    noise, level_db, use, shape = likelihood.terms
    shape = shape.copy()
    shape[3] = 0
    noise = (noise * to_mw(-gain_db)).astype(np.float32)
    level_db = (level_db - gain_db).astype(np.float32)
    scores = score_extensions(NO_PARENT, moments, moments, noise, level_db, use, shape)[0]
    return np.asarray(scores + np.float32(likelihood.constant))
