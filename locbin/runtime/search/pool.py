"""The sets of columns that the searches have found for one reading."""

from dataclasses import dataclass
from functools import cache
from math import exp, inf, lgamma, log

import numpy as np

from locbin._common.arrays import Floats, Ints
from locbin.runtime.problem import FrameProblem
from locbin.runtime.search.likelihood import Likelihood
from locbin.runtime.search.scoring import NO_PARENT

# Sets of two or more that are kept per count. Sampling stands in for the rest.
MOST_KEPT = 300
# A set this far behind the best of its count adds nothing to the sum, or to the belief.
NEGLIGIBLE_NATS = 12.0


@dataclass(frozen=True)
class CandidateSets:
    """Distinct sets of one size (s×k), best first. `evidence` is the log of their summed posterior."""

    sets: Ints
    log_posterior: Floats
    evidence: float

    @property
    def best_share(self) -> float:
        return exp(self.log_posterior[0] - self.evidence)


class Pool:
    """The candidates among one kind of column, by count. A column may be used `per_cell` times.

    `count_nats` has the log prior of this kind with each count, and `odds_nats` the log odds of this kind
    against interpolated columns.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        problem: FrameProblem,
        per_cell: int,
        count_nats: Floats,
        odds_nats: float,
    ) -> None:
        self.count_nats = count_nats
        self.odds_nats = odds_nats
        self.likelihood = likelihood
        self.problem = problem
        self.per_cell = per_cell
        self.scorer = likelihood.scorer
        self.n = len(self.scorer.columns)
        self.groups: dict[int, CandidateSets] = {}

    def add(self, sets: Ints, log_likelihood: Floats | None = None) -> None:
        if not len(sets):
            return
        k = sets.shape[1]
        if log_likelihood is None:
            log_likelihood = self.likelihood.of(sets)
        log_posterior = log_likelihood + self.log_prior(k)
        if k in self.groups:
            sets = np.concatenate([self.groups[k].sets, sets])
            log_posterior = np.concatenate([self.groups[k].log_posterior, log_posterior])
        if len(sets) > 1:
            distinct = np.unique(self.keys(sets), return_index=True)[1]
            order = distinct[np.argsort(-log_posterior[distinct])[: MOST_KEPT if k > 1 else None]]
            sets = sets[order]
            log_posterior = log_posterior[order]
        self.groups[k] = CandidateSets(sets, log_posterior, log_sum(log_posterior))

    def keys(self, sets: Ints) -> Ints:
        """A number that identifies each set, whatever its order and its padding."""
        return np.asarray(_keys(self.n)[sets] @ np.ones(sets.shape[1], np.int64))

    def log_prior(self, k: int) -> float:
        """Return the log prior of one set of k columns. Each target may be on any of them."""
        return lgamma(k + 1) - k * log(self.n) + float(self.count_nats[k])

    def evidence(self, k: int) -> float:
        return self.groups[k].evidence if k in self.groups else -inf

    def best_count(self) -> int:
        return max(self.groups, key=self.evidence, default=0)

    def best_evidence(self) -> float:
        return self.evidence(self.best_count())

    def keep_only(self, k: int) -> None:
        self.groups = {k: self.groups[k]} if k in self.groups else {}


def log_sum(logs: Floats) -> float:
    top = float(logs.max())
    return top + log(float(np.exp(logs - top).sum()))


def evidence_for_one(likelihood: Likelihood) -> float:
    """The log of the mean likelihood of one target, over all columns."""
    scores = likelihood.extended(NO_PARENT)[0]
    return log_sum(scores) - log(len(scores))


@cache
def _keys(n: int) -> Ints:
    return np.append(np.random.default_rng(0).integers(2**50, size=n), 0)
