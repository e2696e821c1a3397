"""Learning the prior from the frames so far (a hierarchical model).

The gain g that a frame's transmitters share is N(μ, σ²), and the belief over μ and σ is kept on a grid. Each
keyframe y multiplies that belief by

    Σₖ P(k | μ) ∫ P(y | g, k) N(g; μ, σ²) dg  +  P(y and nobody on the site)

The chances of the counts k, and of the kinds of place, are Dirichlet means that are learnt by online
expectation maximisation. Two weak transmitters look much like one strong one, so each μ has its own counts.
"""

from collections import deque
from dataclasses import replace

import numpy as np
from scipy.special import rel_entr

from locbin._common.arrays import Floats, Ints
from locbin.runtime.prior import GainPeaks, GainPrior, Prior, PriorEvidence
from locbin.runtime.site_model import SiteModel
from locbin.runtime.sum_model import (
    AS_SURVEYED,
    BEYOND,
    CHANCE_OF_COUNT,
    CHANCE_OF_PLACE,
    ON_A_SPOT,
    of_another_make,
)

# The grid. Surveyed columns need the mean to a quarter of a dB.
STEP_DB = 0.25
MEANS_DB = np.arange(-128, 128) * STEP_DB
AT_THE_START = len(MEANS_DB) // 2
SPREADS_DB = np.array([0.0, 1.0, 2.0, 3.5, 5.0])
# The chance, per keyframe, that other transmitters have come; and that a keyframe fits none of this.
CHANGE = 1e-3
# Even where the mean is known, this share of frames may be of another make.
STRANGER = 0.05
# Evidence fades over this many keyframes. Many weak transmitters fit a frame about as well as a few strong
# ones, and the map's own faults can favour either a little. Such faults must never add up to a gain.
MEMORY = 40
# The first chances of counts and of places are worth this many keyframes. They also keep this share for good,
# so that a crowd is still counted after a night of single targets.
COUNT_WEIGHT = 2.0
COUNT_SHARE = 0.75
PLACE_WEIGHT = 1.0
PLACE_SHARE = 0.03
# The prior in use is replaced once the belief is this far from it (Kullback-Leibler divergence). Until then,
# frames can be located ahead on other cores.
STALE_NATS = 0.1
# So many keyframes in a row on surveyed spots, with no change of the mean, settle the prior.
SETTLED_AFTER = 10
# The prior stays centred on the survey's transmitter for as long as that keeps this share of the belief.
STILL_POSSIBLE = 0.1
# A smaller mean gain is not worth telling the user of.
NOTABLE_DB = 1.5


class PriorLearner:
    """`prior` is the one to locate the next frame with."""

    def __init__(self, site: SiteModel) -> None:
        self._site = site
        self._start_db = site.gain_db
        self._needs_centre = not site.is_anchored
        # A phone's scans differ in what they hear, which is no gain.
        has_one_gain = site.of_scans and not site.options.gain
        self._at_first = _hyperprior(1.0 if has_one_gain else AS_SURVEYED * site.is_anchored)
        self._stranger = 0.0 if has_one_gain else STRANGER
        self._belief = self._at_first
        self._counts_seen = np.zeros((len(MEANS_DB), len(CHANCE_OF_COUNT)))
        self._places_seen = np.zeros(len(CHANCE_OF_PLACE))
        self._keyframes: deque[Floats] = deque(maxlen=MEMORY)
        self._confirmed = 0
        self._waiting: Prior | None = None
        self.prior = self._believed()

    def use(self, site: SiteModel) -> None:
        """Go on with another model. Until a model has heard a transmitter, its level means nothing."""
        if not self._site.is_anchored:
            self._start_db += float(self._site.usual_dbm.mean() - site.usual_dbm.mean())
            self._waiting = self._believed()
            self.next_keyframe()
        self._site = site

    def centre_on(self, level_dbm: Floats) -> None:
        """Move the grid to a sum's levels, if the model does not know how strong transmitters are.

        Receivers may have a scale of their own, far beyond the grid. The first frames may be of noise.
        """
        if self._site.is_anchored or self._site.is_quiet(level_dbm, self.prior.gain.mean_db):
            return
        gain_db = self._site.gain_suggested_by(level_dbm)
        if self._needs_centre or gain_db > self._start_db + MEANS_DB[-1] / 2:
            self._needs_centre = False
            self._start_db = gain_db
            self._belief = self._at_first
            self._waiting = self._believed()
            self.next_keyframe()

    def observe(self, evidence: PriorEvidence, level_dbm: Floats) -> None:
        """Learn from a keyframe that was located with the present prior."""
        novelty = self._novelty(level_dbm)
        self._places_seen += novelty * (evidence.of_place - self._places_seen / MEMORY)
        if evidence.peaks:
            self._weigh(evidence.peaks, float(evidence.of_place[BEYOND:].sum()), novelty)
        believed = self._believed()
        has_moved = believed.gain.mean_db != self.prior.gain.mean_db
        is_exact = evidence.of_place[ON_A_SPOT] > 0.99
        self._confirmed = self._confirmed + 1 if is_exact and not has_moved else 0
        is_stale = believed.gain.is_clear != self.prior.gain.is_clear or (is_exact and has_moved)
        if is_stale or self._confirmed == SETTLED_AFTER or _divergence(believed, self.prior) > STALE_NATS:
            self._waiting = replace(believed, is_settled=self._confirmed >= SETTLED_AFTER)
            if has_moved:  # The tube cannot wait.
                self.next_keyframe()

    def next_keyframe(self) -> None:
        """Put to use what the last keyframe taught. Frames that only repeat it must not count it twice."""
        self.prior = self._waiting or self.prior
        self._waiting = None

    def _novelty(self, level_dbm: Floats) -> float:
        """Return how much of a frame is fresh evidence. A transmitter that returns repeats its errors."""
        novelty = 1.0
        if self._keyframes:
            squares = (np.array(self._keyframes) - level_dbm) ** 2
            shared = np.isfinite(squares).sum(axis=1)
            apart_db2 = np.where(shared, np.nansum(squares, axis=1) / np.maximum(shared, 1), np.inf)
            novelty = min(float(apart_db2.min()) / (2 * self._site.usual_spread_db**2), 1.0)
        self._keyframes.append(level_dbm)
        return novelty

    def _weigh(self, peaks: GainPeaks, of_nobody: float, novelty: float) -> None:
        counts, by_count = _by_count(peaks._replace(gain_db=peaks.gain_db - self._start_db))
        # The widest spread stands for a stranger, so that one odd frame cannot move the mean.
        by_count += self._stranger * (by_count[-1] - by_count)
        if not self._site.options.targets:
            seen = self._counts_seen[:, counts] + COUNT_WEIGHT * CHANCE_OF_COUNT[counts]
            by_count *= seen / self._seen[:, None]
        likelihood = by_count.sum(axis=2) + of_nobody + CHANGE
        faded = self._belief * (self._at_first / self._belief) ** (novelty / MEMORY)
        before = faded / faded.sum() + CHANGE * novelty * self._at_first
        posterior = np.einsum("sm,smk->mk", before, by_count) / (before * likelihood).sum(axis=0)[:, None]
        self._counts_seen *= 1 - novelty / MEMORY
        self._counts_seen[:, counts] += novelty * posterior
        belief = before * likelihood**novelty
        self._belief = belief / belief.sum()

    @property
    def _seen(self) -> Floats:
        """For each μ, how many keyframes its counts are worth, with their first chances."""
        return np.asarray(self._counts_seen.sum(axis=1) + COUNT_WEIGHT)

    def _believed(self) -> Prior:
        weight = self._belief.sum(axis=0) / self._seen
        of_count = weight @ self._counts_seen + weight.sum() * COUNT_WEIGHT * CHANCE_OF_COUNT
        of_place = self._places_seen + PLACE_WEIGHT * CHANCE_OF_PLACE
        of_place /= self._places_seen.sum() + PLACE_WEIGHT
        return Prior(
            self._gain(),
            of_count + COUNT_SHARE * (CHANCE_OF_COUNT - of_count),
            of_place + PLACE_SHARE * (CHANCE_OF_PLACE - of_place),
        )

    def _gain(self) -> GainPrior:
        """Sum the belief up as one narrow peak of gains, and the chance of any other."""
        as_surveyed = float(self._belief[0, AT_THE_START])
        if self._site.is_anchored and as_surveyed > STILL_POSSIBLE:
            return GainPrior(self._start_db, 0.0, max(1 - as_surveyed, self._stranger))
        below = np.cumsum(self._belief.sum(axis=0))
        low_db, mean_db, high_db = MEANS_DB[np.searchsorted(below, [0.16, 0.5, 0.84])].tolist()
        doubt_db = (high_db - low_db) / 2
        is_near = np.abs(MEANS_DB - mean_db) <= 2 * doubt_db + 1
        near = self._belief[:, is_near]
        variance_db2 = SPREADS_DB[:, None] ** 2 + (MEANS_DB[is_near] - mean_db) ** 2
        return GainPrior(
            mean_db=self._start_db + mean_db,
            spread_db=float(np.sqrt((near * variance_db2).sum() / near.sum())),
            other_make=max(1 - float(near.sum()), self._stranger),
            is_clear=self._site.is_anchored and abs(mean_db) > max(2 * doubt_db, NOTABLE_DB),
        )


def _hyperprior(as_surveyed: float) -> Floats:
    """Return the first belief (σ×μ)."""
    belief = np.tile(of_another_make(MEANS_DB), (len(SPREADS_DB), 1)) * (1 - as_surveyed) / len(SPREADS_DB)
    belief[0, AT_THE_START] += as_surveyed
    return np.asarray(belief + 1e-100)


def _by_count(peaks: GainPeaks) -> tuple[Ints, Floats]:
    """Return the counts among the peaks, and the frame's likelihood for each (σ×μ×k).

    Peaks of one count and about one width are gathered on the grid, and blurred by a Fourier transform.
    """
    counts, column = np.unique(peaks.targets, return_inverse=True)
    width = np.rint(np.log(peaks.variance_db2 + STEP_DB**2))
    _, first, group = np.unique(width * len(counts) + column, return_index=True, return_inverse=True)
    # The second half of each row is padding, so that no blur wraps round.
    size = 2 * len(MEANS_DB)
    step = np.clip(np.rint((peaks.gain_db - MEANS_DB[0]) / STEP_DB), 0, len(MEANS_DB) - 1).astype(int)
    density = np.bincount(group * size + step, peaks.area / STEP_DB, len(first) * size).reshape(-1, size)
    variance_db2 = np.bincount(group, peaks.variance_db2) / np.bincount(group) + STEP_DB**2
    blur_db2 = variance_db2[:, None] + SPREADS_DB[:, None, None] ** 2
    blur = np.exp(-blur_db2 * (2 * np.pi * np.fft.rfftfreq(size, STEP_DB)) ** 2 / 2)
    blurred = np.maximum(np.fft.irfft(np.fft.rfft(density) * blur)[..., : len(MEANS_DB)], 0)
    return counts, blurred.swapaxes(1, 2) @ (column[first, None] == np.arange(len(counts)))


def _divergence(new: Prior, old: Prior) -> float:
    """Return the Kullback-Leibler divergence, in nats, of the old prior from the new."""
    new_gains, old_gains = (
        prior.gain.density(MEANS_DB + new.gain.mean_db - prior.gain.mean_db, STEP_DB**2) * STEP_DB + 1e-12
        for prior in (new, old)
    )
    tables = (new_gains, old_gains), (new.of_count, old.of_count), (new.of_place, old.of_place)
    return float(sum(rel_entr(*pair).sum() for pair in tables))
