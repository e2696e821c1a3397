"""The paper's experiment: random binary signals, measured by Gaussian matrices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from locbin._common.arrays import Floats
from locbin._common.errors import LocbinError, did_you_mean
from locbin._common.options import option
from locbin.recovery import recover

# Each name is a method of `recover`, with options. "sdp-plain" is the relaxation as the paper has it.
VARIANTS: dict[str, dict[str, Any]] = {
    **{method: {"method": method} for method in ("pop", "sdp", "bp", "rwr", "promp", "lattice")},
    "sdp-plain": {"method": "sdp", "trace_weight": 0, "relinearise": 0},
    "sdp-least-squares": {"method": "sdp", "form": "least-squares", "solver": "scs"},
}
KEYS = ["seed", "n", "eta", "m", "k", "method", "run"]
FIGURES = ["exact", "false_positive_rate", "false_negative_rate", "seconds"]


@dataclass(frozen=True)
class Trial:
    seed: int
    n: int
    eta: float
    m: int
    k: int
    method: str
    run: int

    def draw(self) -> tuple[Floats, Floats, Floats]:
        """A, y and the true x. Every method and noise level meets the same A and x."""
        rng = np.random.default_rng([self.seed, self.n, self.m, self.k, self.run])
        A = rng.normal(0, self.m**-0.5, (self.m, self.n))
        x = np.zeros(self.n)
        x[rng.choice(self.n, self.k, replace=False)] = 1
        return A, A @ x + rng.uniform(-self.eta, self.eta, self.m), x


def plan_trials(
    seed: int,
    n: int,
    etas: Sequence[float],
    ms: Sequence[int],
    ks: Sequence[int],
    methods: Mapping[str, Any],
    runs: int,
) -> list[Trial]:
    """Run by run, so that an interrupted experiment has covered the grid evenly."""
    for method in methods.values():
        if not callable(method) and method not in VARIANTS:
            raise LocbinError(f'there is no method "{method}". {did_you_mean(method, VARIANTS)}')
    if not (runs > 0 and seed >= 0 and all(m > 0 for m in ms) and all(0 <= eta < np.inf for eta in etas)):
        raise LocbinError(
            f"{option('runs')} and {option('m')} must be 1 or more, and {option('seed')} and "
            f"{option('eta')} 0 or more."
        )
    if not all(0 < k < n for k in ks):
        raise LocbinError(f"each {option('k')} must lie between 0 and n = {n}.")
    grid = dict.fromkeys(product(range(runs), etas, ms, ks, methods))
    trials = [
        Trial(seed, n, float(eta), m, k, name, run)
        for run, eta, m, k, name in grid
        if not (eta and methods[name] == "lattice")
    ]
    if not trials:
        raise LocbinError(f'there is nothing to run. Method "lattice" runs only at {option("eta", 0)}.')
    return trials


def run_trial(methods: Mapping[str, Any], trial: Trial) -> list[float]:
    """The trial's `FIGURES`."""
    A, y, x = trial.draw()
    method = methods[trial.method]
    result = (
        recover(A, y, trial.eta, method) if callable(method) else recover(A, y, trial.eta, **VARIANTS[method])
    )
    wrong = result.x != x
    return [int(not wrong.any()), float(wrong[x == 0].mean()), float(wrong[x == 1].mean()), result.seconds]


def summarise(trials: pd.DataFrame) -> pd.DataFrame:
    """A row per setting and method: mean rates, and the median time."""
    figures = {name: (name, "median" if name == "seconds" else "mean") for name in FIGURES}
    return trials.groupby(["n", "eta", "m", "k", "method"], as_index=False).agg(
        runs=("run", "size"), **figures
    )
