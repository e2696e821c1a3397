"""All anonymous targets, frame by frame: the hypotheses, where they begin, and how sure their count is."""

from collections.abc import Iterator
from dataclasses import replace
from math import exp, log

import numpy as np

from locbin._common.arrays import Floats
from locbin._common.limits import MAX_DEVICES
from locbin._common.recent import Recent
from locbin.model.columns import SURVEYED
from locbin.model.tolerance import OK_PROBABILITY
from locbin.runtime.frame import OK, Fix
from locbin.runtime.locator import Locator
from locbin.runtime.search.gains import GainPrior
from locbin.runtime.search.likelihood import Likelihood
from locbin.runtime.tracking.clock import FRAME_S, FrameClock
from locbin.runtime.tracking.errors import USUAL_LASTING
from locbin.runtime.tracking.modes import ModeSwitch
from locbin.runtime.tracking.sums.births import BirthModel
from locbin.runtime.tracking.sums.events import Event, Events, Newcomer, jitter_db
from locbin.runtime.tracking.sums.headings import HeadingModel
from locbin.runtime.tracking.sums.hypotheses import HypothesisTracker
from locbin.runtime.tracking.sums.hypothesis import Hypothesis
from locbin.runtime.tracking.sums.measurement import Measurement
from locbin.runtime.tracking.sums.step import MAYBE_INSIDE, Step

# A frame's own fix stands as it is if its radius is this small.
ON_THE_SPOT_M = 0.5
# The rarer events are tried in this many of the best hypotheses.
THOROUGH = 4
# Under more jitter than this, a move can hide from the levels.
ROUGH_DB = 1.0


class SumTracker:
    def __init__(self, motion: HeadingModel, ids: Iterator[int]) -> None:
        self.motion = motion
        self._ids = ids
        self._id_of: Recent[int, int] = Recent(MAX_DEVICES)
        self._clock = FrameClock()
        self._was_on_points = True
        self._last: Step | None = None

    def advance(self, fix: Fix, locator: Locator) -> Step:
        if self._last is None:
            self._switch = ModeSwitch(len(locator.listening))
            self.hypotheses = HypothesisTracker(len(locator.listening), self.motion, locator.options.smooth)
        self._use(fix, locator)
        clock = self._clock
        clock.tick(fix.frame.time_s)
        elapsed_s = abs(clock.elapsed_s) if self._last else FRAME_S
        index = self._last.index + 1 if self._last else 0
        step = Step(fix, locator, elapsed_s, self, index, passes_numbers_on=not clock.is_gap)
        level_dbm = locator.levels_dbm(fix.frame)
        # A walker's errors last for some frames, and must not add up to a second target.
        news = 1 - USUAL_LASTING if self.hypotheses.best.walkers and not clock.is_gap else 1.0
        likelihood = Likelihood(self.births.scorer, level_dbm, locator.listening)
        measurement = Measurement(likelihood, self.births, news)
        is_pinned = self._is_pinned(fix, locator)
        self._last = (
            self._pinned(step, measurement) if is_pinned else self._tracked(step, measurement, level_dbm)
        )
        return self._last

    def with_ids(self, targets: list[tuple[int, Floats]]) -> list[tuple[int, Floats]]:
        """A hypothesis counts its own targets from 1. These ids are those of no other tracker."""
        for number, _ in targets:
            self._id_of[number] = self._id_of.get(number) or next(self._ids)
        return [(self._id_of[number], belief) for number, belief in targets]

    def _use(self, fix: Fix, locator: Locator) -> None:
        """Signatures are measured, and outlive both the model and the prior on gains."""
        scorer = locator.scorer_between_points
        prior = fix.frame.prior or GainPrior(locator.gain_db)
        if self._last is None or self.births.scorer is not scorer or self.births.prior != prior:
            scale_dbm = self.births.scale_dbm if self._last else scorer.scale_dbm
            self.births: BirthModel = BirthModel(
                scorer, prior, locator.trained.sensors.places.xy_m, scale_dbm
            )

    def _tracked(self, step: Step, measurement: Measurement, level_dbm: Floats) -> Step:
        events = Events(measurement, self.motion, step.elapsed_s, step.is_counted)
        if step.fix.targets:
            self._switch.update(level_dbm)
            found = self._events(step, events, measurement)
        else:
            may_be_lost = bool(np.isnan(level_dbm).all())
            found = [e for each in self.hypotheses.hypotheses for e in events.in_silence(each, may_be_lost)]
        self.hypotheses.advance(found, measurement, step.elapsed_s, step.index)
        return self._told(step, measurement)

    def _events(self, step: Step, events: Events, measurement: Measurement) -> list[Event]:
        best = self.hypotheses.best
        parents = self.hypotheses.hypotheses
        found = []
        if self._clock.is_gap or (step.is_counted and not best.count):
            parents = [each for each in parents if each.count and not each.walkers]
            found += self._from_fix(step.fix, measurement, self.births.at_first, 0.0)
        elif not best.count:
            several = self._from_fix(step.fix, measurement, self.births.anywhere, events.log_arrival)
            found += [event for event in several if len(event.newcomers) > 1]
        may_have_moved = (
            self._switch.at_rest < OK_PROBABILITY or self._switch.jitter_db > ROUGH_DB or not best.count
        )
        for rank, parent in enumerate(parents):
            found += events.after(parent, may_have_moved or rank == 0, may_have_moved and rank < THOROUGH)
        return found

    def _from_fix(self, fix: Fix, measurement: Measurement, prior: Floats, log_arrival: float) -> list[Event]:
        """Whoever was there has gone, and the frame's own fix says who has come: an event for each count."""
        best = self.hypotheses.best
        nobody = np.zeros_like(best.present)
        counts = fix.belief.counts()
        found = []
        for count, chance in counts.items():
            if count and chance > 0.01 * max(counts.values()):
                beliefs = fix.belief.marginals(count, self.births.scorer.spots)
                posteriors = [self.births.at_any_gain(self.births.with_outside(each)) for each in beliefs]
                newcomers = tuple(Newcomer(prior, posterior) for posterior in posteriors)
                weight = (
                    best.weight + fix.log_evidence - measurement.constant + log(chance) + count * log_arrival
                )
                found.append(Event(weight, best, nobody, best.jitter, (), newcomers))
        return found

    def _pinned(self, step: Step, measurement: Measurement) -> Step:
        """The fix's targets are the one hypothesis. One that stands where a visit is known is that visit."""
        births = self.births
        best = replace(self.hypotheses.best, walkers=())
        known = [births.belief(visit, best.signatures, i).argmax() for i, visit in enumerate(best.visits)]
        at = births.scorer.spots.at
        visit_at = {i: at[spot] for i, spot in enumerate(known) if spot < births.inside}
        present = np.zeros_like(best.present)
        newcomers: list[Newcomer] = []
        targets = []
        for spot in births.scorer.nearest(step.locator.confidence_model.positions(step.fix.targets)).tolist():
            belief = np.eye(1, births.inside, spot)[0]
            apart_m = {i: np.linalg.norm((place - at[spot]) * (1, 1, 1e3)) for i, place in visit_at.items()}
            nearest = min(apart_m, key=apart_m.__getitem__, default=None)
            if nearest is not None and apart_m[nearest] <= 2 * ON_THE_SPOT_M:
                del visit_at[nearest]
                present[nearest] = True
                targets.append((best.visits[nearest].id, belief))
            else:
                prior = births.with_outside(belief)
                newcomers.append(Newcomer(prior, births.at_any_gain(prior)))
                targets.append((best.born + len(newcomers), belief))
        event = Event(0.0, best, present, best.jitter, (), tuple(newcomers))
        self.hypotheses.advance([event], measurement, step.elapsed_s, step.index)
        return replace(step, targets=self.with_ids(targets), pinned=True)

    def _is_pinned(self, fix: Fix, locator: Locator) -> bool:
        """Other targets match some set of surveyed columns now and then, by chance. That changes no count."""
        is_expected = self._was_on_points and locator.on_points
        self._was_on_points = fix.kind == SURVEYED or not fix.targets
        if not (is_expected and self.motion.is_mapped and fix.kind == SURVEYED and fix.status == OK):
            return False
        return max(target.radius_m for target in fix.targets) < ON_THE_SPOT_M

    def _told(self, step: Step, measurement: Measurement) -> Step:
        best = self.hypotheses.best
        targets = [
            (best.visits[i].id, self.births.belief(best.visits[i], best.signatures, i)) for i in best.here()
        ]
        of_count = 1.0
        if step.fix.targets and not step.is_counted:
            of_count = self.hypotheses.chance_of(best.count) * _chance_of_none_hidden(best, measurement)
        if best.count > 1 and not step.is_counted:
            # One newcomer is tried at every gain, but several are counted at the prior's mean.
            of_count = min(of_count, step.fix.gain_agreement)
        for _, belief in targets:
            inside = belief[: self.births.inside].sum()
            of_count *= inside if inside > MAYBE_INSIDE else 1 - inside
        targets += [(walker.id, walker.belief) for walker in best.walkers]
        return replace(step, targets=self.with_ids(targets), of_count=of_count)


def _chance_of_none_hidden(best: Hypothesis, measurement: Measurement) -> float:
    """Those that were not noticed are Poisson, in proportion to those that were."""
    share = measurement.share_hidden(best.total(measurement.noise), best.walkers, jitter_db(best.jitter))
    return exp(-best.count * share / max(1 - share, 1e-9))
