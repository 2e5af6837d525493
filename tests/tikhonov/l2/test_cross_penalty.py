"""A penalty that is given by its cross product."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support.pairs.random_pairs import difference

import pjbd

N = 120
T = np.linspace(0, 1, N)
A = np.exp(-200 * np.subtract.outer(T, T) ** 2)
NOISE = 0.05 * np.random.RandomState(0).standard_normal(N)
B = A @ np.sin(3 * T) + NOISE


def assert_minimizes(x, A, L, b, lam):
    stacked = np.vstack([A, lam * L.toarray()])
    expected = np.linalg.lstsq(stacked, np.r_[b, np.zeros(L.shape[0])], rcond=None)[0]
    assert np.linalg.norm(x - expected) <= 1e-5 * np.linalg.norm(expected)


@pytest.mark.parallel
@pytest.mark.parametrize("costly", [False, True])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    "options", [{"lambda_": 3.0}, {"noise_norm": np.linalg.norm(NOISE)}, {"rule": "gcv"}]
)
def test_it_gives_what_its_factor_gives(options, order, costly):
    L, model = difference(N, order), aslinearoperator(A) if costly else A
    result = pjbd.regularize(model, pjbd.Gram(L.T @ L), B, **options)
    assert_minimizes(result.x, A, L, B, result.lambda_)
    assert result.lambda_ == pytest.approx(pjbd.regularize(model, L, B, **options).lambda_, 1e-2)
    assert result.seminorm == pytest.approx(np.linalg.norm(L @ result.x), rel=1e-6)


def test_the_rounding_of_its_null_vectors_does_not_stall_a_krylov_space():
    for n in range(104, 132, 3):
        t, L = np.linspace(0, 1, n), difference(n, 2)
        A = np.exp(-200 * np.subtract.outer(t, t) ** 2)
        b = A @ np.sin(3 * t) + 0.05 * np.random.RandomState(n).standard_normal(n)
        result = pjbd.regularize(aslinearoperator(A), pjbd.Gram(L.T @ L), b, rule="gcv")
        assert result.steps < 40
        assert_minimizes(result.x, A, L, b, result.lambda_)


@pytest.mark.parallel
@pytest.mark.parametrize("form", [sp.csr_matrix, aslinearoperator])
def test_a_hermitian_one_with_two_right_hand_sides(form):
    L, b = difference(N, 1) @ sp.diags(np.exp(2j * T)), np.c_[B, 1j * B[::-1]]
    result = pjbd.regularize("identity", pjbd.Gram(form(L.conj().T @ L)), b, lambda_=2.0)
    for x, column in zip(result.x.T, b.T, strict=True):
        assert_minimizes(x, np.eye(N), L, column, 2.0)


@pytest.mark.parametrize("options", [{"penalty": "l1"}, {"nonneg": True}])
def test_the_other_penalties_need_the_factor(options):
    with pytest.raises(pjbd.InputError, match="cross product can stand for L only"):
        pjbd.regularize(A, pjbd.Gram(np.eye(N)), B, lambda_=1.0, **options)


def test_from_a_file_with_a_factor(run_cli, tmp_path):
    L = difference(N, 1)
    scipy.io.mmwrite(tmp_path / "K.mtx", L.T @ L)
    np.save(tmp_path / "b.npy", B)
    command = "regularize identity 2*gram:K.mtx b.npy --lambda 3 --out out"
    done = run_cli(*command.split(), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert_minimizes(pjbd.load_result(tmp_path / "out").x, np.eye(N), 2 * L, B, 3.0)
