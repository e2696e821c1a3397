"""The form of `sdp` that chooses the best fit, against brute force."""

import subprocess
import sys
from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import locbin
from locbin.recovery import memory, moments
from locbin.recovery.moments import QuadraticProgramme
from locbin.recovery.problem import Problem


def relaxed(A, y, eta, **options):
    return locbin.recover(A, y, eta, "sdp", form="least-squares", **{"solver": "scs"} | options)


def small_problem(seed, alphabet=(0, 1), n=9):
    """Powers or signed entries by turns, in a tube that is wide enough to hold several points."""
    rng = np.random.default_rng(seed)
    A = rng.lognormal(0, 1, (4, n)) if seed % 2 else rng.normal(size=(4, n))
    eta = rng.uniform(0.5, 2, 4) * (np.arange(4) >= (seed % 3 == 0))
    return (
        A,
        A @ np.where(rng.random(n) < 0.5, rng.choice(alphabet, n), alphabet[0]) + rng.uniform(-eta, eta),
        eta,
    )


def costs_by_brute_force(A, y, eta, penalty=0.1, alphabet=(0, 1)):
    """Of each point that fits."""
    steps = np.array(list(product(range(len(alphabet)), repeat=A.shape[1])))
    points = np.array(alphabet)[steps]
    off = points @ A.T - y
    costs = ((off[:, eta > 0] / eta[eta > 0]) ** 2).sum(axis=1) + penalty * steps.sum(axis=1)
    fits = (np.abs(off) <= eta + 1e-9).all(axis=1)
    return dict(zip(map(tuple, points[fits]), costs[fits], strict=True))


@pytest.mark.parametrize(
    ("solver", "penalty", "alphabet", "n"),
    [
        ("clarabel", 0.1, (0, 1), 9),
        ("scs", 0.1, (0, 1), 9),
        ("clarabel", 0, (0, 1), 9),
        ("scs", 0.1, (-1, 0, 2), 5),
    ],
)
def test_the_bound_holds_and_a_proved_answer_is_the_best(solver, penalty, alphabet, n):
    proofs = []
    bests = []
    for seed in range(24):
        problem = small_problem(seed, alphabet, n)
        costs = costs_by_brute_force(*problem, penalty, alphabet)
        result = relaxed(*problem, solver=solver, trace_weight=penalty, alphabet=alphabet)
        least = min(costs.values())
        is_best = costs.get(tuple(result.x), np.inf) <= least + 1e-3 * max(least, 1)
        assert result.lower_bound <= least + 1e-9 and (is_best or not result.proved)
        assert (result.status == "ok") == (tuple(result.x) in costs)
        proofs.append(result.proved)
        bests.append(is_best)
    assert 0 < sum(proofs) < sum(bests) and sum(bests) >= 16


def test_the_bound_holds_though_the_solver_is_stopped_far_too_early(monkeypatch):
    monkeypatch.setitem(moments.SETTINGS, "scs", {"eps": 0.3})
    results = [(relaxed(*small_problem(seed)), small_problem(seed)) for seed in range(24)]
    bounded = [(r, min(costs_by_brute_force(*problem).values())) for r, problem in results if r.objective]
    assert all(result.lower_bound <= least + 1e-9 for result, least in bounded)
    assert any(result.objective > result.lower_bound + 0.05 for result, _ in bounded)


def test_draws_find_best_points_that_rounding_at_a_half_misses():
    found = np.zeros(2)
    for seed in range(24):
        costs = costs_by_brute_force(*small_problem(seed))
        result = relaxed(*small_problem(seed))
        found += [tuple(x) == min(costs, key=costs.get) for x in (result.relaxed > 0.5, result.x)]
    assert found[1] >= found[0] + 4


def test_columns_and_pairs_that_overshoot_are_ruled_out():
    problem = Problem.checked([[1, 2, 3, 9], [1, -1, 0, 0]], [3, 0], 1, (0, 1))
    programme = QuadraticProgramme.of(problem, 0.1)
    assert problem.possible().tolist() == [True, True, True, False]
    assert np.argwhere(np.triu(programme.conflicts()[:3, :3], 1)).tolist() == [[1, 2]]


def test_where_every_column_overshoots_nothing_is_the_answer_or_there_is_none():
    nothing = relaxed([[5, 7]], [0.5], 1)
    none = relaxed([[5, 7]], [2], 1)
    assert (nothing.x.tolist(), nothing.status, nothing.proved, nothing.lower_bound) == (
        [0, 0],
        "ok",
        True,
        0.25,
    )
    assert (none.status, none.proved) == ("infeasible", False)


@pytest.mark.parametrize("ones", [6, 294])
def test_too_many_columns_are_narrowed_and_nothing_is_claimed(ones):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, 300))
    x = rng.permutation(300) < ones
    result = relaxed(A, A @ x + rng.uniform(-0.05, 0.05, 200), 0.05, columns=30, trace_weight=0)
    assert (result.x == x).all() and result.lower_bound is None and result.proved is False


def test_a_small_machine_gets_a_smaller_matrix(monkeypatch):
    monkeypatch.setattr(memory, "_memory_bytes", lambda: 2**22)
    rng = np.random.default_rng(0)
    A = rng.normal(size=(20, 40))
    x = rng.permutation(40) < 3
    result = relaxed(A, A @ x, 0.01, solver="clarabel")
    assert memory.largest_side("clarabel") < 20 and result.lower_bound is None


def test_many_exact_rows_are_no_more_work_than_a_few():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(5_000, 12))
    x = rng.random(12) < 0.5
    assert (relaxed(A, A @ x, 0).x == x).all()


def test_a_solver_that_fails_is_reported_and_proves_nothing(monkeypatch, caplog):
    def fail(*_, **__):
        raise cp.SolverError

    monkeypatch.setattr(cp.Problem, "unpack_results", fail)
    result = relaxed(*small_problem(1))
    assert 'The solver "scs" failed' in caplog.text and result.proved is False and result.lower_bound is None


@pytest.mark.parametrize("eta", [0, 1e-300, 1e-5, 1e-3])
def test_the_default_solver_copes_with_little_or_no_noise(eta):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(8, 16))
        x = rng.permutation(16) < 3
        assert (relaxed(A, A @ x, eta, solver="clarabel").x == x).all()


def test_a_rounding_that_is_one_step_from_fitting_takes_that_step():
    assert relaxed([[1, 2, 1, 0, 2, 2]], [5], 0, trace_weight=2).status == "ok"


@pytest.mark.parametrize("columns", [0, 2.5, "x", None])
def test_columns_must_be_a_count(columns):
    with pytest.raises(locbin.LocbinError, match="columns"):
        relaxed([[1]], [1], 0, columns=columns)


INTERRUPTED_SOLVE = """
import os, signal, threading, numpy as np, scs, locbin
signal.signal(signal.SIGINT, signal.default_int_handler)
solve = scs.solve
def endless(*problem, **settings):
    threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]).start()
    return solve(*problem, **settings | {"eps_abs": 0, "eps_rel": 0, "eps_infeas": 0, "max_iters": 10**9})
scs.solve = endless
A = np.random.default_rng(0).normal(size=(10, 20))
print(locbin.recover(A, A[:, :5].sum(axis=1), 0.1, "sdp", form="least-squares", solver="scs").status)
"""


@pytest.mark.external
def test_ctrl_c_in_scs_stops_the_program():
    run = subprocess.run(
        [sys.executable, "-c", INTERRUPTED_SOLVE], capture_output=True, text=True, timeout=120
    )
    assert run.returncode and run.stderr.endswith("KeyboardInterrupt\n")
