"""A partial GSVD from start to finish: each selection of its plan in turn."""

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
from pjbd.partial_gsvd import forms, stored
from pjbd.partial_gsvd.driver import Driver
from pjbd.partial_gsvd.finishing import decoupled, fix_signs
from pjbd.partial_gsvd.listing import Listing
from pjbd.partial_gsvd.memory import check_room
from pjbd.partial_gsvd.notes import closing_notes
from pjbd.partial_gsvd.options import GsvdOptions
from pjbd.partial_gsvd.parts import ALL_PARTS, Parts
from pjbd.partial_gsvd.plan import Plan, first_selections
from pjbd.partial_gsvd.result import GsvdResult
from pjbd.partial_gsvd.selection import Selection
from pjbd.partial_gsvd.state import Tally
from pjbd.partial_gsvd.work import Replan
from pjbd.pencil.pencil import Pencil


def solve(
    A: Mat, L: Mat, options: GsvdOptions, control: Control, parts: Parts = ALL_PARTS
) -> GsvdResult:
    """Collective. Raises InputError; any other failure is told by the result's status."""
    started, dtype = perf_counter(), scalar_type(A, L)
    upper, lower = Layout(A, dtype), Layout(L, dtype)
    options = options.for_columns(upper.cols)
    if not options.interval:
        check_room(upper, lower, options)
    with ExitStack() as scope:
        solvers = _Solvers(A, L, options, control, scope, parts)
        if saved := control.restore():
            saved = stored.migrated(saved, options)
            plan, tally = stored.load_plan(saved)
        else:
            first = Selection(swapped=options.which == "smallest" or options.target == 0)
            projector = solvers.take(first, keep=True)[0].projector
            queue = first_selections(
                options,
                first.value(projector.pencil.balanced),
                forms.has_shifts(projector, options),
            )
            plan, tally = Plan(queue, [Listing.empty(upper, lower)]), Tally()
        begun: list[float] = []
        interrupted, retries = False, 0
        while plan.queue:
            driver = Driver(*solvers.take(plan.queue[0]), plan, options, tally)
            outcome = driver.run(saved, lambda: begun.append(perf_counter()))
            saved, retries = None, retries + len(driver.state.retries)
            if isinstance(outcome, Replan):
                plan.replace_first(outcome.selections, outcome.count)
                if outcome.count is not None:
                    _announce(upper, lower, plan, options, control)
            else:
                plan.take_in(outcome, options, upper.cols)
                interrupted = outcome.stop is not None and outcome.stop.cause is Cause.INTERRUPTED
        work = driver.work
        settings = _settings(work.projector, options, tally) | {"retries": retries}
        plan.adjust(partial(decoupled, work.projector, work.selection.swapped, options.tol))
        del driver, outcome, work
    setup = upper.comm.bcast([*begun, perf_counter()][0] - started)
    listing = plan.listing(options)
    fix_signs(upper.comm, listing, upper.col_numbers())
    return _result(listing, plan, options, tally, interrupted, settings, setup)


class _Solvers:
    """The inner solvers. Slices share theirs; a run from an end has its own."""

    def __init__(
        self, A: Mat, L: Mat, options: GsvdOptions, control: Control, scope: ExitStack, parts: Parts
    ) -> None:
        self._pair, self._options, self._control = (A, L), options, control
        self._parts = parts
        self._scope = scope.enter_context(ExitStack())
        self._serves: tuple[bool, bool | None] | None = None  # Swapped; inside, or None if unused.

    def take(self, selection: Selection, keep: bool = False) -> tuple[Scale, Shifted]:
        """If `keep`, they are only looked at."""
        shared = selection.inside and self._serves == (False, True)
        if not (shared or self._serves == (selection.swapped, None)):
            self._scope.close()
            options, names = self._options, "".join(selection.oriented("A", "L"))
            pair = selection.oriented(*self._pair)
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
        self._serves = selection.swapped, None if keep else selection.inside
        return self._made


def _announce(A: Layout, L: Layout, plan: Plan, options: GsvdOptions, control: Control) -> None:
    count, more = plan.counted or 0, any(not each.counted for each in plan.queue)
    control.announce(f"the interval holds {'at least ' * more}{count} value{'s' * (count != 1)}")
    check_room(A, L, options, min(count, options.k or count))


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
    options: GsvdOptions,
    tally: Tally,
    interrupted: bool,
    settings: dict[str, Any],
    setup: float,
) -> GsvdResult:
    message = plan.message
    total = max(plan.listed, plan.counted or 0)
    if not message and options.interval and options.k and total > options.k:
        message = (
            f"the interval holds {total} values, and only the largest {options.k} are listed. "
            f"Use -k {total}, or leave it out"
        )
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
        notes=(*plan.notes, *closing_notes(listing, options, plan.floor, not plan.message)),
        history=tuple(tally.history),
        seconds={"setup": setup},
    )
