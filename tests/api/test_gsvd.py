"""`pjbd.gsvd`: what goes in, what comes out, and what is raised."""

import inspect
import os
from dataclasses import fields

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support.full_disk import files_limited_to
from support.heap import bytes_in_use
from support.launch import run_python

import pjbd
from pjbd.api.jobs import job_control
from pjbd.api.jobs.job_options import JobOptions
from pjbd.api.operands import built_in_pair, split_factor
from pjbd.parallel.agree import on_root
from pjbd.parallel.environment import threads
from pjbd.parallel.runtime import MPI, PETSc
from pjbd.partial_gsvd.options import GsvdOptions

_rng = np.random.default_rng(5)
A, L = _rng.standard_normal((40, 25)), _rng.standard_normal((31, 25))


def largest(A, L, k):
    return np.sqrt(scipy.linalg.eigvalsh(A.T @ A, L.T @ L)[::-1][:k])


def assert_components(A, L, result, x, u, v):
    assert A @ x == pytest.approx(u * result.c, abs=1e-7)
    assert L @ x == pytest.approx(v * result.s, abs=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", [np.array, sp.coo_matrix, aslinearoperator])
def test_host_input_gives_whole_arrays(kind):
    result = pjbd.gsvd(kind(A), kind(L), k=3)
    assert result.sigma == pytest.approx(largest(A, L, 3), rel=1e-8)
    assert_components(A, L, result, result.x, result.u, result.v)
    assert result.seconds.keys() >= {"read", "solve", "write"}


@pytest.mark.parallel
def test_named_operator_with_a_factor():
    result = pjbd.gsvd(A, "0.1*diff1", k=2, which="smallest")
    D = -0.1 * np.diff(np.eye(25), axis=0)
    assert result.sigma == pytest.approx(1 / largest(D, A, 2), rel=1e-8)
    assert_components(A, D, result, result.x, result.u, result.v)


@pytest.mark.parallel
def test_petsc_input_gives_vecs_on_its_own_communicator(comm):
    half = comm.Split(int(comm.rank == 0))
    with built_in_pair("grid:6x5" if comm.rank else "grid:7x4", half) as pair:
        result = pjbd.gsvd(pair.A, pair.L, k=2)
        assert result.sigma == pytest.approx(pair.known.known(2), rel=1e-8)
        for matrix, lefts, sizes in ((pair.A, result.u, result.c), (pair.L, result.v, result.s)):
            image = matrix.createVecLeft()
            for x, left, size in zip(result.x, lefts, sizes, strict=True):
                matrix.mult(x, image)
                image.axpy(-size, left)
                assert image.norm() < 1e-7
            image.destroy()
    for vector in (*result.x, *result.u, *result.v):
        vector.destroy()
    half.Free()


@pytest.mark.parallel
@pytest.mark.parametrize("alone", [MPI.COMM_SELF, PETSc.COMM_SELF])
def test_each_rank_may_solve_its_own_pair(comm, alone):
    result = pjbd.gsvd((comm.rank + 1) * A, L, k=1, comm=alone)
    assert result.sigma == pytest.approx((comm.rank + 1) * largest(A, L, 1), rel=1e-8)


@pytest.mark.parallel
def test_exceptions_carry_the_result_and_the_run_goes_on(shared_tmp):
    options = {"k": 3, "out": shared_tmp, "resume": True}
    with pytest.raises(pjbd.Interrupted, match="time limit") as stopped:
        pjbd.gsvd(A, L, time_limit="00:00:00", **options)
    assert stopped.value.result.status == "interrupted"
    with pytest.raises(pjbd.NotConverged) as capped:
        pjbd.gsvd(A, L, max_steps=6, **options)
    partial = capped.value.result
    assert partial.status == "not_converged" and not partial.converged.all()
    assert partial.x.shape == (25, len(partial.sigma))
    assert list(shared_tmp.glob("checkpoint-*"))

    result, recalled = (pjbd.gsvd(A, L, **options) for _ in range(2))
    assert result.sigma == pytest.approx(largest(A, L, 3), rel=1e-8)
    for other in (recalled, pjbd.load_result(shared_tmp)):
        for item in fields(result):
            np.testing.assert_equal(getattr(other, item.name), getattr(result, item.name))
    with pytest.raises(pjbd.InputError, match="L has other entries; tol was 1e-08 and is now"):
        pjbd.gsvd(A, 2 * L, tol=1e-6, **options)


@pytest.mark.parallel
def test_resumed_run_costs_at_most_a_tenth_more_steps(comm, shared_tmp, monkeypatch):
    monkeypatch.setattr(job_control, "GRACE_SECONDS", 1e3)  # A step is made, however slowly.

    def solve(comm, **more):
        with built_in_pair("a1:300", comm) as pair:
            try:
                result = pjbd.gsvd(pair.A, pair.L, k=3, **more)
            except pjbd.NotConverged as error:
                result = error.result
            for vector in (*result.x, *result.u, *result.v):
                vector.destroy()
            return result.steps, result.sigma, pair.known.known(3)

    straight, _, known = solve(comm)
    # One rank may choose a shift where several do not, and must not finish the run.
    third = min(straight, on_root(comm, lambda: solve(MPI.COMM_SELF)[0])) // 3
    stored = {"out": shared_tmp, "resume": True}
    solve(comm, max_steps=third, **stored)
    on_root(comm, lambda: solve(MPI.COMM_SELF, max_steps=2 * third, **stored))
    assert solve(comm, time_limit=0, **stored)[0] > 2 * third
    steps, sigma, _ = solve(comm, **stored)
    assert sigma == pytest.approx(known, rel=1e-8)
    assert steps <= 1.1 * straight


def test_values_survive_a_full_disk(tmp_path):
    with files_limited_to(200), pytest.raises(pjbd.InputError, match="not saved") as failure:
        pjbd.gsvd(A, L, k=2, out=tmp_path)
    assert failure.value.result.sigma == pytest.approx(largest(A, L, 2), rel=1e-8)
    assert os.listdir(tmp_path) == []


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"L": "laplace"}, "'laplace' is not one of identity"),
        ({"L": "0*diff1"}, "finite nonzero factor"),
        ({"A": None, "L": "diff1"}, "takes its size from A"),
        ({"A": "A.mtx", "L": "L.mtx"}, "pjbd.read_matrix reads one"),
        ({"L": L[:, 1:]}, "columns"),
        ({"k": 0}, "k must be"),
        ({"resume": True}, "^resume=True needs a directory: give out=DIR$"),
        ({"out": 3}, "must be the path"),
        ({"comm": "world"}, "must be an MPI or PETSc communicator"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(pjbd.InputError, match=message):
        pjbd.gsvd(**{"A": A, "L": L, **arguments})


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("-1e-3 * a.mat:B", (-1e-3, "a.mat:B")),
        ("a*b.mtx", (1, "a*b.mtx")),
        (".5*2*x", (0.5, "2*x")),
    ],
)
def test_factors(text, parts):
    assert split_factor(text) == parts


def test_keywords_are_the_options_of_run():
    defaults = {name: p.default for name, p in inspect.signature(pjbd.gsvd).parameters.items()}
    for item in (*fields(GsvdOptions), *fields(JobOptions)):
        assert defaults[item.name] == item.default


@pytest.mark.parallel
def test_nothing_is_left_behind_by_200_solves(comm):
    def bytes_after(count):
        for _ in range(count):
            pjbd.gsvd(small, "diff1", k=1)
        return bytes_in_use()

    if comm.size > 2:
        pytest.skip("needs a core for each rank")
    small = sp.csr_matrix(A[:4, :3])
    before = bytes_after(20)
    # One matrix left behind by each solve would add over a megabyte.
    assert bytes_after(200) - before < 500_000


def test_blas_has_one_thread_during_a_call_unless_the_user_chose(monkeypatch):
    def counts():
        return {library["num_threads"] for library in threads.blas().info()}

    def apply(x):
        seen.update(counts())
        return A @ x

    if not counts():
        pytest.skip("this BLAS has no threads")
    operator = scipy.sparse.linalg.LinearOperator(A.shape, apply, A.T.dot, dtype=float)
    for name in threads.VARIABLES:
        monkeypatch.delenv(name, raising=False)
    with threads.blas().limit(limits=2):
        seen = set()
        pjbd.gsvd(operator, L, k=1)
        assert (seen, counts()) == ({1}, {2})
        monkeypatch.setenv("OMP_NUM_THREADS", "2")
        seen = set()
        pjbd.gsvd(operator, L, k=1)
        assert seen == {2}


def test_every_loaded_openblas_is_controlled():
    if not os.path.exists("/proc/self/maps"):
        pytest.skip("needs Linux")
    controlled = {os.path.realpath(library["filepath"]) for library in threads.blas().info()}
    with open("/proc/self/maps") as file:
        loaded = {line.split()[-1] for line in file if "openblas" in line.rpartition("/")[2]}
    assert loaded <= controlled


def test_import_is_light_and_installs_no_handlers():
    code = """
import signal, sys
def caught():
    mask = next(line for line in open("/proc/self/status") if line.startswith("SigCgt"))
    return mask, [signal.getsignal(number) for number in signal.Signals], sys.excepthook
before = caught()
import pjbd
assert not {"numpy", "mpi4py", "petsc4py"} & set(sys.modules) and caught() == before
from mpi4py import MPI  # MPI's own handlers are not ours.
before = caught()
pjbd.gsvd
assert "petsc4py.PETSc" in sys.modules and caught() == before
"""
    done = run_python("-c", code)
    assert (done.returncode, done.stderr) == (0, "")
