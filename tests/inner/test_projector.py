"""The inner solver: its stopping rule, its estimates, and its fall-backs."""

from contextlib import contextmanager, nullcontext, suppress

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from support.gsvd_checks import built_in, shared_pair
from support.pairs.grids import grid_pair
from support.pairs.random_pairs import difference
from support.parts import OutOfMemory

import pjbd
from pjbd.inner.factors import BACK_ENDS, DenseCholesky, Need, PetscOwn, back_ends_for
from pjbd.inner.krylov.solve import InnerFailure
from pjbd.inner.preconditioning.choice import Demand
from pjbd.inner.preconditioning.multigrid import gamg, multigrid
from pjbd.inner.prediction.costs import Memory
from pjbd.inner.prediction.fill import Fill, predict_fill
from pjbd.inner.projector import Projector
from pjbd.inner.startup import start_projector
from pjbd.parallel.agree import gather_rows, norm
from pjbd.parallel.assembly import local_dense, local_rows
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.convert import as_pair
from pjbd.parallel.environment import petsc_features
from pjbd.parallel.environment.petsc_features import default_options
from pjbd.parallel.layout import Layout, random_entries
from pjbd.parallel.operator import Operator
from pjbd.pencil.pencil import Pencil

pytestmark = pytest.mark.parallel


@contextmanager
def projector_of(A, L, precond, gamma=1.0, back_ends=BACK_ENDS):
    with as_pair(A, L) as pair:
        projector = Projector(Pencil(pair.A, pair.L), precond, back_ends=back_ends)
        try:
            start_projector(projector, gamma, fixed=True)
            yield projector
        finally:
            projector.destroy()


def graded_pair(n=300):
    return sp.diags([np.geomspace(0.03, 1, n), 0.02], [0, 1], (n, n)), 0.1 * difference(n, 1)


def true_ratio(projector, tau, operator_norm):
    u = random_entries(projector.pencil.A.row_range, 3)
    r = projector.C.stack(u, 0.0) - projector.C.apply(projector.solve_upper(u, tau))
    comm = projector.comm
    return norm(comm, projector.C.apply_t(r)) / (operator_norm * norm(comm, r))


@pytest.mark.parametrize("recomputed", [False, True])
@pytest.mark.parametrize("tau", [1e-4, 1e-10])
def test_the_ratio_is_at_most_tau_and_not_far_below(tau, recomputed, monkeypatch):
    assert petsc_features.symbol("KSPLSQRGetNorms") is not None
    if recomputed:
        monkeypatch.setattr(petsc_features, "symbol", lambda name: None)
    A, L = graded_pair()
    values = la.svdvals(sp.vstack([A, L]).toarray())
    with projector_of(A, L, "none") as projector:
        assert tau / 3 < true_ratio(projector, tau, values[0]) <= tau
        assert projector.kappa == pytest.approx(values[0] / values[-1], rel=0.05)


def test_the_ratio_on_a_real_pair(shared_data, comm):
    with shared_pair(shared_data, "illc1850.mtx", "well1850.mtx", comm) as (A, L):
        whole = np.vstack([gather_rows(comm, local_dense(M)) for M in (A, L)])
        with projector_of(A, L, "none") as projector:
            assert 3e-11 < true_ratio(projector, 1e-10, la.norm(whole, 2)) <= 1e-10


@pytest.mark.parametrize("recomputed", [False, True])
@pytest.mark.parametrize("precond", ["none", "jacobi", "cholesky", "amg"])
def test_a_projection_errs_by_at_most_kappa_tau(precond, recomputed, monkeypatch, comm):
    if recomputed:
        monkeypatch.setattr(petsc_features, "symbol", lambda name: None)
    A, L = graded_pair()
    C = sp.vstack([A, 2 * L]).toarray()
    u = random_entries((0, 300), 1)
    exact = la.lstsq(C, np.append(u, np.zeros(299)))[0]
    with projector_of(A, L, precond, 2.0) as projector:
        z = gather_rows(comm, projector.solve_upper(u[slice(*projector.pencil.A.row_range)], 1e-7))
        assert projector.selector.kind == precond
        assert la.norm(C @ (z - exact)) <= projector.error + 1e-13
        assert projector.error <= projector.kappa * 1e-7 * la.norm(u)


@pytest.mark.parametrize("precond", ["none", "jacobi", "cholesky", "amg"])
@pytest.mark.parametrize("orthogonal", [False, True])
def test_right_hand_sides_on_which_the_criterion_never_fires(precond, orthogonal, comm):
    """r = 0 for a square C, and Cᵀb = 0 for a b on zero rows."""
    A = sp.vstack([sp.diags(np.linspace(1, 2, 40), shape=(40, 80)), sp.csr_matrix((5, 80))])
    u = np.append(np.zeros(40), np.ones(5)) if orthogonal else np.append(np.ones(40), np.zeros(5))
    with projector_of(A, sp.eye(40, 80, 40), precond) as projector:
        z = gather_rows(comm, projector.solve_upper(u[slice(*projector.pencil.A.row_range)], 1e-10))
    np.testing.assert_allclose(A @ z, u * (not orthogonal), atol=1e-9)


def test_an_exact_first_step_is_no_breakdown(comm):
    with projector_of(sp.eye(64), sp.eye(64), "none") as projector:
        z = projector.solve_upper(np.ones(projector.pencil.A.local_rows), 1e-12)
    np.testing.assert_allclose(z, 0.5, rtol=1e-12)


def test_a_solve_that_runs_out_of_iterations_fails():
    with projector_of(*graded_pair(), "none") as projector:
        projector._lsqr.ksp.setTolerances(max_it=5)
        projector._lsqr.max_iterations = 5
        with pytest.raises(InnerFailure, match="missed τ = 1.0e-10 in 5 iterations"):
            projector.solve_upper(np.ones(projector.pencil.A.local_rows), 1e-10)


def test_a_preconditioner_that_fails_at_work_is_replaced(monkeypatch, comm):
    A, L = graded_pair()
    with projector_of(A, L, "auto") as projector:
        first = projector.selector.method
        monkeypatch.setattr(projector._lsqr, "precondition", lambda y: y * np.nan)
        z = gather_rows(comm, projector.solve_upper(np.ones(projector.pencil.A.local_rows), 1e-12))
        assert projector.selector.method != first
    np.testing.assert_allclose((A.T @ A + L.T @ L) @ z, A.T @ np.ones(300), rtol=1e-9)


def test_petsc_options_reach_the_inner_solver():
    with default_options({"pjbd_pc_type": "sor"}), projector_of(*graded_pair(), "auto") as found:
        assert found.selector.method == "sor"


@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_each_back_end_serves_as_a_preconditioner(back_end, comm):
    with built_in("grid:20x15", comm) as pair:
        layout = Layout(pair.A)
        needs = (Need(layout, fill, Memory(layout)) for fill in (None, Fill(2e3, 1e4, 1e5)))
        applies = any(back_ends_for(need, (back_end,)) for need in needs)
        with (
            nullcontext() if applies else pytest.raises(pjbd.InputError, match="not available"),
            projector_of(pair.A, pair.L, "cholesky", 8.0, (back_end,)) as found,
        ):
            assert found.selector.method.startswith(back_end.name) and found.kappa < 1.001


def test_a_failing_factorization_gives_way_with_a_word():
    with projector_of(*graded_pair(), "auto", 1.0, (OutOfMemory, DenseCholesky)) as projector:
        assert projector.selector.method == "dense cholesky"
        assert "out of memory, so a weaker" in projector.control.warnings[0]


def test_the_next_package_takes_over_from_one_that_fails():
    with projector_of(*graded_pair(), "auto", 1.0, (OutOfMemory, PetscOwn)) as projector:
        assert projector.selector.method.startswith("petsc") and not projector.control.warnings


def test_a_failure_of_multigrid_does_not_outlast_it(comm):
    turn = sp.block_diag([[[0.6, 0.8], [-0.8, 0.6]]] * 100, format="csr")
    W = turn[:, np.random.default_rng(0).permutation(200)] @ turn
    with (
        suppress(InnerFailure),
        projector_of(W, sp.diags(np.logspace(-10, 0, 200)) @ W, "amg", 1e9),
    ):
        pass
    with projector_of(*graded_pair(), "amg") as projector:
        assert projector.kappa < 3


@pytest.mark.parametrize("build", [multigrid, gamg])
@pytest.mark.parametrize("coarsens", [False, True])
def test_multigrid_is_symmetric_and_near_the_inverse(build, coarsens, comm):
    # With no negative entry in CᵀC, there is nothing to coarsen.
    A, L = graded_pair(60)
    C = sp.vstack([A, 10 * (L if coarsens else abs(L))])
    with as_pair(C.T @ C, C) as pair:
        layout = Layout(pair.A)
        with destroying(build(layout, pair.A.duplicate(copy=True)), comm) as cycle:
            inverse = gather_rows(
                comm, cycle.solve(np.eye(60)[:, slice(*layout.col_range)].copy()).T
            )
    assert la.norm(inverse - inverse.T) < 1e-10 * la.norm(inverse)
    assert np.linalg.cond(inverse @ (C.T @ C)) < np.linalg.cond((C.T @ C).toarray())


def test_a_factor_that_does_not_fit_is_not_tried(comm):
    class Huge(PetscOwn):
        bytes_on_a_rank = classmethod(lambda cls, need: 1e18)

    with projector_of(*graded_pair(), "auto", 8.0, (Huge,)) as found:
        assert found.selector.kind != "cholesky"


@pytest.mark.parametrize("grid", ["grid:80x80", "grid:16x16x16"])
def test_the_fill_is_predicted_to_a_small_factor(grid, comm):
    with built_in(grid, comm) as pair:
        matrix = pair.A.transposeMatMult(pair.A)
        operator = Operator(matrix)
        predicted = predict_fill(operator, operator.apply, matrix.getInfo()["nz_used"]).entries
        whole = comm.allgather(local_rows(matrix))
        matrix.destroy()
    factor = sla.splu(sp.vstack(whole).tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    assert factor.L.nnz / 4 < predicted < 4 * factor.L.nnz


@pytest.mark.parallel
def test_the_share_of_remote_entries_tells_a_shuffled_mesh(comm):
    A, L, _ = grid_pair(60, 37)
    order = np.random.default_rng(0).permutation(A.shape[1])
    for columns, expected in ((np.sort(order), 0), (order, 0.8 * (1 - 1 / comm.size))):
        with projector_of(A.tocsr()[:, columns], L.tocsr()[:, columns], "jacobi") as projector:
            assert abs(projector.selector.normal.parts[1].remote_share - expected) < 0.03


@pytest.mark.skipif(not petsc_features.has_package("mumps"), reason="only MUMPS foresees the fill")
def test_hubs_do_not_put_a_factor_out_of_reach():
    """Balls grow through them as if the graph had no separators."""
    n, rng = 8000, np.random.default_rng(0)
    nodes = sp.identity(n, format="csr")
    later = np.tile(np.arange(1, n), 3)
    L = nodes[later] - nodes[(later * rng.random(len(later)) ** 3).astype(int)]
    factor = sla.splu(
        (L.T @ L + nodes).tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
    )
    with projector_of(nodes, L, "jacobi") as projector:
        assert projector.selector.normal.fill(lumped=False).entries < 4 * factor.L.nnz


@pytest.mark.parametrize("swapped", [False, True])
def test_a_dense_row_is_kept_out_of_the_factor(swapped):
    n = 20_000
    pair = sp.vstack([sp.eye(n), np.linspace(1, 2, n)[None]]), difference(n, 1)
    with projector_of(*pair[:: -1 if swapped else 1], "auto") as projector:
        assert "1 dense rows apart" in projector.selector.method
        assert projector.kappa < 1.1


@pytest.mark.parametrize("weight", [1e3, 1e5, 3e6])
def test_a_heavy_dense_row_leaves_the_factor_accurate(weight):
    n = 5000
    A = sp.vstack([sp.eye(n), weight * np.linspace(1, 2, n)[None]])
    with projector_of(A, difference(n, 1), "cholesky") as projector:
        assert projector.selector.method.endswith("1 dense rows apart")
        assert projector.kappa < 1.5


def test_the_sparse_part_may_be_singular_without_its_dense_row():
    """Differences and a mean value."""
    n = 5000
    L = sp.vstack([difference(n, 1), np.ones((1, n)) / n])
    with projector_of(difference(n, 2), L, "cholesky") as projector:
        assert projector.selector.method.endswith("1 dense rows apart")
        assert "shift" not in projector.selector.method and projector.calibration.defect < 1e-6


def test_a_second_pass_of_calibration_makes_no_copy_of_the_pair(comm):
    """So far out, the first leaves the constant unresolved, as it does on a large grid."""
    with built_in("grid:40x30", comm) as pair:
        projector = Projector(Pencil(pair.A, pair.L), "amg")
        projector.selector.demand = Demand(cross=True)
        start_projector(projector, 2.0**21, fixed=True)
        copied, known = "mat" in vars(projector.C), projector.calibration
        projector.destroy()
    assert known.complete and known.kappa < 5 and not copied
