"""How far one receiver's clock is from another's.

A transmitter that comes on or goes off does so for all receivers at once. So the shift is that at which
their levels jump together, if one shift stands out from all others. Otherwise the clocks are believed.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from locbin._common.arrays import Floats
from locbin.formats.spectrum.receiver import HEAD_SWEEPS, Receiver
from locbin.formats.spectrum.windows import Grid

STEPS_PER_SWEEP = 4
# A jump exceeds both: so many times the usual change from sweep to sweep, and so many dB.
JUMP_OVER_USUAL = 4.0
SMALLEST_JUMP_DB = 1.5
# Jumps count alike from this size on, so that no single one decides.
FULL_JUMP_DB = 6.0
# The best shift must match this many jumps, and this share of them, and beat any other by this factor.
FEWEST_JUMPS = 5.0
SMALLEST_SHARE = 0.45
OVER_RIVALS = 1.5
# Clocks in two time zones differ by a whole number of quarter hours, and here by less than this.
ZONE_S = 900.0
FURTHEST_S = 15 * 3600.0


@dataclass(frozen=True)
class _Jumps:
    """From 0 to 1 in each step of the grid, from step `first` on."""

    first: int
    size: Floats


def clock_ahead_s(receiver: Receiver, settled: list[Receiver]) -> float | None:
    """By how much the receiver's clock is ahead of the settled ones'; None if their levels do not tell."""
    shifts = (_shift(receiver, other) for other in settled)
    found = [shift for shift in shifts if shift]
    return max(found)[1] if found else None


def _shift(receiver: Receiver, other: Receiver) -> tuple[float, float] | None:
    """How well their jumps match, and at which shift in seconds."""
    from scipy.signal import correlate, correlation_lags  # Slow to import, and one receiver needs none.

    sweep_s = max(receiver.period_s, other.period_s)
    grid = Grid(other.first_s, sweep_s / STEPS_PER_SWEEP)
    own = _jumps(receiver.head(), grid)
    theirs = _jumps(other.head(), grid)
    if not (own.size.any() and theirs.size.any()):
        return None
    lags = correlation_lags(len(own.size), len(theirs.size))
    match = correlate(own.size, theirs.size, method="fft")
    best = int(match.argmax())
    shift_s = (lags + own.first - theirs.first) * grid.window_s
    rivals = match[np.abs(lags - lags[best]) > 3 * STEPS_PER_SWEEP]
    mine = own.size[max(lags[best], 0) :]
    others = theirs.size[max(-lags[best], 0) :]
    mine = mine[: len(others)]
    others = others[: len(mine)]
    share = match[best] / np.sqrt((mine @ mine) * (others @ others))
    # A jump is as wide as the two sweeps that it is measured over.
    enough = max(FEWEST_JUMPS * 2 * STEPS_PER_SWEEP, OVER_RIVALS * rivals.max(initial=0))
    if match[best] < enough or share < SMALLEST_SHARE:
        return None
    near = (np.abs(lags - lags[best]) <= 2 * STEPS_PER_SWEEP) & (match > 0.8 * match[best])
    found_s = float(np.average(shift_s[near], weights=match[near] - 0.8 * match[best]))
    # Sweeps cannot tell a shift much finer than their own length, and a round one is the likelier.
    zone_s = round(found_s / ZONE_S) * ZONE_S
    return float(share), zone_s if abs(found_s - zone_s) <= 0.75 * sweep_s else round(found_s, 1)


def _jumps(spans: Iterable[Floats], grid: Grid) -> _Jumps:
    steps = np.vstack(list(grid.powers(spans)))
    first = int(steps[0, 0])
    step, power = steps[steps[:, 0] - first < STEPS_PER_SWEEP * HEAD_SWEEPS].T
    level_db = np.full(int(step[-1]) - first + 1 + 2 * STEPS_PER_SWEEP, np.nan)
    level_db[step.astype(int) - first] = 10 * np.log10(power)
    change_db = np.abs(level_db[2 * STEPS_PER_SWEEP :] - level_db[: -2 * STEPS_PER_SWEEP])
    known = change_db[np.isfinite(change_db)]
    smallest_db = max(SMALLEST_JUMP_DB, JUMP_OVER_USUAL * float(np.quantile(known, 0.4)) if len(known) else 0)
    return _Jumps(first, np.where(change_db > smallest_db, np.minimum(change_db / FULL_JUMP_DB, 1), 0.0))
