"""Pairs that PETSc's indices cannot address, from files and from Python."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import pjbd
from pjbd.api.gsvd import gsvd_task
from pjbd.api.jobs.job import Job
from pjbd.api.jobs.job_control import Listener
from pjbd.api.jobs.job_options import JobOptions
from pjbd.api.operands import built_in_pair, load_pair
from pjbd.io.reading import capacity
from pjbd.parallel.agree import on_root
from pjbd.partial_gsvd.options import GsvdOptions

pytestmark = pytest.mark.parallel


@pytest.fixture(autouse=True)
def narrow_indices(monkeypatch):
    monkeypatch.setattr(capacity, "LARGEST_INDEX", 100)


@pytest.mark.parametrize(
    "make",
    [lambda shape: LinearOperator(shape, pytest.fail, dtype=float), sp.coo_matrix],
    ids=["operator", "sparse"],
)
@pytest.mark.parametrize("call", [pjbd.gsvd, pjbd.JointBidiagonalization])
def test_a_huge_pair_is_refused_before_it_is_converted(monkeypatch, make, call):
    monkeypatch.setattr(capacity, "LARGEST_INDEX", 2**31 - 1)
    with pytest.raises(pjbd.InputError, match="2400000000 rows together.* allow 2147483647"):
        call(make((1_200_000_000, 5)), make((1_200_000_000, 5)))
    with pytest.raises(pjbd.InputError, match="3000000000 columns"):
        call(make((5, 3_000_000_000)), make((5, 3_000_000_000)))


def test_files_that_fit_one_by_one(comm, shared_tmp):
    path = str(shared_tmp / "a.npz")
    on_root(comm, lambda: sp.save_npz(path, sp.eye(51, 3, format="csr")))
    with pytest.raises(pjbd.InputError, match="102 rows together"), load_pair(path, path, comm):
        pass
    with load_pair(path, "identity", comm) as pair:
        assert pair.L.getSize() == (3, 3)


def test_petsc_matrices_and_any_task(comm):
    with built_in_pair("a1:50", comm) as pair, pytest.MonkeyPatch.context() as patch:
        patch.setattr(capacity, "LARGEST_INDEX", 99)
        with pytest.raises(pjbd.InputError, match="100 rows together"):
            pjbd.gsvd(pair.A, pair.L)
        job = Job(comm, JobOptions(), Listener())
        with job, pytest.raises(pjbd.InputError, match="100 rows together"):
            job.run(gsvd_task(pair, GsvdOptions()))


@pytest.mark.parametrize("store", [np.asarray, sp.csc_matrix])
@pytest.mark.parametrize("width", [30, 60])
def test_entries_of_both_count_on_the_heaviest_rank(comm, store, width):
    """Two rows of each, all on rank 0. With 30 columns either matrix would fit alone."""
    M = np.zeros((2 * comm.size, width))
    M[:2] = 1
    ranks = -(-4 * width * comm.size // 100)
    with pytest.raises(pjbd.InputError, match=f"{4 * width} entries on one.* least {ranks} ranks"):
        pjbd.gsvd(store(M), store(M))
