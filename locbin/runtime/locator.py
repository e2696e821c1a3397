"""One frame on its own: its levels go in, a fix comes out. It remembers nothing."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from math import inf, log

import numpy as np
from scipy.special import expit

from locbin._common.arrays import Bools, Floats, Ints, to_dbm, to_mw
from locbin._common.errors import LocbinError
from locbin._common.options import option
from locbin.model.columns import INTERPOLATED, SURVEYED
from locbin.model.tolerance import MISFIT_PROBABILITY
from locbin.model.trained import Trained
from locbin.runtime import outside
from locbin.runtime.answer import Answer
from locbin.runtime.belief import NOBODY, Belief
from locbin.runtime.frame import AMBIGUOUS, EMPTY, Fix, Frame, Target
from locbin.runtime.measurement.blend import measurement_model
from locbin.runtime.measurement.interface import Reading
from locbin.runtime.options import Options
from locbin.runtime.search import posterior
from locbin.runtime.search.gains import REACH_DB, GainPrior
from locbin.runtime.search.layout import ColumnLayout, laid_out
from locbin.runtime.search.likelihood import Likelihood, Scorer
from locbin.runtime.search.pool import Pool, evidence_for_one, log_sum
from locbin.runtime.search.scoring import NO_PARENT
from locbin.runtime.search.solve import solve
from locbin.runtime.search.strategy import Search
from locbin.runtime.status import ConfidenceModel, status_of
from locbin.runtime.strength import measured_gains

# To leave out a target at the wall is worse than to list, in doubt, a transmitter beyond it.
CLEARLY_OUTSIDE = 0.95
# The odds that a transmitter is weaker than expected, by each of the steps that are tried outside.
WEAKER_MAKE = 0.05


class Locator:
    """A model made ready to locate.

    `listening` marks the sensors in use, `offset_db` says how much too high each reads, and `limit_dbm` under
    what they report nothing. `gain_db` says how much stronger than the survey's all transmitters are, and
    `spot_odds_nats` are the log odds that they stand where the survey stood. `misfit` is that of recent
    frames, once there have been enough.
    """

    def __init__(self, trained: Trained, options: Options) -> None:
        if options.method == "knn" and not len(trained.survey):
            raise LocbinError('method "knn" compares with a survey, and this model has none. Use "pop".')
        self.trained = _with_tube_options(trained, options)
        self.options = options
        self.listening = trained.sensors.all_but(options.exclude)
        self.offset_db = trained.sensors.by_row(options.offsets_db)
        self.limit_dbm = trained.limit_dbm
        self.spot_odds_nats = 0.0
        self.misfit: float | None = None
        self.confidence_model = ConfidenceModel(trained)
        self.measurement = measurement_model(trained, options.method)
        self._search = Search(trained)
        # The measurement model's spots are interpolated, and a cell with no position is not among them.
        self._has_spots_to_search = trained.resolves_spots or not _alike_in_kind(trained)
        self._layouts: dict[float, ColumnLayout] = {}
        self._lay_out(options.gain_db or 0.0)
        beyond, self._outside_odds = outside.outside_of(trained)
        self._outside = Scorer(trained, beyond, np.zeros(1)) if len(beyond) else None
        self._has_floor = bool(trained.limits.noise_mw.any())
        room = max(len(columns) for columns in trained.columns) * options.per_cell
        if (options.targets or 0) > room:
            raise LocbinError(f"{option('targets')} is {options.targets}, and the model has room for {room}.")

    def with_sensors(self, listening: Bools, offset_db: Floats, limit_dbm: float) -> "Locator":
        """This one, unless something differs."""
        is_same = listening.tobytes() == self.listening.tobytes() and limit_dbm == self.limit_dbm
        if is_same and offset_db.tobytes() == self.offset_db.tobytes():
            return self
        other = copy(self)
        other.listening = listening
        other.offset_db = offset_db
        other.limit_dbm = limit_dbm
        return other

    def without(self, sensor: int) -> "Locator":
        others = np.arange(len(self.listening)) != sensor
        return self.with_sensors(self.listening & others, self.offset_db, self.limit_dbm)

    def expecting(self, spot_odds_nats: float, misfit: float | None) -> "Locator":
        if (spot_odds_nats, misfit) == (self.spot_odds_nats, self.misfit):
            return self
        other = copy(self)
        other.spot_odds_nats = spot_odds_nats
        other.misfit = misfit
        return other

    @property
    def expects_spots(self) -> bool:
        return self.spot_odds_nats >= 0

    def under(self, prior: GainPrior | None) -> "Locator":
        """With its columns at the prior's mean."""
        if prior is None or prior.mean_db == self.gain_db:
            return self
        other = copy(self)
        other._lay_out(prior.mean_db)
        return other

    def locate(self, frame: Frame) -> Fix:
        return self.under(frame.prior)._locate(frame)

    def _locate(self, frame: Frame) -> Fix:
        """The search counts targets, and finds those on surveyed spots. One elsewhere is then placed."""
        level_dbm = self.levels_dbm(frame)
        if self.is_quiet(level_dbm):
            return self.nobody(frame)
        method = self.options.method
        may_be_on_a_spot = self._has_spots_to_search and not frame.is_lone
        if method == "knn" or (method == "pop" and self.count_in(frame) == 1 and not may_be_on_a_spot):
            return self._of_one(frame, self._place_one(frame), level_dbm)
        if method == "pop" and self.count_in(frame) == 1:
            on_a_spot, between = self._evidence_for_one(frame, level_dbm)
            if on_a_spot + self.spot_odds_nats < between - log(posterior.DECISIVE_ODDS):
                placed = replace(self._place_one(frame), log_evidence=between, spot_nats=on_a_spot - between)
                return self._of_one(frame, placed, level_dbm)
        answer = solve(
            self._search, self._layout, self._pools(frame, level_dbm), method, self.count_in(frame)
        )
        of_outside = 0.0 if self.count_in(frame) else self._chance_of_outside(answer, level_dbm)
        if of_outside > CLEARLY_OUTSIDE:
            return replace(self.nobody(frame), count_probability=of_outside)
        # A spot that holds most of the belief is its median, however alike its neighbours may sound.
        is_median = answer.belief.weight.max() > 0.5 and answer.scorer.is_mapped and not frame.is_lone
        is_on_a_spot = (may_be_on_a_spot or is_median) and answer.scorer.columns.kind == SURVEYED
        is_one = method == "pop" and len(answer.members) == 1 and not is_on_a_spot
        if not (is_one and (self.count_in(frame) or self.measurement.knows_more(self.reading(frame)))):
            return self.describe(frame, answer, level_dbm, 1 - of_outside)
        placed = replace(self._place_one(frame), log_evidence=answer.log_evidence, spot_nats=answer.spot_nats)
        return self.describe(frame, placed, level_dbm, answer.belief.counts()[1] * (1 - of_outside))

    def is_quiet(self, level_dbm: Floats) -> bool:
        return not np.count_nonzero(level_dbm > self._layout.quiet_dbm)

    def nobody(self, frame: Frame) -> Fix:
        return Fix(frame, EMPTY, (), NOBODY, np.full(len(self.listening), np.nan), self.listening)

    def count_in(self, frame: Frame) -> int | None:
        return 1 if frame.tag or self.options.method == "knn" else self.options.targets

    def reading(self, frame: Frame) -> Reading:
        """The frame for the measurement model, whose own transmitter is the survey's."""
        gain_db = frame.gain_db + self.gain_db
        level_dbm = self._amplified(self.levels_dbm(frame), -self.gain_db)
        if frame.bias_db is not None:
            level_dbm = level_dbm - frame.bias_db
        spread_db = REACH_DB / 2 if self.options.gain else _spread_db(frame)
        return Reading(level_dbm, self.listening, self.limit_dbm - gain_db, gain_db, spread_db, frame.is_lone)

    def levels_dbm(self, frame: Frame) -> Floats:
        """The frame as the model's own sensors would have heard the model's own transmitter."""
        return self._amplified(
            np.where(self.listening, frame.level_dbm - self.offset_db, np.nan), -frame.gain_db
        )

    def _amplified(self, level_dbm: Floats, gain_db: float) -> Floats:
        """A gain does not reach the noise floor."""
        if not (gain_db and self._has_floor):
            return level_dbm + gain_db if gain_db else level_dbm
        noise_mw = self.trained.limits.noise_mw
        return to_dbm(np.maximum(to_mw(level_dbm) - noise_mw, 0) * to_mw(gain_db) + noise_mw)

    def pool(
        self, scorer: Scorer, level_dbm: Floats, gain_db: float = 0.0, gain_spread_db: float = 0.0
    ) -> Pool:
        return Pool(
            Likelihood(scorer, level_dbm, self.listening, gain_db, gain_spread_db),
            scorer.problem(level_dbm),
            self.options.per_cell,
        )

    def describe(
        self,
        frame: Frame,
        answer: Answer,
        level_dbm: Floats,
        of_count: float = 1.0,
        tracks: Sequence[int] = (),
    ) -> Fix:
        """The fix for an answer.

        `of_count` is the probability that the count is among those that the belief holds.
        """
        if self.options.gain and len(answer.members) and answer.gains is None:
            answer = replace(answer, gains=measured_gains(answer, level_dbm, self.gain_db))
        reported = self.confidence_model.reported(answer)
        confidence = self.confidence_model.confidence_of(answer, reported, self.misfit)
        # Until the model has heard a transmitter, one strong target looks much like two weak ones.
        if not (self.trained.knows_its_level or self.count_in(frame)):
            confidence = confidence._replace(right=min(confidence.right, MISFIT_PROBABILITY))
        confidence = confidence._replace(
            of_count=confidence.of_count * of_count, right=confidence.right * of_count
        )
        targets = self.confidence_model.targets(answer, reported, confidence, frame.gain_db, tracks)
        fix = self._fitted(frame, answer, level_dbm, targets)
        allowed = answer.evidence.tolerated if answer.evidence else 0
        fix.status = status_of(len(answer.members), len(fix.disagreeing) <= allowed, confidence)
        fix.count_probability = confidence.of_count
        return fix

    def _of_one(self, frame: Frame, answer: Answer, level_dbm: Floats) -> Fix:
        """A tracker has its own answer judged. It leaves this one to the check of the sensors."""
        if not self.options.follows:
            return self.describe(frame, answer, level_dbm)
        return self._fitted(frame, answer, level_dbm, (self.confidence_model.bare_target(answer),))

    def _fitted(self, frame: Frame, answer: Answer, level_dbm: Floats, targets: tuple[Target, ...]) -> Fix:
        scorer = answer.scorer
        column_mw = scorer.power_by_column_mw[answer.members]
        if answer.gains and len(scorer.gains_db) == 1:
            column_mw = column_mw * to_mw(answer.gains.db - scorer.gain_db_of(answer.members))[:, None]
        expected_dbm = to_dbm(column_mw.sum(axis=0) + scorer.limits.noise_mw)
        problem = replace(scorer.problem(level_dbm), column_mw=column_mw)
        return Fix(
            frame,
            AMBIGUOUS,
            targets,
            answer.belief,
            self._amplified(expected_dbm, frame.gain_db) + self.offset_db,
            self.listening,
            tuple(problem.rows[problem.broken_rows(np.arange(len(column_mw)))].tolist()),
            scorer.columns.kind,
            answer.log_evidence,
            fits_badly=self.misfit is not None and self.confidence_model.fits_badly(self.misfit),
            evidence=answer.evidence,
            spot_nats=answer.spot_nats,
            surprise=self._surprise(answer, level_dbm),
        )

    def _surprise(self, answer: Answer, level_dbm: Floats) -> Floats | None:
        if answer.evidence:
            return answer.evidence.surprise
        if not (len(answer.members) and np.count_nonzero(np.isnan(level_dbm) & self.listening)):
            return None
        return self.measurement.surprise_at(self.scorer_between_points.like(answer.scorer, answer.members))

    @property
    def scorer_between_points(self) -> Scorer:
        """Interpolated columns at the common gain, or surveyed ones if the model has no other."""
        return [scorer for scorer in self.scorers if len(scorer.gains_db) == 1][-1]

    def _evidence_for_one(self, frame: Frame, level_dbm: Floats) -> tuple[float, float]:
        """On a surveyed spot, and between them. One pass over the columns tells if a search is worth it."""
        evidence = {SURVEYED: -np.inf, INTERPOLATED: -np.inf}
        for scorer in self.scorers:
            likelihood = Likelihood(scorer, level_dbm, self.listening, frame.gain_db, _spread_db(frame))
            kind = scorer.columns.kind
            evidence[kind] = max(evidence[kind], evidence_for_one(likelihood))
        return evidence[SURVEYED], evidence[INTERPOLATED]

    def _chance_of_outside(self, answer: Answer, level_dbm: Floats) -> float:
        """That the frame is of one transmitter outside the site, or of noise, and of nobody on the site."""
        if self._outside is None or answer.spot_nats == inf:
            return 0.0
        spread_db = outside.GAIN_STEP_DB / 2
        likelihood = Likelihood(self._outside, level_dbm, self.listening, 0.0, spread_db)
        logs = likelihood.extended(NO_PARENT) + np.log(self._outside_odds)
        if not self._outside.problem(level_dbm).holds(logs.argmax(axis=1)):
            return 0.0
        # A weak transmitter of another make is as faint, and is told apart by the shape of its levels.
        weak = [
            evidence_for_one(
                Likelihood(self.scorer_between_points, level_dbm - gain_db, self.listening, 0.0, spread_db)
            )
            for gain_db in outside.GAINS_DB[outside.GAINS_DB < 0]
        ]
        inside = log_sum(np.append(np.add(weak, log(WEAKER_MAKE)), answer.log_evidence))
        return float(expit(log_sum(logs) - inside))

    def _pools(self, frame: Frame, level_dbm: Floats) -> Iterator[Pool]:
        for scorer in self.scorers:
            pool = self.pool(scorer, level_dbm, frame.gain_db, _spread_db(frame))
            against_nats = -self.spot_odds_nats if scorer.columns.kind == SURVEYED else self.spot_odds_nats
            pool.penalty_nats = max(against_nats, 0.0)
            if self.count_in(frame) is None and self._has_floor:
                pool.add(np.empty((1, 0), dtype=int))
            yield pool

    def _place_one(self, frame: Frame) -> Answer:
        """The binary point is the likeliest column in the tube, and the position the belief's median."""
        evidence = self.measurement.explain(self.reading(frame))
        logs = evidence.log_likelihood
        scorer = self.scorer_between_points
        belief = Belief.of_one(scorer.spots, evidence.posterior)
        at = None
        if scorer.is_mapped:
            at = belief.centres(scorer.spots.at[:1], self.measurement.softness_m)
        member = np.array([logs.argmax()])
        if self.options.gain:
            scorer, member = self._at_its_own_gain(int(member[0]), frame)
        elif at is not None and not self.options.follows:
            member = posterior.best_in_tube(logs, scorer.problem(self.levels_dbm(frame)))
        return Answer(scorer, member, belief, at, log_sum(logs) - np.log(len(logs)), evidence)

    def _at_its_own_gain(self, column: int, frame: Frame) -> tuple[Scorer, Ints]:
        scorer = self.scorers[-1]
        copies = np.arange(column, len(scorer.columns), len(self.trained.columns[-1]))[:, None]
        return scorer, copies[Likelihood(scorer, self.levels_dbm(frame), self.listening).of(copies).argmax()]

    def _lay_out(self, gain_db: float) -> None:
        """Copies share the latest layout, so that it is made once for each change of the prior."""
        layout = self._layouts.get(gain_db) or laid_out(self.trained, gain_db, self.options.gain)
        self._layouts.clear()
        self._layouts[gain_db] = layout
        self.gain_db = gain_db
        self._layout = layout
        self.scorers = layout.scorers


def _spread_db(frame: Frame) -> float:
    return frame.prior.spread_db if frame.prior else frame.gain_spread_db


def _alike_in_kind(trained: Trained) -> bool:
    return len({bool(columns.places.known.all()) for columns in trained.columns}) == 1


def _with_tube_options(trained: Trained, options: Options) -> Trained:
    settings = trained.settings
    if options.coverage is not None:
        settings = replace(settings, coverage=options.coverage, eta_db=None)
    if options.eta is not None:
        settings = replace(settings, eta_db=options.eta)
    return replace(trained, settings=settings)
