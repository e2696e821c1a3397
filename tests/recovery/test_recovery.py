import sys
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import locbin
from locbin.recovery.descent import descend
from locbin.recovery.problem import Problem
from locbin.recovery.relaxations import cliques

METHODS = ["pop", "sdp", "bp", "rwr", "promp", "lattice"]


def gaussian(m, n, k, eta=0.0, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(0, m**-0.5, (m, n))
    x = np.zeros(n, dtype=int)
    x[rng.choice(n, k, replace=False)] = 1
    return A, A @ x + rng.uniform(-eta, eta, m), x


@st.composite
def small_problems(draw, noisy=True):
    """Any shape, scale and alphabet, with or without a solution; and all solutions by brute force."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    alphabet = draw(st.sampled_from([(0, 1), (0, 1), (-1, 1), (0, 1, 2), (-1, 0.5, 4)]))
    m = draw(st.integers(1, 10))
    n = draw(st.integers(1, 16 if len(alphabet) == 2 else 8))
    A = rng.integers(-2, 3, (m, n)) if draw(st.booleans()) else rng.normal(size=(m, n))
    eta = rng.choice([0, 0.05, 0.7], m) * (noisy and draw(st.booleans()))
    y = A @ rng.choice(alphabet, n) + rng.uniform(-1, 1, m) * (eta + draw(st.sampled_from([0, 0, 0.5])))
    every = np.array(list(product(alphabet, repeat=n)))
    solutions = every[(np.abs(every @ A.T - y) <= eta + 1e-10).all(axis=1)]
    scale = 10.0 ** rng.integers(-9, 9, m)
    return A * scale[:, None], y * scale, eta * scale, alphabet, solutions


def check_claims(result, alphabet, solutions):
    assert set(result.x) <= set(alphabet)
    assert (result.status == "ok") == (solutions == result.x).all(axis=1).any()
    assert result.status != "infeasible" or not len(solutions)


@given(small_problems())
def test_pop_finds_a_solution_whenever_brute_force_does_and_else_proves_there_is_none(problem):
    A, y, eta, alphabet, solutions = problem
    result = locbin.recover(A, y, eta, alphabet=alphabet)
    check_claims(result, alphabet, solutions)
    assert result.status == ("ok" if len(solutions) else "infeasible")


@pytest.mark.parametrize("method", METHODS[1:])
@settings(max_examples=30)
@given(data=st.data())
def test_no_method_claims_what_brute_force_denies(method, data):
    A, y, eta, alphabet, solutions = data.draw(small_problems(noisy=method != "lattice"))
    check_claims(locbin.recover(A, y, eta, method, alphabet=alphabet), alphabet, solutions)


@pytest.mark.parametrize(("method", "eta"), [*product(METHODS[:-1], [0, 0.05]), ("lattice", 0)])
def test_each_method_recovers_an_easy_signal(method, eta):
    A, y, x = gaussian(40, 60, 6, eta)
    result = locbin.recover(A, y, eta, method)
    assert result.status == "ok" and result.x.dtype.kind == "i" and result.x.tolist() == x.tolist()
    assert result.residual == pytest.approx(np.abs(A @ x - y).max()) and result.seconds > 0


@pytest.mark.parametrize("method", ["pop", "sdp", "bp", "rwr", "lattice"])
@pytest.mark.parametrize("alphabet", [(-1, 1), (2.5, 7), (0, 1, 2), (0, 1, 5)])
def test_other_alphabets_are_recovered(method, alphabet):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(22, 30))
    x = np.full(30, float(alphabet[0]))
    x[rng.choice(30, 6, replace=False)] = alphabet[1:] * (6 // len(alphabet[1:]))
    assert locbin.recover(A, A @ x, method=method, alphabet=alphabet).x.tolist() == x.tolist()


def test_pop_and_lattice_go_past_the_relaxation():
    A, y, x = gaussian(30, 100, 20)
    assert locbin.recover(A, y, method="sdp").status == "unexplained"
    assert locbin.recover(A, y).x.tolist() == x.tolist()
    A, y, x = gaussian(8, 60, 30)
    assert locbin.recover(A, y, method="lattice").x.tolist() == x.tolist()


@pytest.mark.parametrize(("m", "n", "k"), [(250, 1000, 60), (300, 40, 20)])
def test_pop_takes_long_signals_and_tall_matrices(m, n, k):
    A, y, x = gaussian(m, n, k, 0.01)
    assert locbin.recover(A, y, 0.01).x.tolist() == x.tolist()


def test_local_search_mends_two_wrong_entries():
    A, y, x = gaussian(30, 60, 10)
    wrong = x.astype(float)
    wrong[[x.argmax(), x.argmin()]] = 0, 1
    assert descend(Problem.checked(A, y, 0, (0, 1)), wrong).tolist() == x.tolist()


def test_the_plain_relaxation_is_flat_and_the_trace_penalty_restores_rank_one():
    A, y, x = gaussian(45, 100, 10)
    plain = locbin.recover(A, y, method="sdp", trace_weight=0, relinearise=0)
    assert plain.objective == pytest.approx(0, abs=1e-6) and not plain.rank_one
    assert plain.x.tolist() == (plain.relaxed > 0.5).tolist() != x.tolist()
    penalised = locbin.recover(A, y, method="sdp", relinearise=0)
    assert penalised.rank_one and np.allclose(penalised.relaxed, x, atol=1e-4)


def test_relinearising_recovers_more_than_the_trace_penalty_alone():
    problems = [gaussian(24, 60, 12, 0.05, seed) for seed in range(15)]

    def solved(**options):
        return sum(locbin.recover(A, y, 0.05, "sdp", **options).status == "ok" for A, y, _ in problems)

    assert solved() > solved(relinearise=0)


@pytest.mark.parametrize(("eta", "seed"), list(product([0, 0.05], range(3))))
@pytest.mark.parametrize(
    ("form", "solver"), [("dense", "clarabel"), ("chordal", "clarabel"), ("dense", "scs")]
)
def test_the_three_forms_and_both_solvers_agree(form, solver, eta, seed):
    A, y, _ = gaussian(3, 8, 3, eta, seed)
    reduced = locbin.recover(A, y, eta, "sdp", relinearise=0)
    other = locbin.recover(A, y, eta, "sdp", relinearise=0, form=form, solver=solver)
    assert other.objective == pytest.approx(reduced.objective, abs=1e-4) and reduced.objective > 0.01
    assert np.allclose(other.relaxed, reduced.relaxed, atol=5e-3)


@pytest.mark.parametrize(("m", "n", "noisy"), list(product([1, 3], [2, 6], [False, True])))
def test_the_cliques_cover_all_variables_and_have_the_running_intersection_property(m, n, noisy):
    sets = [set(clique) for clique in cliques(m, n, noisy)]
    assert len(set().union(*sets)) == n + m * (n - 1) * (1 + noisy)
    for link in range(1, n):
        shared = sets[link] & set().union(*sets[:link])
        assert len(shared) == m * (1 + noisy) and any(shared <= earlier for earlier in sets[:link])


@pytest.mark.parametrize(("form", "m", "n"), [("dense", 2, 3000), ("chordal", 200, 400)])
def test_a_form_too_large_for_memory_is_refused_beforehand(form, m, n):
    with pytest.raises(locbin.LocbinError, match='GiB of memory.*form="reduced"'):
        locbin.recover(np.ones((m, n)), np.ones(m), 0.1, "sdp", form=form)


@pytest.mark.parametrize("method", ["pop", "sdp", "bp", "lattice"])
def test_a_system_that_misses_the_box_is_infeasible(method):
    A = np.random.default_rng(0).random((5, 50))
    assert locbin.recover(A, A.sum(axis=1) + 1, method=method).status == "infeasible"


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        ({"A": [1, 2]}, "m×n matrix"),
        ({"A": [[1, 2], [3]]}, "equal length"),
        ({"A": [[1, 2j]]}, "real"),
        ({"y": [1, 2]}, "each of A's 1 rows"),
        ({"A": [[1, np.nan]]}, r"A holds NaN.*\[0, 1\]"),
        ({"y": [np.inf]}, "y holds NaN or infinity"),
        ({"eta": -0.1}, "negative"),
        ({"eta": [1, 2]}, "eta must be a number"),
        ({"alphabet": (1, 1)}, "two different"),
        ({"method": "sdpp"}, 'Did you mean "sdp"'),
        ({"method": "sdp", "from": "dense"}, 'Did you mean "form"'),
        ({"method": "lattice", "eta": 0.1}, "without noise"),
    ],
)
def test_bad_arguments_are_named(arguments, phrase):
    with pytest.raises(locbin.LocbinError, match=phrase):
        locbin.recover(**{"A": [[1, 2]], "y": [2]} | arguments)


def test_lattice_says_which_extra_it_needs(monkeypatch):
    monkeypatch.setitem(sys.modules, "flint", None)
    with pytest.raises(locbin.LocbinError, match=r"\[lattice\]"):
        locbin.recover([[1, 2]], [2], method="lattice")


def test_large_integers_are_checked_exactly_and_single_precision_loosely():
    weights = [[10**12 + 1, 10**12 + 3, 10**12 + 7]]
    assert locbin.recover(weights, [10**12 + 7]).x.tolist() == [0, 0, 1]
    assert locbin.recover(weights, [10**12 + 2]).status == "infeasible"
    A, _, x = (np.float32(part) for part in gaussian(8, 12, 5))
    assert locbin.recover(A, A @ x).status == "ok"


@pytest.mark.parametrize("method", ["pop", "sdp", "bp", "rwr", "promp", "lattice"])
@pytest.mark.parametrize(("big", "kind"), [(2**52, int), (2**52, float), (2**60, int), (2**80, int)])
def test_large_whole_numbers_are_certified_exactly(method, big, kind):
    found = locbin.recover([[kind(big), kind(big + 2), kind(big // 2)]], [kind(big + 1)], method=method)
    assert found.status != "ok" and found.residual >= 1


@pytest.mark.parametrize("big", [2**52, 2**60, 2**80])
def test_large_whole_numbers_are_told_apart_by_their_last_digit(big):
    A = [[big, big + 2, big // 2]]
    found = locbin.recover(A, [big + 2])
    assert (found.status, found.x.tolist(), found.residual) == ("ok", [0, 1, 0], 0)
    assert [locbin.recover(A, [big + 3], eta).status for eta in (0.9, 1)] == ["infeasible", "ok"]


def test_floats_that_are_whole_only_because_they_are_large_keep_their_room_for_rounding():
    A = np.random.default_rng(0).normal(size=(6, 8)) * 1e20
    assert locbin.recover(A, A @ [1, 0, 1, 1, 0, 1, 0, 1]).status == "ok"


@pytest.mark.parametrize("solver", ["scs", "clarabel"])
def test_a_solver_that_cannot_be_imported_is_an_error(solver, monkeypatch):
    locbin.recover([[1, 2]], [2], method="sdp")
    monkeypatch.setitem(sys.modules, solver, None)
    with pytest.raises(locbin.LocbinError, match=f"{solver}.*cannot be imported"):
        locbin.recover([[1, 2]], [2], method="sdp", solver=solver)
