"""Carrying what later frames have shown back to earlier ones.

The past is that of the hypothesis which is best at the end. A target at rest is put where its last signature
puts it, and a walker's beliefs get the backward pass of the forward-backward algorithm.
"""

from dataclasses import replace

import numpy as np

from locbin._common.arrays import Floats
from locbin.runtime.tracking.sums.step import Step
from locbin.runtime.tracking.sums.tracker import SumTracker


def smoothed(steps: list[Step]) -> list[Step]:
    trackers = {step.tracker for step in steps}
    past = {
        tracker: _best_past(tracker, {s.index: s for s in steps if s.tracker is tracker})
        for tracker in trackers
    }
    return [past[step.tracker].get(step.index, step) for step in steps]


def _best_past(tracker: SumTracker, steps: dict[int, Step]) -> dict[int, Step]:
    best = tracker.hypotheses.best
    last_word = {visit: (best.signatures, i) for i, visit in enumerate(best.visits)}
    resting = {}
    future: dict[int, Floats] = {}
    past = {}
    history = best.history
    while history and history.index in steps:
        step = steps[history.index]
        last_word |= {visit: (signatures, i) for visit, signatures, i in history.closed}
        targets = []
        for visit in history.resting:
            if visit not in resting:
                resting[visit] = tracker.births.belief(visit, *last_word[visit])
            targets.append((visit.id, resting[visit]))
        earlier = {}
        for walker in history.walkers:
            ahead = future.get(walker.id, np.ones_like(walker.state))
            belief = (walker.state * ahead).sum(axis=0)
            targets.append((walker.id, belief / belief.sum()))
            message = ahead * walker.message
            earlier[walker.id] = tracker.motion.backward(message / message.max(), step.elapsed_s)
        future = earlier
        # Where hindsight changes the count, it is no surer than the frames around.
        of_count = step.of_count if len(targets) == len(step.targets) else min(step.of_count, 0.5)
        # Nor does it overrule a count on which the frame itself and its past agree.
        is_outvoted = len(step.fix.targets) == len(step.targets) != len(targets)
        if not (step.pinned or is_outvoted):
            past[step.index] = replace(step, targets=tracker.with_ids(targets), of_count=of_count)
        history = history.before
    if history:  # Nobody will ask for what is older.
        history.before = None
    return past
