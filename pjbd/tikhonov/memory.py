"""How many vectors a search may keep, and refusing a problem for which too few fit.

The unit is a step's storage: one vector each of n, m and p entries.
"""

from pjbd.errors import InputError
from pjbd.parallel.memory import free_bytes_per_rank
from pjbd.tikhonov.problem import Problem

# The solvers' work vectors take so many steps' storage.
WORK_STEPS = 10
# Two subspaces that are restarted still converge with so many vectors between them.
LEAST_BASIS = 20
# While a basis grows or is restarted, a part of the old one exists beside it.
OVERHEAD = 1.5
# No search uses more vectors than this, and so many bytes always fit.
AMPLE_BASIS, SURELY_FREE = 4000, 1e8


def least_bytes(entries: int) -> float:
    """What a regularization with n + m + p = `entries` needs beside A and L, on all ranks."""
    return 8 * entries * (WORK_STEPS + OVERHEAD * LEAST_BASIS)


def basis_capacity(problem: Problem) -> int:
    """Collective."""
    A, comm, free = problem.A, problem.comm, problem.limits.memory
    entries = A.cols + A.rows + problem.L.rows
    step = 8 * entries / comm.size
    if free is None:
        ample = step * OVERHEAD * min(AMPLE_BASIS, 2 * (A.cols + LEAST_BASIS)) < SURELY_FREE
        if ample:
            return AMPLE_BASIS
        free = free_bytes_per_rank(comm)
    if (needed := least_bytes(entries) / comm.size) > free:
        raise InputError(
            f"the search for x needs about {needed / 1e9:.3g} GB of memory on each rank, and "
            f"{free / 1e9:.3g} GB are free. A problem of about {int(A.cols * free / needed)} "
            "unknowns would fit"
        )
    return max(LEAST_BASIS, int(min((free / step - WORK_STEPS) / OVERHEAD, AMPLE_BASIS)))
