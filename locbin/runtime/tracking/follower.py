"""One tagged device, or all anonymous targets.

Stories while the readings stand still, the grid filter while not.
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
from locbin.runtime.tracking.filter import Anchor, Filter
from locbin.runtime.tracking.own_columns import OwnColumns
from locbin.runtime.tracking.steadiness import Steadiness
from locbin.runtime.tracking.step import Step, Terrain
from locbin.runtime.tracking.stories import Stories, Story
from locbin.runtime.tracking.visits import Visit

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
# With as many of both, the count is wrong this often beyond what the stories allow for.
HIDDEN, LEAST_HIDDEN = 0.3, 0.01


class Follower:
    def __init__(self, terrain: Terrain, ids: Iterator[int]) -> None:
        self.terrain, self._ids, self._steadiness = terrain, ids, Steadiness()
        self._filter = Filter(terrain.ground, ids)
        self._stories: Stories | None = None
        self._calm: Story | None = None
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
            self._stories = None
        if self._stories is None and (is_gap or self._silent_s >= (GAP_S if frame.tag else SILENCE_S)):
            self._filter, elapsed_s = Filter(self.terrain.ground, self._ids), FRAME_S
        self._silent_s = 0.0 if fix.targets else self._silent_s + elapsed_s
        step = Step(fix, locator, self.terrain, elapsed_s)
        pinned = self._is_pinned(fix, locator)
        if self._stories and (pinned or (fix.targets and self._is_astir(self._stories.stories[0]))):
            self._set_off(self._stories)
        # A count that stories have built up is worth more than a newer model's positions.
        if self._scorer is not locator.scorer_between_points and (is_counted or not self._stories):
            self._forget_own_columns(locator.scorer_between_points)
        if self._stories:
            if fix.targets:
                self._stories.advance(
                    self._likelihood(step),
                    elapsed_s,
                    steadiness.jitter_db,
                    bool(steadiness.unlike) or steadiness.is_rough,
                )
            else:
                self._stories.fall_silent(may_be_lost=bool(np.isnan(level_dbm).all()))
            return self._told(step, self._stories)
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
        if self._stories:
            self._set_off(self._stories)
        self._filter.release_anchors()

    def _is_astir(self, best: Story) -> bool:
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
        if not (self.terrain.ground.is_mapped and fix.kind == SURVEYED and fix.status == OK):
            return False
        is_expected = was_on_points and locator.on_points
        agrees = self._stories is None and len(fix.targets) == len(self._filter.tracks)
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

    def _settle(self, step: Step) -> Stories:
        """Turn the tracks into a story. The frame's own fix offers others, with other counts."""
        fix, locator, tracks = step.fix, step.locator, self._filter
        atlas, is_counted = self.terrain.atlas(locator), locator.count_in(fix.frame) is not None
        nobody = Story([], np.zeros(0, bool), OwnColumns.none(len(locator.listening)))
        story = base = self._calm_with({anchor.id for anchor in tracks.anchors}) or nobody
        anywhere = atlas.anywhere if self._walks else atlas.at_first
        for track in tracks.tracks:
            # Its belief has counted the same multipath more than once.
            logs = atlas.log_prior(track.belief)
            story = story.plus(atlas.visit(track.id, logs / 4 if is_counted else anywhere, logs / 2))
        stories, counts = [story], fix.belief.counts()
        if base is nobody and fix.targets and not is_counted:
            for count, chance in counts.items():
                if count and count != len(tracks.tracks) and chance > 0.01:
                    other = replace(
                        nobody, weight=log(chance / max(counts.get(len(tracks.tracks), 0.0), 0.1))
                    )
                    for belief in fix.belief.marginals(count, self.terrain.spots):
                        other = other.plus(atlas.visit(next(self._ids), anywhere, atlas.log_prior(belief)))
                    stories.append(other)
        self._stories = Stories(atlas, self.terrain.ground, self._ids, is_counted, locator.options.smooth)
        for story in stories:
            if new := len(story.fresh):
                sureness = max(counts.get(len(story.visits), 0.0), 0.1) ** (1 / new)
                story.visits = [
                    replace(v, sureness=sureness) if v in story.fresh else v for v in story.visits
                ]
            story.fresh, story.moves = (), story.moves + self._walks
        self._stories.begin(stories, self._likelihood(step), self._steadiness.jitter_db)
        return self._stories

    def _calm_with(self, ids: set[int]) -> Story | None:
        """The last story from before the walking began, with only these of its targets."""
        if self._calm is None or not ids:
            return None
        kept = [i for i in self._calm.here() if self._calm.visits[i].id in ids]
        return Story(
            [self._calm.visits[i] for i in kept], np.ones(len(kept), bool), self._calm.own.only(kept)
        )

    def _set_off(self, stories: Stories) -> None:
        """Those who have not stirred since the last calm frame keep their columns.

        The others become tracks.
        """
        best, calm, atlas = stories.stories[0], self._calm, stories.atlas
        self._filter, self._stories = Filter(self.terrain.ground, self._ids), None
        self._walks += 1
        for i in best.here():
            visit = best.visits[i]
            if calm and visit in calm.visits and calm.present[index := calm.visits.index(visit)]:
                belief, power = atlas.belief(visit, calm.own, index), 10 ** (calm.own.level_db[:, index] / 10)
                self._filter.anchors.append(Anchor(visit.id, belief, power))
            else:
                self._filter.release(visit.id, atlas.belief(visit, best.own, i))

    def _told(self, step: Step, stories: Stories) -> Step:
        best = stories.stories[0]
        if self._steadiness.is_rough and (present := [best.visits[i] for i in best.here()]) != self._present:
            self._present = present
            self._steadiness.restart()
        if not self._steadiness.unlike or not best.here():
            self._calm = best
        resting = [
            (best.visits[i].id, stories.atlas.belief(best.visits[i], best.own, i)) for i in best.here()
        ]
        is_counted = step.locator.count_in(step.fix.frame) is not None
        hidden = min(LEAST_HIDDEN + HIDDEN * (len(resting) / step.locator.listening.sum()) ** 2, 0.9)
        of_count = 1.0 if is_counted else (1 - hidden) * stories.chance_of(len(resting))
        of_count = min(of_count, prod(best.visits[i].sureness for i in best.here()))
        for _, belief in resting:
            of_count *= max(inside := belief[: stories.atlas.inside].sum(), 1 - inside)
        return replace(step, of_count=of_count, resting=resting, stories=stories, index=stories.frames - 1)
