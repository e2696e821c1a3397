"""Every binary point of the tube, by depth-first search."""

from math import exp, lgamma, log

import numpy as np

from locbin._arrays import Floats, Ints
from locbin._compiled import compiled
from locbin.runtime.search.scoring import score_sets

# A tube that holds more sets than this settles nothing, and the beam finds its best for less.
MOST_SETS = 1_000
# Columns that the search may look at, times sensors: a few milliseconds.
BUDGET = 4_000_000


@compiled
def list_tube(
    power: Floats,
    rows: Ints,
    lower: Floats,
    upper: Floats,
    per_cell: int,
    count: int,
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
    n, budget, complete = len(power), BUDGET // len(rows), False
    # More targets than sensors cannot be told apart.
    most = count or len(rows)
    heard = np.empty((n * per_cell, len(rows)))
    for j in range(len(heard)):
        for i in range(len(rows)):
            heard[j, i] = power[j % n, rows[i]]
    sets: Ints = np.empty((0, most), np.int64)
    log_posterior: Floats = np.empty(0)
    best, best_count, best_evidence = 0, 0, -np.inf
    for k in range(count or 1, most + 1):
        found, budget = list_sets(heard, lower, upper, k, budget)
        before = len(sets)
        sets, log_posterior = _with_room(sets, log_posterior, len(found))
        size = before
        for row in range(len(found)):
            # Of the copies of a column, a later one counts only beside the one before it.
            is_new = True
            for a in range(k):
                follows = found[row, a] < n
                for b in range(k):
                    follows |= found[row, b] == found[row, a] - n
                is_new &= follows
                sets[size, a] = found[row, a] % n
            size += is_new
        sets, log_posterior = sets[:size], log_posterior[:size]
        scores, top, total = score_sets(sets[before:], moments, noise, level_db, use, shape), 0, 0.0
        for row in range(len(scores)):
            log_posterior[before + row] = scores[row] + lgamma(k + 1) - k * log(n)
            top = row if scores[row] > scores[top] else top
        for row in range(len(scores)):
            total += exp(scores[row] - scores[top])
        if total and log_posterior[before + top] + log(total) > best_evidence:
            best, best_count, best_evidence = before + top, k, log_posterior[before + top] + log(total)
        if budget < 0:
            break
        if count or 0 < best_count < k:
            complete = best_count > 0
            break
    return sets, log_posterior, best, best_evidence, complete


@compiled
def _with_room(sets: Ints, log_posterior: Floats, more: int) -> tuple[Ints, Floats]:
    longer, logs = np.full((len(sets) + more, sets.shape[1]), -1), np.empty(len(sets) + more)
    for row in range(len(sets)):
        logs[row] = log_posterior[row]
        for a in range(sets.shape[1]):
            longer[row, a] = sets[row, a]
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
    size, branches, tried = np.zeros(k + 1, np.int64), np.zeros(k + 1, np.int64), np.zeros(k + 1, np.int64)
    suppliers, room, share = np.zeros(m, np.int64), np.zeros(m), np.zeros(m)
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
        here, kept = allowed[depth + 1], 0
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
        size[depth], branches[depth], tried[depth] = kept, front if kept >= left else 0, 0
        while depth > 0 and tried[depth] == branches[depth]:
            depth -= 1
        if depth == 0:
            break
        chosen[depth - 1] = allowed[depth, tried[depth]]
        tried[depth] += 1
        for i in range(m):
            total[depth, i] = total[depth - 1, i] + power[chosen[depth - 1], i]
    return found[:count], budget
