"""Choosing a site's measurement model by the energy score of held-out frames.

    score = E|X − truth| − ½ E|X − X′|        for X and X′ drawn from the belief

It is least for a belief that is both near and honest, and one wild frame cannot sway it. Between cells with
names alone the distance is 0 or 1, which makes it the Brier score.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from math import log
from operator import itemgetter

import numpy as np

from locbin._common.arrays import Floats
from locbin._common.compiled import compiled, helper
from locbin.model.validation import Kernel, Tuning
from locbin.runtime.measurement.blend import with_neighbours
from locbin.runtime.search.scoring import fast_exp, largest

GAIN_SPREADS_DB = (1.0, 4.0)
KERNELS = [Kernel(1.5**step, flip) for step in range(6) for flip in (0.02, 0.2)]
# Held-out blocks share the survey's day and device. So a power leaves its usual value by a factor of e only
# for about half this share of the score, and more where blocks are few.
ANOTHER_DAY = 0.02
NEAREST_SHARES = (0.0, 0.15, 0.3, 0.5, 0.7, 0.9)
DRAWS = 48


@dataclass(frozen=True)
class Trials:
    """Held-out frames of one fold, with their log-likelihoods (frames × spots) under each candidate.

    `by_neighbours` has beliefs, and no logarithms.

    `spots` and `truth` are coordinates, and no distance counts as more than `farthest`.
    """

    by_map: dict[float, Floats]
    by_fingerprints: dict[tuple[Kernel | None, float], Floats]
    by_neighbours: Floats | None
    spots: Floats
    truth: Floats
    farthest: float


def tuned(folds: list[Trials], blocks: int, most_power: float) -> Tuning:
    """The two powers add up to `most_power` at most."""
    kernels = list(dict.fromkeys(kernel for kernel, _ in folds[0].by_fingerprints))
    # Two experts share the say. The radio map has less among named cells, since a room is not one Gaussian.
    usual_powers = (0.25, 0.75) if any(kernels) else (0.5, 0.5) if kernels else (1.0, 0.0)
    candidates = [Tuning(*usual_powers, *choice) for choice in product(GAIN_SPREADS_DB, kernels or [None])]
    best = [_with_best_powers(usual, folds, blocks, most_power) for usual in candidates]
    tuning = min(best, key=itemgetter(0))[1]
    shares = NEAREST_SHARES if all(fold.by_neighbours is not None for fold in folds) else (0.0,)
    mixed = [replace(tuning, nearest_share=share) for share in shares]
    return min(mixed, key=partial(_mean_score, folds))


def _with_best_powers(usual: Tuning, folds: list[Trials], blocks: int, most: float) -> tuple[float, Tuning]:
    def tuning_at(steps: tuple[int, int]) -> Tuning:
        """A step is a factor of √2."""
        map_power = usual.map_power * 2 ** (steps[0] / 2)
        fingerprint_power = usual.fingerprint_power * 2 ** (steps[1] / 2)
        share = min(most / (map_power + fingerprint_power), 1.0)
        return replace(usual, map_power=share * map_power, fingerprint_power=share * fingerprint_power)

    @cache
    def loss(steps: tuple[int, int]) -> float:
        # The next block may be missed, however well the others were found.
        score = _mean_score(folds, tuning_at(steps)) + 1 / blocks
        strayed = sum((step * log(2) / 2) ** 2 for step in steps)
        return log(score) + (ANOTHER_DAY + 0.5 / blocks) * strayed / 2

    least, steps = _descended(loss)
    return least, tuning_at(steps)


def _descended(loss: Callable[[tuple[int, int]], float]) -> tuple[float, tuple[int, int]]:
    """Pattern search on a grid, from the origin."""
    here = (0, 0)
    for stride in (2, 1):
        while True:
            moves = ((0, 0), (stride, 0), (-stride, 0), (0, stride), (0, -stride))
            best = min(((here[0] + a, here[1] + b) for a, b in moves), key=loss)
            if best == here:
                break
            here = best
    return loss(here), here


def _mean_score(folds: list[Trials], tuning: Tuning) -> float:
    total = 0.0
    for fold in folds:
        logs = np.float32(tuning.map_power) * fold.by_map[tuning.gain_spread_db]
        if tuning.fingerprint_power:
            logs += (
                np.float32(tuning.fingerprint_power)
                * fold.by_fingerprints[tuning.kernel, tuning.gain_spread_db]
            )
        if (share := tuning.nearest_share) and fold.by_neighbours is not None:
            belief = with_neighbours(logs, fold.by_neighbours, share)
            logs = np.log(belief + 1e-30, dtype=np.float32)
        total += energy_scores(logs, fold.spots, fold.truth, fold.farthest).sum()
    return float(total / sum(len(fold.truth) for fold in folds))


@compiled
def energy_scores(logs: Floats, spots: Floats, truth: Floats, farthest: float) -> Floats:
    """Per frame, from spots drawn at even quantiles of its belief."""
    scores = np.zeros(len(logs))
    weight = np.empty(logs.shape[1], np.float32)
    drawn = np.empty(DRAWS, np.int64)
    times = np.empty(DRAWS)
    for row in range(len(logs)):
        top = largest(logs[row])
        for j in range(len(weight)):
            weight[j] = fast_exp(logs[row, j] - top)
        step = weight.sum() / DRAWS
        passed = step / 2
        distinct = 0
        for j in range(len(weight)):
            passed += weight[j]
            if passed >= step and distinct < DRAWS:
                drawn[distinct] = j
                times[distinct] = passed // step
                passed -= times[distinct] * step
                distinct += 1
        for a in range(distinct):
            share = times[a] / DRAWS
            scores[row] += share * _apart(spots, drawn[a], truth, row, farthest)
            for b in range(a):
                scores[row] -= share * times[b] / DRAWS * _apart(spots, drawn[a], spots, drawn[b], farthest)
    return scores


@helper
def _apart(these: Floats, i: int, those: Floats, j: int, farthest: float) -> float:
    squares = 0.0
    for axis in range(3):
        squares += (these[i, axis] - those[j, axis]) ** 2
    return float(min(np.sqrt(squares), farthest))
