"""The memory that a solve takes, and gives back."""

import tracemalloc

import pytest
from support.gsvd_checks import built_in, solve_mats
from support.heap import bytes_in_use

from pjbd.inner.factors import BACK_ENDS, Subdomains
from pjbd.jbd.basis import Basis
from pjbd.parallel.scalars import NATIVE, REAL
from pjbd.partial_gsvd.parts import Parts

# The formula leaves out the preconditioner, and a factor in subdomains is partly in NumPy's arrays.
UNTRACED = Parts(back_ends=tuple(each for each in BACK_ENDS if each is not Subdomains))


@pytest.mark.parallel
@pytest.mark.parametrize(("k", "basis"), [(1, 10), (5, 100), (20, 60)])
@pytest.mark.parametrize(("name", "which"), [("grid:100x81", "largest"), ("a1:12000", "smallest")])
def test_the_memory_formula(comm, name, which, k, basis, monkeypatch):
    """As in docs/cluster.md. tracemalloc sees NumPy's arrays, and nothing of PETSc or SLEPc."""

    def allocate(self, capacity, original=Basis._allocate):
        rows = original(self, capacity)
        stores.append(rows.nbytes if self._stores else 0)
        return rows

    stores = []
    monkeypatch.setattr(Basis, "_allocate", allocate)
    with built_in(name, comm) as pair:
        (m, n), p = pair.A.getSize(), pair.L.getSize()[0]
        entries = pair.A.getInfo()["nz_used"] + pair.L.getInfo()["nz_used"]
        tracemalloc.start()
        result = solve_mats(pair.A, pair.L, parts=UNTRACED, k=k, which=which, basis_size=basis)
        peak = tracemalloc.get_traced_memory()[1] + max(stores)
        tracemalloc.stop()
    assert result.status == "converged"
    work = 55 if NATIVE == REAL else 67
    formula = 8 * ((basis + 4 * k + work) * n + (2 * k + 8) * (m + p) + 4 * entries) / comm.size
    assert formula / 2 < peak <= formula + 500_000


@pytest.mark.parallel
@pytest.mark.parametrize("precond", ["cholesky", "amg"])
def test_two_hundred_sparse_solves_leave_nothing_behind(comm, precond):
    if comm.size != 2:
        pytest.skip("on two ranks a dropped PETSc object stays; on three this is slow")

    def bytes_after(count):
        for _ in range(count):
            assert solve_mats(pair.A, pair.L, k=1, tol=1e-3, precond=precond).status == "converged"
        return bytes_in_use()

    with built_in("grid:40x30", comm) as pair:
        before = bytes_after(20)
        # One matrix left behind by each solve would add over ten megabytes.
        assert bytes_after(200) - before < 1e6
