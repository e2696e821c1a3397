"""Newcomers. Many are drawn from the prior at once, and each arrival picks one of them by how well it fits.

That is resampled importance sampling: the pick's weight is corrected by its share of the fit.
"""

from math import hypot, log
from typing import Any, NamedTuple

import numpy as np

from locbin._common.arrays import Floats, Ints, to_mw
from locbin._common.compiled import compiled
from locbin.runtime.prior import GainPrior
from locbin.runtime.search.scoring import fast_exp, largest, moments_of, score_extensions, shape_of
from locbin.runtime.sum_model import ErrorShape, SumModel, log_student
from locbin.runtime.sums.gains import GainLaw, gain_sums, law_of, log_gains
from locbin.runtime.sums.ground import Ground
from locbin.runtime.sums.hearing import NEPER, Heard
from locbin.runtime.sums.particles import TARGET, Particles, Records

# An arrival picks from one block.
BLOCKS = 64
BLOCK = 96
# Gains are drawn from Student's t, with tails that are longer than any prior's.
GAIN_DOF = 3.0
WILDEST_GAIN_DB = 40.0
# A pick must be more lenient than the filter, or some good ones would never be tried.
LENIENCE_DB = 0.55


class Births(NamedTuple):
    """Targets whose gains were drawn about `mean_db`, with the `log_drawn` density, and their `moments`.

    Those are for scoring, block by block (blocks×3×m×block). `law` is the prior that the draws stand in for.
    """

    targets: Records
    log_drawn: Floats
    moments: Floats
    mean_db: float
    scale_db: float
    law: GainLaw


def targets_at(
    places: Ints, gain_db: Floats | float, ground: Ground, model: SumModel, rng: np.random.Generator
) -> Records:
    """Return targets at rest, each with the pace that it would set off with."""
    targets = np.zeros(len(places), TARGET)
    targets["place"] = places
    targets["gain_db"] = gain_db
    targets["x_m"], targets["y_m"] = ground.xy_m[places].T
    targets["pace_m_s"] = model.top_pace_m_s * model.slowest ** rng.random(len(places))
    targets["velocity_doubt"] = 1
    return targets


def births_about(
    mean_db: float, scale_db: float, ground: Ground, model: SumModel, rng: np.random.Generator
) -> Births:
    places = rng.choice(len(ground.prior), BLOCKS * BLOCK, p=ground.prior)
    off_db = np.clip(scale_db * rng.standard_t(GAIN_DOF, len(places)), -WILDEST_GAIN_DB, WILDEST_GAIN_DB)
    tails = (GAIN_DOF + 1) / 2 * np.log1p((off_db / scale_db) ** 2 / GAIN_DOF)
    power = to_mw(ground.level_db[places].T + (mean_db + off_db).astype(np.float32))
    moments = moments_of(power, ground.variance_db2[places].T).reshape(3, -1, BLOCKS, BLOCK)
    return Births(
        targets=targets_at(places, mean_db + off_db, ground, model, rng),
        log_drawn=log_student(0.0, scale_db, GAIN_DOF) - tails,
        moments=np.ascontiguousarray(moments.transpose(2, 0, 1, 3)),
        mean_db=mean_db,
        scale_db=scale_db,
        law=law_of(model),
    )


def pick_last(
    others: Particles, births: Births, heard: Heard, model: SumModel, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Return one more target for each particle, as an index into the births, and its log correction."""
    errors = ErrorShape(
        model.dof / 2, hypot(heard.jitter_db, LENIENCE_DB), float(NEPER) / 2, shared_gain_db=0.0
    )
    return _picked(others, births, heard, shape_of(errors, model.redundancy, GainPrior()), rng)


@compiled
def _picked(others: Particles, births: Births, heard: Heard, shape: Floats, rng: Any) -> tuple[Ints, Floats]:
    accounts, _, level_db, covariance, _ = others
    sensors = level_db.shape[2]
    picks = np.empty(len(accounts), np.int64)
    corrections = np.empty(len(accounts))
    moments = np.empty((3, sensors, 1), np.float32)
    as_one = np.zeros((1, 1), np.int64)
    power = np.empty(len(level_db), np.float32)
    for n in range(len(accounts)):
        for i in range(sensors):
            total = 1e-15
            square = 0.0
            for j in range(accounts[n].count):
                power[j] = np.exp(NEPER * level_db[j, n, i])
                total += power[j]
                for other in range(j + 1):
                    square += (2 - (j == other)) * power[j] * power[other] * covariance[j, other, n, i]
            moments[0, i, 0] = total
            moments[1, i, 0] = max(square, 0)
            moments[2, i, 0] = max(square, 0) / total
        block = int(rng.random() * BLOCKS)
        fit, _ = score_extensions(
            as_one, moments, births.moments[block], heard.noise, heard.level_db, heard.use, shape
        )
        top = largest(fit[0])
        total = 0.0
        for entry in range(BLOCK):
            fit[0, entry] = fast_exp(fit[0, entry] - top)
            total += fit[0, entry]
        left = rng.random() * total
        pick = 0
        while pick < BLOCK - 1 and left > fit[0, pick]:
            left -= fit[0, pick]
            pick += 1
        picks[n] = block * BLOCK + pick
        corrections[n] = log(total / BLOCK / max(fit[0, pick], 1e-6))
    return picks, corrections


@compiled
def gain_corrections(parents: Particles, events: Records, picks: Ints, births: Births) -> Floats:
    """Return the log of how much likelier each event's gains are to its parent than they were to be drawn."""
    law = births.law
    corrections = np.zeros(len(events))
    for n in range(len(events)):
        event = events[n]
        held = parents.accounts[event.parent].held
        total, squares = gain_sums(law, parents.targets, event.parent, held)
        corrections[n] = -log_gains(law, held, total, squares)
        for pick in picks[event.newcomer : event.newcomer + event.arrivals]:
            off_db = births.targets[pick].gain_db - law.mean_db
            total += off_db
            squares += off_db**2
            corrections[n] -= births.log_drawn[pick]
        corrections[n] += log_gains(law, held + event.arrivals, total, squares)
    return corrections
