"""Carrying what later frames have shown back to earlier ones.

A particle of a later frame has a forebear in each frame before it, so a sample of later particles is a sample
of the past in hindsight. A target that has rested since is put where the later particle has it. Far back all
lines of descent meet, so at each step back a few are replaced by that frame's own particles.
"""

from dataclasses import replace

import numpy as np

from locbin.runtime.sums.islands import DRAWN, ISLANDS
from locbin.runtime.sums.tracker import Accounts, SumStep

# The mean number of frames that a line of descent looks ahead.
HINDSIGHT_FRAMES = 20


def smoothed(steps: list[SumStep]) -> list[SumStep]:
    rng = np.random.default_rng(0)
    result = []
    lines = np.zeros(ISLANDS * DRAWN, int)
    later: Accounts | None = None
    for step in reversed(steps):
        assert step.generation is not None
        accounts, parents, drawn = step.generation
        is_fresh = rng.random(len(lines)) < (1 / HINDSIGHT_FRAMES if later else 1)
        lines = np.where(is_fresh, rng.permuted(drawn, axis=1).ravel(), lines)
        sample = accounts.picked(lines)
        if later:
            has_rested = (sample.id[:, :, None] == later.id[:, None]) & (later.walks[:, None] == 0)
            line, target, then = np.nonzero(
                has_rested & ~is_fresh[:, None, None] & (sample.walks == 0)[:, :, None]
            )
            sample.place[line, target] = later.place[line, then]
            sample.gain_db[line, target] = later.gain_db[line, then]
        result.append(step if step.sample is None else replace(step, sample=sample))
        later = sample
        lines = parents[lines]
    return result[::-1]
