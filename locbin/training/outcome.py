"""Holding the fixes of held-out rows against where those rows were taken."""

from collections import Counter

import numpy as np

from locbin._common.arrays import Ints, Texts
from locbin.model.survey import Survey
from locbin.model.tolerance import far_m
from locbin.model.trained import Trained
from locbin.model.validation import Confusion, Validation
from locbin.model.weaknesses import TOO_OFTEN
from locbin.runtime.frame import Fix
from locbin.site.places import Places


def outcome_of(trained: Trained, held: Survey, fixes: list[Fix], blocks: int) -> Validation | None:
    """A row that was taken for silence has no position to judge."""
    held = held[np.array([bool(fix.targets) for fix in fixes])]
    fixes = [fix for fix in fixes if fix.targets]
    if not fixes:
        return None
    found = Places.joined([fix.places for fix in fixes])
    names = names_of(trained, found, np.array([fix.targets[0].cell for fix in fixes]))
    truths = true_names(trained, held)
    right = float(np.mean(names == truths))
    if not trained.surveys_positions:
        return Validation(len(fixes), blocks, right, confusions=_confusions(truths, names))
    error_m = np.linalg.norm(found.xy_m - held.places.xy_m, axis=1)
    median_m = float(np.median(error_m))
    radius_m = np.array([fix.belief.radius_m(fix.places.xy_m[0]) for fix in fixes])
    is_on_floor = found.floor == held.places.floor
    misfits = [fix.evidence.misfit for fix in fixes if fix.evidence]
    has_rooms = len(trained.plan.rooms) > 1
    if not has_rooms:  # A neighbouring cell is no confusion.
        names = np.where(is_on_floor & (error_m <= far_m(trained)), truths, names)
    return Validation(
        len(fixes),
        blocks,
        right=right if has_rooms else None,
        right_floor=float(is_on_floor.mean()),
        mean_error_m=float(error_m.mean()),
        median_error_m=median_m,
        conformal_scores=np.sort(error_m / np.maximum(np.hypot(radius_m, median_m), 1e-6)),
        confusions=_confusions(truths, names),
        misfit=float(np.median(misfits)) + 1e-3 if misfits else 1.0,
    )


def true_names(trained: Trained, rows: Survey) -> Texts:
    if not trained.survey.places.known.all():
        return rows.cell
    return _names_at(trained, rows.places)


def names_of(trained: Trained, places: Places, cell: Ints) -> Texts:
    """What people would call these places: their rooms, or else their cells."""
    if not trained.survey.places.known.all():
        return np.array(trained.cells.names)[cell]
    return _names_at(trained, places)


def _names_at(trained: Trained, places: Places) -> Texts:
    plan = trained.plan
    if len(plan.rooms) < 2:
        cells = trained.cells
        spots = zip(cells.names, cells.places.xy_m.tolist(), strict=True)
        return np.array([f"{name} at {x:.0f}, {y:.0f}" for name, (x, y) in spots])[cells.holding(places)]
    return np.array([*map(plan.label_of, plan.rooms), "no room"])[plan.rooms_holding(places)]


def _confusions(truths: Texts, names: Texts) -> tuple[Confusion, ...]:
    """The commonest first. One stray frame makes no pair."""
    frames = Counter(truths.tolist())
    pairs = zip(truths.tolist(), names.tolist(), strict=True)
    mixed = Counter(tuple(sorted(pair)) for pair in pairs if pair[0] != pair[1])
    confusions = [
        Confusion(place, other, times / (frames[place] + frames[other]))
        for (place, other), times in mixed.most_common()
        if times > 1
    ]
    return tuple(confusion for confusion in confusions if confusion.share >= TOO_OFTEN)
