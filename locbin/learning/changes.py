"""What learning has changed, in words."""

import numpy as np

from locbin._common.arrays import to_dbm
from locbin._common.errors import some_of
from locbin.model.trained import Trained
from locbin.training.sensor_changes import has_moved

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
