"""The second step, *infer*: the posterior over sets of places, from one frame alone. It remembers nothing.

The search counts the targets, and finds those that stand on surveyed spots. One target that stands elsewhere
is then placed by the measurement model, which also knows the survey's fingerprints.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import log

import numpy as np

from locbin._common.arrays import Floats, Ints
from locbin.model.columns import SURVEYED
from locbin.runtime.answer import Answer
from locbin.runtime.belief import NOBODY, Belief
from locbin.runtime.correction import Corrected
from locbin.runtime.outside import GAIN_STEP_DB
from locbin.runtime.prior import GainPrior, PriorEvidence
from locbin.runtime.search import posterior
from locbin.runtime.search.likelihood import Scorer
from locbin.runtime.search.pool import Pool, evidence_for_one, log_sum
from locbin.runtime.search.scoring import NO_PARENT
from locbin.runtime.search.solve import solve
from locbin.runtime.sum_model import ANYWHERE, BEYOND, CHANCE_OF_PLACE, ON_A_SPOT, PLACE_OF

# To leave out a target at the wall is worse than to list, in doubt, a transmitter beyond it.
CLEARLY_OUTSIDE = 0.95


def infer(corrected: Corrected, teach: bool = False) -> Answer:
    """Return the frame's answer. Only if it is to `teach` does it say what the prior can learn from it."""
    site = corrected.site
    method = site.options.method
    if corrected.is_quiet:
        return nobody(corrected)
    if corrected.targets != 1 or method not in ("pop", "knn"):
        return _searched(corrected, teach)
    if method == "knn" or not _may_be_on_a_spot(corrected):
        return _placed(corrected)
    # One pass over the columns tells whether a search is worth it.
    nats = np.full(len(CHANCE_OF_PLACE), -np.inf)
    for scorer in site.scorers:
        place = PLACE_OF[scorer.columns.kind]
        own = evidence_for_one(corrected.likelihood(scorer)) + log(corrected.conditions.prior.of_place[place])
        nats[place] = max(nats[place], own)
    if nats[ON_A_SPOT] > nats[ANYWHERE] - log(posterior.DECISIVE_ODDS) or site.options.gain:
        return _searched(corrected, teach)
    teaches = PriorEvidence(np.exp(nats - log_sum(nats)))
    return replace(_placed(corrected), log_evidence=float(nats[ANYWHERE]), teaches=teaches)


def nobody(corrected: Corrected, chance: float = 1.0) -> Answer:
    return Answer(corrected.site.grid, NO_PARENT[0], NOBODY, trust=chance)


def pool_of(corrected: Corrected, scorer: Scorer) -> Pool:
    """Return an empty pool for one kind of column, with the prior on sets of those columns."""
    prior = corrected.conditions.prior
    place = PLACE_OF[scorer.columns.kind]
    count_nats = prior.nats[place]
    if corrected.targets:
        count_nats = np.full(len(count_nats), log(prior.of_place[place]))
    odds_nats = log(prior.of_place[place] / prior.of_place[ANYWHERE])
    likelihood = corrected.likelihood(scorer)
    return Pool(likelihood, corrected.problem(scorer), corrected.site.options.per_cell, count_nats, odds_nats)


def _searched(corrected: Corrected, teach: bool) -> Answer:
    site = corrected.site
    method = site.options.method
    solution = solve(site.search, site.spots, _pools(corrected), method, corrected.targets)
    answer = solution.answer
    if answer.is_listed and (corrected.conditions.prior.is_settled or not teach):
        return answer
    if answer.is_listed:
        return replace(answer, teaches=_teaching(corrected, solution.place_nats, solution.pools))
    rival_nats, rival_fits = _rivals(corrected)
    nats = np.logaddexp(solution.place_nats, rival_nats)
    teaches = _teaching(corrected, nats, solution.pools) if teach else None
    of_nobody = float(np.exp(nats[BEYOND:] - log_sum(nats)).sum())
    if of_nobody > CLEARLY_OUTSIDE and rival_fits:
        return replace(nobody(corrected, of_nobody), teaches=teaches)
    of_count = answer.belief.counts()[len(answer.members)]
    on_site = max(1 - of_nobody, 0.0)
    calibrated = (of_count * on_site) ** site.trained.tuning.count_power
    if method == "pop" and len(answer.members) == 1 and _is_better_placed(corrected, answer):
        answer = replace(_placed(corrected), log_evidence=answer.log_evidence)
        of_count = 1.0
    return replace(answer, trust=calibrated / of_count, on_site=on_site, teaches=teaches)


def _pools(corrected: Corrected) -> Iterator[Pool]:
    for scorer in corrected.site.scorers:
        pool = pool_of(corrected, scorer)
        if corrected.targets is None and corrected.site.has_floor:
            pool.add(NO_PARENT)
        yield pool


def _rivals(corrected: Corrected) -> tuple[Floats, bool]:
    """Return the log evidence for one transmitter outside the site, and for noise, by kind of place.

    Also return whether one of these rivals lies in the tube.
    """
    nats = np.full(len(CHANCE_OF_PLACE), -np.inf)
    fits = False
    # A user who gives the count says that the targets are on the site.
    rivals = {} if corrected.targets else corrected.site.rivals
    for place, scorer in rivals.items():
        # Noise is as loud whatever the transmitters' gain.
        gain_db = corrected.gain.mean_db if place == BEYOND else 0.0
        rival = corrected._replace(gain=GainPrior(gain_db, GAIN_STEP_DB / 2))
        logs = rival.likelihood(scorer).extended(NO_PARENT)
        nats[place] = log_sum(logs) + log(corrected.conditions.prior.of_place[place] / logs.size)
        fits |= bool(rival.problem(scorer).holds(logs.argmax(axis=1)))
    return nats, fits


def _teaching(corrected: Corrected, place_nats: Floats, pools: list[Pool]) -> PriorEvidence:
    total = log_sum(place_nats)
    of_place = np.exp(place_nats - total)
    if corrected.targets == 1 and not corrected.site.options.gain:
        return PriorEvidence(of_place)
    of_count = None if corrected.targets else corrected.conditions.prior.of_count
    return PriorEvidence(of_place, posterior.peaks_of(pools, total, corrected.gain, of_count))


def _may_be_on_a_spot(corrected: Corrected) -> bool:
    return corrected.site.has_spots and not corrected.frame.is_lone


def _is_better_placed(corrected: Corrected, answer: Answer) -> bool:
    """Return whether the measurement model would place the one target better than the search has."""
    # A spot that holds most of the belief is its median, however alike its neighbours may sound.
    is_median = answer.belief.weight.max() > 0.5 and answer.scorer.is_mapped and not corrected.frame.is_lone
    if answer.scorer.columns.kind == SURVEYED and (is_median or _may_be_on_a_spot(corrected)):
        return False
    return bool(corrected.targets) or corrected.site.measurement.knows_more(corrected.reading())


def _placed(corrected: Corrected) -> Answer:
    """Place one target. The binary point is the likeliest column in the tube, and the position the median."""
    site = corrected.site
    evidence = site.measurement.explain(corrected.reading())
    logs = evidence.log_likelihood
    scorer = site.grid
    belief = Belief.of_one(scorer.spots, evidence.posterior)
    at = belief.centres(scorer.spots.at[:1], site.measurement.softness_m) if site.is_mapped else None
    member = np.array([logs.argmax()])
    if site.options.gain:
        scorer = site.scorers[-1]
        member = _at_its_own_gain(corrected, scorer, int(member[0]))
    elif at is not None and not site.options.follows:
        member = posterior.best_in_tube(logs, corrected.problem(scorer))
    return Answer(scorer, member, belief, at, log_sum(logs) - np.log(len(logs)), evidence)


def _at_its_own_gain(corrected: Corrected, scorer: Scorer, column: int) -> Ints:
    copies = np.arange(column, len(scorer.columns), len(corrected.site.grid.columns))[:, None]
    exact = corrected._replace(gain=GainPrior(corrected.gain.mean_db))
    return np.asarray(copies[exact.likelihood(scorer).of(copies).argmax()])
