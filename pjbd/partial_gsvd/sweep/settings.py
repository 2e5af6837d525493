"""From a request to the settings of a sweep. The functions are collective."""

from dataclasses import replace
from math import inf

import numpy as np

from pjbd.jbd.forms.form import Form, Goal, Situation, Stability
from pjbd.parallel.precision import EPS
from pjbd.partial_gsvd.cosines import cosine
from pjbd.partial_gsvd.options import default_basis_size
from pjbd.partial_gsvd.run import Run
from pjbd.partial_gsvd.strategy.strategy import FREE_SWEEPS
from pjbd.partial_gsvd.sweep.records import Moves, Request, Sweep
from pjbd.partial_gsvd.sweep.ritz import COARSEST_RESOLUTION, INNER_SHARE, NOISE_MARGIN

# Under a γ that cannot move, values may turn up where s² is this small, and errors count more.
FIXED_SINE = 1e-3
# The most by which deflating trailing vectors is taken to move an infinite value.
MOST_DEFLATION_ERROR = 1e-6
# Under a shift digits come cheaply, and the rest of the tolerance is slack for the edges.
SHIFTED_SHARE = 0.3
# So many copies of a value fit the tolerance together, as a sweep ends well within it.
FEW_COPIES = 4


def plan_sweep(run: Run, request: Request) -> Sweep:
    """At the sweep's γ and shift."""
    pencil, strategy, options, screen = run.pencil, run.strategy, run.options, request.screen
    gamma, shift = run.projector.gamma, 0.0 if request.unshifted else strategy.shift or 0.0
    cutoffs = [screen.cutoff] if screen else [cosine(sigma, gamma) for sigma in request.cutoffs]
    tol = run.region.sweep_tol(options) * strategy.tightening * (SHIFTED_SHARE if shift else 1)
    tol = max(tol / _crowding(run), pencil.noise)
    expected = cutoffs[0] if cutoffs else min(1.0, pencil.balanced / gamma)
    sines = 1 - expected**2 if cutoffs else 1.0 if options.fixed_scale is None else FIXED_SINE
    inner = screen.inner if screen else INNER_SHARE * tol * expected * max(sines, EPS)

    stability, finding = strategy.stability, request.goal is Goal.FIND
    if not finding and (shift or run.fast):
        # Rounding in the cross products and in a factor must not carry a value past the cutoff.
        growth = run.shifted.backward_error / EPS if shift else 1.0
        if run.projector.drift(request.cutoffs[0]) * growth * expected * sines > inner:
            stability = max(stability, Stability.EXACT_PRODUCTS)
    interior = run.region.interior
    many_infinite = run.many_infinite and not interior
    situation = Situation(
        run.projector, request.goal, stability, run.fast, bool(shift), interior, many_infinite
    )
    situation = replace(situation, copies=interior and len(run.found) > 0, warm=strategy.warm)
    if strategy.hinted and request.start is not None:
        situation = replace(situation, hints=len(request.start))
    form = next(each for each in run.parts.forms if each.applies(situation))
    room, block = options.basis_size or default_basis_size(max(run.region.k, request.want)), 1
    if finding:
        room, block = form.sizes(situation, request.want, room, bool(options.basis_size))
    elif request.goal is Goal.SCREEN:
        block = form.search_block(situation)

    # Deflating a trailing vector moves an infinite value off c = 1, like the precision of L.
    sine = gamma / pencil.balanced * pencil.L.zero_share * pencil.L.coarse
    trivial_error = max(
        min(screen.inner, MOST_DEFLATION_ERROR) if screen else 0.0,
        min(sine**2, COARSEST_RESOLUTION) / NOISE_MARGIN,
    )
    visible = cosine(strategy.depth * pencil.balanced, gamma)
    edges = *request.cutoffs, shift or inf, inf
    return Sweep(
        request.goal,
        form.name,
        situation.exact or form.stable,
        block,
        room,
        request.want,
        tol,
        INNER_SHARE * tol if shift else inner,
        min([visible, *(cutoff / 2 for cutoff in cutoffs)]),
        # A value that splits in two late in a sweep suffers from relaxation.
        relaxed=not strategy.retries,
        trivial_error=trivial_error,
        needed=request.needed,
        windowed=not form.frugal,
        cutoffs=cutoffs,
        # A search sees values up to its second cutoff, or else up to the shift.
        clears=(edges[0], edges[1]),
        centre=shift and run.region.centre(shift) / gamma,
        ceiling=cosine(strategy.ceiling, gamma),
        width=form.width(situation, request.want, room),
    )


def _crowding(run: Run) -> float:
    """The errors of copies add up in squares, so the j-th one gets a share near 1 / j."""
    ascending = np.sort(run.found.sigma)
    within = np.searchsorted(ascending, ascending * (1 + run.options.tol), "right")
    return max((within - np.arange(len(ascending))).max(initial=0) / FEW_COPIES, 1.0)


def allowed_moves(run: Run, sweep: Sweep, form: Form) -> Moves:
    if run.strategy.idle >= FREE_SWEEPS:
        return Moves(focused=form.focused)
    cost = inf
    if sweep.goal is Goal.FIND and run.strategy.may_shift and run.fast and not form.frugal:
        cost = run.shifted.cost_in_steps(sweep.room, *form.step_cost(sweep.want, sweep.block))
    lowest, highest = run.gamma.leeway()
    lowest = 1.0 if sweep.needed else lowest
    # On the way from an end, values lie ever closer and yet converge as fast. So the Ritz values
    # are not trusted there, and a shift waits until the steps have cost as much as it would.
    on_the_way = bool(sweep.cutoffs) and len(run.found) > 0
    patience = cost * (sweep.want if form.focused else 1) if on_the_way else 0.0
    return Moves(lowest, highest, run.gamma.free_overshoot, cost, form.focused, patience)
