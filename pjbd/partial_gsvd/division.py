"""Whether two independent regions are better off on one half of the ranks each."""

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


def may_divide(
    projector: Projector, options: GsvdOptions, parts: Parts, count: int, factored: bool = False
) -> bool:
    """Collective. `count` values are to be found; `factored` says that a factor is sure to be used.

    Work with a factor scales badly over the ranks, and halves of them gain. Multigrid and plain
    products scale well, and would only lose what the two regions differ in cost.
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
    if not (factored or selector.favours_factor(FIRST_OVERSHOOT * pencil.balanced)):
        return False
    factor = INDEFINITE_ROOM * ENTRY_BYTES * selector.normal.fill(lumped=False).entries
    basis = options.basis_size or default_basis_size(min(count, MOST_AT_ONCE))
    vectors = least_entries((A.rows, A.cols, L.rows), count, basis, ranks)
    copies = COPY_BYTES * (A.entries + L.entries)
    return selector.normal.memory.fits(8 * vectors + (copies + factor) / ranks)
