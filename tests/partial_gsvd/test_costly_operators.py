"""Pairs with a costly operator: right values, from few products."""

from copy import deepcopy

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu
from support.gsvd_checks import assert_lists, noted, solve_mats
from support.pairs.oracle import dense_gsvd, faults
from support.pairs.random_pairs import difference
from support.pairs.user_pairs import in_single_precision

import pjbd
from pjbd.inner.preconditioning.choice import Demand
from pjbd.inner.projector import Projector
from pjbd.inner.startup import start_projector
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.control import Cause, Control, Stop
from pjbd.parallel.convert import as_pair
from pjbd.parallel.products import counting
from pjbd.pencil.pencil import Pencil

pytestmark = pytest.mark.parallel


class Counted(LinearOperator):
    def __init__(self, matrix):
        super().__init__(matrix.dtype, matrix.shape)
        self.inner, self.plain, self.transposed = aslinearoperator(matrix), 0, 0

    def _matvec(self, x):
        assert x.ndim == 1
        self.plain += 1
        return self.inner.matvec(x)

    def _rmatvec(self, y):
        assert y.ndim == 1
        self.transposed += 1
        return self.inner.rmatvec(y)

    @property
    def products(self):
        return self.plain + self.transposed


def clamped(n):
    return difference(n + 2, 1).tocsr()[:, 1:-1]


def smoothing(m, n):
    return 1 / (1 + 100 * np.subtract.outer(np.linspace(0, 1, m), np.linspace(0, 1.1, n)) ** 2)


def right(A, L, costly="A", **options):
    """The result, and the products with the matrix that was given as an operator."""
    operator, options = Counted(A if costly == "A" else L), {"tol": 1e-8} | options
    result = pjbd.gsvd(*((operator, L) if costly == "A" else (A, operator)), **options)
    assert faults(A, L, result, dense_gsvd(A, L), {"which": "largest"} | options) == []
    assert result.settings["method"] == "golub-kahan"
    return result, operator


@pytest.mark.parametrize("phase", [1, 0.6 + 0.8j])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_wide_operator_beside_a_null_space(order, phase):
    A = smoothing(40, 150) * phase ** np.linspace(0, 5, 150)
    result, operator = right(A, difference(150, order), k=6)
    assert operator.products <= 90 and noted(result, f"at least {order} infinite") == bool(order)
    assert (result.products["A"], result.products["At"]) == (operator.plain, operator.transposed)


def test_the_null_space_is_listed_if_asked_for():
    A, L = smoothing(40, 90), difference(90, 2)
    result = pjbd.gsvd(Counted(A), L, k=4, include_trivial=True)
    np.testing.assert_allclose(result.sigma, [np.inf, np.inf, *dense_gsvd(A, L).sigma[:2]], 1e-8)
    np.testing.assert_allclose(result.u.T @ result.u, np.eye(4), atol=1e-10)
    np.testing.assert_allclose(A @ result.x, result.u * result.c, atol=1e-10)
    assert la.norm(L @ result.x[:, :2]) < 1e-13 * la.norm(result.x[:, :2])


def test_values_that_fall_over_many_decades_take_one_sweep():
    A = np.exp(-np.outer(np.linspace(0.01, 5, 100), np.linspace(0.1, 10, 300)))
    result, operator = right(A, sp.identity(300), k=12)
    assert result.sigma[-1] < 1e-5 * result.sigma[0] and operator.products <= 100


@pytest.mark.parametrize(("costly", "which"), [("A", "smallest"), ("L", "largest")])
def test_the_values_at_which_the_operator_is_least(costly, which):
    diagonal = np.concatenate([[0.1, 0.2, 0.3], np.linspace(1, 2, 197)])
    X = sp.diags([1.0, 0.5], [0, 1], (200, 200))
    pair = (sp.diags(diagonal) @ X, X)[:: 1 if costly == "A" else -1]
    assert right(*pair, costly, k=3, which=which)[1].products <= 150


def test_a_costly_second_matrix():
    assert right(clamped(120), smoothing(50, 120), "L", k=4, which="smallest")[1].products <= 80


def test_of_two_operators_the_first_is_spared_unless_the_other_is_named():
    A, L = smoothing(50, 120), clamped(120)
    expected = dense_gsvd(A, L).sigma[:4]
    products = assert_lists(expected, A, L, aslinearoperator, k=4).products
    assert products["A"] + products["At"] <= 80
    options = {"k": 4, "which": "smallest", "costly": "L"}
    products = assert_lists(1 / expected, L, A, aslinearoperator, **options).products
    assert products["L"] + products["Lt"] <= 80
    assert "golub" not in pjbd.gsvd(Counted(A), L, costly="neither").settings["method"]


def test_copies_are_found_across_restarts():
    values = np.concatenate([[3, 3, 3, 2.5, 2.5], np.linspace(2, 0.1, 195)])
    result, _ = right(sp.diags(values) @ clamped(200)[:-1], clamped(200)[:-1], k=5, basis_size=12)
    assert result.settings["restarts"] > 0


@pytest.mark.parametrize("precond", ["auto", "amg"])
def test_the_count_does_not_grow_with_the_mesh(precond):
    def products(nx, ny):
        G = sp.vstack([sp.kron(clamped(nx), sp.eye(ny)), sp.kron(sp.eye(nx), clamped(ny))])
        solve = splu((G.T @ G).tocsc()).solve
        A = Counted(LinearOperator((nx * ny,) * 2, solve, solve, dtype=float))
        lines = (4 * np.sin(np.pi * np.arange(1, 6) / (2 * n + 2)) ** 2 for n in (nx, ny))
        expected = np.sort(np.add.outer(*lines), axis=None)[:4] ** -1.5
        np.testing.assert_allclose(pjbd.gsvd(A, G, 4, precond=precond).sigma, expected, rtol=1e-8)
        return A.products

    assert products(64, 44) <= products(16, 11) + 4 <= 80


def test_more_values_than_the_rank_allows():
    A = smoothing(30, 3) @ smoothing(3, 60)
    result = pjbd.gsvd(Counted(A), "identity", k=5)
    np.testing.assert_allclose(result.sigma, la.svdvals(A)[:3], rtol=1e-8)


def test_independent_products_go_through_matmat():
    A, widths = smoothing(40, 90), []

    def recorded(M):
        return lambda X: widths.append(X.shape[1]) or M @ X

    functions = A.__matmul__, A.T.__matmul__, recorded(A), float, recorded(A.T)
    result = pjbd.gsvd(LinearOperator(A.shape, *functions), "identity", k=6)
    np.testing.assert_allclose(result.sigma, la.svdvals(A)[:6], rtol=1e-8)
    assert widths.count(6) == 2 and max(widths) > 6


def test_stored_matrices_are_counted_too():
    result = pjbd.gsvd(sp.identity(40), clamped(40), k=2, precond="none", method="rjbd")
    assert min(result.products.values()) >= result.inner_iterations > 0


def test_a_factor_takes_over_once_the_products_have_cost_as_much(comm):
    n = 900
    with (
        as_pair(Counted(sp.diags(np.linspace(1, 2, n))), Counted(sp.eye(n))) as pair,
        destroying(Projector(Pencil(pair.A, pair.L)), comm) as projector,
    ):
        # As after a resume, what has served before is the favourite.
        projector.selector.demand, projector.selector.chosen = Demand(solves=1, least=1), "jacobi"
        start_projector(projector, 1.0, fixed=True)
        assert projector.selector.kind != "cholesky" and not projector.selector.factor_is_due(0)
        projector.pencil.A.products.count(plain=100 * n)
        assert projector.selector.factor_is_due(0)
        projector.set_scale(1.0)
        assert projector.selector.kind == "cholesky"


def test_noisy_products_are_saved_too():
    A, L = smoothing(40, 150), clamped(150)
    operator = Counted(in_single_precision(A))
    result = pjbd.gsvd(operator, L, k=4, tol=1e-4)
    assert np.all(abs(result.sigma / dense_gsvd(A, L).sigma[:4] - 1) <= result.error_estimate)
    assert operator.products <= 70


class Saving(Control):
    """Stops before the product with this number, and keeps the checkpoint."""

    def __init__(self, last, saved=None):
        self.left, self.saved = last, saved

    def before_product(self):
        self.left -= 1
        if self.left < 0:
            raise Stop(Cause.INTERRUPTED)

    def restore(self):
        return self.saved

    def tick(self, progress, snapshot):
        if self.left < 0:
            self.saved = deepcopy(snapshot())
        return self.left < 0


@pytest.mark.parametrize(("options", "stride"), [({}, 3), ({"costly": "neither"}, 23)])
def test_a_stop_between_any_two_products_can_be_resumed(options, stride):
    A, L = smoothing(20, 30), difference(30, 1)
    expected, last, options = dense_gsvd(A, L).sigma[:3], 0, {"k": 3} | options
    with as_pair(operator := Counted(A), L) as pair:
        while True:
            control, before = Saving(last := last + stride), operator.products
            with counting(pair.A, control.before_product):
                result = solve_mats(pair.A, pair.L, control, **options)
            if result.status == "converged":
                break
            assert result.status == "interrupted" and not len(result.sigma)
            assert operator.products - before <= last + 2  # A complex PETSc asks for the type.
            resumed = solve_mats(pair.A, pair.L, Saving(np.inf, control.saved), **options)
            assert resumed.status == "converged"
            np.testing.assert_allclose(resumed.sigma, expected, rtol=1e-8)
    assert last > 40


@pytest.mark.parametrize("which", ["largest", "smallest"])
def test_a_checkpoint_keeps_the_steps(which, shared_tmp):
    values = np.concatenate([[0.1, 0.2], np.linspace(1, 2, 96), [4, 5]])
    A, options = sp.diags(values, shape=(110, 100)), {"k": 2, "which": which}
    whole = pjbd.gsvd(Counted(A), "identity", **options)
    with pytest.raises(pjbd.NotConverged):
        pjbd.gsvd(Counted(A), "identity", max_steps=7, out=shared_tmp, **options)
    resumed = pjbd.gsvd(Counted(A), "identity", out=shared_tmp, resume=True, **options)
    np.testing.assert_allclose(resumed.sigma, whole.sigma, rtol=1e-12)
    assert resumed.steps == whole.steps and resumed.products["A"] < whole.products["A"]
