"""The denominator of GCV: trace(I − H), where H maps b to Ax.

The trace of the projected problem will not do. It counts one degree of freedom a step, where an
image has thousands, and so misplaces the minimum.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg as la

from pjbd.parallel.agree import on_root
from pjbd.parallel.layout import random_entries
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.tikhonov.l2.spectrum import Filters, orthonormal_blocks
from pjbd.tikhonov.l2.subspace import Subspace
from pjbd.tikhonov.problem import Problem

# Clear of the inner solver's random vectors.
PROBE_STREAM = 1 << 30

# As a function of λ.
Trace = Callable[[Any], Any]


def exact_trace(problem: Problem) -> Trace:
    """Collective. From all generalized singular values of a small pair."""
    gamma = problem.pencil.balanced
    upper, lower = problem.A.triangle, problem.L.triangle

    def values() -> tuple[Array, Array]:
        used = upper.any(axis=0) | lower.any(axis=0)
        if problem.pencil.null.present:
            used = _independent(problem, np.vstack([upper, gamma * lower]))
        top, bottom, _ = orthonormal_blocks(upper[:, used], gamma * lower[:, used])
        c, s = (la.svdvals(block) for block in (top, bottom))
        return c, np.pad(s, (0, np.count_nonzero(used) - len(s)))[::-1] / gamma

    return from_values(*on_root(problem.comm, values), problem.rows)


def _independent(problem: Problem, C: Array) -> Array:
    """Not collective. A mask of columns that span C's range. Any other would add a false value."""
    pencil, lengths = problem.pencil, la.norm(C, axis=0)
    R, order = la.qr(C / np.where(lengths > 0, lengths, 1), mode="r", pivoting=True)
    rank = pencil.dimension
    if pencil.null.implicit:
        rank = min(rank, int(np.count_nonzero(abs(R.diagonal()) * problem.complement.worst > 1)))
    return np.isin(np.arange(len(order)), order[:rank])


def from_values(c: Array, s: Array, rows: int) -> Trace:
    """From the pair's values c / s, of which no more than A has `rows` are nonzero."""
    largest = np.argsort(-c, kind="stable")[:rows]
    filters = Filters(c[largest], s[largest])
    return lambda lam: rows - len(largest) + filters.at(lam).rest.sum(axis=-1)


def probe(problem: Problem) -> Array:
    """A unit vector w of random signs on the rows that are measured."""
    signs = random_entries(problem.A.row_numbers(), 0, PROBE_STREAM)
    return np.copysign(problem.rows**-0.5, signs) * problem.measured


def estimated_trace(probed: Subspace, rows: int, deflating: Subspace | None) -> Trace:
    """Collective. Girard's m wᵀ(I − H)w, from the subspace whose right-hand side is the probe w.

    The modes of a `deflating` subspace are counted exactly, which leaves only the rest to chance.
    """
    weights = np.empty(0) if deflating is None else deflating.along_modes(probed.b) ** 2
    # The dimensions beside those modes, over the probe's squared norm there.
    others = max(rows - len(weights), 0) / max(1 - weights.sum(), EPS)

    def trace(lam: Any) -> Any:
        # wᵀ(I − H)w is the least value of the Tikhonov functional with w in place of b.
        sampled = probed.spectrum.misfit(lam) + probed.spectrum.penalty(lam)
        if deflating is None:
            return rows * sampled
        counted = deflating.spectrum.modes.at(lam).rest
        sampled = sampled - counted @ weights
        return counted.sum(axis=-1) + others * sampled * (sampled.real > 0)

    return trace
