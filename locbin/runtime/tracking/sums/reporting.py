"""From a step of the sum's tracker to an answer."""

import numpy as np

from locbin.runtime.answer import Answer
from locbin.runtime.belief import Belief
from locbin.runtime.tracking.rooms import placed
from locbin.runtime.tracking.sums.measurement import evenly_drawn
from locbin.runtime.tracking.sums.step import Step

ANSWERS_DRAWN = 200
_SHUFFLES = np.random.default_rng(0).permuted(np.tile(np.arange(ANSWERS_DRAWN), (256, 1)), axis=1)


def answer_of(step: Step, rooms: dict[int, int]) -> Answer:
    """`rooms` holds each target's last room by its id, and is brought up to date."""
    scorer = step.locator.scorer_between_points
    beliefs = [belief for _, belief in step.beliefs]
    lasting = step.locator.trained.unlearnt_share
    if lasting and len(beliefs) == len(step.fix.targets) == 1:
        # What the model has wrong is wrong in every frame, and no track averages it away.
        beliefs = [(1 - lasting) * beliefs[0] + lasting * step.fix.belief.marginals(1, scorer.spots)[0]]
    shuffled = zip(beliefs, _SHUFFLES, strict=False)
    drawn = np.column_stack([evenly_drawn(belief, ANSWERS_DRAWN)[order] for belief, order in shuffled])
    joint = Belief(scorer.spots, drawn, np.full(ANSWERS_DRAWN, 1 / ANSWERS_DRAWN))
    placings = {number: placed(belief, rooms.get(number), step.locator) for number, belief in step.beliefs}
    for number, placing in placings.items():
        rooms[number] = placing.room
    evidence = step.fix.evidence if len(beliefs) == 1 else None
    if not scorer.is_mapped:
        members = np.array([(scorer.spots.cell == placing.room).argmax() for placing in placings.values()])
        return Answer(scorer, members, joint, evidence=evidence)
    at = np.vstack([placing.at for placing in placings.values() if placing.at is not None])
    return Answer(scorer, scorer.nearest(at), joint, at, evidence=evidence)
