"""Checking the sensors against each other as fixes go by, and telling their states what is found."""

from collections import deque
from dataclasses import replace

import numpy as np

from locbin._common.arrays import Bools, Ints
from locbin.model.columns import SURVEYED
from locbin.model.trained import Trained
from locbin.runtime.correction import Conditions
from locbin.runtime.frame import Fix, Frame
from locbin.runtime.health.diagnosis import FEWEST_PLACES, FEWEST_SENSORS, SUSPICIOUS, Locate, Sample
from locbin.runtime.health.faults import ERRATIC, OFFSET, STUCK, Fault
from locbin.runtime.health.states import SensorStates
from locbin.runtime.measurement.blend import ProductOfExperts
from locbin.runtime.measurement.interface import ANY_GAIN_DB, Reading
from locbin.runtime.options import Options
from locbin.runtime.prior import Prior
from locbin.runtime.site_model import SiteModel

# The latest keyframes are the sample, which is checked each time that half of it is new.
KEYFRAMES_KEPT = 20


class Monitor:
    """`locate` gives a keyframe's fix under other conditions, such as without a suspect."""

    def __init__(self, conditions: Conditions, states: SensorStates, locate: Locate) -> None:
        self._conditions = conditions
        self._states = states
        self._locate = locate
        self._keyframes: deque[Fix] = deque(maxlen=KEYFRAMES_KEPT)
        self._misfits: deque[float] = deque(maxlen=KEYFRAMES_KEPT // 2)
        self._seen = 0
        self._next_check = FEWEST_PLACES

    def conditions(self, prior: Prior | None = None) -> Conditions:
        """Return the conditions as they now are. They are the same object for as long as nothing changes."""
        last = self._conditions
        states = self._states
        prior = prior or last.prior
        listening = states.listening
        offset_db = states.offset_db
        is_same = prior is last.prior and states.limit_dbm == last.limit_dbm
        is_same = is_same and listening.tobytes() == last.listening.tobytes()
        if not (is_same and offset_db.tobytes() == last.offset_db.tobytes()):
            self._conditions = Conditions(
                last.site, listening, offset_db, states.limit_dbm, prior, last.misfit
            )
        return self._conditions

    def use(self, site: SiteModel) -> None:
        """The sample was located with another model, and begins again."""
        self._conditions = replace(self._conditions, site=site, misfit=None)
        self._keyframes.clear()
        self._misfits.clear()

    def observe(self, fix: Fix) -> None:
        """The fix of a keyframe."""
        if not fix.targets:
            return
        # Levels of a sensor that was stuck must not speak against it once it has recovered.
        stuck = {fault.sensor for fault in fix.faults if fault.kind == STUCK}
        if self._keyframes and {f.sensor for f in self._keyframes[-1].faults if f.kind == STUCK} - stuck:
            self._keyframes.clear()
        self._keyframes.append(fix)
        self._seen += 1
        if self._seen >= self._next_check:
            self._next_check += min(KEYFRAMES_KEPT, self._seen) // 2
            self._check()

    def _check(self) -> None:
        site = self._conditions.site
        # The baselines' own misses would be blamed on sensors, and so would the differences between phones.
        if site.options.method == "pop" and not site.of_scans:
            self._diagnose()
        # What a faulty sensor explains is no fault of the model.
        misfit = self._misfit()
        if misfit != self._conditions.misfit:
            self._conditions = replace(self._conditions, misfit=misfit)

    def _diagnose(self) -> None:
        options = self._conditions.site.options
        is_exact = all(fix.kind == SURVEYED and not fix.disagreeing for fix in self._keyframes)
        if is_exact and not (self._disputed() or options.offset == "auto"):
            return
        self._review(self._sample())
        self._find_faults()
        if options.offset == "auto":
            self._correct(self._sample())

    def _misfit(self) -> float | None:
        """Over the latest checks, since a few places fit well by chance."""
        misfits = [
            fix.evidence.misfit for fix in self._keyframes if fix.evidence and fix.evidence.misfit >= 0
        ]
        if len(misfits) >= FEWEST_PLACES:
            self._misfits.append(float(np.median(misfits)))
        return float(np.median(self._misfits)) if self._misfits else None

    def _sample(self) -> Sample:
        return Sample(self._as_located(), list(self._keyframes), self._locate)

    def _locate_again(self) -> None:
        conditions = self._as_located()
        self._keyframes = deque(
            (self._locate(fix.frame, conditions) for fix in self._keyframes), KEYFRAMES_KEPT
        )

    def _as_located(self) -> Conditions:
        """Return the conditions with the latest sum's gain, which a tracker may have learnt for itself."""
        conditions = self.conditions()
        gains = [fix.gain for fix in self._keyframes if fix.gain]
        return replace(conditions, prior=replace(conditions.prior, gain=gains[-1])) if gains else conditions

    def _disputed(self) -> list[Fault]:
        """Those that are left out because the others disagree."""
        return [f for f in self._states.faults.values() if f.kind in (OFFSET, ERRATIC) and not f.corrected]

    def _review(self, sample: Sample) -> None:
        """Sensors that are left out come back once they agree with the others."""
        for fault in self._disputed():
            badness = sample.badness(fault.sensor)
            if badness is None:
                continue
            now = sample.fault_of(fault.sensor)
            if badness < SUSPICIOUS:
                self._states.acquit(fault.sensor)
            elif now.kind in (fault.kind, OFFSET):  # An erratic one may yet prove to have an offset.
                self._states.blame(now)

    def _find_faults(self) -> None:
        while self._states.listening.sum() > FEWEST_SENSORS:
            found = self._sample().worst_fault()
            if found is None:
                return
            self._states.blame(found.fault)
            self._keyframes = deque(found.fixes, KEYFRAMES_KEPT)

    def _correct(self, sample: Sample) -> None:
        """Take every clear offset off, large or small, and bring back the sensors that had nothing worse."""
        offset_db = sample.clear_offsets_db()
        for sensor in np.flatnonzero(offset_db).tolist():
            fault = self._states.faults.get(sensor)
            if fault.kind == OFFSET if fault else self._states.listening[sensor]:
                before_db = fault.level_db if fault and fault.corrected else 0.0
                self._states.blame(Fault(sensor, OFFSET, before_db + offset_db[sensor], corrected=True))
        if offset_db.any():
            self._locate_again()


# The sensors' states for frames that are kept, so that a fault can be traced back to its start.


class Screening:
    """Frames are numbered from 1 as they are heard. `faults` holds each sensor's last, if any."""

    def __init__(self, trained: Trained) -> None:
        self.states = SensorStates(trained, Options())
        self.faults: dict[int, Fault] = {}
        self._measurement = ProductOfExperts(trained)
        # By sensor and first frame, the last frame of each outage.
        self._outages: dict[tuple[int, int], int] = {}

    def use(self, trained: Trained) -> None:
        self.states.use(trained)
        self._measurement = ProductOfExperts(trained)

    def hear(self, frame: Frame) -> None:
        self.states.hear(frame)
        self._note_outages()

    def weigh_silence(self, frame: Frame) -> None:
        """Count the silences in the frame just heard against their sensors."""
        listening = self.states.listening
        level_dbm = np.where(listening, frame.level_dbm, np.nan)
        if np.isnan(level_dbm[listening]).any() and np.isfinite(level_dbm).any():
            reading = Reading(level_dbm, listening, self.states.limit_dbm, gain_spread_db=ANY_GAIN_DB)
            self.states.weigh_silence(self._measurement.explain(reading).surprise)
            self._note_outages()

    def was_sound(self, first: Ints, last: Ints) -> Bools:
        """Whether each sensor worked all through each of these spans of frames (spans × sensors)."""
        is_sound = np.ones((len(first), len(self.states.listening)), bool)
        for (sensor, start), end in self._outages.items():
            is_sound[:, sensor] &= (last < start) | (first > end)
        return is_sound

    def forget_frames(self) -> None:
        """Nobody will ask about the frames so far. A fault that lasts is still known."""
        self._outages.clear()

    def _note_outages(self) -> None:
        self.faults |= self.states.faults
        for sensor in self.states.faults:
            self._outages[sensor, int(self.states.sound_until[sensor])] = self.states.frames
