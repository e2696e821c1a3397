"""The evidence behind one fix, as tables."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from locbin._common.arrays import Floats, Ints, to_dbm, to_mw
from locbin.model.columns import Columns
from locbin.model.trained import Trained
from locbin.runtime.correction import Conditions, Corrected, amplified_dbm, correct
from locbin.runtime.frame import Fix
from locbin.runtime.inference import pool_of
from locbin.runtime.search.likelihood import Scorer
from locbin.runtime.site_model import SiteModel

MOST_SETS = 8
ASCENTS = 3

# The numbers of a set's cells, in order. A cell that holds two targets is there twice.
CellSet = tuple[int, ...]


class Given(NamedTuple):
    """The user's own x: the numbers of its columns among these."""

    columns: Columns
    members: Ints


def likeliest_among(fix: Fix, site: SiteModel, columns: Columns, choices: list[Ints]) -> Given:
    """Choose a column for each target from its choices, by coordinate ascent from the answer's own."""
    likelihood = pool_of(_corrected(fix, site), Scorer(site.trained, columns)).likelihood
    own = _members_of(fix, site.trained, columns) if columns.kind == fix.kind else ()
    members = np.array(
        [next((column for column in own if column in each), each[0]) for each in choices], np.int64
    )
    for target in [*range(len(choices))] * (0 if sorted(members) == sorted(own) else ASCENTS):
        sets = np.tile(members, (len(choices[target]), 1))
        sets[:, target] = choices[target]
        members = sets[likelihood.of(sets).argmax()]
    return Given(columns, members)


def _corrected(fix: Fix, site: SiteModel) -> Corrected:
    corrected = correct(fix.frame, Conditions.at_first(site))
    return corrected._replace(gain=fix.gain or corrected.gain)


def sensors_table(fix: Fix, trained: Trained) -> pd.DataFrame:
    level_dbm = np.where(fix.listening, fix.frame.level_dbm, np.nan)
    fits = pd.array(~np.isin(np.arange(len(level_dbm)), fix.disagreeing), "boolean")
    fits[np.isnan(level_dbm - fix.expected_dbm)] = pd.NA
    eta_db = np.nan if fix.eta_db is None else fix.eta_db
    columns = {
        "level_dbm": level_dbm,
        "expected_dbm": fix.expected_dbm,
        "residual_db": level_dbm - fix.expected_dbm,
    }
    return pd.DataFrame(
        columns | {"eta_db": eta_db, "fits": fits}, pd.Index(trained.sensors.names, name="sensor")
    )


def shares_table(fix: Fix, trained: Trained) -> pd.DataFrame:
    """Return each target's share, and the noise floor's, of the power predicted at each sensor."""
    power_mw = []
    if columns := trained.of_kind(fix.kind) if fix.targets else None:
        gains_db = [target.gain_db for target in fix.targets]
        power_mw = list(
            columns.power_mw[:, _members_of(fix, trained, columns)].T * to_mw(np.array(gains_db))[:, None]
        )
    names = [trained.cells.names[target.cell] for target in fix.targets]
    if trained.limits.noise_mw.any():
        power_mw.append(trained.limits.noise_mw)
        names.append("noise")
    table = pd.DataFrame(np.reshape(power_mw, (len(names), len(trained.sensors))).T, columns=names)
    return table.div(table.sum(axis=1), axis=0).set_axis(pd.Index(trained.sensors.names, name="sensor"))


def sets_table(fix: Fix, trained: Trained, given: Given | None) -> pd.DataFrame:
    """Return the likeliest sets of cells. The answer's and the user's are among them, however unlikely."""
    chances = _chances(fix)
    which: dict[CellSet, str] = dict.fromkeys((cells for cells, _ in chances.most_common(MOST_SETS)), "")
    answer = tuple(sorted(target.cell for target in fix.targets))
    which[answer] = "answer"
    if given:
        own = tuple(sorted(given.columns.cell[given.members].tolist()))
        which[own] = "answer, and your x" if own == answer else "your x"
    names = trained.cells.names
    rows = [
        (tuple(names[cell] for cell in cells), len(cells), chances[cells], which[cells]) for cells in which
    ]
    table = pd.DataFrame(rows, columns=["cells", "targets", "probability", "which"])
    table["apart_m"] = [_apart_m(trained, cells, answer) for cells in which]
    return table.sort_values("probability", ascending=False, kind="stable", ignore_index=True)


def _apart_m(trained: Trained, cells: CellSet, answer: CellSet) -> float:
    """Return how far the furthest target would have to move in the plane, or NaN for another count."""
    xy_m = trained.cells.places.xy_m
    apart_m = cdist(xy_m[list(cells)], xy_m[list(answer)])
    if len(cells) != len(answer) or np.isnan(apart_m).any():
        return np.nan
    return float(apart_m[linear_sum_assignment(apart_m)].max(initial=0))


def counts_of(fix: Fix) -> pd.Series:
    chances = Counter[int]()
    for cells, chance in _chances(fix).items():
        chances[len(cells)] += chance
    return pd.Series(chances, name="probability", dtype=float).sort_index().rename_axis("targets")


def scored(fix: Fix, site: SiteModel, given: Given) -> tuple[Floats, dict[str, float | bool]]:
    """Return what the user's x predicts at each sensor, and how it compares with the answer."""
    corrected = _corrected(fix, site)
    trained = site.trained
    scorer = Scorer(trained, given.columns)
    total_mw = scorer.power_mw(given.members) * to_mw(corrected.gain.mean_db) + trained.limits.noise_mw
    expected_dbm = amplified_dbm(site, to_dbm(total_mw), fix.frame.gain_db) + corrected.conditions.offset_db

    def log_posterior(columns: Columns, members: Ints) -> float:
        pool = pool_of(corrected, Scorer(trained, columns))
        return float(pool.likelihood.of(members[None])[0]) + pool.log_prior(len(members))

    found = trained.of_kind(fix.kind) or given.columns
    of_the_answer = log_posterior(found, _members_of(fix, trained, found))
    return expected_dbm, {
        "fits": bool(corrected.problem(scorer).holds(given.members)),
        "probability": float(_chances(fix)[tuple(sorted(given.columns.cell[given.members].tolist()))]),
        "log_odds": log_posterior(given.columns, given.members) - of_the_answer,
    }


def _members_of(fix: Fix, trained: Trained, columns: Columns) -> Ints:
    names: Sequence[str] = trained.column_names(columns)
    return np.array([names.index(target.column) for target in fix.targets], np.int64)


def _chances(fix: Fix) -> Counter[CellSet]:
    """The answer's count has the probability that the result gives it, which the site's own check calibrated.

    The other counts share the rest as the belief has them.
    """
    belief = fix.belief
    cells = np.sort(np.append(belief.spots.cell, -1)[belief.members], axis=1)
    is_alike = (cells >= 0).sum(axis=1) == len(fix.targets)
    alike, others = belief.weight[is_alike].sum(), belief.weight[~is_alike].sum()
    of_others = (1 - fix.count_probability) / others if others > 1e-3 else 1.0
    weight = belief.weight * np.where(is_alike, fix.count_probability / (alike or 1), of_others)
    chances = Counter[CellSet]()
    for row, chance in zip(cells.tolist(), weight.tolist(), strict=True):
        chances[tuple(cell for cell in row if cell >= 0)] += chance
    return chances
