"""From an answer to a fix: what `ok` promises, and whether this answer keeps that promise."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt

import numpy as np

from locbin._arrays import Floats, Ints
from locbin.model.promise import SURE, far_m, ranging_error_m
from locbin.model.trained import Trained
from locbin.runtime.belief import Belief, Spots, Sureness, sureness
from locbin.runtime.frame import AMBIGUOUS, EMPTY, OK, UNEXPLAINED, Target
from locbin.runtime.measurement.interface import Evidence
from locbin.runtime.search.likelihood import Scorer
from locbin.site.places import Places

# What no spread of levels shows is added to each radius in quadrature. Survey points are placed by hand.
# Between them, bodies, aerials and moved furniture bend all levels together, as a step aside would.
ON_A_POINT_M, BETWEEN_POINTS_M = 0.4, 1.6
# Held-out rows share the survey's day and device, so the radius takes in a few more than nine in ten of them.
WITHIN_HELD_OUT = 0.92


@dataclass(frozen=True)
class Answer:
    """A binary point, and the belief behind it. `at` holds positions other than its columns' (k×3).

    `log_evidence` is the log of the posterior summed over all answers. `evidence` is the measurement
    model's, if the answer is one target that it has placed.
    """

    scorer: Scorer
    members: Ints
    belief: Belief
    at: Floats | None = None
    log_evidence: float = 0.0
    evidence: Evidence | None = None


class Judge:
    def __init__(self, trained: Trained) -> None:
        self.far_m = far_m(trained)
        self._trained = trained
        self._unseen_m = ranging_error_m(trained) if trained.path_loss else BETWEEN_POINTS_M
        around = trained.cells.neighbourhoods
        self._touching = np.cumsum([0, *map(len, around)]), np.concatenate(around)

    def places(self, at: Floats) -> Places:
        return Places(at[:, :2], np.array(self._trained.plan.floor_names)[at[:, 2].astype(int)])

    def reported(self, answer: Answer) -> Spots:
        if answer.at is None:
            return answer.scorer.spots.picked(answer.members)
        places = self.places(answer.at)
        return Spots(answer.at, self._trained.cells.holding(places), self._trained.plan.rooms_holding(places))

    def sureness(self, answer: Answer, reported: Spots, is_tracked: bool) -> Sureness:
        """The belief's own, as far as held-out frames bore it out."""
        evidence, validation = answer.evidence, self._trained.validation
        if answer.at is None:
            sure = self._widened(answer, reported, ON_A_POINT_M, self.far_m)
        elif evidence and validation and validation.median_error_m is not None:
            # A track has counted the same errors many times, so its radius is never narrowed.
            narrowing = min(_usual_stretch(validation.stretches), 1.0) if is_tracked else 1.0
            stretches = validation.stretches / max(narrowing, 1e-6)
            sure = self._stretched(answer, reported, stretches, validation.median_error_m)
        elif evidence:
            unseen_m = self._unseen_m * evidence.widening
            sure = self._widened(answer, reported, unseen_m, sqrt(max(self.far_m**2 - unseen_m**2, 0.0)))
        elif (
            self._trained.is_sparse
        ):  # A sum's likelihood knows nothing of how phones differ in what they hear.
            sure = self._widened(answer, reported, self.far_m, 0.0)
        else:
            sure = self._widened(answer, reported, BETWEEN_POINTS_M, self.far_m)
        return sure._replace(right=min(sure.right, evidence.trust)) if evidence else sure

    def targets(
        self, answer: Answer, reported: Spots, sure: Sureness, gain_db: float, tracks: Sequence[int] = ()
    ) -> tuple[Target, ...]:
        targets = []
        for i, (x, y, floor) in enumerate(reported.at.tolist()):
            column, own_gain_db = answer.scorer.label(int(answer.members[i]))
            target = Target(
                cell=int(reported.cell[i]),
                x_m=x,
                y_m=y,
                floor=self._trained.plan.floors[int(floor)].name,
                probability=min(float(sure.near[i]), 1.0),
                column=column,
                gain_db=gain_db + own_gain_db,
                track=tracks[i] if tracks else None,
                radius_m=float(sure.radius_m[i]),
                room_probability=answer.belief.in_room(int(reported.room[i])),
            )
            targets.append(target)
        return tuple(sorted(targets, key=lambda target: target.track or target.cell))

    def _widened(self, answer: Answer, reported: Spots, unseen_m: float, within_m: float) -> Sureness:
        sure = sureness(answer.belief, reported, within_m, self._touching)
        return sure._replace(radius_m=np.hypot(sure.radius_m, unseen_m))

    def _stretched(self, answer: Answer, reported: Spots, stretches: Floats, usual_m: float) -> Sureness:
        """Split-conformal: an error is its scale times a stretch, as it was for the held-out frames."""
        belief = answer.belief
        sure = self._widened(answer, reported, usual_m, self.far_m)
        near = np.searchsorted(stretches, self.far_m / sure.radius_m[0]) / (len(stretches) + 1)
        on_floor = belief.weight @ (belief.spots.at[belief.members[:, 0], 2] == reported.at[0, 2])
        return sure._replace(
            right=min(sure.right, float(on_floor * near)), radius_m=sure.radius_m * _usual_stretch(stretches)
        )


def _usual_stretch(stretches: Floats) -> float:
    return float(stretches[min(int(WITHIN_HELD_OUT * (len(stretches) + 1)), len(stretches) - 1)])


def status_of(targets: int, is_explained: bool, sure: Sureness) -> str:
    if not is_explained:
        return UNEXPLAINED
    return EMPTY if not targets else OK if sure.right >= SURE else AMBIGUOUS
