"""Which form of the process runs a sweep. The choice rests on predicted costs, never on a clock."""

from dataclasses import dataclass

from pjbd.inner.projector import Projector
from pjbd.inner.shifted import Shifted
from pjbd.jbd.basis import Basis
from pjbd.jbd.bidiagonal import Bidiagonal
from pjbd.jbd.definite import Definite
from pjbd.jbd.form import Form
from pjbd.jbd.lanczos import Diagonal, Inverted, Lanczos, Unshifted
from pjbd.jbd.residual import Residual
from pjbd.parallel.precision import EPS
from pjbd.partial_gsvd.options import GsvdOptions
from pjbd.partial_gsvd.state import Care, Goal, Sweep

# With no more columns and entries than these, a step costs the same few calls in every form.
SMALL_COLUMNS, SMALL_ENTRIES = 200, 200_000
# A factor with a smaller defect takes vectors so far that a few exact steps finish them.
CROSS_DEFECT = 1e-4
# With more inner iterations than this for eight digits, a basis vector for each costs too much.
STRONG = 100
# Vectors in a block: a factor serves these in the time of two and three, and so many values
# repay each vector of a larger one.
BLOCK, LARGE_BLOCK, VALUES_A_VECTOR = 4, 16, 9
# Steps between two restarts, at least, which limits the block in a small basis.
LEAST_CYCLE = 5
# Vectors beyond the wanted ones in the residual form, which reads its whole basis thrice a step.
RESIDUAL_MARGIN = 16


@dataclass(frozen=True)
class Facts:
    """What is known when a sweep begins."""

    care: Care
    shifted: bool
    defect: float  # Of the preconditioner, if it is a near-exact factor.
    iterations: float  # Of an inner solve, for eight digits.
    diagonal: bool  # So are AᵀA, with no zero there, and the best preconditioner.
    many_infinite: bool  # More of them than are locked.
    cross_suffices: bool  # For a search: cross products cannot carry a value past its cutoff.


def has_fast_forms(projector: Projector, options: GsvdOptions) -> bool:
    A, L = projector.pencil.A, projector.pencil.L
    small = A.cols <= SMALL_COLUMNS and A.entries + L.entries <= SMALL_ENTRIES
    return not small and has_shifts(projector, options)


def has_shifts(projector: Projector, options: GsvdOptions) -> bool:
    """Only the recurrence copes with noisy products, and with an unlisted or inexact null space."""
    null, coarse = projector.pencil.null, projector.pencil.coarse
    plain = projector.pencil.noise == EPS and not (null.implicit or (null.present and coarse))
    return plain and not (options.as_printed or projector.always_lsqr)


def has_diagonal_form(projector: Projector) -> bool:
    A = projector.pencil.A
    return (
        A.explicit
        and A.longest_row == 1
        and A.filled_columns == A.cols
        and projector.selector.kind == "jacobi"
    )


def choose_form(goal: Goal, facts: Facts) -> tuple[str, bool]:
    """The form's name, and whether its products go through A and L."""
    exact = facts.care > Care.CROSS_PRODUCTS or not (goal is Goal.FIND or facts.cross_suffices)
    if facts.shifted:
        return Inverted.name, exact
    # These two pay for every null vector of L that is not locked.
    loose_solves_do = facts.iterations <= STRONG and not facts.many_infinite
    if goal is Goal.SCREEN and loose_solves_do:
        return Definite.name, exact
    if facts.defect <= CROSS_DEFECT and not exact:
        return Unshifted.name, False
    if goal is Goal.FIND and facts.diagonal and not exact:
        return Diagonal.name, False
    if goal is Goal.FIND and loose_solves_do and facts.care < Care.RECURRENCE:
        return Residual.name, exact
    return Bidiagonal.name, True


def block_size(want: int, room: int) -> int:
    largest = max(BLOCK, min(want // VALUES_A_VECTOR, LARGE_BLOCK))
    return max(1, min(largest, (room - want) // LEAST_CYCLE))


def step_cost(sweep: Sweep) -> float:
    """In inner iterations, for as much as a step of Lanczos' method gains."""
    # The residual form takes the values one by one, and has twice the products.
    return 2.0 * sweep.want if sweep.form == Residual.name else sweep.block**0.5


def build_form(sweep: Sweep, shifted: Shifted, basis: Basis, options: GsvdOptions) -> Form:
    """Collective."""
    projector, seed = shifted.projector, options.seed
    if sweep.form == Inverted.name:
        return Lanczos(projector, Inverted(shifted, sweep.exact), basis, seed)
    if sweep.form == Unshifted.name:
        return Lanczos(projector, Unshifted(projector), basis, seed)
    if sweep.form == Diagonal.name:
        return Lanczos(projector, Diagonal(projector), basis, seed)
    if sweep.form == Residual.name:
        return Residual(projector, basis, seed, sweep.exact)
    if sweep.form == Definite.name:
        return Definite(projector, sweep.cutoffs[0], sweep.exact)
    return Bidiagonal(projector, basis, seed, None if options.tau == "auto" else float(options.tau))
