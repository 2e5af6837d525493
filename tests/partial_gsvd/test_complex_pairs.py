"""Complex pairs, against dense LAPACK and closed forms, on whichever PETSc is loaded."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu
from support.gsvd_checks import assert_lists, assert_right, noted
from support.pairs.grids import grid_pair, with_phases
from support.pairs.oracle import dense_gsvd
from support.pairs.random_pairs import ComplexDraws, difference, pair_with_values
from support.parts import SPARSE, using

import pjbd
from pjbd.inner.factors import PetscOwn
from pjbd.parallel.agree import gather_rows
from pjbd.parallel.assembly import from_local_rows
from pjbd.parallel.layout import owned_range
from pjbd.parallel.runtime import PETSc
from pjbd.parallel.scalars import NATIVE, REAL
from pjbd.partial_gsvd.certify.rayleigh_ritz import rayleigh_ritz

pytestmark = pytest.mark.parallel

*REAL_GRID, SIGMA = grid_pair(18, 18)
GRID = with_phases(*REAL_GRID)


def draws(seed=0):
    return ComplexDraws(np.random.default_rng(seed))


def banded(n, seed=0):
    """No phases make it real."""
    bands = draws(seed).standard_normal((3, n))
    return (sp.spdiags(bands, [-1, 0, 3], n, n) + 4 * sp.eye(n)).tocsr()


B, D = banded(90), difference(90, 1)


def as_mat(matrix, comm):
    return from_local_rows(matrix[slice(*owned_range(matrix.shape[0], comm))], matrix.shape, comm)


def columns(vecs, comm):
    whole = np.column_stack([gather_rows(comm, vec.array.view(complex)) for vec in vecs])
    for vec in vecs:
        vec.destroy()
    return whole


@pytest.mark.parametrize("which", ["largest", "smallest", "both"])
@pytest.mark.parametrize("wrap", [sp.csr_matrix, sp.csr_matrix.toarray, aslinearoperator])
def test_each_kind_of_input(wrap, which):
    assert_right(B, banded(90, 1)[:80], which=which, wrap=wrap)


@pytest.mark.parametrize("wrap", [sp.csr_matrix, aslinearoperator])
@pytest.mark.parametrize("pair", [(B, D), (D, B)], ids=["real L", "real A"])
def test_one_matrix_is_real(pair, wrap):
    assert_right(*pair, wrap=wrap, method="rjbd")


def test_each_value_comes_as_often_as_it_occurs():
    sigma = np.array([9.0, 7.0, 7.0, 7.0, 5.0, 4.0, 4.0, *np.linspace(3, 1, 30)])
    A, L = pair_with_values(draws(), sigma, infinite=2, zero=3)
    assert noted(assert_lists(sigma[:7], A, L, k=7), "at least 2 infinite")
    whole = pjbd.gsvd(A, L, interval=(0, np.inf), include_trivial=True)
    np.testing.assert_allclose(whole.sigma, [np.inf] * 2 + [*sigma] + [0] * 3, rtol=1e-8)
    assert np.linalg.matrix_rank(whole.x) == 42


def test_a_common_null_space_has_its_complex_dimension():
    turn = la.qr(draws().standard_normal((93, 93)))[0][:90]
    assert noted(assert_right(B @ turn, D @ turn), "common null space of dimension 3")


@pytest.mark.parametrize("options", [{"target": 1.1, "k": 4}, {"interval": (1, 1.3)}])
def test_inside_the_spectrum(options):
    inside = SIGMA[(SIGMA > 1) & (SIGMA < 1.3)]
    nearest = SIGMA[np.argsort(abs(SIGMA - 1.1))[:4]]
    result = assert_lists(nearest if "k" in options else inside, *GRID, **options)
    # The counts have served: a search and its MINRES would take many more.
    assert result.settings["method"] == "shifted" and result.settings["sweeps"] <= 2
    assert result.inner_iterations < 20 * result.steps


@pytest.mark.parametrize("first", SPARSE)
@pytest.mark.parametrize("precond", ["cholesky", "amg"])
def test_whatever_the_build_offers(first, precond):
    with using(back_ends=(first, PetscOwn)):
        settings = assert_right(banded(300), banded(300, 1), k=2, precond=precond).settings
    assert settings["precond"] == precond and "shift" not in settings["precond_method"]
    assert settings["kappa"] < (1.001 if precond == "cholesky" else 3)


def test_dense_rows():
    A = sp.vstack([banded(300), draws().standard_normal((2, 300))]).tocsr()
    with using(back_ends=SPARSE):
        settings = assert_right(A, banded(300, 1), k=2, precond="cholesky").settings
    assert "2 dense rows" in settings["precond_method"] and settings["kappa"] < 1.001


def test_the_entries_of_an_operator_are_recovered():
    *pair, sigma = grid_pair(36, 31)
    result = assert_lists(sigma[:3], *with_phases(*pair), wrap=aslinearoperator, k=3)
    assert result.inner_iterations < 200


@pytest.mark.parametrize("form", ["matrix", "function", "real operator"])
def test_a_supplied_preconditioner(form):
    A, L = with_phases(*REAL_GRID, real_l=form == "real operator")
    gram = (A.conj().T @ A + 16 * L.conj().T @ L).tocsc()
    precond = gram if form == "matrix" else splu(gram).solve
    if form == "real operator":
        precond = LinearOperator(gram.shape, splu(gram.real.copy()).solve, dtype=float)
    result = assert_lists(SIGMA[:2], A, L, k=2, scale=4, precond=precond)
    assert result.settings["kappa"] < 1.001


def test_single_precision():
    low = B.astype(np.complex64)
    operator = LinearOperator(
        B.shape,
        lambda x: low @ x.astype(low.dtype),
        lambda y: low.conj().T @ y.astype(low.dtype),
        dtype=low.dtype,
    )
    with pytest.raises(pjbd.NotConverged, match="beyond the precision of A"):
        pjbd.gsvd(operator, "identity")
    result = pjbd.gsvd(operator, "identity", tol=1e-4)
    np.testing.assert_allclose(result.sigma, la.svdvals(B.toarray())[:5], rtol=1e-4)


@pytest.mark.parametrize(
    ("products", "options", "message"),
    [
        ((B.dot, B.T.dot), {}, "must be the conjugate transpose"),
        ((lambda x: B @ x.real, lambda y: (B.conj().T @ y).real), {}, "does not match"),
        ((B.dot, B.conj().T.dot), {"k": 91}, "n = 90"),
    ],
    ids=["plain transpose", "linear only over the reals", "k"],
)
def test_bad_input_is_named(products, options, message):
    with pytest.raises(pjbd.InputError, match=message):
        pjbd.gsvd(LinearOperator(B.shape, *products, dtype=complex), D, **options)


def test_a_real_pair_takes_no_complex_preconditioner():
    with pytest.raises(pjbd.InputError, match="preconditioner must be real"):
        pjbd.gsvd(B.real, D, precond=B.conj().T @ B)


@pytest.mark.parametrize("lower", ["name", "mat", "shell"])
def test_mats_in_give_vecs_out(lower, comm):
    A, real = as_mat(B, comm), as_mat(D, comm)
    shell = PETSc.Mat().createPython(real.getSizes(), Products(real, "multTranspose"), comm=comm)
    shell.setUp()
    result = pjbd.gsvd(A, {"name": "diff1", "mat": real, "shell": shell}[lower])
    x, u, v = (columns(vecs, comm) for vecs in (result.x, result.u, result.v))
    for mat in (A, shell, real):
        mat.destroy()
    np.testing.assert_allclose(result.sigma, dense_gsvd(B, D).sigma[:5], rtol=1e-8)
    assert la.norm(B @ x - u * result.c) < 1e-12 and la.norm(D @ x - v * result.s) < 1e-12


class Products:
    """A shell with just one of the two transposed products."""

    def __init__(self, mat, transposed):
        self.mult = lambda _, x, y: mat.mult(x, y)
        setattr(self, transposed, lambda _, x, y: getattr(mat, transposed)(x, y))


@pytest.mark.skipif(NATIVE == REAL, reason="PETSc has real scalars; set PJBD_PETSC=complex")
@pytest.mark.parametrize("kind", ["aij", "dense", "nest", "multHermitian", "multTranspose"])
@pytest.mark.parametrize("factor", [1j, 1.0])
def test_the_mats_of_a_complex_petsc_are_taken_as_they_are(kind, factor, comm):
    own = as_mat(B.real, comm)
    added = as_mat(B.imag, comm)
    own.axpy(factor, added, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    if kind.startswith("mult"):
        A = PETSc.Mat().createPython(own.getSizes(), Products(own, kind), comm=comm)
        A.setUp()
    elif kind == "nest":
        A = PETSc.Mat().createNest([[own]], comm=comm)
    else:
        A = own.convert(kind, PETSc.Mat())
    result = pjbd.gsvd(A, "diff1")
    x, u, _ = (columns(vecs, comm) for vecs in (result.x, result.u, result.v))
    for mat in (A, own, added):
        mat.destroy()
    whole = B.real + factor * B.imag
    np.testing.assert_allclose(result.sigma, dense_gsvd(whole, D).sigma[:5], rtol=1e-8)
    assert la.norm(whole @ x - u * result.c) < 1e-12
    assert x.imag.any() == (factor == 1j)


@pytest.mark.parametrize("strategy", ["full", "partial", "none"])
def test_the_process_by_hand(strategy):
    start, L = draws().standard_normal((90, 1)), banded(90, 1)
    with pjbd.JointBidiagonalization(
        B, L, tau=1e-13, reorthogonalization=strategy, start=start
    ) as p:
        p.step(12)
        Z, signs = p.Z[:, :-1], (-1.0) ** np.arange(12)
        assert (
            la.norm(B @ Z - p.U @ p.B) < 1e-9 and la.norm(L @ Z * signs - p.U_hat @ p.B_hat) < 1e-9
        )
        assert la.norm(p.V.conj().T @ p.V - np.eye(13)) < 1e-9
        assert np.isrealobj(p.B) and np.allclose(Z[:, :1] / start, Z[0, 0] / start[0, 0].item())


@pytest.mark.parametrize("part", [np.array, np.real])
def test_rayleigh_ritz_keeps_values_that_lie_decades_apart(part):
    """Each vector has a little of the others, as much as leaves its images nearly orthogonal."""
    sigma = np.repeat(np.geomspace(1e10, 1e-10, 6), 2)
    reach = np.minimum(np.divide.outer(sigma, sigma), np.divide.outer(sigma, sigma).T)
    X = np.eye(12) + 1e-8 * reach * part(draws().standard_normal((12, 12)))
    X /= la.norm(X, axis=1, keepdims=True)
    values = la.norm(X * sigma, axis=1)
    U = X * sigma / values[:, None]
    ritz = rayleigh_ritz(values, U.conj() @ U.T, X.conj() @ X.T) @ X
    np.testing.assert_allclose(la.norm(ritz * sigma, axis=1), sigma, rtol=1e-13)
    assert la.norm(ritz.conj() @ ritz.T - np.eye(12)) < 1e-13
    assert abs(ritz / reach)[reach < 1].max() < 1e-13
