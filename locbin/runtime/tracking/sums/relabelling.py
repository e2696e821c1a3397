"""Keeping apart the beliefs of targets that have met.

After a meeting, each of two tracks may be on either target, and the middle of each belief lies between
them. Anonymous targets can be relabelled at will. So of every two states that the pair may be in, the
first track takes the one further along the line from the second's mean to its own.
"""

import numpy as np

from locbin._common.arrays import Floats

# Beliefs that share less than this have not met.
OVERLAP = 1e-3


def relabelled(first: Floats, second: Floats, coordinates: Floats) -> tuple[Floats, Floats]:
    """`coordinates` has a row for each entry of a belief. The sum of the two beliefs stays as it is."""
    if np.minimum(first, second).sum() < OVERLAP:
        return first, second
    order = np.argsort(coordinates @ ((first - second).ravel() @ coordinates))
    p = first.ravel()[order]
    q = second.ravel()[order]
    p_below = np.cumsum(p) - p / 2
    q_below = np.cumsum(q) - q / 2
    further, nearer = np.empty((2, len(order)))
    further[order] = p * q_below + q * p_below
    nearer[order] = np.maximum(p * (1 - q_below) + q * (1 - p_below), 0)
    return further.reshape(first.shape), nearer.reshape(first.shape)
