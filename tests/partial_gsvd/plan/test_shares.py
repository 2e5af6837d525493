"""Both ends, and the slices of an interval, on groups of ranks."""

import shutil
from contextlib import contextmanager
from copy import deepcopy

import numpy as np
import pytest
import scipy.sparse as sp
from support.gsvd_checks import assert_lists, built_in, noted
from support.launch import ROOT
from support.pairs.grids import grid_pair, with_phases
from support.parts import using

import pjbd
from pjbd.inner.factors import BACK_ENDS, PetscOwn
from pjbd.parallel.control import Control, Wish
from pjbd.parallel.environment.cholmod import has_cholmod
from pjbd.parallel.runtime import MPI
from pjbd.partial_gsvd.options import GsvdOptions
from pjbd.partial_gsvd.parts import Parts
from pjbd.partial_gsvd.regions.slices import fair_cut
from pjbd.partial_gsvd.solve import solve

A, L, SIGMA = grid_pair(19, 14)
BOTH = {"which": "both", "k": 3}
ENDS = np.r_[SIGMA[:3], SIGMA[-3:]]
WIDE = {"interval": (SIGMA[230] * 1.0001, SIGMA[10] * 0.9999)}
INSIDE = SIGMA[11:230]
REQUESTS = [(BOTH, ENDS), (WIDE, INSIDE)]


@contextmanager
def groups_seen(back_ends=BACK_ENDS):
    """Small pairs are divided too. Gives the numbers of ranks on which a factor was considered."""
    sizes = set()

    class Spy(PetscOwn):
        @classmethod
        def applies(cls, need):
            sizes.add(need.layout.comm.size if hasattr(need.layout, "rows") else None)
            return False

    with using(undivided_columns=0, back_ends=(Spy, *back_ends)):
        yield sizes


def was_divided(sizes, comm):
    return comm.size == 1 or min(sizes - {None}) < comm.size


@pytest.mark.parallel
@pytest.mark.parametrize("pair", [(A, L), with_phases(A, L)], ids=["real", "complex"])
def test_both_ends(pair, comm):
    with groups_seen() as sizes:
        result = assert_lists(ENDS, *pair, **BOTH)
    assert was_divided(sizes, comm)
    assert comm.allgather(result.products) == [result.products] * comm.size
    steps = [entry["step"] for entry in result.history]
    assert steps == sorted(steps)
    assert steps[-1] <= result.steps


@pytest.mark.parallel
def test_both_ends_stay_together_where_subdomains_share_the_factor(comm):
    if comm.size != 2 or not has_cholmod():
        pytest.skip("needs two ranks, and CHOLMOD")
    *pair, sigma = grid_pair(110, 95)
    with groups_seen() as sizes:
        assert_lists(sigma[[0, -1]], *pair, which="both", k=1)
    assert not was_divided(sizes, comm)


@pytest.mark.parallel
def test_an_interval(comm):
    with groups_seen() as sizes:
        assert_lists(INSIDE, A, L, **WIDE)
    assert was_divided(sizes, comm)


@pytest.mark.parallel
def test_cross_products_and_a_start(comm):
    K, M = pjbd.Gram(A.T @ A), pjbd.Gram(L.T @ L)
    with groups_seen() as sizes:
        cold = pjbd.gsvd(K, M, **BOTH)
        warm = pjbd.gsvd(K, M, **BOTH, start=cold)
    assert was_divided(sizes, comm)
    np.testing.assert_allclose([cold.sigma, warm.sigma], [ENDS, ENDS], rtol=1e-8)
    # Two of the given vectors may share a place in the block, which takes a second step.
    early = [entry["sigma"][0] for entry in warm.history if entry["step"] <= 2]
    assert max(early) == pytest.approx(ENDS[0], rel=1e-8)


@pytest.mark.parallel
def test_ends_that_meet():
    with groups_seen():
        assert_lists(np.full(6, 2.0), 2 * sp.eye(300), sp.eye(300), **BOTH)


@pytest.mark.parallel
def test_dependent_columns_are_dropped_by_all_ranks_together():
    twice = sp.hstack([sp.eye(A.shape[1])] * 2)
    with groups_seen():
        result = pjbd.gsvd(A @ twice, L @ twice, **BOTH)
    np.testing.assert_allclose(result.sigma, ENDS, rtol=1e-8)
    assert noted(result, f"dimension {A.shape[1]}")


@pytest.mark.parallel
def test_an_error_in_one_group_reaches_all_ranks(comm):
    class Refusing(PetscOwn):
        @classmethod
        def applies(cls, need):
            # Before the ranks are divided, an error on some of them would leave the others waiting.
            apart = hasattr(need.layout, "rows") and need.layout.comm.size < comm.size
            if comm.size == 1 or (apart and 2 * comm.rank >= comm.size):
                raise pjbd.InputError("refused in the last group")
            return False

    with groups_seen((Refusing, *BACK_ENDS)), pytest.raises(pjbd.InputError, match="last group"):
        pjbd.gsvd(A, L, **BOTH)


class Stopping(Control):
    """The last rank alone wishes to stop, some steps after `saved`. Each tick is a checkpoint."""

    def __init__(self, comm, steps, saved=None, at=0):
        self.comm, self.limit, self.saved, self.at = comm, at + steps, saved, at

    def restore(self):
        return self.saved

    def glance(self, progress):
        late = progress.steps >= self.limit and self.comm.rank == self.comm.size - 1
        return Wish.STOP if late else Wish.CHECKPOINT

    def tick(self, progress, snapshot):
        stop = self.comm.allreduce(int(self.glance(progress)), MPI.MAX) == Wish.STOP
        if stop or not progress.steps % 5:
            self.saved, self.at = deepcopy(snapshot()), progress.steps
        return stop


@pytest.mark.parallel
@pytest.mark.parametrize(("options", "expected"), REQUESTS, ids=["both", "interval"])
@pytest.mark.parametrize("later", [0, 1000], ids=["side by side", "in turn"])
def test_stopped_groups_go_on_from_where_they_were(options, expected, later, comm):
    options, divided = GsvdOptions(**options), Parts(undivided_columns=0)
    with built_in("grid:19x14", comm) as pair:
        whole = solve(pair.A, pair.L, options, Control(), divided)
        control, stops = Stopping(comm, whole.steps // 4), 0
        result = solve(pair.A, pair.L, options, control, divided)
        assert comm.size == 1 or "shares" in control.saved.values
        while result.status == "interrupted":
            control = Stopping(comm, whole.steps // 4, control.saved, control.at)
            result = solve(pair.A, pair.L, options, control, Parts(undivided_columns=later))
            stops += 1
    assert result.status == "converged"
    assert stops >= 2
    assert result.steps <= 1.5 * whole.steps
    np.testing.assert_allclose(result.sigma, expected, rtol=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("limit", "words"), [({"time_limit": 1e-9}, "time limit"), ({"max_steps": 33}, "33")]
)
def test_a_stored_sample_goes_on_under_a_limit(limit, words, shared_tmp, comm):
    """Two ranks wrote it, after 28 steps."""
    if comm.rank == 0:
        sample = ROOT / "tests" / "fixtures" / "run-checkpoint-1-schema3-divided"
        shutil.copytree(sample, shared_tmp, dirs_exist_ok=True)
    comm.Barrier()
    options = BOTH | {"out": shared_tmp, "resume": True}
    with groups_seen(), pytest.raises(pjbd.NotConverged, match=words) as stopped:
        pjbd.gsvd(A, L, **options, **limit)
    assert 28 <= stopped.value.result.steps <= limit.get("max_steps", np.inf)
    # The sample's sweeps still need their searches, which a new run is spared.
    assert assert_lists(ENDS, A, L, **options).steps <= 28 / 2 + pjbd.gsvd(A, L, **BOTH).steps


@pytest.mark.parametrize("share", [0.5, 2 / 3])
@pytest.mark.parametrize("power", [0.5, 1, 3])
def test_a_fair_cut(share, power):
    values = np.linspace(0.01, 1, 400) ** power
    cut = fair_cut(values[0] * 0.99, 1.01, 400, share, lambda edge: int((values > edge).sum()))
    assert abs((values > cut).mean() - share) < 0.05


def test_copies_have_no_fair_cut():
    assert fair_cut(1.0, 3.0, 200, 0.5, lambda edge: 200 * (edge < 2)) is None
    assert fair_cut(1.0, 3.0, 200, 0.5, lambda edge: None) is None
