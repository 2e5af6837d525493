"""How many vectors a search may keep, and refusing a problem for which too few fit.

The unit is a step's storage: one vector each of n, m and p entries.
"""

from pjbd.errors import InputError
from pjbd.parallel.environment.memory import free_bytes_per_rank
from pjbd.tikhonov.options import TikhonovOptions
from pjbd.tikhonov.problem import Problem

# The solvers' work vectors take so many steps' storage.
WORK_STEPS = 10
# A subspace that is restarted still converges with so many vectors.
LEAST_BASIS = 10
# While a basis grows or is restarted, a part of the old one exists beside it.
OVERHEAD = 1.5
# No search uses more vectors than this, and so many bytes always fit.
AMPLE_BASIS, SURELY_FREE = 4000, 1e8


def _least_vectors(options: TikhonovOptions) -> int:
    """GCV needs a second subspace for its probe, and splitting needs none."""
    chooses = options.lambda_ is None and not options.knows_noise
    return LEAST_BASIS * (2 if chooses else options.quadratic)


def least_bytes(entries: int, options: TikhonovOptions) -> float:
    """What a regularization with n + m + p = `entries` needs beside A and L, on all ranks."""
    return 8 * entries * (WORK_STEPS + OVERHEAD * _least_vectors(options))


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
    if (needed := least_bytes(entries, problem.options) / comm.size) > free:
        raise InputError(
            f"the search for x needs about {needed / 1e9:.3g} GB of memory on each rank, and "
            f"{free / 1e9:.3g} GB are free. A problem of about {int(A.cols * free / needed)} "
            "unknowns would fit"
        )
    return round(min((free / step - WORK_STEPS) / OVERHEAD, AMPLE_BASIS))
