"""Frames go in, one at a time and without end; a better model comes out on request."""

from collections import Counter
from dataclasses import replace
from math import hypot
from typing import NamedTuple

import numpy as np
from cachetools import FIFOCache
from scipy.special import softmax

from locbin._common.arrays import Bools, Floats, to_dbm, to_mw
from locbin._common.errors import counted
from locbin._common.feedback import log
from locbin._common.limits import MAX_DEVICES
from locbin._common.runner import one_thread
from locbin.learning.change_detection import likeliest_change
from locbin.learning.e_step import DeviceStays
from locbin.learning.fitting import MOST_PLACES, Fitter, knots_for
from locbin.learning.stays import Stay, Stays
from locbin.model.learnt import Learnt, SufficientStatistics
from locbin.model.trained import Trained
from locbin.runtime.devices import Devices
from locbin.runtime.frame import UNEXPLAINED, Frame
from locbin.runtime.health.monitor import Screening
from locbin.runtime.measurement.radio_map import RadioMap
from locbin.runtime.measurement.reception import Reception
from locbin.runtime.options import Options
from locbin.runtime.pipeline import Pipeline
from locbin.site.sensors import Sensors, name_key
from locbin.training.folds import FOLDS
from locbin.training.overlay import overlaid
from locbin.training.rebuild import with_survey
from locbin.training.sensor_changes import moved, with_listed
from locbin.training.sensor_limits import PILE_DB, PILE_POINTS, RANGE_DB

# Stays are held until there are this many. They are then placed for good, and only their sums are kept.
WINDOW = 3_000
MOST_ROUNDS = 15
# A device's gain cannot be told from its position unless it is seen at this many places.
FEWEST_PLACES = 4
# A device whose misfit is this many times the usual is next door.
NEXT_DOOR_MISFIT = 2.5
# Stays are held out in runs of up to this many, one run in each fold's turn.
RUN = 10
SURELY_ONE = 0.85
MOST_UNTAGGED_TRIED = 400
# One sensor's level fits a whole ring of places, and would only bear out the law as it stands.
FEWEST_HEARD = 2
# A link is the mean of about this many of its latest levels.
LINK_MEMORY = 200
MOST_CHANGES = 2
DOUBT = (
    'The readings would fit better if sensors "%s" and "%s" traded places, so the model is made less sure. '
    "Check every sensor's name and position. If one was wrong, train again; if not, survey some points."
)


class Learner:
    """`listed` may add sensors, or move them. With `one_target`, untagged frames are each of one target.

    `passed_over` counts the frames that were not used, by reason. `unusable` holds the sensors that were
    silent or stuck, and `trial` the outcome of the latest test on held-out stays.
    """

    def __init__(self, trained: Trained, listed: Sensors | None = None, one_target: bool = False) -> None:
        self._one_target = one_target
        self._stays = Stays()
        self._pending = Counter[str]()
        self.passed_over = Counter[str]()
        self.unusable = set[int]()
        self.trial: Trial | None = None
        self._before = trained.learnt or Learnt.nothing(len(trained.sensors), knots_for(trained))
        if listed is not None:
            trained, self._before = with_listed(trained, self._before, listed)
        self._doubted: set[tuple[str, ...]] = set()
        self._screening = Screening(trained)
        self._reception = Reception(trained)
        self._heard = Devices()
        self._fit_to(trained)

    def add(self, frame: Frame) -> None:
        """A frame whose tag is a sensor is a link."""
        if frame.tag not in self._sender_of:
            self._sender_of[frame.tag] = (
                self._senders.get(name_key(frame.tag).removeprefix("node:")) if frame.tag else None
            )
        sender = self._sender_of[frame.tag]
        if sender is not None:
            self._add_link(sender, frame)
        elif np.count_nonzero(frame.level_dbm > self._clear_dbm) < min(FEWEST_HEARD, len(self._clear_dbm)):
            self.passed_over["heard by too few sensors"] += 1
        else:
            self._add_target(frame)

    def learn(self) -> Trained:
        """The model with all that has been added so far."""
        with one_thread():
            learnt = self._fitted()  # This may move a sensor, and so make another fitter.
            return overlaid(self.trained, self._fitter.applies, self._fitter.with_clear_drift(learnt))

    def not_used(self) -> Counter[str]:
        return self.passed_over + self._pending

    def rebase(self, trained: Trained) -> None:
        """Go on from this model, as when its survey was changed or a sensor moved."""
        self._screening.use(trained)
        self._reception.use(trained)
        self._fit_to(trained)

    def _fit_to(self, trained: Trained) -> None:
        self.trained = trained
        self._fitter = Fitter(trained, self._before)
        self._sender_of: FIFOCache[str, int | None] = FIFOCache(MAX_DEVICES)
        self._senders = trained.sensors.index()
        self._clear_dbm = to_dbm(2 * trained.limits.noise_mw)

    def _add_target(self, frame: Frame) -> None:
        self._screening.hear(frame)
        states = self._screening.states
        heard = self._reception.of(frame, self._heard.hear(frame), states.listening, states.working)
        if np.isnan(heard.level_dbm).all():
            self.passed_over["from outside"] += 1
            return
        # A silence counts once a place, or a night in one sensor's shadow would condemn it.
        if self._stays.add(frame, states.frames):
            self._screening.weigh_silence(frame)
        if len(self._stays) >= WINDOW:
            self._close_window()

    def _close_window(self) -> None:
        with one_thread():
            self._before = self._fitted()
        self.passed_over += self._pending
        self._stays = Stays()
        self._screening.forget_frames()

    def _add_link(self, sender: int, frame: Frame) -> None:
        """A sensor does not hear itself, and that gap says nothing."""
        heard = np.isfinite(frame.level_dbm) & (np.arange(len(frame.level_dbm)) != sender)
        new = SufficientStatistics.none(len(heard), len(heard))
        level_dbm = frame.level_dbm[heard]
        for power, array in enumerate(new.arrays):
            array[heard, sender] = level_dbm**power
        self._before = replace(self._before, links=(self._before.links + new).at_most(LINK_MEMORY))

    def _fitted(self) -> Learnt:
        self._pending = Counter()
        seen_mw = noise_floors_mw(self._stays, len(self._clear_dbm)) * self._fitter.applies.all(axis=1)
        noise_mw = np.where(seen_mw > 0, seen_mw, self._before.noise_mw)
        before = self._before = replace(self._before, noise_mw=noise_mw)
        devices = self._moving_devices(np.where(noise_mw > 0, noise_mw, self.trained.limits.noise_mw))
        if not devices:
            return before
        weakest_dbm = float(np.nanquantile(np.vstack([device.level_dbm for device in devices]), 0.002))
        radio_map = self._fitter.radio_map(before)
        for device in devices:
            device.limit_dbm = min(
                weakest_dbm, self.trained.limit_dbm if len(self.trained.survey) else np.inf
            )
            device.guess_gain(radio_map)
            device.place(radio_map, None)
        devices = self._without_neighbours(devices)
        trained = self.trained
        old_db = hidden_error_db(radio_map, [device.only(_held_out(device)) for device in devices])
        doubt_db = self._adopt_moves(devices)
        has_moves = self.trained is not trained
        if learnt := self._maximised(self._before, devices, old_db, doubt_db, has_moves):
            return replace(learnt, weakest_dbm=min(weakest_dbm, before.weakest_dbm or np.inf))
        self._before = before
        if has_moves:
            self.rebase(trained)
        return before

    def _adopt_moves(self, devices: list[DeviceStays]) -> float:
        """Adopt those that are certain. Return the doubt that any other casts on the law, in dB."""
        for _ in range(MOST_CHANGES):
            trained = self.trained
            change = likeliest_change(trained, self._fitter, devices)
            if change is None:
                break
            if change.doubt_db:
                pair = tuple(trained.sensors.names[sensor] for sensor in change.moves)
                if pair not in self._doubted:
                    log.warning(DOUBT, *pair)
                self._doubted.add(pair)
                return change.doubt_db
            for move in change.moves.items():
                trained, self._before = moved(trained, self._before, *move)
            self.rebase(trained)
        return 0.0

    def _maximised(
        self, before: Learnt, devices: list[DeviceStays], old_db: float, doubt_db: float, has_moves: bool
    ) -> Learnt | None:
        """Some stays join only in the last round, so that they can first test what the others have taught.

        `old_db` is the old model's error on those. Return None if the new one fails the test.
        """
        is_blank = not (len(self.trained.survey) or before.heard.weight.any())
        if is_blank:  # Its doubt came from a log that taught nothing, and this one gives it anew.
            before = replace(before, unseen_scatter_db=0.0)
        radio_map = self._fitter.radio_map(before)
        places = np.array([device.weight.sum() for device in devices])
        if is_blank:  # The first devices set the model's level.
            usual_db = float(np.average([device.gain_db for device in devices], weights=places))
            radio_map = radio_map.with_levels(radio_map.level_dbm + usual_db)
            for device in devices:
                device.gain_db -= usual_db
        seen = [device.only(~_held_out(device)) for device in devices]
        unseen = [device.only(_held_out(device)) for device in devices]
        old_map = radio_map
        errors_db = [np.inf, np.inf]
        # Once two rounds have brought no gain, more would only fit the map to its own guesses.
        for _ in range(MOST_ROUNDS):
            learnt = self._fitter.refitted(before, seen, radio_map)
            radio_map = self._fitter.radio_map(learnt)
            for device, held_out, fitted in zip(devices, unseen, seen, strict=True):
                device.gain_db = held_out.gain_db = fitted.gain_db
            errors_db.append(hidden_error_db(radio_map, unseen))
            if errors_db[-1] >= errors_db[-3]:
                break
        stays = sum(len(device.weight) for device in unseen)
        trial = Trial(stays, old_db, errors_db[-1], have_places(radio_map, devices))
        is_at_stake = has_moves or not trial.have_places or self._fitter.changes_the_map(before, learnt)
        self.trial = trial if is_at_stake else None
        if is_blank and not (trial.have_places or has_moves):  # Nothing speaks for the old map either.
            scatter_db = self._fitter.unseen_scatter_db(old_map, devices)
            return replace(before, unseen_scatter_db=hypot(scatter_db, doubt_db))
        if is_at_stake and trial.is_failed:
            return None
        scatter_db = hypot(self._fitter.unseen_scatter_db(radio_map, unseen), doubt_db)
        learnt = self._fitter.refitted(before, devices, radio_map)
        # This log counts beside the earlier ones by its share of the places.
        share = places.sum() / (places.sum() + min(before.places, MOST_PLACES))
        earlier_db = before.unseen_scatter_db or scatter_db
        return replace(
            learnt,
            frames=before.frames + sum(device.frames for device in devices),
            places=before.places + round(places.sum()),
            devices=max(before.devices, len(devices)),
            unseen_scatter_db=float(earlier_db + share * (scatter_db - earlier_db)),
        )

    def _moving_devices(self, noise_mw: Floats) -> list[DeviceStays]:
        stays = self._of_one_target([s for s in self._stays if (s.level_dbm > to_dbm(2 * noise_mw)).any()])
        tags = np.array([stay.tag for stay in stays], dtype=object)
        is_sound = self._sound_sensors(stays)
        devices = []
        for tag in sorted(set(tags)):
            own = np.flatnonzero(tags == tag)
            device = DeviceStays([stays[i] for i in own], is_sound[own], noise_mw)
            if device.weight.sum() >= FEWEST_PLACES and np.isfinite(device.level_dbm).any():
                devices.append(device)
            else:
                self._pending["of devices that hardly moved"] += device.frames
        return devices

    def _sound_sensors(self, stays: list[Stay]) -> Bools:
        """A dead sensor's silence is no sign of distance, and a stuck one's level is none of nearness."""
        first = np.array([stay.first_frame for stay in stays])
        last = np.array([stay.last_frame for stay in stays])
        is_sound = self._screening.was_sound(first, last)
        if stays:
            is_sound &= np.any([stay.heard for stay in stays], axis=0)
            self.unusable = {*self._screening.faults, *np.flatnonzero(~is_sound.any(axis=0)).tolist()}
        return is_sound

    def _of_one_target(self, stays: list[Stay]) -> list[Stay]:
        untagged = [] if self._one_target else [stay for stay in stays if not stay.tag]
        if not untagged:
            return stays
        pipeline = Pipeline(self.trained, Options())
        sure = []
        for stay in untagged[:: len(untagged) // MOST_UNTAGGED_TRIED + 1]:
            fix = pipeline.locate(Frame("", stay.level_dbm))
            if len(fix.targets) == 1 and fix.count_probability >= SURELY_ONE and fix.status != UNEXPLAINED:
                sure.append(replace(stay, after_s=np.nan))
        self._pending["untagged, and not surely of one target"] += sum(s.frames for s in untagged) - sum(
            s.frames for s in sure
        )
        return [stay for stay in stays if stay.tag] + sure

    def _without_neighbours(self, devices: list[DeviceStays]) -> list[DeviceStays]:
        usual = max(min(device.misfit for device in devices), 1)
        kept = [device for device in devices if device.misfit < NEXT_DOOR_MISFIT * usual]
        next_door = [device for device in devices if device not in kept]
        self._pending["of devices that seem to be next door"] += sum(device.frames for device in next_door)
        return kept or devices


def _held_out(device: DeviceStays) -> Bools:
    stays = len(device.weight)
    return np.asarray(np.arange(stays) // np.clip(stays // FOLDS, 1, RUN) % FOLDS == 1)


def unlearnt(trained: Trained) -> Trained:
    """The model as its survey and geometry alone make it, with moved sensors back where they were."""
    if trained.learnt is None:
        return trained
    as_given = replace(trained.in_unit(""), sensors=trained.sensors_as_given, learnt=None)
    return with_survey(as_given, trained.survey)


# The receivers' noise floors, from frames in which nobody is on the air.
#
# As in a survey, levels pile up on a floor. Here they must do so at every sensor at once, since a device that
# rests far from one sensor would pile up there too. A floor is those frames' mean in dB.

# No place is the farthest from this many sensors at once.
FEWEST_SENSORS = 3


def noise_floors_mw(stays: list[Stay], m: int) -> Floats:
    """0 for each sensor whose floor the untagged stays do not show."""
    sums = [stay for stay in stays if not stay.tag]
    level_dbm = np.ma.masked_invalid(np.reshape([stay.level_dbm for stay in sums], (-1, m)))
    if len(sums) < 2:
        return np.zeros(m)
    above_db = level_dbm - level_dbm.min(axis=0)
    is_quiet = (above_db.max(axis=1) < PILE_DB).filled(False) & (above_db.count(axis=1) >= FEWEST_SENSORS)
    frames = np.array([stay.frames for stay in sums]) * is_quiet
    if frames.sum() < PILE_POINTS or (above_db.max(axis=0) > RANGE_DB).sum() < FEWEST_SENSORS:
        return np.zeros(m)
    return np.where(
        level_dbm[is_quiet].count(axis=0), to_mw(np.ma.average(level_dbm, axis=0, weights=frames)), 0.0
    )


# Learning tests itself: does the new map predict stays that it was not fitted to better than the old one?
#
# Those stays have no positions. So some sensors' levels are hidden, the others place the stay, and the map
# says what the hidden ones should have heard there.

# The sensors are hidden in this many turns.
TURNS = 4
STANDARD_ERRORS = 2.0


class Trial(NamedTuple):
    """By how much the old map and the new one missed the hidden levels of so many stays, on average.

    The readings `have_places` if their levels follow each other at all, as those of a moving device do.
    """

    stays: int
    old_db: float
    new_db: float
    have_places: bool

    @property
    def is_failed(self) -> bool:
        return self.new_db >= self.old_db or not self.have_places

    def __str__(self) -> str:
        if not self.have_places:
            return (
                "the levels do not follow any place on this site, so the old map is kept. "
                "Check that the readings and the sensors' names are this site's"
            )
        return (
            f"on {counted(self.stays, 'held-out stay')}, the new model misses hidden levels by "
            f"{self.new_db:.2f} dB on average, and the old one by {self.old_db:.2f} dB. "
            f"So the {'old model is kept' if self.is_failed else 'new model is used'}"
        )


def have_places(radio_map: RadioMap, devices: list[DeviceStays]) -> bool:
    """Return whether the stays are clearly easier to predict than with each sensor's levels shuffled."""
    rng = np.random.default_rng(0)
    shuffled = [device.only(slice(None)) for device in devices]
    for device in shuffled:
        device.level_dbm = rng.permuted(device.level_dbm, axis=0)
    levels = sum(np.isfinite(device.level_dbm).sum() for device in devices)
    # The errors' spread is about their mean, which gives the standard error of their ratio.
    margin = STANDARD_ERRORS / np.sqrt(levels)
    return bool(hidden_error_db(radio_map, devices) * (1 + margin) < hidden_error_db(radio_map, shuffled))


def hidden_error_db(radio_map: RadioMap, devices: list[DeviceStays]) -> float:
    turn = np.arange(len(radio_map.level_dbm)) % TURNS
    total_db = 0.0
    levels = 1e-9
    for device in devices:
        for hidden in np.unique(turn):
            posterior = softmax(device.fit(radio_map, turn != hidden).tempered, axis=1)
            off_db = (device.level_dbm - device.gain_db - posterior @ radio_map.level_dbm.T)[
                :, turn == hidden
            ]
            total_db += device.weight @ np.nansum(np.abs(off_db), axis=1)
            levels += device.weight @ np.isfinite(off_db).sum(axis=1)
    return float(total_db / levels)
