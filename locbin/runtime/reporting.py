"""The last step, *report*: from an answer to a fix, with its radii and its status. It remembers nothing."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from locbin._common.arrays import Floats, Ints, evenly_drawn, to_dbm, to_mw
from locbin.model.tolerance import MISFIT_PROBABILITY
from locbin.runtime.answer import Answer, Gains
from locbin.runtime.belief import NOBODY
from locbin.runtime.correction import Corrected, amplified_dbm, has_own_gain
from locbin.runtime.frame import AMBIGUOUS, EMPTY, Fix, Target
from locbin.runtime.prior import GainPrior
from locbin.runtime.problem import FrameProblem
from locbin.runtime.search.gains import REACH_DB
from locbin.runtime.search.likelihood import Scorer
from locbin.runtime.status import status_of
from locbin.site.places import OTHER_FLOOR_M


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


# How strong each target's transmitter is, measured from one frame.
#
# The search tries gains in coarse steps. Here they are fitted by Gauss-Newton, at each of a sample of the
# places that the targets may have, so that the standard error holds the doubt about those places too.

SETS = 32
ITERATIONS = 6


def measured_gains(answer: Answer, level_dbm: Floats, common_db: float) -> Gains:
    """Gains are relative to the survey's transmitter. One that the frame hides stays at the `common_db`."""
    scorer = answer.scorer
    sets = _sampled_sets(answer)
    heard = np.isfinite(level_dbm)
    column_mw = scorer.power_by_column_mw[sets][..., heard] / to_mw(scorer.gain_db_of(sets))[..., None]
    column_db2 = scorer.columns.spread_db.T[sets][..., heard] ** 2
    gain_db = np.tile(common_db + scorer.gain_db_of(answer.members), (len(sets), 1))
    prior = REACH_DB**-2
    for _ in range(ITERATIONS):
        power_mw = column_mw * to_mw(gain_db)[..., None]
        total_mw = power_mw.sum(axis=1) + scorer.limits.noise_mw[heard]
        share = power_mw / total_mw[:, None]
        variance_db2 = (share**2 * column_db2).sum(axis=1) + scorer.shape.constant_db**2
        pull = share / variance_db2[:, None]
        covariance = np.linalg.inv(pull @ share.swapaxes(1, 2) + prior * np.eye(sets.shape[1]))
        slope = (
            pull @ (level_dbm[heard] - to_dbm(total_mw))[..., None] - prior * (gain_db - common_db)[..., None]
        )
        gain_db = gain_db + np.clip((covariance @ slope)[..., 0], -REACH_DB, REACH_DB)
    error_db2 = gain_db.var(axis=0) + np.diagonal(covariance.mean(axis=0)) + scorer.shape.shared_gain_db**2
    return Gains(gain_db.mean(axis=0), np.sqrt(error_db2))


def _sampled_sets(answer: Answer) -> Ints:
    """Return sets of the answer's own columns. Targets on surveyed spots, or in named cells, have one."""
    if answer.at is None:
        return answer.members[None]
    belief = answer.belief
    rows, sets = belief.paired_with(answer.at)
    at = belief.spots.at[sets[evenly_drawn(belief.weight[rows], SETS)]]
    return _nearest(answer.scorer, at.reshape(-1, 3)).reshape(SETS, -1)


def _nearest(scorer: Scorer, at: Floats) -> Ints:
    at_one_gain = scorer.spots.at[: len(scorer.columns) // len(scorer.gains_db)]
    return np.asarray(np.nan_to_num(cdist(at, at_one_gain, w=(1, 1, OTHER_FLOOR_M**2))).argmin(axis=1))
