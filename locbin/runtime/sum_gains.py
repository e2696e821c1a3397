"""The prior on the gains of anonymous transmitters, learnt from their sums (a hierarchical model).

Each transmitter's gain is N(μ, σ²). Their number k follows a law c: a few that are always on the air, plus a
Poisson number of others, at least one. Two weak ones look much like one strong one, so the belief is over μ,
σ and c together, on a grid. Each keyframe y multiplies it by

    Σₖ P(k | c) ∫ P(y | g, k) N(g; μ, σ² / k) dg

It starts with most of its weight on the survey's power, or on --gain-db, with hardly a spread.
"""

from collections import deque
from dataclasses import replace
from math import log

import numpy as np
from scipy.special import gammaln

from locbin._common.arrays import Floats, Ints, to_dbm
from locbin.model.columns import INTERPOLATED, SURVEYED
from locbin.model.tolerance import OK_PROBABILITY
from locbin.runtime.frame import AMBIGUOUS, OK, Fix, Frame
from locbin.runtime.locator import Locator
from locbin.runtime.search.gain_evidence import GainEvidence, Peaks
from locbin.runtime.search.gains import GainPrior
from locbin.runtime.search.likelihood import SHAPES, Likelihood
from locbin.runtime.search.pool import evidence_for_one
from locbin.runtime.search.posterior import DECISIVE_ODDS
from locbin.runtime.tracking.errors import FITTED

# The grid. Surveyed columns need the mean to a quarter of a dB. Transmitters of one kind differ a little.
STEP_DB = 0.25
MEANS_DB = np.arange(-128, 129) * STEP_DB
SPREADS_DB = np.array([0.4, 1.5, 2.5, 3.5, 5.0])
COUNTS = np.array([1, 2, 3, 4, 6, 9, 14, 20])
# The laws c. Without the last three only a count of one could be steady, so that every keyframe of a steady
# pair would speak for one louder transmitter.
ALWAYS_ON = np.array([0, 0, 0, 0, 0, 0, 1, 2, 3])
MEAN_OTHERS = np.array([0.3, 1.0, 2.0, 3.5, 6.0, 12.0, 0.3, 0.3, 0.3])
# The chance beforehand that transmitters are like the survey's. Others' mean is Cauchy, with this scale.
AS_SURVEYED = 0.8
OTHER_MAKE_DB = 5.0
# The chance, per keyframe, that other transmitters have come; and that a keyframe fits none of this.
CHANGE = 1e-3
# As many sensors as there are unknowns to fit must be this far above their noise floor.
CLEAR_DB = 6.0
# Older keyframes fade, so that a small lasting error of the map never adds up to a gain.
KEYFRAMES_KEPT = 50


class SumGains:
    """`prior` is the present estimate. It moves only when the belief clearly has."""

    def __init__(self, locator: Locator) -> None:
        given = locator.options.targets
        self.prior = GainPrior(locator.gain_db)
        self._counts = np.array([given]) if given else COUNTS
        self._start_db = locator.gain_db
        self._is_anchored = locator.trained.knows_its_level or locator.options.gain_db is not None
        self._at_first = _hyperprior(AS_SURVEYED * self._is_anchored)
        self._belief = self._at_first
        self._chance_of_count = _chance_of_count(self._counts)
        self._keyframes: deque[Floats] = deque(maxlen=KEYFRAMES_KEPT)
        self._agreement = 1.0
        self._is_settled = False
        self._level_dbm = _mean_level_dbm(locator)
        self.use(locator)

    def use(self, locator: Locator) -> None:
        """Gains are relative to the model, whose levels mean nothing until it has heard a transmitter."""
        level_dbm = _mean_level_dbm(locator)
        if not self._is_anchored:
            self._start_db += self._level_dbm - level_dbm
            self.prior = replace(self.prior, mean_db=self.prior.mean_db + self._level_dbm - level_dbm)
        self._level_dbm = level_dbm
        surveyed = locator.scorers[0] if locator.trained.resolves_spots else None
        self._evidence = GainEvidence(locator.scorer_between_points, surveyed, self._counts)

    def applies_to(self, frame: Frame, locator: Locator) -> bool:
        """One target's gain is its device's, unless --gain leaves it free in each frame."""
        return locator.options.gain or locator.count_in(frame) != 1

    def observe(self, fix: Fix, locator: Locator) -> None:
        """Learn from the fix of a keyframe."""
        trained = locator.trained
        is_exact = trained.resolves_spots and fix.kind == SURVEYED
        self._agreement = 1.0
        if is_exact and self._is_settled and not locator.options.gain:
            return
        # Scans tell nothing of a sum by their levels alone.
        if not fix.targets or (trained.is_sparse and not locator.options.gain):
            return
        if is_exact and not _one_louder_may_fit(fix, locator):
            self._weigh(self._of_exact(fix, locator)[..., None], 1.0)
            self._estimate()
            return
        level_dbm = locator.levels_dbm(fix.frame)
        if np.count_nonzero(level_dbm > trained.limits.floor_dbm + CLEAR_DB) < FITTED:
            return
        peaks = self._evidence.of(level_dbm, locator.listening)
        peaks = peaks._replace(gain_db=peaks.gain_db + locator.gain_db)
        if not self._is_anchored and len(peaks.gain_db):
            self._centre_on(peaks)
        by_count = self._by_count(peaks)
        if fix.frame.tag:
            by_count *= self._counts == 1
        self._weigh(by_count @ self._chance_of_count.T, self._novelty(level_dbm, locator))
        self._estimate()
        self._agreement = self._agreeing(by_count, len(fix.targets))

    def doubted(self, fix: Fix) -> Fix:
        """A count is no surer than the gain that it rests on."""
        if self._agreement == 1:
            return fix
        status = AMBIGUOUS if fix.status == OK and self._agreement < OK_PROBABILITY else fix.status
        count_probability = min(fix.count_probability, self._agreement)
        return replace(fix, status=status, count_probability=count_probability)

    def _by_count(self, peaks: Peaks) -> Floats:
        """The keyframe's likelihood, up to a factor (σ × μ × k)."""
        area = np.exp(peaks.log_area - peaks.log_area.max(initial=-np.inf))
        kept = area > CHANGE
        variance_db2 = peaks.variance_db2[kept] + SPREADS_DB[:, None] ** 2 / peaks.targets[kept]
        density = self._density(peaks.gain_db[kept], variance_db2) * area[kept]
        return np.asarray(density @ (peaks.targets[kept, None] == self._counts))

    def _centre_on(self, peaks: Peaks) -> None:
        """Receivers may have a scale of their own, far beyond the grid. The first frames may be of noise."""
        fewest = np.where(peaks.targets == self._counts[0], peaks.log_area, -np.inf)
        gain_db = float(np.round(peaks.gain_db[fewest.argmax()]))
        if not self._keyframes or gain_db > self._start_db + MEANS_DB[-1] / 2:
            self._start_db = gain_db
            self._belief = self._at_first

    def _of_exact(self, fix: Fix, locator: Locator) -> Floats:
        """The same for targets on surveyed spots, each of which shows its own gain (σ × μ)."""
        off_db = fix.residual_db[locator.listening & np.isfinite(fix.residual_db)]
        gain_db = np.array([target.gain_db for target in fix.targets]) + np.median(off_db)
        variance_db2 = np.mean(off_db**2) / len(off_db) + STEP_DB**2
        return np.asarray(
            self._density(gain_db, variance_db2 + SPREADS_DB[:, None] ** 2).prod(axis=2) + 1e-300
        )

    def _density(self, gain_db: Floats, variance_db2: Floats) -> Floats:
        """σ × μ × gains, for variances that are σ × gains."""
        off_db = gain_db - self._start_db - MEANS_DB[:, None]
        variance_db2 = variance_db2[:, None]
        return np.asarray(np.exp(-0.5 * off_db**2 / variance_db2) / np.sqrt(variance_db2))

    def _novelty(self, level_dbm: Floats, locator: Locator) -> float:
        """Transmitters that stay, or come back, repeat their multipath and are no fresh evidence."""
        novelty = 1.0
        if self._keyframes:
            squares = (np.array(self._keyframes) - level_dbm) ** 2
            shared = np.isfinite(squares).sum(axis=1)
            apart_db2 = np.where(shared, np.nansum(squares, axis=1) / np.maximum(shared, 1), np.inf)
            spread_db = np.median(locator.scorer_between_points.columns.calibration.spread_db)
            novelty = min(apart_db2.min() / (2 * spread_db**2), 1.0)
        self._keyframes.append(level_dbm)
        return novelty

    def _weigh(self, likelihood: Floats, novelty: float) -> None:
        faded = novelty / KEYFRAMES_KEPT
        belief = self._belief ** (1 - faded) * self._at_first**faded
        belief = belief / belief.sum() + CHANGE * novelty * self._at_first
        belief = belief * (likelihood / (likelihood.max() + 1e-300) + CHANGE) ** novelty
        self._belief = belief / belief.sum()

    def _estimate(self) -> None:
        """By medians, which stay exactly at the start while that holds most of the belief."""
        below = np.cumsum(self._belief.sum(axis=(0, 2)))
        low_db, mean_db, high_db = MEANS_DB[np.searchsorted(below, [0.16, 0.5, 0.84])].tolist()
        doubt_db = (high_db - low_db) / 2
        between_db = np.sqrt(self._belief.sum(axis=(1, 2)) @ SPREADS_DB**2)
        is_shifted = abs(mean_db) > 2 * max(doubt_db, STEP_DB) or not self._is_anchored
        is_clear = is_shifted and self._is_anchored and abs(mean_db) > SPREADS_DB[1]
        mean_db = self._start_db + (mean_db if is_shifted else 0.0)
        if is_shifted and abs(mean_db - self.prior.mean_db) <= doubt_db / 2:
            mean_db = self.prior.mean_db
        self.prior = GainPrior(mean_db, float(np.floor(np.hypot(between_db, doubt_db))), bool(is_clear))
        self._is_settled = doubt_db == 0

    def _agreeing(self, by_count: Floats, count: int) -> float:
        """The probability of the means that the search allowed for, or under which its count is likeliest."""
        weight = self._belief / (by_count @ self._chance_of_count.T + 1e-300)
        likeliest = ((weight @ self._chance_of_count) * by_count).sum(axis=0).argmax(axis=1)
        off_db = np.abs(self._start_db + MEANS_DB - self.prior.mean_db)
        agrees = off_db <= SHAPES[INTERPOLATED].shared_gain_db
        agrees |= likeliest == np.abs(self._counts - count).argmin()
        return min(float(self._belief.sum(axis=(0, 2)) @ agrees), 1.0)


def _one_louder_may_fit(fix: Fix, locator: Locator) -> bool:
    """Some pair of surveyed spots sounds like one stronger transmitter between them, by chance."""
    if len(fix.targets) == 1 or locator.count_in(fix.frame):
        return False
    level_dbm = locator.levels_dbm(fix.frame)
    likelihood = Likelihood(locator.scorer_between_points, level_dbm, locator.listening, 0.0, OTHER_MAKE_DB)
    return evidence_for_one(likelihood) > fix.log_evidence - log(DECISIVE_ODDS)


def _hyperprior(as_surveyed: float) -> Floats:
    """σ × μ × c. A few transmitters are likelier than many."""
    belief = np.tile(1 / (1 + (MEANS_DB / OTHER_MAKE_DB) ** 2), (len(SPREADS_DB), 1))
    belief *= (1 - as_surveyed) / belief.sum()
    belief[0, len(MEANS_DB) // 2] += as_surveyed
    of_law = 1 / (ALWAYS_ON + MEAN_OTHERS)
    return np.asarray(belief[..., None] * of_law / of_law.sum())


def _chance_of_count(counts: Ints) -> Floats:
    """P(k | c), c × k. A count stands for those nearest to it."""
    every = np.arange(1, 2 * counts.max())
    is_nearest = np.abs(every[:, None] - counts).argmin(axis=1)[:, None] == np.arange(len(counts))
    others = np.maximum(every - ALWAYS_ON[:, None], 0)
    poisson = np.exp(others * np.log(MEAN_OTHERS[:, None]) - gammaln(others + 1))
    # The floor keeps a law that allows none of the counts from dividing by zero.
    chance = (poisson * (others > 0)) @ is_nearest + 1e-300
    return np.asarray(chance / chance.sum(axis=1, keepdims=True))


def _mean_level_dbm(locator: Locator) -> float:
    return float(to_dbm(locator.trained.columns[-1].power_mw).mean())
