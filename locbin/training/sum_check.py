"""A site checks its sums: held-out rows are added up in milliwatts, and the sums are counted.

That tells the user how many transmitters the site can tell apart. It also calibrates the probability p of a
count: p^γ takes its place, with the γ ≥ 1 that best predicts which of these counts were right.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from locbin._common.arrays import Bools, Floats, to_dbm, to_mw
from locbin._common.feedback import progress
from locbin.model.trained import Trained
from locbin.model.validation import MOST_CHECKED_ENTRIES
from locbin.runtime.correction import Conditions
from locbin.runtime.frame import Frame
from locbin.runtime.options import Options
from locbin.runtime.pipeline import locate_alone
from locbin.runtime.site_model import SiteModel
from locbin.runtime.sum_model import SAME_MAKE_DB
from locbin.training.folds import Fold

COUNTS = (1, 2, 3)
# So many sums of each count give its share to about seven points. A large site affords fewer: it gets as many
# as this many entries of A allow.
MOST_SUMS = 40
FEWEST_SUMS = 10
ENTRIES = 2_000_000
# The powers that are tried, and the spread of their prior's logarithm. Rows of the survey's own day and
# transmitter can show that a count is too sure, but not that it could be surer.
POWERS = np.geomspace(1, 4, 15)
POWER_SPREAD = 0.5


def with_sums_checked(trained: Trained, folds: list[Fold]) -> Trained:
    entries = trained.columns[-1].power_mw.size
    if trained.validation is None or entries > MOST_CHECKED_ENTRIES:
        return trained
    sums = np.clip(ENTRIES // entries, FEWEST_SUMS, MOST_SUMS)
    each = -(-sums // len(folds))
    rng = np.random.default_rng(0)
    outcomes = [
        row for fold in progress(folds, "counting sums") for row in _counted(trained, fold, each, rng)
    ]
    truth, found, chance = np.transpose(outcomes)
    is_right = found == truth
    counts_right = tuple(float(is_right[truth == count].mean()) for count in COUNTS)
    return replace(
        trained,
        tuning=replace(trained.tuning, count_power=calibrating_power(chance, is_right)),
        validation=replace(trained.validation, counts_right=counts_right),
    )


def calibrating_power(chance: Floats, is_right: Bools) -> float:
    """Return the most probable of the POWERS, given which answers with these chances were right."""
    calibrated = np.clip(chance, 0.01, 0.99) ** POWERS[:, None]
    log_likelihood = np.log(np.where(is_right, calibrated, 1 - calibrated)).sum(axis=1)
    return float(POWERS[np.argmax(log_likelihood - (np.log(POWERS) / POWER_SPREAD) ** 2 / 2)])


def _counted(
    whole: Trained, fold: Fold, each: int, rng: np.random.Generator
) -> Iterator[tuple[int, int, float]]:
    """Yield the true count of each sum, the count that was found, and the probability that this was given."""
    # A block that is held out of a map stands on none of the spots that are left.
    columns = fold.trained.columns[-1:] if whole.surveys_positions else fold.trained.columns
    lacking = replace(fold.trained, columns=columns, tuning=whole.tuning)
    conditions = Conditions.at_first(SiteModel(lacking, Options()))
    noise_mw = lacking.limits.noise_mw
    level_dbm = np.array([frame.level_dbm for frame in fold.frames])
    signal_mw = np.maximum(to_mw(level_dbm) - noise_mw, 0)
    for count in COUNTS * each:
        order = rng.permutation(len(level_dbm))
        # Rows of one block share their errors, as two transmitters would not.
        apart = order[np.sort(np.unique(fold.block[order], return_index=True)[1])]
        parts_mw = signal_mw[np.resize(apart, count)] * to_mw(rng.normal(0, SAME_MAKE_DB, (count, 1)))
        total_mw = np.where(np.isnan(parts_mw).all(axis=0), np.nan, np.nansum(parts_mw, axis=0) + noise_mw)
        fix = locate_alone(Frame("", to_dbm(total_mw)), conditions)
        yield count, len(fix.targets), fix.count_probability
