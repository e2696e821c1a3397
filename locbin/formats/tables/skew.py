"""Finding a sensor whose clock is wrong. Its packets would make frames, and so positions, of their own."""

from typing import NamedTuple

import numpy as np

from locbin._common.arrays import Floats, Ints

# A sensor's packets may be delivered this late, though its clock is right.
SMALLEST_SKEW_S = 300.0
FEWEST_VISITS = 8
TOLERANCE = 0.2
MOST = 0.8
# Zones differ by a multiple of the first. A sensor may begin or end this much apart from the others.
ZONE_STEP_S = 1800.0
SLACK_S = 120.0


class Skew(NamedTuple):
    sensor: int
    ahead_s: float


def skew_among_rows(sensor: Ints, time_s: Floats) -> Skew | None:
    """In a log in the order of arrival, the time jumps at each of that sensor's rows, and back after it."""
    changes = np.flatnonzero(np.diff(sensor))
    steps_s = np.diff(time_s)[changes]
    visited, into_s, out_s = sensor[changes[1:]], steps_s[:-1], steps_s[1:]
    ahead_s = (into_s - out_s) / 2
    is_there_and_back = (np.abs(ahead_s) > SMALLEST_SKEW_S) & (
        np.abs(into_s + out_s) < TOLERANCE * np.abs(ahead_s)
    )
    for suspect in np.flatnonzero(np.bincount(visited[is_there_and_back]) >= FEWEST_VISITS).tolist():
        usual_s = float(np.median(ahead_s[is_there_and_back & (visited == suspect)]))
        is_usual = is_there_and_back & (np.abs(ahead_s - usual_s) < TOLERANCE * abs(usual_s))
        if is_usual[visited == suspect].mean() >= MOST:
            return Skew(suspect, usual_s)
    return None


def skew_of_ends(ends_s: Floats) -> Skew | None:
    """In a sorted table, a clock in another zone shifts both the sensor's first time and its last (2×m)."""
    heard = np.flatnonzero(np.isfinite(ends_s[0]))
    if len(heard) < 2:
        return None
    ahead_s = ends_s[:, heard] - np.quantile(ends_s[:, heard], 0.5, axis=1, keepdims=True, method="lower")
    zone_s = np.round(ahead_s.mean(axis=0) / ZONE_STEP_S) * ZONE_STEP_S
    fits = np.abs(ahead_s - zone_s).max(axis=0) <= SLACK_S
    shifted = np.flatnonzero(fits & (zone_s != 0))
    # Sensors that a walker passes in turn do not begin and end together.
    if len(shifted) and 2 * np.count_nonzero(fits & (zone_s == 0)) >= len(heard):
        return Skew(int(heard[shifted[0]]), float(zone_s[shifted[0]]))
    return None
