"""Carrying what later frames have shown back to earlier ones."""

from dataclasses import replace

import numpy as np

from locbin._arrays import Floats
from locbin.runtime.tracking.sums.hypotheses import HypothesisTracker
from locbin.runtime.tracking.sums.step import Step


def smoothed(steps: list[Step]) -> list[Step]:
    future: dict[int, Floats] = {}
    hindsight: dict[HypothesisTracker, dict[int, list[tuple[int, Floats]]]] = {}
    result = []
    for step in reversed(steps):
        if step.hypotheses is not None:
            if step.hypotheses not in hindsight:
                hindsight[step.hypotheses] = _best_past(step.hypotheses, len(steps))
            resting = hindsight[step.hypotheses].get(step.index, step.resting)
            # Where hindsight changes the count, it is no surer than the frames around.
            of_count = step.of_count if len(resting) == len(step.resting) else min(step.of_count, 0.5)
            step = replace(step, resting=resting, of_count=of_count)
        for number, _ in step.resting:
            future.pop(number, None)
        tracks = []
        for track in step.tracks:
            ahead = future.get(track.id, np.ones_like(track.state))
            tracks.append(replace(track, state=track.state * ahead / (track.state * ahead).sum()))
            message = ahead * track.message
            future[track.id] = step.motion.earlier(message / message.max(), step.elapsed_s)
        result.append(replace(step, tracks=tracks))
    return result[::-1]


def _best_past(hypotheses: HypothesisTracker, frames: int) -> dict[int, list[tuple[int, Floats]]]:
    """For each of the latest frames, who the best hypothesis has present, and its last word on where."""
    best, births, past = hypotheses.best, hypotheses.births, {}
    last_word = {visit: (best.own, i) for i, visit in enumerate(best.visits)}
    beliefs, history = {}, best.history
    for index in range(hypotheses.frames - 1, hypotheses.frames - 1 - frames, -1):
        if history is None:
            break
        for visit in history.present:
            if visit not in beliefs:
                beliefs[visit] = births.belief(visit, *last_word[visit])
        past[index] = [(visit.id, beliefs[visit]) for visit in history.present]
        last_word |= {visit: (own, i) for visit, own, i in history.closed}
        history = history.before
    if history is not None:  # Nobody will ask for what is older.
        history.before = None
    return past
