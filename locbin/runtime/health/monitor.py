"""Checking the sensors against each other as fixes go by, and telling their states what is found."""

from collections import deque

import numpy as np

from locbin.model.columns import SURVEYED
from locbin.runtime.frame import Fix
from locbin.runtime.health.diagnosis import FEWEST_PLACES, FEWEST_SENSORS, SUSPICIOUS, Sample
from locbin.runtime.health.faults import ERRATIC, OFFSET, STUCK, Fault
from locbin.runtime.health.states import SensorStates
from locbin.runtime.locator import Locator
from locbin.runtime.spot_share import spot_odds_nats

# The latest keyframes are the sample, which is checked each time that half of it is new.
KEYFRAMES_KEPT = 20


class Monitor:
    def __init__(self, locator: Locator, states: SensorStates) -> None:
        self._locator = locator
        self._states = states
        self._keyframes: deque[Fix] = deque(maxlen=KEYFRAMES_KEPT)
        self._misfits: deque[float] = deque(maxlen=KEYFRAMES_KEPT // 2)
        self._seen = 0
        self._next_check = FEWEST_PLACES

    @property
    def locator(self) -> Locator:
        """The one to use now: without the faulty sensors, or with their offsets corrected."""
        states = self._states
        self._locator = self._locator.with_sensors(states.listening, states.offset_db, states.limit_dbm)
        return self._locator

    def use(self, locator: Locator) -> None:
        """The sample was located with another model, and begins again."""
        self._locator = locator.expecting(self._locator.spot_odds_nats, misfit=None)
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
        options = self._locator.options
        trained = self._locator.trained
        has_both_kinds = len(trained.columns) > 1
        odds_nats = spot_odds_nats([fix.spot_nats for fix in self._keyframes]) if has_both_kinds else 0.0
        self._locator = self._locator.expecting(odds_nats, self._locator.misfit)
        # The baselines' own misses would be blamed on sensors, and so would the differences between phones.
        if options.method == "pop" and not trained.is_sparse:
            self._diagnose()
        # What a faulty sensor explains is no fault of the model.
        self._locator = self._locator.expecting(odds_nats, self._misfit())

    def _diagnose(self) -> None:
        options = self._locator.options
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
        return Sample(self.locator, list(self._keyframes))

    def _locate_again(self) -> None:
        self._keyframes = deque((self.locator.locate(fix.frame) for fix in self._keyframes), KEYFRAMES_KEPT)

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
        while self.locator.listening.sum() > FEWEST_SENSORS:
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
            if fault.kind == OFFSET if fault else self.locator.listening[sensor]:
                before_db = fault.level_db if fault and fault.corrected else 0.0
                self._states.blame(Fault(sensor, OFFSET, before_db + offset_db[sensor], corrected=True))
        if offset_db.any():
            self._locate_again()
