"""A partial GSVD from start to finish: each region of its plan in turn."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from pjbd.parallel.control import Cause, Control, Snapshot, Stop
from pjbd.parallel.layout import Layout
from pjbd.parallel.operator import scalar_type
from pjbd.parallel.runtime import Array, Mat
from pjbd.partial_gsvd.checkpoint.migrations import migrated
from pjbd.partial_gsvd.checkpoint.stored import load_plan, pack_plan, progress_in
from pjbd.partial_gsvd.division import may_divide
from pjbd.partial_gsvd.memory import check_room
from pjbd.partial_gsvd.options import GsvdOptions
from pjbd.partial_gsvd.parts import ALL_PARTS, Parts
from pjbd.partial_gsvd.plan.both_ends import BothEndsPlan
from pjbd.partial_gsvd.plan.execution import execute
from pjbd.partial_gsvd.plan.finishing import fix_signs
from pjbd.partial_gsvd.plan.interval import IntervalPlan
from pjbd.partial_gsvd.plan.listing import Listing
from pjbd.partial_gsvd.plan.plan import Outlook, Plan
from pjbd.partial_gsvd.plan.target import TargetPlan
from pjbd.partial_gsvd.reduction.reduction import Reducible
from pjbd.partial_gsvd.reduction.stored import KEPT, narrowed, shortened_spaces
from pjbd.partial_gsvd.regions.end import End
from pjbd.partial_gsvd.regions.from_end import shifts_are_dear
from pjbd.partial_gsvd.report.report import NOT_SHORTEST
from pjbd.partial_gsvd.result import GsvdResult
from pjbd.partial_gsvd.run import allows_shifts
from pjbd.partial_gsvd.solvers import Solvers
from pjbd.partial_gsvd.sweep.records import Tally
from pjbd.pencil.operands import Operand


def plan_type(options: GsvdOptions) -> type[Plan]:
    if options.interval:
        return IntervalPlan
    return TargetPlan if options.target else BothEndsPlan if options.which == "both" else Plan


@dataclass(frozen=True)
class _Finished:
    plan: Plan
    tally: Tally
    listing: Listing
    settings: dict[str, Any]
    interrupted: bool
    begun: float  # When the set-up ended, by the clock.


def solve(
    A: Mat,
    L: Mat,
    options: GsvdOptions,
    control: Control,
    parts: Parts = ALL_PARTS,
    start: Array | None = None,
) -> GsvdResult:
    """Collective. Raises InputError; any other failure is told by the result's status.

    The rows of `start` are vectors to begin from.
    """
    started, dtype = perf_counter(), scalar_type(A, L)
    upper, lower = Layout(A, dtype), Layout(L, dtype)
    options = options.for_columns(upper.cols)
    if not options.interval:
        check_room(upper, lower, options)
    try:
        done = _solve_whole(A, L, options, control, parts, start)
    except Stop as stop:
        if stop.cause is not Cause.INTERRUPTED:
            raise
        # It came between two slow products, before the first region or after the last.
        plan = Plan(options, upper.comm, [Listing.empty(upper, lower)], message="stopped")
        settings = _settings(options, upper.cols, Tally())
        done = _Finished(plan, Tally(), plan.listing(), settings, True, perf_counter())
    fix_signs(upper.comm, done.listing, upper.col_numbers())
    return _result(done, upper.comm.bcast(done.begun - started), control.warnings)


def _solve_whole(
    A: Mat, L: Mat, options: GsvdOptions, control: Control, parts: Parts, start: Array | None
) -> _Finished:
    saved = control.restore()
    with ExitStack() as scope:
        solvers = Solvers(A, L, options, control, scope, parts)
        if saved and KEPT in saved.vectors:
            saved, kept = narrowed(saved, shortened_spaces(*solvers.operands))
        else:
            try:
                return _solve(solvers, saved and migrated(saved, options), start)
            except Reducible as reducible:
                saved, kept = None, reducible.kept
        return _solve_reduced(solvers, saved, kept)


def _solve(solvers: Solvers, saved: Snapshot | None, start: Array | None = None) -> _Finished:
    options, (A, L) = solvers.options, solvers.operands
    plan, tally = plan_type(options)(options, A.comm, [Listing.empty(A, L)]), Tally()
    if saved:
        plan, tally = load_plan(saved, plan)
    else:
        plan.begin(_outlook(solvers, plan))
    begun: list[float] = []
    interrupted = execute(solvers, plan, tally, saved, start, lambda: begun.append(perf_counter()))
    settings = _settings(options, A.cols, tally, solvers.latest()[0].pencil.costly)
    return _Finished(
        plan, tally, plan.listing(), settings, interrupted, [*begun, perf_counter()][0]
    )


def _outlook(solvers: Solvers, plan: Plan) -> Outlook:
    first, options = End(swapped=plan.swapped), solvers.options
    projector = (shifted := solvers.take(first, keep=True)[1]).projector
    return Outlook(
        first.value(projector.pencil.balanced),
        allows_shifts(projector, options),
        partial(shifts_are_dear, shifted),
        partial(may_divide, projector, options, solvers.parts, plan.k),
    )


def _solve_reduced(whole: Solvers, saved: Snapshot | None, kept: Array) -> _Finished:
    options, reduction = whole.options, whole.reduction
    with ExitStack() as inner:
        solvers = whole.reduced(kept, inner)
        done = _solve(solvers, saved)
    listing, stop = reduction.restored(done.listing, options.tol, done.interrupted)
    if stop and stop.cause is Cause.INTERRUPTED:
        ended = pack_plan(done.plan, done.tally)
        solvers.control.tick(progress_in(ended.values), lambda: ended)
        done = replace(done, interrupted=True)
        done.plan.amend([], "stopped")
    short = (done.listing.converged & ~listing.converged).any()
    done.plan.amend(
        [NOT_SHORTEST] * bool(stop and not done.interrupted),
        f"on the dependent columns the residual is {listing.residual.max(initial=0):.1e}, above "
        f"--tol {options.tol:g}. Try --tol {10 * listing.residual.max(initial=0):.0e}"
        * bool(short),
    )
    return replace(done, listing=listing)


def _settings(
    options: GsvdOptions, n: int, tally: Tally, costly: Operand | None = None
) -> dict[str, Any]:
    return {
        "method": "+".join(tally.forms) or None,
        "costly": costly and costly.name,
        "scale": options.scale if options.scale != "auto" else [None, *tally.scales][-1],
        "scales": tally.scales,
        "shifts": tally.shifts,
        "tau": tally.tau or None,
        "kappa": tally.kappa,
        "precond": tally.precond,
        "precond_method": tally.precond_method,
        "basis_size": options.basis_size or tally.basis_size or None,
        "max_steps": options.step_cap(n),
        "seed": options.seed,
        "sweeps": tally.sweeps,
        "restarts": tally.restarts,
        "retries": tally.retries,
    }


def _result(done: _Finished, setup: float, warnings: tuple[str, ...]) -> GsvdResult:
    plan, tally, listing, message = done.plan, done.tally, done.listing, done.plan.closing_message()
    return GsvdResult(
        status="interrupted" if done.interrupted else "not_converged" if message else "converged",
        sigma=listing.sigma,
        c=listing.c,
        s=listing.s,
        residual=listing.residual,
        error_estimate=listing.error,
        converged=listing.converged,
        u_defined=np.array(listing.c > 0),
        v_defined=np.array(listing.s > 0),
        x=listing.x.T,
        u=listing.u.T,
        v=listing.v.T,
        steps=tally.steps,
        inner_iterations=tally.earlier_iterations,
        settings=done.settings,
        message=message,
        notes=(*plan.notes, *plan.closing_notes(listing), *warnings),
        history=tuple(tally.history),
        seconds={"setup": setup},
    )
