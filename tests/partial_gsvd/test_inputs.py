"""Every form of input that is taken, and one clear error for each that is not."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from support.gsvd_checks import assert_right, built_in, declined, solve_mats
from support.pairs.oracle import dense_gsvd
from support.pairs.random_pairs import difference

import pjbd
from pjbd.parallel.assembly import from_local_rows, has_entries, local_rows
from pjbd.parallel.convert import as_pair
from pjbd.parallel.environment.petsc_features import default_options
from pjbd.parallel.runtime import PETSc

pytestmark = pytest.mark.parallel
N = 90
A = sp.diags([np.linspace(1, 3, N), 0.4, -0.2], [0, 1, -7], (N, N), format="csr")
L = difference(N, 1)
EXPECTED = dense_gsvd(A, L).sigma[:5]


def spoiled(value, dense=False):
    matrix = A.toarray().astype(type(value))
    matrix[70, 3] = value
    return matrix if dense else sp.csr_matrix(matrix)


def operator(**products):
    return sla.LinearOperator(A.shape, dtype=float, **products)


@pytest.mark.parametrize(
    ("pair", "options", "message"),
    [
        ((A, difference(N + 1, 1)), {}, "90 columns and L has 91"),
        ((spoiled(np.nan), L), {}, "A has NaN at row 71, column 4"),
        ((L, spoiled(-np.inf, True)), {"which": "smallest"}, "L has infinity at row 71, column 4"),
        ((spoiled(complex(1, np.inf)), L), {}, "A has infinity at row 71, column 4"),
        ((np.zeros((0, N)), L), {}, "A is empty"),
        ((np.ones(N), L), {}, "two-dimensional"),
        ((1e-200 * A, L), {}, "multiply A by a constant"),
        ((A, L), {"k": 0}, "k must be"),
        ((A, L), {"k": N + 1}, "exceeds the number of columns"),
        ((A, L), {"tol": 0}, "tol must be"),
        ((A, L), {"tol": np.nan}, "tol must be"),
        ((A, L), {"rank_tol": -1e-3}, "rank_tol must be"),
        ((A, L), {"tau": 2.0}, "tau must be"),
        ((A, L), {"scale": -1.0}, "scale must be"),
        ((A, L), {"basis_size": 5}, "basis_size must be"),
        ((A, L), {"precond": "ilu"}, "precond must be"),
        ((A, L), {"precond": np.eye(3)}, "must be 90 × 90"),
        ((A, L), {"precond": lambda y: y[:3]}, "must return 90 numbers"),
        ((PETSc.Mat(), "identity"), {}, "never created"),
        ((A, L), {"precond": 3}, "precond must be a name"),
        ((operator(matvec=A.dot, rmatvec=A.dot), L), {}, "transpose of A does not match"),
        ((operator(matvec=A.dot), L), {}, "no product with its transpose"),
        ((sla.aslinearoperator(spoiled(np.nan)), L), {}, "gives NaN"),
        ((A, sla.aslinearoperator(L)), {"precond": "amg"}, "matrix-free"),
    ],
)
def test_bad_input_is_named(pair, options, message):
    with pytest.raises(pjbd.InputError, match=message):
        pjbd.gsvd(*pair, **options)


@pytest.mark.parametrize("precond", ["auto", "none", "jacobi"])
def test_matrix_free(precond):
    assert_right(A, L, k=2, wrap=sla.aslinearoperator, precond=precond)


def test_duplicates_are_summed_and_left_in_place():
    twice = sp.coo_matrix(([100, 100], ([0, 0], [0, 0])), (1, 1))
    assert pjbd.gsvd(twice, np.ones((1, 1), bool), k=1).sigma[0] == pytest.approx(200)
    assert twice.nnz == 2


@pytest.mark.parametrize("which", ["largest", "smallest"])
@pytest.mark.parametrize("form", ["matrix", "operator", "function"])
def test_a_supplied_preconditioner(form, which):
    gamma = 50.0 if which == "largest" else 0.5
    gram = (A.T @ A + gamma**2 * L.T @ L).tocsc()
    inverse = sla.splu(gram).solve
    given = {"matrix": gram, "operator": operator(matvec=inverse), "function": inverse}[form]
    result = assert_right(A, L, which=which, precond=given, scale=gamma)
    assert result.settings["precond"] == "user"
    assert result.inner_iterations < 4 * result.steps


def test_a_supplied_petsc_pc(comm):
    with as_pair(A, L) as pair, as_pair(A.T @ A + L.T @ L, L) as gram:
        pc = PETSc.PC().create(comm)
        pc.setOperators(gram.A)
        pc.setType("jacobi")
        result = solve_mats(pair.A, pair.L, k=2, precond=pc)
        pc.destroy()
    assert result.settings["scale"] == 1
    np.testing.assert_allclose(result.sigma, EXPECTED[:2], rtol=1e-8)


@pytest.mark.parametrize("kind", ["baij", "dense", "transpose", "other columns"])
def test_other_petsc_matrices(kind, comm):
    with as_pair(A, L) as pair, as_pair(A.T, L) as turned:
        if kind == "transpose":
            given = PETSc.Mat().createTranspose(turned.A)
        elif kind == "other columns":
            given = from_local_rows(local_rows(pair.A), A.shape, comm, N * (comm.rank == 0))
        else:
            given = pair.A.convert(kind, PETSc.Mat())
        result = pjbd.gsvd(given, pair.L)
        given.destroy()
    np.testing.assert_allclose(result.sigma, EXPECTED, rtol=1e-8)


@pytest.mark.parametrize("kind", ["nest", "is", "nest with a shell"])
def test_the_entries_of_blocks_and_subdomains_are_used(kind, comm):
    with as_pair(A[:40], A[40:]) as halves, as_pair(L, sla.aslinearoperator(A[40:])) as other:
        if kind == "is":
            with as_pair(A, L) as whole:
                given = whole.A.convert("is", PETSc.Mat())
        else:
            lower = halves.L if kind == "nest" else other.L
            given = PETSc.Mat().createNest([[halves.A], [lower]], comm=comm)
        with as_pair(given, other.A) as pair:
            assert has_entries(pair.A) == (kind != "nest with a shell")
        result = pjbd.gsvd(given, other.A)
        given.destroy()
    np.testing.assert_allclose(result.sigma, EXPECTED, rtol=1e-8)


def test_a_loose_tau_is_told_what_it_allows():
    result = declined(
        A, L, "tau = 0.0001 allows an accuracy of about", tau=1e-4, precond="jacobi", k=2
    )
    assert np.all(abs(result.sigma / EXPECTED[:2] - 1) <= result.error_estimate)


def test_a_supplied_matrix_that_cannot_be_factored_is_reported():
    declined(A, L, 'Try precond="auto"', precond=-sp.eye(N))


def test_another_inner_solver_is_refused():
    with default_options({"pjbd_ksp_type": "cg"}), pytest.raises(pjbd.InputError, match="be lsqr"):
        pjbd.gsvd(A, L)


def test_a_failed_inner_solve_is_reported():
    with default_options({"pjbd_ksp_max_it": 2}):
        declined(A, L, "LSQR does not converge", precond="none")


@pytest.mark.parametrize("steps", [1, 8, 25])
def test_nothing_counts_as_converged_before_the_search_has_ended(steps, comm):
    with built_in("grid:14x14", comm) as pair:
        result = solve_mats(pair.A, pair.L, max_steps=steps)
    assert (result.status, result.steps) == ("not_converged", steps)
    assert len(result.sigma) and not result.converged.any()
    assert f"limit of {steps} steps" in result.message


def test_a_scale_far_too_small_is_named():
    declined(A, L, "scale", scale=1e-9, max_steps=300)
