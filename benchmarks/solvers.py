"""Exact rates of `recover` on fresh seeds, and its time as a ratio to a dense relaxation by SCS.

python benchmarks/solvers.py [RUNS] [SEED]
"""

import secrets
import sys
from itertools import product
from time import perf_counter

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

from locbin.simulation.experiment import Trial, run_trial

GRID = list(product((20, 30, 40, 50), (10, 20, 30, 40, 50)))
RATES = [
    ("sdp", 0.0, [(45, 10)]),
    ("sdp", 0.0, [(45, 15)]),
    ("sdp", 0.0, [(50, 30)]),
    ("sdp", 0.0, [(50, 40)]),
    ("pop", 0.0, [(30, 15)]),
    ("pop", 0.0, GRID),
    ("pop", 0.05, GRID),
    ("lattice", 0.0, GRID),
]


def dense_scs_seconds(trial: Trial) -> float:
    """The paper's relaxation as anyone would write it in cvxpy."""
    A, y, _ = trial.draw()
    start = perf_counter()
    moments = cp.Variable((trial.n + 1, trial.n + 1), PSD=True)
    x = moments[0, 1:]
    squares = cp.diag(moments)[1:]
    tube = cp.abs(A @ x - y) <= trial.eta if trial.eta else A @ x == y
    cp.Problem(cp.Minimize(cp.sum(x - squares)), [moments[0, 0] == 1, squares <= x, tube]).solve(cp.SCS)
    return perf_counter() - start


def name_of(settings: list[tuple[int, int]]) -> str:
    return "the grid" if settings is GRID else "m={}, k={}".format(*settings[0])


def main(runs: int = 100, seed: int = secrets.randbelow(10**6)) -> None:
    print(f"seed {seed}")
    for method, eta, settings in RATES:
        # The lattice takes a second a signal.
        repeats = max(runs // 10, 1) if method == "lattice" else runs
        exact = [
            run_trial(Trial(seed, 100, eta, m, k, method, run))[0]
            for m, k in settings
            for run in range(repeats)
        ]
        print(
            f"{method:8} η={eta:<5g} {name_of(settings):12} exact {np.mean(exact):.3f} of {len(exact)}",
            flush=True,
        )
    for eta, settings in ((0.0, GRID), (0.05, GRID), (0.0, [(45, 10)]), (0.0, [(20, 50)])):
        cases = [(m, k, run) for m, k in settings for run in range(20 // len(settings))]
        peer = np.median([dense_scs_seconds(Trial(seed, 100, eta, m, k, "", run)) for m, k, run in cases])
        for method in ("pop", "sdp"):
            own = np.median([run_trial(Trial(seed, 100, eta, m, k, method, run))[-1] for m, k, run in cases])
            print(
                f"{method:8} η={eta:<5g} {name_of(settings):12} {own / peer:.3f} of SCS's {peer:.2f} s",
                flush=True,
            )


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*map(int, sys.argv[1:]))
