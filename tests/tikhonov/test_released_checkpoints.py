"""Each kind of checkpoint and result that regularize has written resumes to the right answer."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.ndimage import convolve
from scipy.sparse.linalg import spsolve
from support.dense_tikhonov import Dense, dense_l1, dense_nonneg, distance, grid_operator
from support.released_regularizations import IMAGE, PSF, problem

import pjbd
from pjbd.cli.main import main
from pjbd.problems.inverse import build_problem

STORED = Path(__file__).parents[1] / "fixtures"


def copied(name, out, comm):
    """The steps that the checkpoint has made."""
    (stored,) = STORED.glob(f"regularize-checkpoint-[23]-{name}")
    if comm.rank == 0:
        shutil.copytree(stored, out)
    comm.Barrier()
    (manifest,) = stored.glob("*/manifest.json")
    return json.loads(manifest.read_text())["values"]["steps"]


@pytest.fixture
def resumed(comm, shared_tmp):
    def run(name):
        given, steps = problem(name), copied(name, shared_tmp / "out", comm)
        with pytest.raises(pjbd.NotConverged) as capped:
            pjbd.regularize(**given, out=shared_tmp / "out", resume=True, max_steps=1)
        assert capped.value.result.steps == steps
        result = pjbd.regularize(**given, out=shared_tmp / "out", resume=True)
        return result, given["A"], given["L"], given["b"]

    return run


def tikhonov(A, L, b, lam):
    return spsolve((A.T @ A + lam**2 * L.T @ L).tocsc(), A.T @ b)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["columns", "complex", "probe"])
def test_a_search(resumed, name):
    result, A, L, b = resumed(name)
    solutions, columns = np.atleast_2d(result.x.T, b.T)
    for x, data, lam in zip(solutions, columns, np.ravel(result.lambda_), strict=True):
        assert distance(x, tikhonov(A, L, data, lam)) < 1e-5
        if name != "probe":
            assert la.norm(A @ x - data) == pytest.approx(1.01 * 0.1875, rel=1e-5)
    if name == "probe":
        fresh = pjbd.regularize(**problem(name))
        assert result.lambda_ == pytest.approx(fresh.lambda_, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["krylov", "weights"])
def test_a_krylov_space(resumed, name):
    result, A, L, b = resumed(name)
    dense = Dense(A @ np.eye(24), L.toarray(), b)
    assert result.settings["method"] == "golub-kahan"
    assert result.lambda_ == pytest.approx(dense.least(dense.gcv, 1e-4, 10), rel=1e-3)
    assert distance(result.x, dense.x(result.lambda_)) < 1e-5


@pytest.mark.parallel
def test_the_default_under_the_bound(resumed):
    result, A, L, b = resumed("bounded")
    assert result.lambda_ == pytest.approx(pjbd.regularize(**problem("bounded")).lambda_, rel=1e-2)
    assert distance(result.x, dense_nonneg(A.toarray(), L.toarray(), b, result.lambda_)) < 1e-4


def test_the_search_that_precedes_an_iteration(resumed):
    result = resumed("pilot")[0]
    assert distance(result.x, pjbd.regularize(**problem("pilot")).x) < 1e-2
    assert result.residual_norm <= 1.01 * result.noise_norm


@pytest.mark.parallel
def test_the_interior_point_method(resumed):
    result, A, L, b = resumed("interior")
    assert distance(result.x, dense_l1(A.toarray(), L.toarray(), b, result.lambda_, True)) < 1e-4
    assert result.residual_norm == pytest.approx(1.01 * result.noise_norm, rel=1e-4)


def test_the_interior_point_method_on_complex_data(resumed):
    result, A, L, b = resumed("complex-interior")
    # The multiplier p has Lᵀp = 2Aᵀ(b − Ax) / λ², and is the direction of each jump.
    p, jumps = np.cumsum(2 * A.T @ (b - A @ result.x))[:-1] / 0.25**2, L @ result.x
    assert abs(p).max() < 1.001
    assert np.vdot(p, jumps).real == pytest.approx(abs(jumps).sum(), rel=1e-3)


@pytest.mark.parallel
def test_the_alternating_directions(resumed):
    result, A, L, b = resumed("admm")
    assert result.residual_norm == pytest.approx(1.01 * result.noise_norm, rel=2e-3)
    # Away from its ends the solution does not depend on the length of the signal.
    first = [sp.csr_matrix(A)[:80, :80].toarray(), L[:79, :80].toarray(), b[:80]]
    assert distance(result.x[:48], dense_l1(*first, result.lambda_, True)[:48]) < 5e-3


def test_a_choice_that_is_held(comm, tmp_path):
    copied("held", tmp_path / "out", comm)
    line = f"--problem gravity:64 --seed 13 --precond none --tol 1e-9 --resume --out {tmp_path}/out"
    assert main(["regularize", *line.split()]) == 0
    result, built = pjbd.load_result(tmp_path / "out"), build_problem("gravity:64", comm)
    dense = Dense(built.A.getDenseArray(), np.diff(np.eye(64), axis=0), built.data(0.01, 13)[0])
    assert (result.rule, result.lambda_) == ("quasi-optimality", 0.9879727253306976)
    assert distance(result.x, dense.x(result.lambda_)) < 1e-9


def test_a_photograph(comm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    copied("psf", tmp_path / "out", comm)
    np.save("psf.npy", PSF)
    np.save("image.npy", IMAGE)
    line = "regularize --psf psf.npy image.npy --noise-norm 6 --resume --out out"
    assert main(line.split()) == 0
    result = pjbd.load_result("out")
    blur = np.array([convolve(e.reshape(6, 7), PSF / 16).ravel() for e in np.eye(42)]).T
    dense = Dense(blur, grid_operator((6, 7))[0], IMAGE.ravel())
    assert distance(result.x, dense.x(dense.discrepancy(6, result.lambda_))) < 1e-5


@pytest.mark.parallel
def test_a_complex_result_of_two_columns(comm, shared_tmp):
    if comm.rank == 0:
        shutil.copytree(STORED / "regularize-result-2-complex-columns", shared_tmp / "out")
    comm.Barrier()
    given, stored = problem("complex-columns"), pjbd.load_result(shared_tmp / "out")
    recalled = pjbd.regularize(**given, out=shared_tmp / "out", resume=True)
    assert recalled.seconds == stored.seconds and np.array_equal(recalled.x, stored.x)
    assert distance(stored.x, tikhonov(given["A"], given["L"], given["b"], 0.25)) < 1e-8
