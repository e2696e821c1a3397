"""A run of `learn`: from a table of readings to a better model, and a report of what changed."""

import numpy as np

from locbin._common.arrays import to_dbm
from locbin._common.errors import LocbinError, counted, some_of
from locbin._common.feedback import log, progress
from locbin._common.options import option
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.positions import Origin
from locbin.formats.tables.reader import Source
from locbin.formats.tables.readings import open_readings
from locbin.formats.tables.sensors import read_sensors
from locbin.learning.learner import Learner, unlearnt
from locbin.model.trained import Trained
from locbin.training.sensor_changes import has_moved


def learn(
    trained: Trained,
    source: Source | None,
    sensors: Source | None,
    targets: int | None,
    reset: bool,
    read: ReadOptions,
) -> tuple[Trained, list[tuple[str, str]]]:
    if targets not in (None, 1):
        raise LocbinError(f"learning needs frames of one target, so {option('targets')} can only be 1.")
    if source is None and sensors is None:
        if not reset:
            raise LocbinError(f"name the readings to learn from, or pass {option('reset', True)}.")
        return unlearnt(trained), [("changed", "all that was learnt is dropped")]
    before = unlearnt(trained) if reset else trained
    listed = (
        None if sensors is None else read_sensors(sensors, read, Origin.of_model(trained.plan.projection))
    )
    learner = Learner(before, listed, targets == 1)
    unit = before.settings.unit
    if source is not None:
        with open_readings(source, learner.trained, read) as readings:
            for frame in progress(readings.frames(), "learning"):
                learner.add(frame)
            for note in readings.notes():
                log.warning("%s: %s", readings.table.name, note)
            unit = readings.unit
    after = learner.learn().in_unit(unit)
    report = [("tested", str(learner.trial))] if learner.trial else []
    for reason, frames in (+learner.not_used()).items():
        hint = f" (if each is, pass {option('targets', 1)})" * reason.startswith("untagged")
        report.append(("passed over", f"{counted(frames, 'frame')} {reason}{hint}"))
    if unusable := [after.sensors.names[i] for i in sorted(learner.unusable)]:
        report.append(("passed over", f"silent or stuck: {some_of(unusable)}"))
    report = [*changes(before, after), *report]
    return after, report


# What learning has changed, in words.

NOTABLE_DB = 1.0


def changes(before: Trained, after: Trained) -> list[tuple[str, str]]:
    names = after.sensors.names
    m = len(before.sensors)
    lines = []
    if new := names[m:]:
        lines.append(f"new sensors: {some_of(new)}")
    was = before.sensors.places
    now = after.sensors.places[:m]
    is_moved = has_moved(was, now)
    for i in np.flatnonzero(is_moved):
        (x, y) = now.xy_m[i]
        floor = f" on floor {now.floor[i]}" * (len(after.plan.floors) > 1)
        lines.append(f'sensor "{names[i]}" has moved, to about ({x:.1f}, {y:.1f}){floor}')
    old_db, new_db = (to_dbm(model.columns[-1].power_mw[:m]).mean(axis=1) for model in (before, after))
    shift_db = (new_db - old_db - np.median(new_db - old_db)) * ~is_moved
    if notable := [i for i in np.argsort(-np.abs(shift_db)) if abs(shift_db[i]) >= NOTABLE_DB]:
        lines.append("against the others, " + some_of(f"{names[i]} {shift_db[i]:+.1f} dB" for i in notable))
    if before.path_loss and after.path_loss:
        for label, (then, value) in {
            "exponent": [f"{law.exponent:.2f}" for law in (before.path_loss, after.path_loss)],
            "η": [f"{np.median(model.eta_db(model.columns[-1])):.1f} dB" for model in (before, after)],
        }.items():
            lines += [f"{label} from {then} to {value}"] * (then != value)
    return [("changed", line) for line in lines or ["nothing of note"]]
