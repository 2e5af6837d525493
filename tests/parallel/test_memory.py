"""The limits on memory that no control group shows."""

import mmap
import resource

import numpy as np
import pytest

from pjbd.parallel.environment import memory

pytestmark = pytest.mark.parallel

MIB = 2**20


@pytest.mark.parametrize(
    ("variables", "granted"),
    [
        ({"MEM_PER_NODE": 9000}, lambda ranks: 9000 / ranks),
        ({"MEM_PER_CPU": 700, "CPUS_ON_NODE": 12}, lambda ranks: 8400 / ranks),
        ({"MEM_PER_CPU": 700, "CPUS_ON_NODE": 1, "CPUS_PER_TASK": 4}, lambda ranks: 2800),
        ({"MEM_PER_NODE": 0}, lambda ranks: np.inf),
        ({"MEM_PER_NODE": "lots"}, lambda ranks: np.inf),
        ({"MEM_PER_NODE": 1}, lambda ranks: 100),
    ],
)
def test_slurms_grant_less_what_the_ranks_hold(comm, monkeypatch, variables, granted):
    monkeypatch.setattr(memory, "_node_room", lambda: np.inf)
    monkeypatch.setattr(memory, "_own_bytes", lambda key: 100 * MIB)
    for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE", "CPUS_PER_TASK"):
        monkeypatch.setenv(f"SLURM_{name}", str(variables.get(name, "")))
    assert memory.free_bytes_per_rank(comm) == pytest.approx((granted(comm.size) - 100) * MIB)


def test_under_a_limit_on_addresses_what_is_free_can_be_allocated_and_no_more(comm):
    before = resource.getrlimit(resource.RLIMIT_AS)
    with open("/proc/self/statm") as file:
        mapped = int(file.read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + 500 * MIB, before[1]))
    try:
        free = int(memory.free_bytes_per_rank(comm))
        assert np.empty(free - 50 * MIB, np.uint8).nbytes > 400 * MIB
        # An array could also come from what earlier tests have freed, and the heap has kept.
        with pytest.raises(OSError, match="allocate"):
            mmap.mmap(-1, free + 50 * MIB)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
