"""Complex models and data, against solutions in complex arithmetic."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.ndimage import convolve
from scipy.sparse.linalg import aslinearoperator
from support.dense_tikhonov import Dense, dense_nonneg, dense_tv, distance, grid_operator
from support.pairs.random_pairs import ComplexDraws
from support.regularizing import LARGE, SMALL, STRUCTURED, regularize, round_by_round

import pjbd
from pjbd.parallel.agree import gather_rows
from pjbd.parallel.assembly import from_local_rows
from pjbd.parallel.layout import owned_range
from pjbd.parallel.scalars import to_petsc

RNG = ComplexDraws(np.random.default_rng(0))
L, POINTS = grid_operator((5, 6))
A = (
    RNG.standard_normal((40, 30))
    * np.geomspace(1, 1e-3, 30)
    @ la.qr(RNG.standard_normal((30, 30)))[0]
)
NOISE = 0.05 * RNG.standard_normal((40, 1))[:, 0]
X = np.pad(np.ones((3, 3)), ((1, 1), (2, 1))).ravel()
B = A @ X + NOISE


def solution(A, L, b, lam, x0=0 * X):
    padded = np.concatenate([b - A @ x0, np.zeros(len(L))])
    return x0 + la.lstsq(np.vstack([A, lam * L]), padded)[0]


@pytest.fixture(params=[SMALL, STRUCTURED, LARGE], ids=["small", "structured", "large"])
def limits(request):
    return request.param


@pytest.mark.parallel
@pytest.mark.parametrize("form", [sp.csr_matrix, np.asarray, aslinearoperator])
@pytest.mark.parametrize("complex_part", ["all", "A", "L", "b", "x0"])
def test_any_part_may_be_complex(complex_part, form):
    parts = {"A": A, "L": L * np.exp(1j * np.arange(30)), "b": B, "x0": (1 + 2j) * X}
    A_, L_, b, x0 = (M if complex_part in (name, "all") else M.real for name, M in parts.items())
    weights = np.linspace(0, 2, 40)
    result = pjbd.regularize(form(A_), form(L_), b, lambda_=0.3, x0=x0, weights=weights)
    assert distance(result.x, solution(weights[:, None] * A_, L_, weights * b, 0.3, x0)) < 1e-5
    assert result.residual_norm == pytest.approx(la.norm(weights * (A_ @ result.x - b)))
    assert result.seminorm == pytest.approx(la.norm(L_ @ (result.x - x0)))


@pytest.mark.parallel
def test_the_discrepancy_principle_for_several_sides(limits):
    sides = np.column_stack([B, 1j * B, A @ X[::-1] - NOISE])
    result = regularize(limits, A, "grad:5x6", sides, noise_norm=la.norm(NOISE))
    for b, x, lam in zip(sides.T, result.x.T, result.lambda_, strict=True):
        assert distance(x, solution(A, L, b, lam)) < 1e-5
        assert la.norm(A @ x - b) == pytest.approx(1.01 * la.norm(NOISE), rel=1e-4)


def test_gcv():
    def gcv(lam):
        H = A @ la.solve(A.conj().T @ A + lam**2 * L.T @ L, A.conj().T)
        return la.norm(B - H @ B) ** 2 / (40 - np.trace(H).real) ** 2

    result = pjbd.regularize(A, L, B, rule="gcv")
    assert result.lambda_ == pytest.approx(Dense.least(gcv, 1e-3, 10), rel=1e-3)


@pytest.mark.parallel
def test_l1_shrinks_the_modulus(limits):
    result = regularize(limits, sp.identity(40), "identity", B, lambda_=1.5, penalty="l1")
    shrunk = B * np.maximum(1 - 1.5**2 / 2 / abs(B), 0)
    assert 0 < np.count_nonzero(shrunk) < len(B) and distance(result.x, shrunk) < 1e-3


@pytest.mark.parallel
def test_total_variation_does_not_depend_on_a_common_phase(limits):
    model, phase = A.real, np.exp(0.6j)
    result = regularize(limits, model, "grad:5x6", phase * B.real, lambda_=0.4, penalty="tv")
    assert distance(result.x, phase * dense_tv(model, L, POINTS, B.real, 0.4)) < 2e-3


@pytest.mark.parallel
@pytest.mark.parametrize("penalty", ["l2", "tv"])
def test_under_the_bound_x_is_real(limits, penalty):
    form = aslinearoperator if penalty == "tv" else np.asarray
    result = regularize(limits, form(A), "grad:5x6", B, lambda_=0.2, nonneg=True, penalty=penalty)
    rows, b = np.vstack([A.real, A.imag]), np.concatenate([B.real, B.imag])
    best = (
        dense_tv(rows, L, POINTS, b, 0.2, True)
        if penalty == "tv"
        else dense_nonneg(rows, L, b, 0.2)
    )
    assert np.isrealobj(result.x) and result.x.min() == 0 and distance(result.x, best) < 2e-3


@pytest.mark.parametrize("form", ["matrix", "function"])
def test_a_supplied_preconditioner(form):
    gram = A.conj().T @ A + 0.09 * L.T @ L
    precond = gram if form == "matrix" else la.inv(gram).dot
    result = pjbd.regularize(A, L, B, lambda_=0.3, scale=0.3, precond=precond)
    assert distance(result.x, solution(A, L, B, 0.3)) < 1e-5 and result.settings["kappa"] < 1.001


def test_a_common_null_space_has_its_complex_dimension():
    result = pjbd.regularize(A - A.mean(axis=1, keepdims=True), L, B, lambda_=0.3)
    assert "of dimension 1" in result.notes[-1] and abs(result.x.sum()) < 1e-8


@pytest.mark.parallel
def test_a_mat_and_a_vec(comm):
    rows = slice(*owned_range(40, comm))
    mat = from_local_rows(A[rows], A.shape, comm)
    b = mat.createVecLeft()
    b.setArray(to_petsc(B[rows]))
    result = pjbd.regularize(mat, "grad:5x6", b, lambda_=0.3)
    x = gather_rows(comm, result.x.array.view(complex))
    for item in (mat, b, result.x):
        item.destroy()
    assert distance(x, solution(A, L, B, 0.3)) < 1e-5


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{}, {"rule": "iteration"}, {"penalty": "tv", "nonneg": True}])
def test_resuming(options, shared_tmp):
    problem = {"A": A, "L": "grad:5x6", "b": B, "noise_norm": la.norm(NOISE), **options}
    result, stops = round_by_round(shared_tmp, **problem)
    assert stops and distance(result.x, pjbd.regularize(**problem).x) < 1e-3
    assert np.array_equal(pjbd.load_result(shared_tmp).x, result.x)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": 1j * X, "nonneg": True}, "x0 must be real"),
        ({"A": np.where(np.arange(30) == 7, np.nan, A)}, "A has NaN at row 1, column 8"),
        ({"b": B[1:]}, "b has 39 entries, but A has 40 rows"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(pjbd.InputError, match=message):
        pjbd.regularize(**{"A": A, "L": L, "b": B, "lambda_": 1.0} | arguments)


def test_a_complex_point_spread_function(run_cli, tmp_path):
    psf, image = 1 + 0.5 * RNG.standard_normal((3, 3)), RNG.standard_normal((5, 6))
    np.save(tmp_path / "psf.npy", psf)
    np.save(tmp_path / "image.npy", image)
    command = "regularize --psf psf.npy image.npy --lambda 0.3 --out out --plot"
    done = run_cli(*command.split(), cwd=tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    blur = np.array([convolve(e.reshape(5, 6), psf / psf.sum()).ravel() for e in np.eye(30)]).T
    x = pjbd.load_result(tmp_path / "out").x
    assert distance(x, solution(blur, L, image.ravel(), 0.3)) < 1e-5
    assert (tmp_path / "out" / "solution.png").exists() and (tmp_path / "out" / "x.tif").exists()
