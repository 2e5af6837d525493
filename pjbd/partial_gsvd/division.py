"""Whether two independent regions are better off on one half of the ranks each."""

from dataclasses import replace

from pjbd.inner.factors import usual_seconds
from pjbd.inner.factors.factor import ENTRY_BYTES
from pjbd.inner.normal_matrix import INDEFINITE_ROOM
from pjbd.inner.projector import Projector
from pjbd.parallel.partition.pair import MOST_ON_A_RANK
from pjbd.partial_gsvd.memory import least_entries
from pjbd.partial_gsvd.options import GsvdOptions, default_basis_size
from pjbd.partial_gsvd.parts import Parts
from pjbd.partial_gsvd.regions.slices import MOST_AT_ONCE
from pjbd.partial_gsvd.strategy.gamma import FIRST_OVERSHOOT

# For an entry of the pair in a group's copy, with what its cross product takes.
COPY_BYTES = 40
# The share of the time that is left when two ends run side by side: they are rarely alike.
DEARER_END = 0.7


def may_divide(
    projector: Projector, options: GsvdOptions, parts: Parts, count: int, slices: bool = False
) -> bool:
    """Collective. `count` values are to be found: in two `slices` of equal cost, or at two ends.

    Halves of the ranks gain where the work scales badly, as with most factors. Where it scales
    well, they would only lose what the two ends differ in cost.
    """
    pencil, ranks = projector.pencil, projector.comm.size // 2
    A, L = pencil.A, pencil.L
    # A cap on the steps is for all regions together, and the user's preconditioner for all ranks.
    if not ranks or options.max_steps or not projector.selector.may_factor:
        return False
    copiable = all(M.explicit and M.sparse and M.entries < MOST_ON_A_RANK for M in (A, L))
    if A.cols <= parts.undivided_columns or not copiable or pencil.inexact:
        return False
    selector = projector.selector
    if not selector.normal.formable(lumped=False):
        return False
    if not (slices or _scales_badly(projector)):
        return False
    factor = INDEFINITE_ROOM * ENTRY_BYTES * selector.normal.fill(lumped=False).entries
    basis = options.basis_size or default_basis_size(min(count, MOST_AT_ONCE))
    vectors = least_entries((A.rows, A.cols, L.rows), count, basis, ranks)
    copies = COPY_BYTES * (A.entries + L.entries)
    return selector.normal.memory.fits(8 * vectors + (copies + factor) / ranks)


def _scales_badly(projector: Projector) -> bool:
    """Whether a factor will be used, with which all ranks are not much faster than half of them."""
    normal = projector.selector.normal
    if not projector.selector.favours_factor(FIRST_OVERSHOOT * projector.pencil.balanced):
        return False
    need, whole = normal.need(normal.fill(lumped=False)), normal.costs(cross=True)
    half = replace(whole, ranks=whole.ranks // 2)
    return all(
        usual_seconds(best.cost(need, whole)) > DEARER_END * usual_seconds(best.cost(need, half))
        for best in normal.fitting(need, anyway=True)[:1]
    )
