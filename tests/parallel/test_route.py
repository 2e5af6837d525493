"""Items reach the ranks that they are meant for."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

from pjbd.parallel.partition.route import FEW_RANKS, Route, Split


@pytest.mark.parametrize("ranks", [1, 3, FEW_RANKS, FEW_RANKS + 1, 300])
def test_owners_where_some_ranks_have_nothing(ranks):
    counts = (np.arange(ranks) + 2) % 3
    comm = SimpleNamespace(rank=0, size=ranks, allgather=lambda _: counts.tolist())
    owners = Split(comm, counts[0]).owners(np.arange(counts.sum()))
    assert np.array_equal(owners, np.repeat(np.arange(ranks), counts))


@pytest.mark.parallel
@pytest.mark.parametrize("phase", [1, 1j])
def test_rows_arrive_whole_and_by_their_senders(comm, phase):
    # Rank 1 sends nothing, rank 2 gets nothing, and some rows are empty.
    blocks = [
        phase * sp.random(9 * (rank != 1), 7, 0.2, "csr", random_state=rank)
        for rank in range(comm.size)
    ]
    targets = [np.arange(block.shape[0]) % min(comm.size, 2) for block in blocks]
    arrived = Route(comm, targets[comm.rank]).forth_rows(blocks[comm.rank])
    expected = sp.vstack(blocks).toarray()[np.concatenate(targets) == comm.rank]
    assert np.array_equal(arrived.toarray(), expected)
