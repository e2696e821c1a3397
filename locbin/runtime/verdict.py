"""From an answer to a fix: what `ok` promises, and whether this answer keeps that promise."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import nan, sqrt

import numpy as np

from locbin._common.arrays import Floats, Ints
from locbin.model.promise import BAD_FIT, SURE, UNSURE, far_m, ranging_error_m
from locbin.model.trained import Trained
from locbin.model.validation import Validation
from locbin.runtime.belief import WITHIN, Belief, Spots, Sureness, sureness
from locbin.runtime.frame import AMBIGUOUS, EMPTY, OK, UNEXPLAINED, Target
from locbin.runtime.measurement.interface import Evidence
from locbin.runtime.search.likelihood import Scorer
from locbin.site.places import Places

# What no spread of levels shows is added to each radius in quadrature. Survey points are placed by hand.
# Between them, bodies, aerials and moved furniture bend all levels together, as a step aside would.
ON_A_POINT_M = 0.4
BETWEEN_POINTS_M = 1.6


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
        self._floors = np.array(trained.plan.floor_names)
        self._unseen_m = ranging_error_m(trained) if trained.path_loss else BETWEEN_POINTS_M
        # However badly a reading fits, its target is on the site.
        self._widest_m = float(np.hypot(*np.ptp(trained.columns[-1].places.xy_m, axis=0))) + self.far_m
        around = trained.cells.neighbourhoods
        self._touching = np.cumsum([0, *map(len, around)]), np.concatenate(around)

    def places(self, at: Floats) -> Places:
        return Places(at[:, :2], self._floors[at[:, 2].astype(int)])

    def positions(self, targets: Sequence[Target]) -> Floats:
        """As `Spots.at` has them."""
        floors = self._trained.plan.floor_names
        return np.array([(target.x_m, target.y_m, floors.index(target.floor)) for target in targets])

    def reported(self, answer: Answer) -> Spots:
        if answer.at is None:
            return answer.scorer.spots.picked(answer.members)
        places = self.places(answer.at)
        return Spots(
            answer.at,
            self._trained.cells.holding(places, answer.scorer.spots.cell[answer.members]),
            self._trained.plan.rooms_holding(places),
        )

    def sureness(self, answer: Answer, reported: Spots, misfit: float | None) -> Sureness:
        """The belief's own, as far as held-out frames bore it out. `misfit` is that of recent frames."""
        evidence = answer.evidence
        validation = self._trained.validation
        if answer.at is None:
            sure = self._widened(answer, reported, ON_A_POINT_M, self.far_m)
        elif evidence is None:
            # A sum's likelihood knows nothing of how phones differ in what they hear.
            unseen_m, within_m = (
                (self.far_m, 0.0) if self._trained.is_sparse else (BETWEEN_POINTS_M, self.far_m)
            )
            sure = self._widened(answer, reported, unseen_m, within_m)
        else:
            misfit = evidence.misfit if misfit is None else misfit
            if validation and validation.median_error_m is not None:
                sure = self._stretched(answer, reported, validation, self._excess(misfit))
            else:
                unseen_m = self._unseen_m * evidence.widening * self._excess(misfit)
                sure = self._widened(answer, reported, unseen_m, sqrt(max(self.far_m**2 - unseen_m**2, 0.0)))
            if self.fits_badly(misfit):
                sure = sure._replace(right=min(sure.right, UNSURE))
        if self._trained.knows_one_place or self._trained.assumed_cells:
            sure = sure._replace(right=min(sure.right, UNSURE))
        return sure._replace(right=min(sure.right, evidence.trust)) if evidence else sure

    def fits_badly(self, misfit: float) -> bool:
        """No answer is then `ok`. With a survey, a little excess is usual on another day, and only widens."""
        return self._excess(misfit) ** 2 > (BAD_FIT if self._trained.validation else 1.0)

    def targets(
        self, answer: Answer, reported: Spots, sure: Sureness, gain_db: float, tracks: Sequence[int] = ()
    ) -> tuple[Target, ...]:
        targets = []
        rooms = self._trained.plan.rooms
        for i, (x, y, floor) in enumerate(reported.at.tolist()):
            column, own_gain_db = answer.scorer.label(int(answer.members[i]))
            room = int(reported.room[i])
            target = Target(
                cell=int(reported.cell[i]),
                x_m=x,
                y_m=y,
                floor=self._trained.plan.floors[int(floor)].name,
                probability=min(float(sure.near[i]), 1.0),
                column=column,
                gain_db=gain_db + own_gain_db,
                track=tracks[i] if tracks else None,
                radius_m=min(float(sure.radius_m[i]), self._widest_m),
                room_probability=np.nan if self._trained.knows_one_place else answer.belief.in_room(room),
                room=rooms[room].name if 0 <= room < len(rooms) else "",
            )
            targets.append(target)
        return tuple(sorted(targets, key=lambda target: target.track or target.cell))

    def unjudged(self, answer: Answer) -> Target:
        """One target, with a position and its column's cell alone."""
        spots = answer.scorer.spots
        member = int(answer.members[0])
        x_m, y_m, floor = (spots.at[member] if answer.at is None else answer.at[0]).tolist()
        return Target(int(spots.cell[member]), x_m, y_m, self._floors[int(floor)], nan, "")

    def _widened(self, answer: Answer, reported: Spots, unseen_m: float, within_m: float) -> Sureness:
        sure = sureness(answer.belief, reported, within_m, self._touching)
        return sure._replace(radius_m=np.hypot(sure.radius_m, unseen_m))

    def _excess(self, misfit: float) -> float:
        """How much to widen. Held-out rows speak only for readings that fit about as well as they did."""
        validation = self._trained.validation
        if not (self._trained.surveys_positions and misfit >= 0):
            return 1.0
        return sqrt(max(misfit / BAD_FIT / (validation.misfit if validation else 1.0), 1.0))

    def _stretched(self, answer: Answer, reported: Spots, validation: Validation, excess: float) -> Sureness:
        """Split-conformal: an error is its scale times a stretch, as it was for the held-out frames."""
        belief = answer.belief
        stretches = validation.stretches
        sure = self._widened(answer, reported, validation.median_error_m or 0.0, self.far_m)
        stretch = float(stretches[min(int(WITHIN * (len(stretches) + 1)), len(stretches) - 1)])
        scale_m = sure.radius_m * excess
        near = np.searchsorted(stretches * scale_m[0], self.far_m) / (len(stretches) + 1)
        on_floor = belief.weight @ (belief.spots.at[belief.members[:, 0], 2] == reported.at[0, 2])
        return sure._replace(right=min(sure.right, float(on_floor * near)), radius_m=scale_m * stretch)


def status_of(targets: int, is_explained: bool, sure: Sureness) -> str:
    if not is_explained:
        return UNEXPLAINED
    return EMPTY if not targets else OK if sure.right >= SURE else AMBIGUOUS
