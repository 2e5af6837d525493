"""A partial GSVD from start to finish: each region of its plan in turn."""

from contextlib import ExitStack
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from pjbd.inner.projector import Projector
from pjbd.inner.scale import Scale
from pjbd.inner.shifted import Shifted
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.control import Cause, Control
from pjbd.parallel.layout import Layout
from pjbd.parallel.operator import scalar_type
from pjbd.parallel.runtime import Mat
from pjbd.partial_gsvd.checkpoint.migrations import migrated
from pjbd.partial_gsvd.checkpoint.stored import load_plan
from pjbd.partial_gsvd.driver import Driver
from pjbd.partial_gsvd.memory import check_room
from pjbd.partial_gsvd.options import GsvdOptions
from pjbd.partial_gsvd.parts import ALL_PARTS, Parts
from pjbd.partial_gsvd.plan.both_ends import BothEndsPlan
from pjbd.partial_gsvd.plan.finishing import decoupled, fix_signs
from pjbd.partial_gsvd.plan.interval import IntervalPlan
from pjbd.partial_gsvd.plan.listing import Listing
from pjbd.partial_gsvd.plan.plan import Plan
from pjbd.partial_gsvd.plan.target import TargetPlan
from pjbd.partial_gsvd.regions.end import End
from pjbd.partial_gsvd.regions.region import Region, Replan
from pjbd.partial_gsvd.result import GsvdResult
from pjbd.partial_gsvd.run import allows_shifts
from pjbd.partial_gsvd.sweep.records import Tally
from pjbd.pencil.pencil import Pencil


def plan_type(options: GsvdOptions) -> type[Plan]:
    if options.interval:
        return IntervalPlan
    return TargetPlan if options.target else BothEndsPlan if options.which == "both" else Plan


def solve(
    A: Mat, L: Mat, options: GsvdOptions, control: Control, parts: Parts = ALL_PARTS
) -> GsvdResult:
    """Collective. Raises InputError; any other failure is told by the result's status."""
    started, dtype = perf_counter(), scalar_type(A, L)
    upper, lower = Layout(A, dtype), Layout(L, dtype)
    options = options.for_columns(upper.cols)
    if not options.interval:
        check_room(upper, lower, options)
    plan, tally = plan_type(options)(options, upper.comm, [Listing.empty(upper, lower)]), Tally()
    with ExitStack() as scope:
        solvers = _Solvers(A, L, options, control, scope, parts)
        if saved := control.restore():
            plan, tally = load_plan(saved := migrated(saved, options), plan)
        else:
            first = End(swapped=plan.swapped)
            projector = solvers.take(first, keep=True)[0].projector
            plan.begin(first.value(projector.pencil.balanced), allows_shifts(projector, options))
        begun: list[float] = []
        interrupted, retries = False, 0
        while plan.queue:
            driver = Driver(*solvers.take(plan.queue[0]), plan, parts, tally)
            outcome = driver.solve(saved, lambda: begun.append(perf_counter()))
            saved, retries = None, retries + len(driver.run.strategy.retries)
            if isinstance(outcome, Replan):
                plan.replace_first(outcome)
                if outcome.count is not None:
                    _announce(upper, lower, plan, control)
            else:
                plan.take_in(outcome, upper.cols)
                interrupted = outcome.stop is not None and outcome.stop.cause is Cause.INTERRUPTED
        run = driver.run
        settings = _settings(run.projector, options, tally) | {"retries": retries}
        plan.adjust(partial(decoupled, run.projector, run.region.swapped, options.tol))
        del driver, outcome, run
    setup = upper.comm.bcast([*begun, perf_counter()][0] - started)
    listing = plan.listing()
    fix_signs(upper.comm, listing, upper.col_numbers())
    return _result(listing, plan, tally, interrupted, settings, setup, control.warnings)


class _Solvers:
    """The inner solvers. Slices share theirs; a run from an end has its own."""

    def __init__(
        self, A: Mat, L: Mat, options: GsvdOptions, control: Control, scope: ExitStack, parts: Parts
    ) -> None:
        self._pair, self._options, self._control = (A, L), options, control
        self._parts = parts
        self._scope = scope.enter_context(ExitStack())
        self._serves: tuple[bool, bool | None] | None = (
            None  # Swapped; interior, or None if unused.
        )

    def take(self, region: Region, keep: bool = False) -> tuple[Scale, Shifted]:
        """If `keep`, they are only looked at."""
        shared = region.interior and self._serves == (False, True)
        if not (shared or self._serves == (region.swapped, None)):
            self._scope.close()
            options, names = self._options, "".join(region.oriented("A", "L"))
            pair = region.oriented(*self._pair)
            projector = Projector(
                Pencil(*pair, names, options.rank_tol),
                options.precond,
                self._control,
                self._parts.back_ends,
            )
            self._scope.enter_context(destroying(projector, projector.comm))
            projector.always_lsqr |= options.as_printed
            scale = Scale(projector, options.fixed_scale is not None)
            self._made = scale, projector.pencil.adopt(Shifted(projector))
        self._serves = region.swapped, None if keep else region.interior
        return self._made


def _announce(A: Layout, L: Layout, plan: Plan, control: Control) -> None:
    assert isinstance(plan, IntervalPlan)
    count, more = plan.counted or 0, bool(plan.uncounted)
    control.announce(f"the interval holds {'at least ' * more}{count} value{'s' * (count != 1)}")
    check_room(A, L, plan.options, min(count, plan.k or count))


def _settings(projector: Projector, options: GsvdOptions, tally: Tally) -> dict[str, Any]:
    return {
        "method": "+".join(tally.forms) or None,
        "scale": options.scale if options.scale != "auto" else [None, *tally.scales][-1],
        "scales": tally.scales,
        "shifts": tally.shifts,
        "tau": tally.tau or None,
        "kappa": tally.kappa,
        "precond": projector.selector.kind,
        "precond_method": projector.selector.method,
        "basis_size": options.basis_size or tally.basis_size or None,
        "max_steps": options.step_cap(projector.pencil.A.cols),
        "seed": options.seed,
        "sweeps": tally.sweeps,
        "restarts": tally.restarts,
    }


def _result(
    listing: Listing,
    plan: Plan,
    tally: Tally,
    interrupted: bool,
    settings: dict[str, Any],
    setup: float,
    warnings: tuple[str, ...],
) -> GsvdResult:
    message = plan.closing_message()
    return GsvdResult(
        status="interrupted" if interrupted else "not_converged" if message else "converged",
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
        settings=settings,
        message=message,
        notes=(*plan.notes, *plan.closing_notes(listing), *warnings),
        history=tuple(tally.history),
        seconds={"setup": setup},
    )
