"""Training a model again, after its survey, its sensors or its plan have changed."""

from dataclasses import replace

import numpy as np

from locbin._common.arrays import to_dbm
from locbin.model.learnt import Learnt, SufficientStatistics
from locbin.model.survey import Survey
from locbin.model.trained import Trained
from locbin.site.plan import Plan
from locbin.training.geometry import from_geometry
from locbin.training.overlay import overlaid, where_the_law_applies
from locbin.training.trainer import fit


def with_survey(trained: Trained, survey: Survey) -> Trained:
    """The same site, built anew on this survey. What was learnt is kept."""
    plan = trained.plan
    sensors = trained.sensors
    learnt = trained.learnt
    if not len(survey):
        rebuilt = from_geometry(plan, sensors, None, trained.settings)
    else:
        if not (plan.rooms or plan.walls or plan.no_go or plan.pictures):
            plan = Plan(projection=plan.projection)
        # Training says again whatever still holds.
        notes = tuple(note for note in trained.notes if not note.startswith("none: "))
        rebuilt = fit(survey, sensors, plan, trained.settings, notes, keep_sensors=True)
        rebuilt = replace(rebuilt, notes=tuple(dict.fromkeys(rebuilt.notes)))
    if learnt is None or not learnt.knots.known.all():
        return rebuilt
    if len(survey) and not len(trained.survey):
        learnt = _at_the_surveys_level(trained, learnt, survey)
    return overlaid(rebuilt, where_the_law_applies(rebuilt, learnt), learnt)


def _at_the_surveys_level(trained: Trained, learnt: Learnt, survey: Survey) -> Learnt:
    """A first survey's transmitter may be stronger or weaker than those that were learnt from."""
    grid = trained.columns[-1]
    rows = survey[survey.places.known]
    if not len(rows):
        return learnt
    nearest = grid.places.nearest_to(rows.places)
    gain_db = float(np.nanmean(rows.level_dbm - to_dbm(grid.power_mw.T[nearest])))
    weight, total_db, squares_db2 = learnt.heard.arrays
    heard = SufficientStatistics(
        weight, total_db + gain_db * weight, squares_db2 + gain_db * (2 * total_db + gain_db * weight)
    )
    return replace(learnt, heard=heard)
