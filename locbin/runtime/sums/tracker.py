"""All anonymous targets, frame by frame: from levels to the filter, and from its particles to a step."""

from dataclasses import dataclass, replace
from functools import partial
from math import sqrt
from typing import NamedTuple

import numpy as np

from locbin._common.arrays import Floats, Ints, evenly_drawn, to_dbm, to_mw
from locbin.model.columns import SURVEYED
from locbin.runtime.belief import NOBODY
from locbin.runtime.frame import Frame
from locbin.runtime.locator import Locator
from locbin.runtime.search.gains import GainPrior
from locbin.runtime.search.scoring import observed
from locbin.runtime.sums.filter import SAMPLE, Found, SumFilter
from locbin.runtime.sums.gains import SPREAD_DB
from locbin.runtime.sums.ground import Ground, ground_of
from locbin.runtime.sums.hearing import Heard
from locbin.runtime.sums.model import SumModel
from locbin.runtime.sums.places import PlaceMap
from locbin.runtime.tracking.clock import FRAME_S, FrameClock

ANSWERS_DRAWN = 200
# The locator follows the gains' mean in steps of at least this.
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
    """All of a frame's particles, the `parents` that they have in the frame before, and their weights."""

    accounts: Accounts
    parents: Ints
    weight: Floats


@dataclass(frozen=True)
class SumStep:
    """A frame, and a `sample` of the posterior after it. The `generation` is kept for smoothing.

    The sample is None if nothing was heard.
    """

    frame: Frame
    locator: Locator
    places: PlaceMap
    sample: Accounts | None
    generation: Generation | None


class SumTracker:
    def __init__(self, locator: Locator) -> None:
        self._clock = FrameClock()
        self._trained = locator.trained
        self._places = PlaceMap(locator.trained)
        self._prior = GainPrior(locator.gain_db)
        self._is_anchored = locator.trained.knows_its_level or locator.options.gain_db is not None
        self._has_heard = False
        model = _model_of(locator, self._is_anchored)
        self._scale_dbm = locator.scorer_between_points.scale_dbm
        self._filter = SumFilter(self._ground(model), model)

    def goes_on_with(self, locator: Locator) -> bool:
        """Take another model, if it has the same places. Signatures are measured, and outlive the map."""
        places = PlaceMap(locator.trained)
        if not np.array_equal(places.spots.at, self._places.spots.at, equal_nan=True):
            return False
        before = self._filter.ground
        model = self._filter.model
        self._trained = locator.trained
        ground = self._ground(model)
        shift_db = float((before.level_db - ground.level_db)[: ground.anywhere].mean())
        if not self._is_anchored:
            accounts, targets, *_ = self._filter.particles
            targets["gain_db"][np.arange(targets.shape[1]) < accounts["held"][:, None]] += shift_db
            model = model._replace(gain_db=model.gain_db + shift_db)
        self._filter.use(ground, model)
        return True

    def advance(self, frame: Frame, locator: Locator) -> SumStep:
        clock = self._clock
        clock.tick(frame.time_s)
        elapsed_s = abs(clock.elapsed_s) if np.isfinite(clock.elapsed_s) else FRAME_S
        level_dbm = locator.levels_dbm(frame)
        is_silent = locator.under(self._prior).is_quiet(level_dbm)
        if is_silent:
            self._filter.advance_in_silence(elapsed_s)
        else:
            heard = self._heard(level_dbm, locator)
            if not (self._is_anchored or self._has_heard):
                self._centre_on(level_dbm)
            search = partial(self._search, replace(frame, prior=self._prior), locator)
            self._filter.advance(heard, elapsed_s, clock.is_gap or not self._has_heard, search)
            self._has_heard = True
            self._follow_the_gains()
        generation = self._generation()
        sample = generation.accounts.picked(evenly_drawn(generation.weight, ANSWERS_DRAWN))
        return SumStep(
            frame=replace(frame, prior=self._prior),
            locator=locator.under(self._prior),
            places=self._places,
            sample=None if is_silent else sample,
            generation=generation if locator.options.smooth else None,
        )

    def _ground(self, model: SumModel) -> Ground:
        return ground_of(self._trained, model, self._scale_dbm)

    def _heard(self, level_dbm: Floats, locator: Locator) -> Heard:
        limits = self._trained.limits
        level_db, use, _ = observed(
            level_dbm, locator.listening, limits.limit_dbm, limits.floor_dbm, self._scale_dbm
        )
        return Heard(level_db, use, (limits.noise_mw / to_mw(self._scale_dbm)).astype(np.float32))

    def _centre_on(self, level_dbm: Floats) -> None:
        """A model that has heard no transmitter is right only up to a gain. The first frame suggests one."""
        usual_dbm = to_dbm(self._trained.columns[-1].power_mw).mean(axis=1)
        self._prior = GainPrior(float(np.round(np.nanmean(level_dbm - usual_dbm))))
        self._filter.use(self._filter.ground, self._filter.model._replace(gain_db=self._prior.mean_db))

    def _search(self, frame: Frame, locator: Locator) -> Found | None:
        fix = locator.locate(frame)
        belief = fix.belief
        if belief is NOBODY:
            return None
        places = np.append(self._places.nearest(belief.spots, fix.kind == SURVEYED), -1)
        return Found(places[belief.members], belief.weight, fix.log_evidence)

    def _follow_the_gains(self) -> None:
        gains_db = self._filter.gains_db
        if not len(gains_db) or abs(gains_db.mean() - self._prior.mean_db) < GAIN_STEP_DB:
            return
        model = self._filter.model
        mean_db = round(float(gains_db.mean()), 1)
        doubt_db = SPREAD_DB[0] * (1 + 4 / sqrt(len(gains_db) / SAMPLE))
        is_clear = self._is_anchored and abs(mean_db - model.gain_db) > float(doubt_db)
        self._prior = GainPrior(mean_db, float(np.floor(gains_db.std())), is_clear)

    def _generation(self) -> Generation:
        accounts, targets, *_ = self._filter.particles
        on_the_air = targets[:, : max(accounts["count"].max(), 1)]
        is_on = np.arange(on_the_air.shape[1]) < accounts["count"][:, None]
        fields = [np.where(is_on, on_the_air[name], -1) for name in Accounts._fields]
        return Generation(Accounts._make(fields), self._filter.parents.copy(), np.exp(accounts["weight"]))


def _model_of(locator: Locator, is_anchored: bool) -> SumModel:
    options = locator.options
    model = SumModel(
        given=options.targets or 0, gain_db=locator.gain_db, redundancy=locator.trained.redundancy
    )
    # What a model from geometry has wrong is wrong all along a walk.
    learnt = 1 - locator.trained.unlearnt_share
    model = model._replace(
        lasting=1 - learnt * (1 - model.lasting), memory_m=model.memory_m / max(learnt, 0.1)
    )
    if options.pace:
        model = model._replace(top_pace_m_s=model.top_pace_m_s * options.pace)
    if options.gain or not is_anchored:
        model = model._replace(as_surveyed=0.0)
    if not locator.scorer_between_points.is_mapped:
        model = model._replace(walking=0.0, mode_s=np.inf)
    return model
