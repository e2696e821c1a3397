"""One tagged device, or all anonymous targets.

Multiple-hypothesis tracking while the levels are steady; otherwise a grid Bayes filter.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from math import exp, isnan, log, prod
from statistics import median

import numpy as np

from locbin._arrays import Floats
from locbin.model.columns import SURVEYED
from locbin.runtime.frame import OK, Fix
from locbin.runtime.locator import Locator
from locbin.runtime.search.likelihood import Likelihood, Scorer
from locbin.runtime.search.pool import UNRESOLVED, most_resolved
from locbin.runtime.tracking.ground import Ground
from locbin.runtime.tracking.sums.births import BirthModel, Visit
from locbin.runtime.tracking.sums.grid_filter import Anchor, GridFilter
from locbin.runtime.tracking.sums.hypotheses import Hypothesis, HypothesisTracker
from locbin.runtime.tracking.sums.signatures import SignatureFilter
from locbin.runtime.tracking.sums.steadiness import Steadiness
from locbin.runtime.tracking.sums.step import Step

# After a pause this long, a walker may be anywhere in most buildings. Frames that always come slowly, up to
# the slowest, may be this many of their own intervals apart.
GAP_S, SLOWEST_S, INTERVALS = 20.0, 65.0, 3.0
# Resting targets are looked for again after this long at most.
LONGEST_REST_GAP_S = 3_600.0
# Frames without a time are taken to be this far apart.
FRAME_S = 1.0
# The anonymous walkers' tracks end after this long with nobody heard, which is more than a lost packet.
SILENCE_S = 3.0
# A frame's own fix stands as it is if its radius is this small.
ON_THE_SPOT_M = 0.5
# All are at rest after this long of like frames, or this many. Some walk after this many unlike ones.
RESTING_S, RESTING_FRAMES, WALKING_FRAMES = 8.0, 3, 4
# A newcomer can hide beside a stronger target, the more easily the more targets there are for each sensor.
# With as many of both, the count is wrong this often beyond what the hypotheses allow for.
HIDDEN, LEAST_HIDDEN = 0.3, 0.01


class SumTracker:
    def __init__(self, motion: Ground, ids: Iterator[int]) -> None:
        self._motion = motion
        self._ids = ids
        self._steadiness = Steadiness()
        self._births: BirthModel | None = None
        self._filter = GridFilter(motion, ids)
        self._hypotheses: HypothesisTracker | None = None
        self._calm: Hypothesis | None = None
        self._scorer: Scorer | None = None
        self._present: list[Visit] = []
        self._intervals_s: deque[float] = deque(maxlen=9)
        self._time_s, self._silent_s, self._agreement = np.nan, 0.0, 1.0
        self._was_on_points, self._walks = True, 0

    def advance(self, fix: Fix, locator: Locator) -> Step:
        frame, is_counted = fix.frame, locator.count_in(fix.frame) is not None
        level_dbm, steadiness = locator.levels_dbm(frame), self._steadiness
        elapsed_s, is_gap = self._elapsed(frame.time_s)
        if fix.targets:
            steadiness.add(level_dbm, elapsed_s)
        if is_gap and (is_counted and steadiness.unlike or not 0 <= elapsed_s <= LONGEST_REST_GAP_S):
            self._hypotheses = None
        if self._hypotheses is None and (is_gap or self._silent_s >= (GAP_S if frame.tag else SILENCE_S)):
            self._filter, elapsed_s = GridFilter(self._motion, self._ids), FRAME_S
        self._silent_s = 0.0 if fix.targets else self._silent_s + elapsed_s
        step = Step(fix, locator, self._motion, elapsed_s)
        pinned = self._is_pinned(fix, locator)
        if self._hypotheses and (pinned or (fix.targets and self._is_astir(self._hypotheses.best))):
            self._set_off(self._hypotheses)
        # A count that hypotheses have built up is worth more than a newer model's positions.
        if self._scorer is not locator.scorer_between_points and (is_counted or not self._hypotheses):
            self._forget_own_columns(locator.scorer_between_points)
        if self._hypotheses:
            if fix.targets:
                self._hypotheses.advance(
                    self._likelihood(step),
                    elapsed_s,
                    steadiness.jitter_db,
                    bool(steadiness.unlike) or steadiness.is_rough,
                )
            else:
                self._hypotheses.fall_silent(may_be_lost=bool(np.isnan(level_dbm).all()))
            return self._told(step, self._hypotheses)
        self._filter.predict(elapsed_s, is_counted)
        if pinned:
            self._filter.pin(fix.places)
        elif fix.targets:
            self._walk(step, level_dbm)
        is_calm = steadiness.alike >= RESTING_FRAMES or steadiness.alike * elapsed_s >= RESTING_S
        # One target needs no account of who came and went.
        if not (pinned or locator.count_in(frame) == 1) and (
            is_calm if fix.targets else not is_counted and self._is_vacant()
        ):
            return self._told(step, self._settle(step))
        tracks, anchors = self._filter.tracks, self._filter.anchors
        resting = [(anchor.id, anchor.belief) for anchor in anchors]
        return replace(
            step,
            of_count=self._agreement,
            tracks=[replace(t) for t in tracks],
            resting=resting,
            pinned=pinned,
        )

    def _forget_own_columns(self, scorer: Scorer) -> None:
        """They were measured against a model that has since been replaced."""
        self._scorer, self._calm = scorer, None
        if self._hypotheses:
            self._set_off(self._hypotheses)
        self._filter.release_anchors()

    def _births_of(self, locator: Locator) -> BirthModel:
        if self._births is None or self._births.scorer is not locator.scorer_between_points:
            self._births = BirthModel(locator.scorer_between_points, locator.trained.sensors.places.xy_m)
        return self._births

    def _is_astir(self, best: Hypothesis) -> bool:
        """A run of arrivals and departures is no sign of walking, unless it goes on."""
        return self._steadiness.unlike >= WALKING_FRAMES * (1 if best.has_moved else 2)

    def _is_vacant(self) -> bool:
        return not (self._filter.tracks or self._filter.anchors)

    def _elapsed(self, time_s: float) -> tuple[float, bool]:
        """The time since the last frame, and whether walkers have been lost in it."""
        elapsed_s, self._time_s = FRAME_S if isnan(time_s - self._time_s) else time_s - self._time_s, time_s
        usual_s = median(self._intervals_s) if len(self._intervals_s) > 1 else SLOWEST_S / INTERVALS
        self._intervals_s.append(min(abs(elapsed_s), SLOWEST_S))
        return elapsed_s, not 0 <= elapsed_s <= max(GAP_S, INTERVALS * usual_s)

    def _is_pinned(self, fix: Fix, locator: Locator) -> bool:
        """Other targets match some set of surveyed columns now and then, by chance. That changes no count."""
        was_on_points, self._was_on_points = self._was_on_points, fix.kind == SURVEYED or not fix.targets
        if not (self._motion.is_mapped and fix.kind == SURVEYED and fix.status == OK):
            return False
        is_expected = was_on_points and locator.on_points
        agrees = self._hypotheses is None and len(fix.targets) == len(self._filter.tracks)
        return (is_expected or agrees) and max(target.radius_m for target in fix.targets) < ON_THE_SPOT_M

    def _likelihood(self, step: Step, own_gain_db: float = 0.0) -> Likelihood:
        frame, locator = step.fix.frame, step.locator
        level_dbm = locator.levels_dbm(frame) - own_gain_db
        return Likelihood(
            self._scorer or locator.scorer_between_points,
            level_dbm,
            locator.listening,
            frame.gain_db,
            frame.gain_spread_db,
        )

    def _walk(self, step: Step, level_dbm: Floats) -> None:
        fix, locator, tracks = step.fix, step.locator, self._filter
        if self._is_vacant():
            tracks.start(fix.places, [target.cell for target in fix.targets])
        if locator.count_in(fix.frame) == 1:
            evidence = fix.evidence or locator.measurement.explain(locator.reading(fix.frame))
            tracks.weigh(tracks.tracks[0], evidence.log_likelihood)
            return
        spreads = (fix.residual_db / locator.scorer_between_points.columns.calibration.spread_db)[
            np.isfinite(level_dbm)
        ]
        # Each target's two coordinates have been fitted, and one wild sensor is outvoted anyway.
        tracks.note_noise(
            np.minimum(spreads**2, 9).sum() / max(len(spreads) - 2 * len(fix.targets), len(spreads) / 2, 1)
        )
        # The frame's own fix has found how much stronger than the columns its targets are.
        own_gain_db = (
            float(np.median([target.gain_db for target in fix.targets])) - locator.gain_db - fix.frame.gain_db
        )
        present = len(tracks.tracks) + len(tracks.anchors)
        likelihood = self._likelihood(step, own_gain_db)
        counts = fix.belief.counts()
        more = sum(chance for count, chance in counts.items() if count > present)
        if present >= most_resolved(likelihood.heard):
            # A frame's prior against one target more is no evidence, and must not add up over frames.
            more /= more + (1 - more) * exp(-UNRESOLVED)
        tracks.update(likelihood, None if locator.count_in(fix.frame) else more)
        # Multipath repeats, so the count is no surer than single frames have lately made it.
        agreement = counts.get(len(tracks.tracks) + len(tracks.anchors), 0.0)
        self._agreement = (
            (self._agreement + agreement) / 2
            if self._steadiness.alike + self._steadiness.unlike > 1
            else agreement
        )

    def _settle(self, step: Step) -> HypothesisTracker:
        """Turn the tracks into a hypothesis. The frame's own fix offers others, with other counts."""
        fix, locator, tracks = step.fix, step.locator, self._filter
        births, is_counted = self._births_of(locator), locator.count_in(fix.frame) is not None
        nobody = Hypothesis([], np.zeros(0, bool), SignatureFilter.none(len(locator.listening)))
        hypothesis = base = self._calm_with({anchor.id for anchor in tracks.anchors}) or nobody
        anywhere = births.anywhere if self._walks else births.at_first
        for track in tracks.tracks:
            # Its belief has counted the same multipath more than once.
            logs = births.log_prior(track.belief)
            hypothesis = hypothesis.plus(
                births.visit(track.id, logs / 4 if is_counted else anywhere, logs / 2)
            )
        hypotheses, counts = [hypothesis], fix.belief.counts()
        if base is nobody and fix.targets and not is_counted:
            for count, chance in counts.items():
                if count and count != len(tracks.tracks) and chance > 0.01:
                    other = replace(
                        nobody, weight=log(chance / max(counts.get(len(tracks.tracks), 0.0), 0.1))
                    )
                    for belief in fix.belief.marginals(count, locator.scorer_between_points.spots):
                        other = other.plus(births.visit(next(self._ids), anywhere, births.log_prior(belief)))
                    hypotheses.append(other)
        self._hypotheses = HypothesisTracker(
            births, self._motion, self._ids, is_counted, locator.options.smooth
        )
        for hypothesis in hypotheses:
            if new := len(hypothesis.fresh):
                sureness = max(counts.get(len(hypothesis.visits), 0.0), 0.1) ** (1 / new)
                hypothesis.visits = [
                    replace(v, sureness=sureness) if v in hypothesis.fresh else v for v in hypothesis.visits
                ]
            hypothesis.fresh, hypothesis.moves = (), hypothesis.moves + self._walks
        self._hypotheses.begin(hypotheses, self._likelihood(step), self._steadiness.jitter_db)
        return self._hypotheses

    def _calm_with(self, ids: set[int]) -> Hypothesis | None:
        """The last hypothesis from before the walking began, with only these of its targets."""
        if self._calm is None or not ids:
            return None
        kept = [i for i in self._calm.here() if self._calm.visits[i].id in ids]
        return Hypothesis(
            [self._calm.visits[i] for i in kept], np.ones(len(kept), bool), self._calm.own.only(kept)
        )

    def _set_off(self, hypotheses: HypothesisTracker) -> None:
        """Those who have not stirred since the last calm frame keep their columns.

        The others become tracks.
        """
        best, calm, births = hypotheses.best, self._calm, hypotheses.births
        self._filter, self._hypotheses = GridFilter(self._motion, self._ids), None
        self._walks += 1
        for i in best.here():
            visit = best.visits[i]
            if calm and visit in calm.visits and calm.present[index := calm.visits.index(visit)]:
                belief, power = (
                    births.belief(visit, calm.own, index),
                    10 ** (calm.own.level_db[:, index] / 10),
                )
                self._filter.anchors.append(Anchor(visit.id, belief, power))
            else:
                self._filter.release(visit.id, births.belief(visit, best.own, i))

    def _told(self, step: Step, hypotheses: HypothesisTracker) -> Step:
        best = hypotheses.best
        if self._steadiness.is_rough and (present := [best.visits[i] for i in best.here()]) != self._present:
            self._present = present
            self._steadiness.restart()
        if not self._steadiness.unlike or not best.here():
            self._calm = best
        resting = [
            (best.visits[i].id, hypotheses.births.belief(best.visits[i], best.own, i)) for i in best.here()
        ]
        is_counted = step.locator.count_in(step.fix.frame) is not None
        hidden = min(LEAST_HIDDEN + HIDDEN * (len(resting) / step.locator.listening.sum()) ** 2, 0.9)
        of_count = 1.0 if is_counted else (1 - hidden) * hypotheses.chance_of(len(resting))
        of_count = min(of_count, prod(best.visits[i].sureness for i in best.here()))
        for _, belief in resting:
            of_count *= max(inside := belief[: hypotheses.births.inside].sum(), 1 - inside)
        return replace(
            step, of_count=of_count, resting=resting, hypotheses=hypotheses, index=hypotheses.frames - 1
        )
