"""Complex pairs from files, and their stored results and checkpoints."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support.pairs.oracle import dense_gsvd, vector_defects
from support.pairs.random_pairs import difference

import pjbd
from pjbd.api.jobs.job_control import JobControl

STORED = Path(__file__).parents[1] / "fixtures"
# The stored samples are of this pair, whose entries are exact on every machine.
N = 40
A = sp.diags([np.arange(N) % 7 + 2j, 1 - 1j, 0.5j], [0, 1, -2], (N, N), format="csr")
L = difference(N, 1)
SIGMA = dense_gsvd(A, L).sigma[:3]


def assert_solves(result):
    np.testing.assert_allclose(result.sigma, SIGMA, rtol=1e-8)
    assert max(vector_defects(A, L, result).values()) < 1e-8


@pytest.fixture
def folder(tmp_path):
    scipy.io.mmwrite(tmp_path / "A.mtx", A)
    return tmp_path


def test_stopped_on_two_ranks_and_finished_on_one(run_cli, folder):
    command = ["run", "A.mtx", "diff1", "-k", "3", "--out", "out", "--resume", "--plot", "--json"]
    assert run_cli(*command, "--max-steps", 6, cwd=folder, ranks=2).returncode == 3
    done = run_cli(*command, cwd=folder)
    assert done.returncode == 0 and "resuming from the checkpoint" in done.stderr
    assert [json.loads(done.stdout)["pair"][size] for size in "mnp"] == [N, N, N - 1]
    assert_solves(pjbd.load_result(folder / "out"))
    assert_solves(pjbd.gsvd(A, "diff1", k=3, out=folder / "out", resume=True))
    with pytest.raises(pjbd.InputError, match="A has other entries"):
        pjbd.gsvd(A.conj(), "diff1", k=3, out=folder / "out", resume=True)


def test_regularize_reads_complex_files(run_cli, folder):
    b = A @ np.ones(N)
    np.savetxt(folder / "b.txt", b)
    done = run_cli(
        *["regularize", "A.mtx", "diff1", "b.txt", "--lambda", "2", "--out", "out", "--plot"],
        cwd=folder,
    )
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(pjbd.load_result(folder / "out").x, np.ones(N, complex), rtol=1e-5)


def test_study_refuses_by_name(run_cli, folder):
    done = run_cli("study", "accuracy", "A.mtx", "diff1", cwd=folder)
    assert done.returncode == 2 and "only real pairs" in done.stderr


def test_a_stored_result_opens():
    assert_solves(pjbd.load_result(STORED / "result-1-complex"))


@pytest.mark.parallel
def test_a_stored_checkpoint_resumes(shared_tmp, comm, monkeypatch):
    """It was written on a real PETSc, at step 10 and in schema 2."""
    if comm.rank == 0:
        shutil.copytree(STORED / "run-checkpoint-1-schema2-complex", shared_tmp / "out")
    comm.Barrier()
    seen, tick = [], JobControl.tick
    monkeypatch.setattr(JobControl, "tick", lambda *a: seen.append(a[1].steps) or tick(*a))
    assert_solves(pjbd.gsvd(A, "diff1", k=3, out=shared_tmp / "out", resume=True))
    assert min(seen) == 10
