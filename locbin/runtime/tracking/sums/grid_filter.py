"""A grid filter per target, coupled through the summed reading.

Each track has a belief over the ground and odds of existing. The reading's message to one track is
its likelihood averaged over where the others may be. One more, tentative track waits for a newcomer.
Targets that were at rest when the others began to move are a known background, until they stir.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from math import log

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from locbin._arrays import Floats, Ints
from locbin.runtime.search.likelihood import Likelihood
from locbin.runtime.search.pool import log_sum
from locbin.runtime.tracking.ground import Ground
from locbin.runtime.tracking.sums.untangling import untangled
from locbin.site.places import Places

DRAWS = 384
# Frames shorter than the survey's windows are noisier than the model knows. The excess is averaged
# over about this many frames, and each frame counts for as much less.
NOISE_MEMORY = 20
# Frames that follow sooner than this share their errors, and count for as much less too.
INDEPENDENT_S = 1.0
# Multipath errors persist from frame to frame, and would soon add up to a ghost if fully believed.
TRUST_IN_COUNT = 0.5
# Tracks that have spread over a newcomer's signal hide it. A frame searched afresh does not, and counts this
# much.
HEED = 0.5
# Log odds that a track pays each frame: a ghost where no sensor hears well is never contradicted.
TOLL = 0.4
# Log odds, per frame, of someone arriving and of a track going on; and those that settle either.
ARRIVAL, SURVIVAL, CONFIRMED, ENDED = -5.0, 5.0, 1.0, -1.0
# How far off a single frame's fix may be, as the start of a track.
FIRST_GUESS_M = 2.5
LOOSE_GUESS = 1e-3
# A resting target is taken to have moved or left once the readings speak against it by this many nats.
STIRRED = 4.0


@dataclass
class Track:
    """`state` is over headings and spots. `message` is what the last frame said of each spot."""

    id: int
    state: Floats
    message: Floats
    odds: float = SURVIVAL

    @property
    def belief(self) -> Floats:
        return np.asarray(self.state.sum(axis=0))


@dataclass
class Anchor:
    """A target at rest, with its measured power on the scorer's scale.

    Its belief reaches outside the site.
    """

    id: int
    belief: Floats
    power: Floats
    cusum: float = 0.0


class GridFilter:
    """The tracks of one tagged device, or of all anonymous targets."""

    def __init__(self, ground: Ground, ids: Iterator[int]) -> None:
        self.tracks: list[Track] = []
        self.anchors: list[Anchor] = []
        self._guess_m = FIRST_GUESS_M * max(ground.spacing_m, 1.0)
        self._ground, self._ids = ground, ids
        self._newcomer = Track(0, self._ground.anywhere, ground.uniform, ARRIVAL)
        self._rng = np.random.default_rng(0)
        self._noise, self._frames, self._worth = 1.0, 1, 1.0

    def note_noise(self, variance_ratio: float) -> None:
        """A frame's squared residuals, as a multiple of what the model expects."""
        self._frames = min(self._frames + 1, NOISE_MEMORY)
        self._noise += (variance_ratio - self._noise) / self._frames

    def start(self, places: Places, cells: list[int]) -> None:
        """Begin tracks around a frame's own fix. One alone needs no guess: its message is exact."""
        for i in range(len(places)):
            belief = self._ground.uniform
            if len(places) > 1:
                belief = (
                    self._around(places[i : i + 1], self._guess_m)
                    if self._ground.is_mapped
                    else self._in_cell(cells[i])
                )
            self.release(next(self._ids), belief)

    def release(self, number: int, belief: Floats, odds: float = SURVIVAL) -> None:
        """Add a track that may be going any way."""
        belief = belief[: len(self._ground.uniform)] + 1e-30
        self.tracks.append(
            Track(number, self._ground.with_any_heading(belief / belief.sum()), self._ground.uniform, odds)
        )

    def release_anchors(self) -> None:
        for anchor in self.anchors:
            self.release(anchor.id, anchor.belief)
        self.anchors = []

    def predict(self, elapsed_s: float, count_is_known: bool) -> None:
        self._worth = min(max(elapsed_s / INDEPENDENT_S, 0.1), 1.0)
        for track in self.tracks if count_is_known else (*self.tracks, self._newcomer):
            track.state, track.message = self._ground.later(track.state, elapsed_s), self._ground.uniform

    def pin(self, places: Places) -> None:
        """Take a sure fix as it is. The tracks then stand in the order of its targets."""
        self.release_anchors()
        spots = [self._around(places[i : i + 1], self._guess_m / 5) for i in range(len(places))]
        fit = np.array([[log(spot @ track.belief + 1e-300) for track in self.tracks] for spot in spots])
        paired = dict(zip(*linear_sum_assignment(fit.reshape(len(spots), -1), maximize=True), strict=True))
        self.tracks = [
            Track(
                self.tracks[paired[i]].id if i in paired else next(self._ids),
                self._ground.with_any_heading(spot),
                spot,
            )
            for i, spot in enumerate(spots)
        ]

    def weigh(self, track: Track, log_message: Floats) -> None:
        track.message = (
            np.exp((log_message - log_message.max()) * self._worth / max(self._noise, 1.0)) + 1e-30
        )
        posterior = track.state * track.message
        track.state = posterior / posterior.sum()

    def update(self, likelihood: Likelihood, of_more: float | None) -> None:
        """`of_more` is this frame's own chance of more targets than tracks; None if the count is known."""
        if self.anchors:
            self._question_anchors(likelihood)
            likelihood = likelihood.beside(sum(anchor.power for anchor in self.anchors) + np.zeros(1))
        draws = self._draws(DRAWS)
        for i, track in enumerate(self.tracks):
            track.odds = min(track.odds, SURVIVAL) + self._hear(
                track, likelihood, np.delete(draws, i, axis=1)
            )
        if of_more is not None:
            self._newcomer.odds += HEED * max(log((of_more + 0.02) / (1.02 - of_more)), 0.0)
            self._begin_or_end(likelihood, draws)
        for a, b in combinations(self.tracks, 2) if self._ground.is_mapped else ():
            a.state, b.state = untangled(a.state, b.state, self._ground.coordinates)

    def _draws(self, number: int) -> Ints:
        draws = np.empty((number, len(self.tracks)), dtype=int)
        for i, track in enumerate(self.tracks):
            draws[:, i] = self._rng.permutation(evenly_drawn(track.belief, number))
        return draws

    def _question_anchors(self, likelihood: Likelihood) -> None:
        """Weigh each one's own column against its having stepped aside or gone.

        At most one stirs in a frame.
        """
        draws, total = (
            self._draws(DRAWS // 4 if self.tracks else 1),
            sum(anchor.power for anchor in self.anchors),
        )
        as_it_is = log_sum(likelihood.beside(np.asarray(total)).of(draws))
        for anchor in self.anchors:
            without = likelihood.beside(np.maximum(total - anchor.power, 0))
            aside = log_sum(
                (without.extended(draws) + np.log(anchor.belief[: len(self._ground.uniform)] + 1e-30)).ravel()
            )
            otherwise = np.logaddexp(aside, log_sum(without.of(draws))) - log(2)
            anchor.cusum = max(anchor.cusum + otherwise - as_it_is - TOLL, 0.0)
        if (stirred := max(self.anchors, key=lambda anchor: anchor.cusum)).cusum > STIRRED:
            self.anchors = [
                replace(anchor, cusum=anchor.cusum / 2) for anchor in self.anchors if anchor is not stirred
            ]
            self.release(stirred.id, stirred.belief, CONFIRMED)

    def _begin_or_end(self, likelihood: Likelihood, draws: Ints) -> None:
        newcomer, waiting = self._newcomer, np.logaddexp(self._newcomer.odds, ARRIVAL)
        fresh = np.exp(ARRIVAL - waiting)
        newcomer.state = (1 - fresh) * newcomer.state + fresh * self._ground.anywhere
        newcomer.odds = waiting + self._hear(newcomer, likelihood, draws)
        # One change a frame: of two tracks on one target, each looks needless beside the other.
        weakest = min(self.tracks, key=lambda track: track.odds, default=None)
        if weakest and weakest.odds < ENDED:
            self.tracks = [track for track in self.tracks if track is not weakest]
            for track in self.tracks:
                track.odds = max(track.odds, CONFIRMED)
        elif newcomer.odds > CONFIRMED and len(self.tracks) < likelihood.heard:
            self.tracks.append(Track(next(self._ids), newcomer.state, newcomer.message, newcomer.odds))
            self._newcomer = Track(0, self._ground.anywhere, self._ground.uniform, ARRIVAL)

    def _hear(self, track: Track, likelihood: Likelihood, others: Ints) -> float:
        """Update the track's belief. Returns how much the reading speaks for its being there."""
        others = others if others.shape[1] else others[:1]
        scores = likelihood.extended(others).astype(float)
        log_message = scores.max() + np.log(np.exp(scores - scores.max()).sum(axis=0) + 1e-300)
        with_it = log_sum(log_message + np.log(track.belief + 1e-300))
        self.weigh(track, log_message)
        return TRUST_IN_COUNT * (with_it - log_sum(likelihood.of(others))) - TOLL

    def _in_cell(self, cell: int) -> Floats:
        weight = (self._ground.cell == cell) + LOOSE_GUESS * self._ground.uniform
        return np.asarray(weight / weight.sum())

    def _around(self, place: Places, spread_m: float) -> Floats:
        ground = self._ground.places
        squared = cdist(place.xy_m, ground.xy_m, "sqeuclidean")[0] + 1e6 * (ground.floor != place.floor[0])
        weight = np.exp(-0.5 * (squared - squared.min()) / spread_m**2)
        return np.asarray((1 - LOOSE_GUESS) * weight / weight.sum() + LOOSE_GUESS * self._ground.uniform)


def evenly_drawn(belief: Floats, number: int) -> Ints:
    """Spots at evenly spaced quantiles of the belief."""
    total = np.cumsum(belief)
    return np.asarray(np.searchsorted(total, (np.arange(number) + 0.5) / number * total[-1]))
