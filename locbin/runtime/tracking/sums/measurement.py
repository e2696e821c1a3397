"""How probable one frame is, given the targets at rest, the walkers and perhaps a newcomer.

Those at rest are known by their signatures, and the frame differs from them by jitter alone. Nobody says how
large that is, so it is scored at several sizes. Walkers' places are summed out over draws from their beliefs.
Sums are held as the scoring takes them: A, A²σ² and Aσ² for each sensor (3×m×sums).
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.special import ndtri

from locbin._common.arrays import Floats, Ints, to_dbm, to_mw
from locbin.runtime.search.likelihood import Likelihood
from locbin.runtime.search.scoring import LEVEL, NO_PARENT, score_extensions
from locbin.runtime.tracking.sums.births import BirthModel
from locbin.runtime.tracking.sums.hypothesis import Walker
from locbin.runtime.tracking.sums.signatures import DEGREES_OF_FREEDOM

# From ten-second means of a beacon to single packets.
JITTERS_DB = 0.35 * 1.5 ** np.arange(7)
# Draws of the walkers for the evidence; and fewer where each is tried beside every column.
DRAWS = 192
FEW_DRAWS = 24


class Measurement:
    """`level_db` is NaN where there is none, and like `noise` is on the birth model's scale.

    `news` is the share of the frame's errors that the frame before did not have, and tempers its likelihood.
    """

    def __init__(self, likelihood: Likelihood, births: BirthModel, news: float) -> None:
        self._news = news
        noise, level_db, self._use, self._parameters = likelihood.terms
        shift_db = likelihood.scorer.scale_dbm - births.scale_dbm
        self.births = births
        self.noise = (noise * to_mw(shift_db)).astype(np.float32)
        self._level_db = (level_db + shift_db).astype(np.float32)
        self.level_db = np.where(self._use == LEVEL, self._level_db, np.nan).astype(float)
        self.constant = likelihood.constant
        self._shapes = [self._shape(jitter_db, 0.0) for jitter_db in JITTERS_DB]

    def of_sums(self, totals: Floats, walkers: Sequence[Walker]) -> Floats:
        """The log-likelihood of each of these sums with the walkers added (sums × sizes of jitter)."""
        sums = totals
        if walkers:
            sums = (totals[..., None] + self._drawn(walkers, DRAWS)[:, :, None]).reshape(
                3, len(self.noise), -1
            )
        terms = (self.noise, self._level_db, self._use)
        scores = np.vstack([score_extensions(NO_PARENT, sums, sums, *terms, shape) for shape in self._shapes])
        return (
            _log_mean(scores.T.reshape(-1, DRAWS, len(JITTERS_DB)), 1) if walkers else scores.T.astype(float)
        )

    def of_newcomer(self, total: Floats, walkers: Sequence[Walker], jitter_db: float) -> Floats:
        """The same of one sum (3×m) and the walkers, with each of the birth model's columns added."""
        others = self._drawn(walkers, FEW_DRAWS // 2)
        return _log_mean(
            self._extended(total, others, self.births.moments, jitter_db, self.births.step_db2), 0
        )

    def of_walker(self, total: Floats, walker: Walker, others: Sequence[Walker], jitter_db: float) -> Floats:
        """The same with one more walker at each spot."""
        added = self.births.walking(walker, walker.gain.db, slice(None))
        drawn = self._drawn(others, FEW_DRAWS)
        return _log_mean(self._extended(total, drawn, added, jitter_db, self.births.gain_db2(walker)), 0)

    def share_hidden(self, total: Floats, walkers: Sequence[Walker], jitter_db: float) -> float:
        """The share of newcomers that would go unnoticed beside this sum (3×m) and the walkers.

        For each it is the Bhattacharyya coefficient exp(−d² / 8), where d is the Mahalanobis distance
        between the levels with it and without.
        """
        heard = np.isfinite(self.level_db)
        sums = (total[..., None] + self._drawn(walkers, FEW_DRAWS))[:, heard]
        power = sums[0] + self.noise[heard, None]
        variance_db2 = (sums[1] / power**2).mean(axis=1) + jitter_db**2
        usual = to_mw(to_dbm(power).mean(axis=1)).astype(np.float32)
        lift_db = 10 * np.log10(1 + self.births.moments[0, heard] / usual[:, None])
        squares = (1 / variance_db2) @ lift_db**2
        return float(np.average(np.exp(-squares / 8), weights=self.births.arrival))

    def _extended(
        self, total: Floats, others: Floats, added: Floats, jitter_db: float, gain_db2: float
    ) -> Floats:
        """Others × added. The total's power joins the noise, so that the gain leaves it alone."""
        parents = others.copy()
        parents[1:] += total[1:, :, None]
        each = np.arange(others.shape[2])[:, None]
        shape = self._shape(jitter_db, gain_db2)
        return score_extensions(each, parents, added, self.noise + total[0], self._level_db, self._use, shape)

    def _drawn(self, walkers: Sequence[Walker], draws: int) -> Floats:
        """Sums of all the walkers, by Latin hypercube sampling of their spots and gains."""
        sums = np.zeros((3, len(self.noise), draws if walkers else 1), np.float32)
        for i, walker in enumerate(walkers):
            spot = evenly_drawn(walker.belief, draws)[_shuffled(draws, 2 * i)]
            deviates = ndtri((_shuffled(draws, 2 * i + 1) + 0.5) / draws)
            sums += self.births.walking(
                walker, walker.gain.db + self.births.gain_db2(walker) ** 0.5 * deviates, spot
            )
        return sums

    def _shape(self, jitter_db: float, gain_db2: float) -> Floats:
        _, _, skew, _, weight = self._parameters
        return np.array([DEGREES_OF_FREEDOM, jitter_db**2, skew, gain_db2, weight * self._news], np.float32)


def evenly_drawn(belief: Floats, number: int) -> Ints:
    """Spots at evenly spaced quantiles of the belief."""
    total = np.cumsum(belief)
    return np.asarray(np.searchsorted(total, (np.arange(number) + 0.5) / number * total[-1]))


@cache
def _shuffled(number: int, seed: int) -> Ints:
    return np.random.default_rng(seed).permutation(number)


def _log_mean(logs: Floats, axis: int) -> Floats:
    if logs.shape[axis] == 1:
        return logs.squeeze(axis).astype(float)
    top = logs.max(axis=axis, keepdims=True)
    return np.asarray(top.squeeze(axis) + np.log(np.exp(logs - top).mean(axis=axis), dtype=float))
