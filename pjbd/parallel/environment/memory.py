"""How much memory the job may still take."""

import math
import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pjbd.parallel.runtime import MPI, Comm

# The ranks on this node of each communicator that has been split into groups.
_neighbours: list[int] = []


def _cgroup_room() -> float:
    """The room under the tightest control group above this process: where SLURM sets limits."""
    room = math.inf
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers not in ("", "memory"):
            continue
        group = Path("/sys/fs/cgroup", controllers, name.lstrip("/"))
        limit_file = "memory.limit_in_bytes" if controllers else "memory.max"
        for folder in (group, *group.parents):
            if not (folder / limit_file).exists():
                continue
            limit = (folder / limit_file).read_text().strip()
            # Cached files count as use but give way, so only anonymous memory is subtracted.
            stat = dict(row.split() for row in (folder / "memory.stat").read_text().splitlines())
            if limit.isdigit():
                room = min(room, int(limit) - int(stat.get("anon", stat.get("total_rss", 0))))
    return room


def _listed_bytes(file: str, key: str) -> int:
    """A figure in kB from a table of /proc."""
    fields = dict(line.split(":", 1) for line in Path(file).read_text().splitlines())
    return 1024 * int(fields[key].split()[0])


def _node_room() -> float:
    try:
        return min(_listed_bytes("/proc/meminfo", "MemAvailable"), _cgroup_room())
    except (OSError, KeyError, ValueError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2


def _own_bytes(key: str) -> int:
    try:
        return _listed_bytes("/proc/self/status", key)
    except (OSError, KeyError, ValueError):
        return 0


def _slurm_number(name: str) -> int:
    text = os.environ.get(f"SLURM_{name}", "")
    return int(text) if text.isdecimal() else 0


def _slurm_grant(ranks_here: int) -> float:
    """The job's memory on this node, which no control group shows unless the site has set it up."""
    # Under mpiexec, the first count may be that of the step which only started its daemon.
    cpus = max(_slurm_number("CPUS_ON_NODE"), ranks_here * (_slurm_number("CPUS_PER_TASK") or 1))
    mebibytes = _slurm_number("MEM_PER_NODE") or _slurm_number("MEM_PER_CPU") * cpus
    return mebibytes * 2**20 or math.inf  # To SLURM, 0 is all of the node's.


def _process_room() -> float:
    """The room under `ulimit -v` and `ulimit -d`."""
    room = math.inf
    for kind, key in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            room = min(room, limit - _own_bytes(key))
    return room


@contextmanager
def sharing_nodes(comm: Comm) -> Iterator[None]:
    """Collective. Within this, a group of these ranks leaves the others their part of a node."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    _neighbours.append(node.size)
    node.Free()
    try:
        yield
    finally:
        _neighbours.pop()


def free_bytes_per_rank(comm: Comm) -> float:
    """Collective. The least that any rank may still allocate, if all do so at once."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    here = max([node.size, *_neighbours])
    granted = _slurm_grant(here) - node.allreduce(_own_bytes("RssAnon")) * here / node.size
    share = min(min(_node_room(), granted) / here, _process_room())
    node.Free()
    return max(0.0, float(comm.allreduce(share, MPI.MIN)))
