"""Holding the fixes of held-out rows against where those rows were taken."""

from collections import Counter

import numpy as np

from locbin._arrays import Texts
from locbin.model.promise import far_m
from locbin.model.survey import Survey
from locbin.model.trained import Trained
from locbin.model.validation import Confusion, Validation
from locbin.model.weaknesses import TOO_OFTEN
from locbin.runtime.belief import Spots
from locbin.runtime.frame import Fix
from locbin.site.places import Places


def outcome_of(trained: Trained, held: Survey, fixes: list[Fix], blocks: int) -> Validation | None:
    """A row that was taken for silence has no position to judge."""
    held = held[np.array([bool(fix.targets) for fix in fixes])]
    fixes = [fix for fix in fixes if fix.targets]
    if not fixes:
        return None
    found = Places.joined([fix.places for fix in fixes])
    if not (found.known.all() and held.places.known.all()):
        names = np.array([trained.cells.names[fix.targets[0].cell] for fix in fixes])
        return Validation(
            len(fixes), blocks, float(np.mean(names == held.cell)), confusions=_confusions(held.cell, names)
        )
    error_m = np.linalg.norm(found.xy_m - held.places.xy_m, axis=1)
    median_m = float(np.median(error_m))
    radius_m = np.array([fix.belief.radius_m(_position(trained, fix)) for fix in fixes])
    true_names = _names(trained, held.places)
    names = _names(trained, found)
    has_rooms = len(trained.plan.rooms) > 1
    right = float(np.mean(names == true_names)) if has_rooms else None
    if not has_rooms:  # A neighbouring cell is no confusion.
        is_far = (error_m > far_m(trained)) | (found.floor != held.places.floor)
        names = np.where(is_far, names, true_names)
    return Validation(
        len(fixes),
        blocks,
        right=right,
        right_floor=float(np.mean(found.floor == held.places.floor)),
        mean_error_m=float(error_m.mean()),
        median_error_m=median_m,
        stretches=np.sort(error_m / np.maximum(np.hypot(radius_m, median_m), 1e-6)),
        confusions=_confusions(true_names, names),
    )


def _position(trained: Trained, fix: Fix) -> Spots:
    return Spots.of(fix.places, np.array([fix.targets[0].cell]), trained.plan)


def _names(trained: Trained, places: Places) -> Texts:
    """What people would call these places: their rooms, or else their cells."""
    plan = trained.plan
    if len(plan.rooms) < 2:
        return np.array(trained.cells.names)[trained.cells.holding(places)]
    return np.array([*map(plan.label_of, plan.rooms), "no room"])[plan.rooms_holding(places)]


def _confusions(true_names: Texts, names: Texts) -> tuple[Confusion, ...]:
    """The commonest first. One stray frame makes no pair."""
    frames = Counter(true_names.tolist())
    pairs = zip(true_names.tolist(), names.tolist(), strict=True)
    mixed = Counter(tuple(sorted(pair)) for pair in pairs if pair[0] != pair[1])
    confusions = [
        Confusion(place, other, times / (frames[place] + frames[other]))
        for (place, other), times in mixed.most_common()
        if times > 1
    ]
    return tuple(confusion for confusion in confusions if confusion.share >= TOO_OFTEN)
