"""The default method: which search runs when. Cheap and exact ones go first."""

from dataclasses import dataclass
from math import log, pi

import numpy as np

from locbin._common.arrays import Floats, Ints
from locbin._common.compiled import compiled
from locbin._common.limits import MAX_TARGETS
from locbin.model.columns import INTERPOLATED, SPREADS_IN_ETA
from locbin.model.trained import Trained
from locbin.recovery.expectation_propagation import Sites, System, propagate
from locbin.recovery.problem import Problem
from locbin.recovery.tree import search_tree
from locbin.runtime.problem import FrameProblem
from locbin.runtime.search.beam import grow, polish
from locbin.runtime.search.listing import list_tube
from locbin.runtime.search.pool import Pool
from locbin.runtime.search.posterior import DECISIVE_ODDS
from locbin.runtime.search.sampling import complete_evidence
from locbin.runtime.sum_model import SHAPES

# The spread of interpolated columns, for a model that has none to compare with.
INTERPOLATED_SPREAD_DB = 3.0
MOST_IN_A_BEAM = 30
# More targets than sensors cannot be told apart. A few more are weighed, to show that they are possible.
BEYOND_THE_SENSORS = 2
# From about this many targets, the best sets of one count no longer lead to those of the next.
MANY_TARGETS = 6


@dataclass(frozen=True)
class Listing:
    """All points of a surveyed tube (padded with -1), with their log posteriors, and the best of them."""

    sets: Ints
    log_posterior: Floats
    members: Ints
    evidence: float


class Search:
    def __init__(self, trained: Trained) -> None:
        interpolated = trained.of_kind(INTERPOLATED)
        self._redundancy = trained.redundancy
        self._interpolated_variance_db2 = np.full(len(trained.sensors), INTERPOLATED_SPREAD_DB**2)
        if interpolated is not None:
            self._interpolated_variance_db2 = np.median(interpolated.spread_db, axis=1) ** 2

    def listed(self, pool: Pool, count: int | None) -> Listing | None:
        """The whole answer, if listing the tube settles it. Otherwise what was found goes into the pool."""
        scorer = pool.scorer
        problem = pool.problem
        likelihood = pool.likelihood
        if scorer.columns.kind == INTERPOLATED:
            return None
        sets, log_posterior, best, evidence, complete = list_tube(
            problem.column_mw,
            problem.rows,
            problem.lower_mw,
            problem.upper_mw,
            problem.heard_mw,
            pool.per_cell,
            count or 0,
            pool.count_nats,
            scorer.moments,
            *likelihood.terms,
        )
        evidence += likelihood.constant
        if complete and evidence > pool.evidence(0) - log(1e-3):
            members = sets[best][sets[best] >= 0]
            if self._convincing(pool, members, evidence):
                return Listing(sets, log_posterior, members, evidence)
        sizes = (sets >= 0).sum(axis=1)
        for k in set(sizes.tolist()):
            rows = sizes == k
            pool.add(
                sets[rows, :k],
                log_posterior[rows] + (likelihood.constant - pool.log_prior(k)),
            )
        return None

    def run(self, pool: Pool, count: int | None) -> bool:
        """Fill the pool. True if its answer is too good for interpolated columns to match."""
        heard = pool.likelihood.heard
        is_surveyed = pool.scorer.columns.kind != INTERPOLATED
        most = count or min(heard + BEYOND_THE_SENSORS, MOST_IN_A_BEAM)
        # One loud target of another make can fit a crowd's frame better than two or three targets do.
        by_power = 0.0 if count else targets_by_power(pool.problem)
        grow(pool, min(most, MANY_TARGETS) if is_surveyed else most, count is not None, fewest=by_power)
        is_many = (count or pool.best_count() + 1) > min(MANY_TARGETS, heard / 2) or by_power > MANY_TARGETS
        if is_surveyed and is_many:
            guess_by_propagation(pool, count)
        if count and count not in pool.groups:
            grow(pool, count, to_the_end=True)
        # A count that has become a habit outweighs its neighbours, which the search must still pass through.
        is_crowd = is_surveyed and not count and pool.best_count() > MANY_TARGETS
        polish(pool, count, reach=int(is_crowd))
        if count:
            pool.keep_only(count)
        most = min(count or max(most, pool.best_count()), pool.n * pool.per_cell, MAX_TARGETS)
        complete_evidence(pool, count or int(0 not in pool.groups), most)
        best = pool.groups.get(pool.best_count())
        return is_surveyed and best is not None and self._convincing(pool, best.sets[0], best.evidence)

    def _convincing(self, pool: Pool, members: Ints, evidence: float) -> bool:
        """Compare with what interpolated columns would score if they too were right."""
        entropy = _interpolated_entropy(
            pool.scorer.power_by_column_mw,
            members,
            pool.problem.rows,
            pool.scorer.limits.noise_mw,
            self._interpolated_variance_db2,
            SHAPES[INTERPOLATED].constant_db ** 2,
        )
        # Placing a target costs the rival at least a nat.
        rival = -entropy / self._redundancy - len(members) + pool.count_nats[len(members)] - pool.odds_nats
        return len(members) > 0 and bool(evidence > rival + log(DECISIVE_ODDS))


@compiled
def _interpolated_entropy(
    power_mw: Floats, members: Ints, rows: Ints, noise_mw: Floats, variance_db2: Floats, constant_db2: float
) -> float:
    entropy = 0.0
    for i in rows:
        total = noise_mw[i] + 1e-30
        squares = 0.0
        for j in members:
            total = total + power_mw[j, i]
            squares = squares + power_mw[j, i] ** 2
        entropy += (log(2 * pi * (squares / total**2 * variance_db2[i] + constant_db2)) + 1) / 2
    return entropy


# Many targets: guesses from expectation propagation on the tube, with its rows scaled.

ROUNDS = 20
WIDTH = 400
# The least variance of a site.
SOFTNESS = 0.003


def targets_by_power(problem: FrameProblem) -> float:
    """Return how many targets, in usual places, would give a usual sensor its reading."""
    return float(np.median(problem.heard_mw / problem.column_mw.mean(axis=0)[problem.rows]))


def guess_by_propagation(pool: Pool, count: int | None) -> None:
    """Add the guesses to the pool, where the likelihood ranks them."""
    A = pool.problem.A
    y = pool.problem.y
    eta = pool.problem.eta
    # A column that overshoots on its own is ruled out, unless just one sensor says so.
    possible = np.flatnonzero(((y + eta)[:, None] < A).sum(axis=0) <= 1)
    if len(possible) < 2:
        return
    A = A[:, possible]
    expected = count or float(np.median(y / A.mean(axis=1)))
    if count:
        A = np.vstack([A, np.ones(len(possible))])
        y = np.append(y, count)
        eta = np.append(eta, 0.1)
    symbols = np.arange(pool.per_cell + 1.0)
    system = System.of(Problem(A, y, eta, symbols), SPREADS_IN_ETA)
    prior = np.clip(expected / len(possible), 1e-3, 0.5) ** symbols
    sites = Sites.from_prior(symbols, np.tile(prior[:, None] / prior.sum(), len(possible)))
    guesses = search_tree(system, propagate(system, sites, ROUNDS, SOFTNESS), WIDTH)
    counts = guesses.sum(axis=1)
    for k in np.unique(counts[counts > 0]):
        pool.add(np.array([np.repeat(possible, guess) for guess in guesses[counts == k]]))
