"""Published and closed-form values, with default options unless a test says otherwise."""

import json

import numpy as np
import pytest
import scipy.sparse as sp
from support.gsvd_checks import built_in, shared_pair, solve_mats
from support.pairs.random_pairs import difference, pair_with_values

import pjbd
from pjbd.parallel.convert import as_pair

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("number", range(12))
@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.parametrize("method", ["auto", "rjbd"])
def test_reference_values(shared_data, comm, number, swapped, method):
    entry = json.loads((shared_data / "reference.json").read_text())[number]
    expected, which = np.array(entry["sigma"]), entry["which"]
    with shared_pair(shared_data, entry["A"], entry["L"], comm) as (A, L):
        if swapped:
            A, L, expected = L, A, 1 / expected
            which = {"largest": "smallest", "smallest": "largest"}[which]
        result = solve_mats(A, L, k=6, which=which, method=method)
    assert result.status == "converged"
    # The reference has 13 digits.
    assert np.all(abs(result.sigma / expected - 1) <= result.error_estimate + 1e-11)
    assert result.error_estimate.max() <= 1e-8


@pytest.mark.parametrize("which", ["largest", "smallest"])
@pytest.mark.parametrize("name", ["a1:2000", "a2:200", "grid:24x18", "grid:14x14", "grid:6x6x6"])
def test_built_in_pairs(comm, name, which):
    with built_in(name, comm) as pair:
        result = solve_mats(pair.A, pair.L, k=7, which=which)
        expected = pair.known(7, which)
    assert result.status == "converged"
    assert np.all(abs(result.sigma / expected - 1) <= result.error_estimate + 1e-14)
    gram = comm.allreduce(result.u.T @ result.u)
    assert abs(gram - np.eye(7)).max() < 1e-10


@pytest.mark.parametrize("precond", ["none", "jacobi", "cholesky", "amg"])
def test_each_preconditioner(comm, precond):
    with built_in("grid:12x9", comm) as pair:
        result = solve_mats(pair.A, pair.L, k=3, precond=precond)
        expected = pair.known(3, "largest")
    assert result.status == "converged"
    assert result.settings["precond"] == precond
    np.testing.assert_allclose(result.sigma, expected, rtol=1e-8)


@pytest.mark.parametrize("precond", ["cholesky", "amg"])
def test_a_large_pair_gets_a_sparser_preconditioner(comm, precond):
    with built_in("grid:120x90", comm) as pair:
        result = solve_mats(pair.A, pair.L, precond=precond)
        expected = pair.known(5, "largest")
    assert result.status == "converged"
    assert "lumped" in result.settings["precond_method"]
    np.testing.assert_allclose(result.sigma, expected, rtol=1e-8)


@pytest.mark.parametrize("scale", [1.0, "auto"])
@pytest.mark.parametrize("basis_size", [5, 12])
def test_many_restarts_do_not_drift(comm, scale, basis_size):
    with built_in("a2:100", comm) as pair:
        result = solve_mats(pair.A, pair.L, k=3, scale=scale, basis_size=basis_size)
        expected = pair.known(3, "largest")
    assert result.status == "converged"
    assert result.settings["restarts"] > 0
    np.testing.assert_allclose(result.sigma, expected, rtol=1e-8)


def test_restarts_at_the_hard_end_of_illc1850(shared_data, comm):
    """A basis stored as (m + p)-vectors converges here to values that are off by 100 %."""
    expected = json.loads((shared_data / "reference.json").read_text())[1]["sigma"][:2]
    with shared_pair(shared_data, "illc1850.mtx", "well1850.mtx", comm) as (A, L):
        result = solve_mats(A, L, k=2, which="smallest", scale=1.0, tol=1e-6, basis_size=60)
    assert result.status == "converged"
    assert result.settings["restarts"] > 10
    np.testing.assert_allclose(result.sigma, expected, rtol=1e-6)


def test_restarts_at_a_crowded_end_of_a_generated_pair():
    """Like illc1850 at γ = 1: the wanted cosines crowd below 1, and restarts are many."""
    sigma = np.geomspace(3e-2, 1, 150)
    A, L = pair_with_values(np.random.default_rng(0), sigma, extra=(150, 150), condition=30)
    result = pjbd.gsvd(A, L, k=2, which="smallest", scale=1.0, tol=1e-6, basis_size=20)
    assert result.settings["restarts"] > 10
    np.testing.assert_allclose(result.sigma, sigma[:2], rtol=1e-6)


@pytest.mark.parametrize("tau", [1e-6, 1e-12])
def test_the_error_in_c1_of_a_generated_pair_is_within_kappa_tau(tau, comm):
    sigma = np.linspace(3, 0.1, 60)
    A, L = pair_with_values(np.random.default_rng(0), sigma, extra=(20, 20), condition=30)
    with as_pair(A, L, comm) as pair:
        result = solve_mats(pair.A, pair.L, k=1, precond="none", scale=1.0, tau=tau)
    assert result.settings["kappa"] == pytest.approx(30, rel=0.02)
    assert abs(result.c[0] - 3 / 10**0.5) <= 30 * tau
    assert (result.status == "converged") == (30 * tau < 1e-8)


def test_one_infinite_value_is_counted_in_figures():
    n = 20
    edges = sp.vstack([difference(n, 1)] * 2)
    assert "at least 1 infinite value is" in pjbd.gsvd(sp.eye(n), edges).notes[0]


@pytest.mark.parametrize("tau", [1e-6, 1e-9, 1e-12])
def test_the_error_in_c1_is_within_kappa_tau(shared_data, comm, tau):
    if comm.size > 1:
        pytest.skip("tens of thousands of tiny iterations")
    sigma = json.loads((shared_data / "reference.json").read_text())[0]["sigma"][0]
    with shared_pair(shared_data, "illc1850.mtx", "well1850.mtx", comm) as (A, L):
        result = solve_mats(A, L, k=1, precond="none", scale=1.0, tau=tau)
    assert result.settings["kappa"] == pytest.approx(38.6, rel=0.02)
    assert abs(result.c[0] - sigma / np.hypot(1, sigma)) <= 38.6 * tau
    assert (result.status == "converged") == (38.6 * tau < 1e-8)


def test_the_answer_does_not_depend_on_the_ranks(comm):
    from pjbd.parallel.runtime import MPI

    results = []
    for group in (comm, MPI.COMM_SELF):
        with built_in("grid:11x7", group) as pair:
            results.append(solve_mats(pair.A, pair.L))
    assert results[0].steps == results[1].steps
    np.testing.assert_allclose(results[0].sigma, results[1].sigma, rtol=1e-13)
    # On a grid the largest entries of x come in pairs of opposite sign, which tests the tie.
    np.testing.assert_allclose(np.vstack(comm.allgather(results[0].x)), results[1].x, atol=1e-9)
