"""From an answer to a fix: its radii, the probability that it is right, and so its status.

An answer is right if its count is, and no target is over `far_m` off. `ok` is P(right) ≥ OK_PROBABILITY.
With held-out rows, the radius is split-conformal: the belief's own, times a quantile of `conformal_scores`.
"""

from collections.abc import Sequence
from math import nan, sqrt

import numpy as np

from locbin._common.arrays import Floats
from locbin.model.learnt import USUAL_SCATTER_DB
from locbin.model.tolerance import BAD_FIT, MISFIT_PROBABILITY, OK_PROBABILITY, far_m, ranging_error_m
from locbin.model.trained import Trained
from locbin.model.validation import Validation
from locbin.runtime.answer import Answer
from locbin.runtime.belief import WITHIN, Confidence, Spots, confidence_of
from locbin.runtime.frame import AMBIGUOUS, EMPTY, OK, UNEXPLAINED, Target
from locbin.site.places import Places

# What no spread of levels shows is added to each radius in quadrature. Survey points are placed by hand.
# Between them, bodies, aerials and moved furniture bend all levels together, as a step aside would. The
# survey's median held-out error may show that this is more, but its own day cannot show that it is less.
ON_A_POINT_M = 0.4
BETWEEN_POINTS_M = 1.6
# The belief's own radius counts for as much as this many held-out blocks.
FEW_BLOCKS = 5
# Of the normal distribution, in standard deviations.
UPPER_QUARTILE = 0.67


class ConfidenceModel:
    def __init__(self, trained: Trained) -> None:
        self.far_m = far_m(trained)
        self._trained = trained
        self._floors = np.array(trained.plan.floor_names)
        held_out_m = (trained.validation and trained.validation.median_error_m) or 0.0
        self._unseen_m = max(held_out_m, BETWEEN_POINTS_M)
        if trained.path_loss:  # Any wider scatter that was measured is in the belief already.
            self._unseen_m = ranging_error_m(trained, USUAL_SCATTER_DB)
        # However badly a reading fits, its target is on the site.
        self._widest_m = float(np.hypot(*np.ptp(trained.columns[-1].places.xy_m, axis=0))) + self.far_m
        self._scores = _scores_of(trained.validation)
        around = trained.cells.neighbourhoods
        self._touching = np.cumsum([0, *map(len, around)]), np.concatenate(around)

    def places(self, at: Floats) -> Places:
        return Places(at[:, :2], self._floors[at[:, 2].astype(int)])

    def reported(self, answer: Answer) -> Spots:
        if answer.at is None:
            return answer.scorer.spots.picked(answer.members)
        places = self.places(answer.at)
        return Spots(
            answer.at,
            self._trained.cells.holding(places, answer.scorer.spots.cell[answer.members]),
            self._trained.plan.rooms_holding(places),
        )

    def confidence_of(self, answer: Answer, reported: Spots, misfit: float | None) -> Confidence:
        """The belief's own, as far as held-out frames bore it out. `misfit` is that of recent frames."""
        evidence = answer.evidence
        validation = self._trained.validation
        if answer.at is None:
            confidence = self._widened(answer, reported, ON_A_POINT_M, self.far_m)
        elif evidence is None:
            # A sum's likelihood knows nothing of how phones differ in what they hear.
            unseen_m, within_m = (
                (self.far_m, 0.0) if self._trained.is_sparse else (self._unseen_m, self.far_m)
            )
            confidence = self._widened(answer, reported, unseen_m, within_m)
        else:
            misfit = evidence.misfit if misfit is None else misfit
            excess = self._excess(misfit)
            if validation and validation.median_error_m is not None:
                confidence = self._conformal(answer, reported, validation, excess)
                # Held-out rows say nothing of which answers are right among readings so unlike them.
                if self.fits_badly(misfit):
                    confidence = confidence.at_most(MISFIT_PROBABILITY)
            else:
                unseen_m = self._unseen_m * evidence.widening
                within_m = sqrt(max((self.far_m / excess) ** 2 - unseen_m**2, 0.0))
                confidence = self._widened(answer, reported, unseen_m, within_m)
                confidence = confidence._replace(radius_m=confidence.radius_m * excess)
                # A few points say nothing of the rest of a site, and no law of path loss does either.
                if self._trained.surveys_positions and not self._trained.path_loss:
                    confidence = confidence.at_most(MISFIT_PROBABILITY)
        if self._trained.knows_one_place or self._trained.assumed_cells:
            confidence = confidence.at_most(MISFIT_PROBABILITY)
        return confidence.at_most(evidence.most_credit) if evidence else confidence

    def fits_badly(self, misfit: float) -> bool:
        """Return whether levels lie so much further from the model than expected that the user is told."""
        return self._excess(misfit) ** 2 > BAD_FIT

    def noisier(self, misfit: float | None) -> float:
        """Return how many times as widely recent levels have scattered as the model expects, or 1."""
        validation = self._trained.validation
        if misfit is None or not (self._trained.surveys_positions and misfit >= 0):
            return 1.0
        return sqrt(max(misfit / (validation.misfit if validation else 1.0), 1.0))

    def targets(
        self,
        answer: Answer,
        reported: Spots,
        confidence: Confidence,
        gain_db: float,
        tracks: Sequence[int] = (),
    ) -> tuple[Target, ...]:
        targets = []
        rooms = self._trained.plan.rooms
        for i, (x, y, floor) in enumerate(reported.at.tolist()):
            column, own_gain_db = answer.scorer.label(int(answer.members[i]))
            room = int(reported.room[i])
            in_room = np.nan if self._trained.knows_one_place else answer.belief.in_room(room)
            target = Target(
                cell=int(reported.cell[i]),
                x_m=x,
                y_m=y,
                floor=self._trained.plan.floors[int(floor)].name,
                probability=answer.on_site * min(float(confidence.near[i]), 1.0),
                column=column,
                gain_db=float(answer.gains.db[i]) if answer.gains else gain_db + own_gain_db,
                gain_error_db=float(answer.gains.error_db[i]) if answer.gains else nan,
                track=tracks[i] if tracks else None,
                radius_m=min(float(confidence.radius_m[i]), self._widest_m),
                room_probability=answer.on_site * in_room,
                room=rooms[room].name if 0 <= room < len(rooms) else "",
            )
            targets.append(target)
        return tuple(sorted(targets, key=lambda target: target.track or target.cell))

    def bare_target(self, answer: Answer) -> Target:
        """One target, with a position and its column's cell alone."""
        spots = answer.scorer.spots
        member = int(answer.members[0])
        x_m, y_m, floor = (spots.at[member] if answer.at is None else answer.at[0]).tolist()
        return Target(int(spots.cell[member]), x_m, y_m, self._floors[int(floor)], nan, "")

    def _widened(self, answer: Answer, reported: Spots, unseen_m: float, within_m: float) -> Confidence:
        confidence = confidence_of(answer.belief, reported, within_m, self._touching)
        return Confidence(
            confidence.of_count, confidence.right, np.hypot(confidence.radius_m, unseen_m), confidence.near
        )

    def _excess(self, misfit: float) -> float:
        """Return how much to widen. Held-out rows also speak for another day's slightly worse fit."""
        return max(self.noisier(misfit) / (sqrt(BAD_FIT) if self._trained.validation else 1.0), 1.0)

    def _conformal(
        self, answer: Answer, reported: Spots, validation: Validation, excess: float
    ) -> Confidence:
        """Split-conformal: an error is its scale times a score, as it was for the held-out frames."""
        belief = answer.belief
        scores = self._scores
        confidence = self._widened(answer, reported, validation.median_error_m or 0.0, self.far_m)
        quantile = _quantile(scores, validation.blocks)
        scale_m = confidence.radius_m * excess
        near = np.searchsorted(scores * scale_m[0], self.far_m) / (len(scores) + 1)
        on_floor = belief.weight @ (belief.spots.at[belief.members[:, 0], 2] == reported.at[0, 2])
        return confidence.at_most(float(on_floor * near))._replace(radius_m=scale_m * quantile)


def _scores_of(validation: Validation | None) -> Floats:
    """A few blocks can show that the belief is too narrow, but hardly that it is too wide."""
    if validation is None or not len(validation.conformal_scores):
        return np.empty(0)
    narrowing = np.clip(_quantile(validation.conformal_scores, validation.blocks), 1e-3, 1)
    return np.asarray(
        validation.conformal_scores / narrowing ** (FEW_BLOCKS / (FEW_BLOCKS + validation.blocks))
    )


def _quantile(scores: Floats, blocks: int) -> float:
    """Return the score that holds WITHIN of the errors on three sites in four, given so few blocks."""
    share = WITHIN + UPPER_QUARTILE * sqrt(WITHIN * (1 - WITHIN) / blocks)
    return float(scores[min(int(share * (len(scores) + 1)), len(scores) - 1)])


def status_of(targets: int, is_explained: bool, confidence: Confidence) -> str:
    if not is_explained:
        return UNEXPLAINED
    return EMPTY if not targets else OK if confidence.right >= OK_PROBABILITY else AMBIGUOUS
