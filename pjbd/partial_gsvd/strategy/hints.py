"""Vectors that the caller has supplied to start from. Nothing that is proven rests on them."""

from math import inf

import numpy as np

from pjbd.parallel.runtime import MPI, Array
from pjbd.partial_gsvd.run import Run
from pjbd.partial_gsvd.sweep.records import Request

# A vector whose value is this far from the balanced γ stands for a trivial one, or for rounding.
FARTHEST = 1e12


def best_hints(run: Run, request: Request, hints: Array) -> Array:
    """Collective. Those whose values suit the request best, with norm 1 under [A; γL]."""
    pencil, peaks = run.pencil, np.abs(hints).max(axis=1, initial=0)
    pencil.comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
    hints = (hints[peaks > 0] / peaks[peaks > 0, None]).astype(pencil.dtype, order="C")
    if not len(hints):
        return hints
    a, el = (M.lengths(M.apply_block(hints)) for M in (pencil.A, pencil.L))
    low, high = (*request.cutoffs, *(0.0, inf)[len(request.cutoffs) :])
    low, high = max(low, pencil.balanced / FARTHEST), min(high, pencil.balanced * FARTHEST)
    suited = np.flatnonzero((a > low * el) & (a < high * el))
    chosen = suited[run.region.order(a[suited] / el[suited])[: request.want]]
    return hints[chosen] / np.hypot(a, request.gamma * el)[chosen, None]
