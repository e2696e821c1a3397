"""The binary points of the tube, by depth-first search, count by count.

The tube for k + 1 targets holds many times the points of that for k, and nearly all fit far worse than the
best so far. So once there is a best, the tube is narrowed to halfway between its walls and that set's fit.
"""

from math import exp, lgamma, log

import numpy as np

from locbin._common.arrays import Floats, Ints
from locbin._common.compiled import compiled, helper
from locbin.runtime.search.pool import NEGLIGIBLE_NATS
from locbin.runtime.search.scoring import score_sets

# To list and score this many sets costs about as much as the beam, which takes over beyond them.
MOST_SETS = 4_000
# Columns that the search may look at, times sensors: a few milliseconds.
BUDGET = 4_000_000


@compiled
def list_tube(
    power: Floats,
    rows: Ints,
    lower: Floats,
    upper: Floats,
    heard: Floats,
    per_cell: int,
    count: int,
    count_nats: Floats,
    moments: Floats,
    noise: Floats,
    level_db: Floats,
    use: Ints,
    shape: Floats,
) -> tuple[Ints, Floats, int, float, bool]:
    """List and score the tube for `count` targets; with 0, count by count until more no longer help.

    Returns the sets (padded with -1), their log posteriors, the row of the likeliest count's best set, that
    count's evidence, and whether the list is complete.
    """
    n = len(power)
    budget = BUDGET // len(rows)
    # More targets than sensors cannot be told apart.
    most = count or min(len(rows), len(count_nats) - 1)
    copies = np.empty((n * per_cell, len(rows)))
    for j in range(len(copies)):
        for i in range(len(rows)):
            copies[j, i] = power[j % n, rows[i]]
    sets: Ints = np.empty((0, most), np.int64)
    log_posterior: Floats = np.empty(0)
    best = 0
    best_count = 0
    best_evidence = -np.inf
    narrow_lower = lower
    narrow_upper = upper
    for k in range(count or 1, most + 1):
        found, budget = list_sets(copies, narrow_lower, narrow_upper, k, budget)
        found = _distinct(found, n)
        scores = score_sets(found, moments, noise, level_db, use, shape)
        log_prior = lgamma(k + 1) - k * log(n) + count_nats[k]
        top, evidence = _top_and_log_sum(scores)
        if evidence + log_prior > best_evidence:
            best = len(sets) + top
            best_count = k
            best_evidence = evidence + log_prior
            narrow_lower, narrow_upper = _narrowed(copies, found[top], lower, upper, heard)
        sets, log_posterior = _joined(sets, log_posterior, found, scores, log_prior)
        if budget < 0 or 0 < best_count < k:
            break
    is_complete = budget >= 0 and (best_count > 0 if count else 0 < best_count < k)
    return sets, log_posterior, best, best_evidence, is_complete


@compiled
def likely_sets(sets: Ints, log_posterior: Floats) -> tuple[Ints, Floats]:
    """Return the sets that are not negligible beside the best, and their probabilities."""
    best, total = _top_and_log_sum(log_posterior)
    kept = 0
    likely = np.empty_like(sets)
    weight = np.empty(len(sets))
    for row in range(len(sets)):
        for a in range(sets.shape[1]):
            likely[kept, a] = sets[row, a]
        weight[kept] = exp(log_posterior[row] - total)
        kept += log_posterior[row] > log_posterior[best] - NEGLIGIBLE_NATS
    return likely[:kept], weight[:kept]


@helper
def _distinct(found: Ints, n: int) -> Ints:
    """From sets of copies to sets of columns. A later copy counts only beside the one before it."""
    size = 0
    k = found.shape[1]
    for row in range(len(found)):
        is_new = True
        for a in range(k):
            follows = found[row, a] < n
            for b in range(k):
                follows |= found[row, b] == found[row, a] - n
            is_new &= follows
        for a in range(k):
            found[size, a] = found[row, a] % n
        size += is_new
    return found[:size]


@helper
def _top_and_log_sum(scores: Floats) -> tuple[int, float]:
    top = 0
    for row in range(len(scores)):
        top = row if scores[row] > scores[top] else top
    total = 0.0
    for row in range(len(scores)):
        total += exp(scores[row] - scores[top])
    return top, scores[top] + log(total) if total else -np.inf


@helper
def _narrowed(
    power: Floats, best: Ints, lower: Floats, upper: Floats, heard: Floats
) -> tuple[Floats, Floats]:
    used = 0.0
    for i in range(len(heard)):
        off = -heard[i]
        for column in best:
            off += power[column, i]
        used = max(used, off / ((upper[i] if off > 0 else lower[i]) - heard[i]))
    share = (1 + used) / 2
    return heard + share * (lower - heard), heard + share * (upper - heard)


@helper
def _joined(
    sets: Ints, log_posterior: Floats, more: Ints, scores: Floats, log_prior: float
) -> tuple[Ints, Floats]:
    longer = np.full((len(sets) + len(more), sets.shape[1]), -1)
    logs = np.empty(len(longer))
    for row in range(len(longer)):
        is_old = row < len(sets)
        members = sets[row] if is_old else more[row - len(sets)]
        logs[row] = log_posterior[row] if is_old else scores[row - len(sets)] + log_prior
        for a in range(len(members)):
            longer[row, a] = members[a]
    return longer, logs


@compiled
def list_sets(power: Floats, lower: Floats, upper: Floats, k: int, budget: int) -> tuple[Ints, int]:
    """The sets of k ≥ 1 rows of `power` (n×m, not negative) whose sum lies within the bounds.

    Also returns what is left of `budget`, in columns looked at. The list is complete unless that
    is negative.
    """
    n, m = power.shape
    found = np.empty((MOST_SETS, k), np.int64)
    count = 0
    total = np.zeros((k + 1, m))
    chosen = np.zeros(k, np.int64)
    # At each depth: the columns still allowed, the first `branches` of which are tried in turn.
    allowed = np.empty((k + 1, n), np.int64)
    size = np.zeros(k + 1, np.int64)
    branches = np.zeros(k + 1, np.int64)
    tried = np.zeros(k + 1, np.int64)
    suppliers = np.zeros(m, np.int64)
    room = np.zeros(m)
    share = np.zeros(m)
    for j in range(n):
        allowed[0, j] = j
    size[0] = n
    depth = 0
    while depth >= 0:
        # Enter a node: `depth` columns are chosen, and the rest come from the parent's later ones.
        left = k - depth
        for i in range(m):
            room[i] = upper[i] - total[depth, i]
            share[i] = (lower[i] - total[depth, i]) / left
            suppliers[i] = 0
        here = allowed[depth + 1]
        kept = 0
        budget -= size[depth] - tried[depth]
        for position in range(tried[depth], size[depth]):
            column = allowed[depth, position]
            fits = True
            if left > 1:
                for i in range(m):
                    if power[column, i] > room[i]:
                        fits = False
                        break
                if fits:
                    here[kept] = column
                    kept += 1
                    for i in range(m):
                        suppliers[i] += power[column, i] >= share[i]
                continue
            for i in range(m):
                if power[column, i] < share[i] or power[column, i] > room[i]:
                    fits = False
                    break
            if fits:
                if count == MOST_SETS:
                    return found, -1
                chosen[depth] = column
                for member in range(k):
                    found[count, member] = chosen[member]
                count += 1
        if budget < 0:
            break
        # One of the columns to come must supply its share of each shortfall: take the scarcest.
        scarce = 0
        for i in range(m):
            if suppliers[i] < suppliers[scarce]:
                scarce = i
        front = 0
        for position in range(kept):
            if power[here[position], scarce] >= share[scarce]:
                here[front], here[position] = here[position], here[front]
                front += 1
        depth += 1
        size[depth] = kept
        branches[depth] = front if kept >= left else 0
        tried[depth] = 0
        while depth > 0 and tried[depth] == branches[depth]:
            depth -= 1
        if depth == 0:
            break
        chosen[depth - 1] = allowed[depth, tried[depth]]
        tried[depth] += 1
        for i in range(m):
            total[depth, i] = total[depth - 1, i] + power[chosen[depth - 1], i]
    return found[:count], budget
