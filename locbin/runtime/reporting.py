"""The last step, *report*: from an answer to a fix, with its radii and its status. It remembers nothing."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from locbin._common.arrays import Floats, to_dbm, to_mw
from locbin.model.tolerance import MISFIT_PROBABILITY
from locbin.runtime.answer import Answer
from locbin.runtime.belief import NOBODY
from locbin.runtime.correction import Corrected, amplified_dbm, has_own_gain
from locbin.runtime.frame import AMBIGUOUS, EMPTY, Fix, Target
from locbin.runtime.prior import GainPrior
from locbin.runtime.problem import FrameProblem
from locbin.runtime.status import status_of
from locbin.runtime.strength import measured_gains


def report(corrected: Corrected, answer: Answer, tracks: Sequence[int] = ()) -> Fix:
    """Return the fix for an answer. `tracks` has the targets' numbers, if they are tracked."""
    site = corrected.site
    if answer.belief is NOBODY:
        return _of_nobody(corrected, answer)
    judge = site.confidence_model
    if site.options.gain and len(answer.members) and answer.gains is None:
        answer = replace(answer, gains=measured_gains(answer, corrected.level_dbm, corrected.gain.mean_db))
    reported = judge.reported(answer)
    confidence = judge.confidence_of(answer, reported, corrected.conditions.misfit)
    # Until the model has heard a transmitter, one strong target looks much like two weak ones.
    if not (site.trained.knows_its_level or corrected.targets):
        confidence = confidence.at_most(MISFIT_PROBABILITY)
    if answer.trust != 1:
        confidence = confidence.times(answer.trust)
    gain_db = corrected.frame.gain_db + corrected.gain.mean_db
    fix = _unjudged(corrected, answer, judge.targets(answer, reported, confidence, gain_db, tracks))
    allowed = answer.evidence.tolerated if answer.evidence else 0
    fix.status = status_of(len(answer.members), len(fix.disagreeing) <= allowed, confidence)
    fix.count_probability = confidence.of_count
    return fix


def report_untracked(corrected: Corrected, answer: Answer) -> Fix:
    """Return the fix for a frame's own answer.

    A tracker will report one placed target itself, so this fix then holds only what checks the sensors.
    """
    if answer.evidence and corrected.targets == 1 and corrected.site.options.follows:
        return _unjudged(corrected, answer, (corrected.site.confidence_model.bare_target(answer),))
    return report(corrected, answer)


def _of_nobody(corrected: Corrected, answer: Answer) -> Fix:
    listening = corrected.conditions.listening
    return Fix(
        corrected.frame,
        EMPTY,
        (),
        NOBODY,
        np.full(len(listening), np.nan),
        listening,
        count_probability=answer.trust,
        gain=_gain_of_a_sum(corrected),
        teaches=answer.teaches,
    )


def _unjudged(corrected: Corrected, answer: Answer, targets: tuple[Target, ...]) -> Fix:
    """Return a fix that says what the answer predicts and which sensors disagree, and has no status yet."""
    frame, conditions, level_dbm, *_ = corrected
    site = conditions.site
    scorer = answer.scorer
    column_mw = scorer.power_by_column_mw[answer.members]
    if answer.gains and len(scorer.gains_db) == 1:
        column_mw = column_mw * to_mw(answer.gains.db)[:, None]
    elif corrected.gain.mean_db:
        column_mw = column_mw * to_mw(corrected.gain.mean_db)
    noise_mw = scorer.limits.noise_mw
    expected_dbm = to_dbm(column_mw.sum(axis=0) + noise_mw)
    disagreeing = []
    eta_db = scorer.eta_db
    if not answer.is_listed:
        # Single packets scatter more than the survey's means did. An η that the user gave is kept.
        wider = 1.0 if site.trained.settings.eta_db else site.confidence_model.noisier(conditions.misfit)
        eta_db = wider * eta_db
        problem = FrameProblem.of(column_mw, level_dbm, eta_db, noise_mw)
        disagreeing = problem.rows[problem.broken_rows(np.arange(len(column_mw)))].tolist()
    return Fix(
        frame,
        AMBIGUOUS,
        targets,
        answer.belief,
        amplified_dbm(site, expected_dbm, frame.gain_db) + conditions.offset_db,
        conditions.listening,
        tuple(disagreeing),
        scorer.columns.kind,
        answer.log_evidence,
        fits_badly=conditions.misfit is not None and site.confidence_model.fits_badly(conditions.misfit),
        evidence=answer.evidence,
        surprise=_surprise(corrected, answer),
        eta_db=eta_db,
        gain=_gain_of_a_sum(corrected),
        teaches=answer.teaches,
    )


def _gain_of_a_sum(corrected: Corrected) -> GainPrior | None:
    return None if has_own_gain(corrected.frame, corrected.site) else corrected.gain


def _surprise(corrected: Corrected, answer: Answer) -> Floats | None:
    if answer.evidence:
        return answer.evidence.surprise
    is_silent = np.isnan(corrected.level_dbm) & corrected.conditions.listening
    if not (len(answer.members) and np.count_nonzero(is_silent)):
        return None
    site = corrected.site
    return site.measurement.surprise_at(site.grid.like(answer.scorer, answer.members))
