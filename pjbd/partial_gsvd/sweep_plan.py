"""From what a phase asks for to the settings of a sweep."""

from dataclasses import dataclass

from pjbd.inner.shifted import Shifted
from pjbd.jbd.bidiagonal import Bidiagonal
from pjbd.jbd.lanczos import Inverted, Unshifted
from pjbd.jbd.residual import Residual
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd import forms
from pjbd.partial_gsvd.completeness import Screen
from pjbd.partial_gsvd.options import GsvdOptions, default_basis_size
from pjbd.partial_gsvd.ritz import COARSEST_RESOLUTION, INNER_SHARE, NOISE_MARGIN
from pjbd.partial_gsvd.selection import Selection
from pjbd.partial_gsvd.shift import cosine
from pjbd.partial_gsvd.state import Goal, State, Sweep

# Under a γ that cannot move, values may turn up where s² is this small, and errors count more.
FIXED_SINE = 1e-3
# The most by which deflating trailing vectors is taken to move an infinite value.
MOST_DEFLATION_ERROR = 1e-6
# Values are told from a window's edges, and matched between windows, only if they are this good.
LOOSEST_AT_EDGES = 1e-8
# Under a shift digits come cheaply, and the rest of the tolerance is slack for the edges.
SHIFTED_SHARE = 0.3


@dataclass(frozen=True)
class Converge:
    """The phase that runs one sweep."""

    goal: Goal
    gamma: float
    want: int
    start: Array | None = None  # Vectors that carry earlier work; by default random ones.
    cutoffs: tuple[float, ...] = ()  # As values of σ.
    clears: float = 0.0  # What a search at an end shows, if it passes.
    screen: Screen | None = None
    deflated: Array | None = None  # The screen's further locked vectors.
    needed: bool = False  # The sweep is of no use unless γ gets there.
    unshifted: bool = False  # It is after values beyond the shift.


def plan_sweep(
    phase: Converge,
    state: State,
    shifted: Shifted,
    selection: Selection,
    options: GsvdOptions,
    many_infinite: bool,
) -> Sweep:
    """Collective, at the sweep's γ."""
    projector, screen, finding = shifted.projector, phase.screen, phase.goal is Goal.FIND
    gamma, known = projector.gamma, projector.calibration
    cutoffs = [screen.cutoff] if screen else [cosine(sigma, gamma) for sigma in phase.cutoffs]
    is_shifted = bool(state.shift) and not phase.unshifted
    alone = selection.plain and options.which != "both"
    tol = options.tol if alone else min(options.tol, LOOSEST_AT_EDGES)
    tol = max(tol * state.tightening * (SHIFTED_SHARE if is_shifted else 1), projector.pencil.noise)
    expected = cutoffs[0] if cutoffs else min(1.0, projector.pencil.balanced / gamma)
    sines = 1 - expected**2 if cutoffs else 1.0 if options.fixed_scale is None else FIXED_SINE
    inner = screen.inner if screen else INNER_SHARE * tol * expected * max(sines, EPS)

    form, exact = Bidiagonal.name, True
    if is_shifted or forms.has_fast_forms(projector, options):
        drift = 0.0 if finding else projector.drift(phase.cutoffs[0])
        suffices = drift * expected * sines <= inner
        facts = forms.Facts(
            state.care,
            is_shifted,
            known.defect,
            known.iterations,
            forms.has_diagonal_form(projector),
            many_infinite,
            suffices,
        )
        form, exact = forms.choose_form(phase.goal, facts)
    room, block = _sizes(form, phase, selection, options, many_infinite)

    # Deflating a trailing vector moves an infinite value off c = 1. So do the precision of L's
    # entries, and that of the cross products.
    sine = (
        gamma
        / projector.pencil.balanced
        * projector.pencil.L.zero_share
        * projector.pencil.L.coarse
    )
    trivial_error = max(
        min(screen.inner, MOST_DEFLATION_ERROR) if screen else 0.0,
        min(sine**2, COARSEST_RESOLUTION) / NOISE_MARGIN,
        projector.drift() / NOISE_MARGIN if form in (Unshifted.name, Residual.name) else 0.0,
    )
    visible = cosine(state.depth * projector.pencil.balanced, gamma)
    return Sweep(
        phase.goal,
        form,
        exact,
        block,
        room,
        phase.want,
        tol,
        INNER_SHARE * tol if is_shifted else inner,
        min([visible, *(cutoff / 2 for cutoff in cutoffs)]),
        # A value that splits in two late in a sweep suffers from relaxation.
        relaxed=not state.retries,
        trivial_error=trivial_error,
        cutoffs=cutoffs,
        clears=phase.clears,
        centre=(selection.centre if selection.inside else state.shift or 0.0) / gamma,
        ceiling=cosine(state.ceiling, gamma) if state.ceiling < float("inf") else 1.0,
    )


def _sizes(
    form: str, phase: Converge, selection: Selection, options: GsvdOptions, many_infinite: bool
) -> tuple[int, int]:
    """Those of the basis and of the first block."""
    want = phase.want
    room = options.basis_size or default_basis_size(max(selection.k, want))
    if phase.goal is not Goal.FIND:
        return room, 1
    if form == Residual.name:
        room = options.basis_size or min(room, want + max(want, forms.RESIDUAL_MARGIN))
        return room, min(want + 1, room - 1)
    # A block would bring back as many null vectors of L, and is slower to close in on a cluster.
    blocked = selection.inside if form == Inverted.name else form == Unshifted.name
    return room, forms.block_size(want, room) if blocked and not many_infinite else 1
