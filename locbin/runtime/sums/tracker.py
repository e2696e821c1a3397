"""All anonymous targets, frame by frame: from levels to the filter, and from its particles to a step."""

from dataclasses import dataclass, replace
from functools import partial
from math import sqrt
from typing import NamedTuple

import numpy as np

from locbin._common.arrays import Floats, Ints, to_mw
from locbin.model.columns import SURVEYED
from locbin.runtime.belief import NOBODY
from locbin.runtime.correction import Corrected
from locbin.runtime.inference import infer
from locbin.runtime.prior import GainPrior, Prior
from locbin.runtime.search.scoring import observed
from locbin.runtime.site_model import SiteModel
from locbin.runtime.sum_model import SumModel
from locbin.runtime.sums import islands
from locbin.runtime.sums.filter import SAMPLE, Found, SumFilter
from locbin.runtime.sums.gains import SPREAD_DB
from locbin.runtime.sums.ground import Ground, PlaceMap, ground_of
from locbin.runtime.sums.hearing import Heard
from locbin.runtime.sums.islands import DRAWN, ISLANDS
from locbin.runtime.tracking.clock import FRAME_S, FrameClock

# The tube follows the gains' mean in steps of at least this.
GAIN_STEP_DB = 0.5


class Accounts(NamedTuple):
    """Who is on the air, by several accounts (accounts×k). `place` is -1 where an account has fewer."""

    id: Ints
    place: Ints
    walks: Ints
    gain_db: Floats

    def picked(self, which: Ints | tuple[Ints, Ints]) -> "Accounts":
        return Accounts._make(field[which] for field in self)


class Generation(NamedTuple):
    """All of a frame's particles, their `parents` in the frame before, and those `drawn` for its answer."""

    accounts: Accounts
    parents: Ints
    drawn: Ints


@dataclass(frozen=True)
class SumStep:
    """A frame, and a `sample` of the posterior after it. The `generation` is kept for smoothing.

    The sample is None if nothing was heard.
    """

    corrected: Corrected
    places: PlaceMap
    sample: Accounts | None
    generation: Generation | None


class SumTracker:
    def __init__(self, site: SiteModel) -> None:
        self._clock = FrameClock()
        self._site = site
        self._places = PlaceMap(site.trained)
        self._prior = GainPrior(site.gain_db)
        self._is_anchored = site.is_anchored
        self._has_heard = False
        model = _model_of(site)
        self._scale_dbm = site.grid.scale_dbm
        self._filter = SumFilter(self._ground(model), model)

    def goes_on_with(self, site: SiteModel) -> bool:
        """Take another model, if it has the same places. Signatures are measured, and outlive the map."""
        places = PlaceMap(site.trained)
        if not np.array_equal(places.spots.at, self._places.spots.at, equal_nan=True):
            return False
        before = self._filter.ground
        model = self._filter.model
        self._site = site
        ground = self._ground(model)
        shift_db = float((before.level_db - ground.level_db)[: ground.anywhere].mean())
        if not self._is_anchored:
            accounts, targets, *_ = self._filter.particles
            targets["gain_db"][np.arange(targets.shape[1]) < accounts["held"][:, None]] += shift_db
            model = model._replace(gain_db=model.gain_db + shift_db)
        self._filter.use(ground, model)
        return True

    def advance(self, corrected: Corrected) -> SumStep:
        clock = self._clock
        clock.tick(corrected.frame.time_s)
        elapsed_s = abs(clock.elapsed_s) if np.isfinite(clock.elapsed_s) else FRAME_S
        if not self._has_heard:
            # The prior of single frames has been centred on this one, if the model's own level is unknown.
            self._prior = corrected.gain
        is_silent = corrected._replace(gain=self._prior).is_quiet
        if is_silent:
            self._filter.advance_in_silence(elapsed_s)
        else:
            if not (self._is_anchored or self._has_heard):
                self._filter.use(
                    self._filter.ground, self._filter.model._replace(gain_db=self._prior.mean_db)
                )
            search = partial(self._search, corrected)
            self._filter.advance(
                self._heard(corrected), elapsed_s, clock.is_gap or not self._has_heard, search
            )
            self._has_heard = True
            self._follow_the_gains()
        generation = self._generation()
        sample = generation.accounts.picked(generation.drawn.ravel())
        return SumStep(
            corrected=corrected._replace(gain=self._prior),
            places=self._places,
            sample=None if is_silent else sample,
            generation=generation if self._site.options.smooth else None,
        )

    def _ground(self, model: SumModel) -> Ground:
        return ground_of(self._site.trained, model, self._scale_dbm)

    def _heard(self, corrected: Corrected) -> Heard:
        limits = self._site.trained.limits
        listening = corrected.conditions.listening
        level_db, use, _ = observed(
            corrected.level_dbm, listening, limits.limit_dbm, limits.floor_dbm, self._scale_dbm
        )
        return Heard(level_db, use, (limits.noise_mw / to_mw(self._scale_dbm)).astype(np.float32))

    def _search(self, corrected: Corrected) -> Found | None:
        """Without --gain, the particles that it proposes get the mean gain, so it allows no other."""
        gain = GainPrior(self._prior.mean_db)
        conditions = replace(corrected.conditions, prior=Prior.unlearnt(gain))
        answer = infer(corrected._replace(conditions=conditions, gain=gain))
        belief = answer.belief
        if belief is NOBODY:
            return None
        places = np.append(self._places.nearest(belief.spots, answer.scorer.columns.kind == SURVEYED), -1)
        return Found(places[belief.members], belief.weight, answer.log_evidence, self._site.options.gain)

    def _follow_the_gains(self) -> None:
        gains_db = self._filter.gains_db
        if not len(gains_db) or abs(gains_db.mean() - self._prior.mean_db) < GAIN_STEP_DB:
            return
        model = self._filter.model
        mean_db = round(float(gains_db.mean()), 1)
        doubt_db = SPREAD_DB[0] * (1 + 4 / sqrt(len(gains_db) / SAMPLE))
        is_clear = self._is_anchored and abs(mean_db - model.gain_db) > float(doubt_db)
        self._prior = GainPrior(mean_db, float(gains_db.std()), is_clear=is_clear)

    def _generation(self) -> Generation:
        accounts, targets, *_ = self._filter.particles
        on_the_air = targets[:, : max(accounts["count"].max(), 1)]
        is_on = np.arange(on_the_air.shape[1]) < accounts["count"][:, None]
        fields = [np.where(is_on, on_the_air[name], -1) for name in Accounts._fields]
        return Generation(Accounts._make(fields), self._filter.parents.copy(), islands.drawn(accounts))


def _model_of(site: SiteModel) -> SumModel:
    options = site.options
    model = SumModel(given=options.targets or 0, gain_db=site.gain_db, redundancy=site.trained.redundancy)
    # What a model from geometry has wrong is wrong all along a walk.
    learnt = 1 - site.trained.unlearnt_share
    model = model._replace(
        lasting=1 - learnt * (1 - model.lasting), memory_m=model.memory_m / max(learnt, 0.1)
    )
    if options.pace:
        model = model._replace(top_pace_m_s=model.top_pace_m_s * options.pace)
    if options.gain or not site.is_anchored:
        model = model._replace(same_make=0.0)
    if not site.is_mapped:
        model = model._replace(walking=0.0, mode_s=np.inf)
    return model


# Carrying what later frames have shown back to earlier ones.
#
# A particle of a later frame has a forebear in each frame before it, so a sample of later particles is a
# sample of the past in hindsight. A target that has rested since is put where the later particle has it. Far
# back all lines of descent meet, so at each step back a few are replaced by that frame's own particles.

# The mean number of frames that a line of descent looks ahead.
HINDSIGHT_FRAMES = 20


def smoothed(steps: list[SumStep]) -> list[SumStep]:
    rng = np.random.default_rng(0)
    result = []
    lines = np.zeros(ISLANDS * DRAWN, int)
    later: Accounts | None = None
    for step in reversed(steps):
        assert step.generation is not None
        accounts, parents, drawn = step.generation
        is_fresh = rng.random(len(lines)) < (1 / HINDSIGHT_FRAMES if later else 1)
        lines = np.where(is_fresh, rng.permuted(drawn, axis=1).ravel(), lines)
        sample = accounts.picked(lines)
        if later:
            has_rested = (sample.id[:, :, None] == later.id[:, None]) & (later.walks[:, None] == 0)
            line, target, then = np.nonzero(
                has_rested & ~is_fresh[:, None, None] & (sample.walks == 0)[:, :, None]
            )
            sample.place[line, target] = later.place[line, then]
            sample.gain_db[line, target] = later.gain_db[line, then]
        result.append(step if step.sample is None else replace(step, sample=sample))
        later = sample
        lines = parents[lines]
    return result[::-1]
