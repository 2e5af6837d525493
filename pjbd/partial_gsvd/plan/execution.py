"""Working through the queue of a plan."""

from collections.abc import Callable
from functools import partial

from pjbd.parallel.control import Cause, Snapshot
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.driver import Driver
from pjbd.partial_gsvd.memory import check_room
from pjbd.partial_gsvd.plan.finishing import decoupled
from pjbd.partial_gsvd.plan.interval import IntervalPlan
from pjbd.partial_gsvd.plan.plan import Plan
from pjbd.partial_gsvd.plan.shares import Shares
from pjbd.partial_gsvd.regions.region import Replan
from pjbd.partial_gsvd.solvers import Solvers
from pjbd.partial_gsvd.sweep.records import Tally


def execute(
    solvers: Solvers,
    plan: Plan,
    tally: Tally,
    saved: Snapshot | None,
    start: Array | None,
    on_begun: Callable[[], None] = lambda: None,
) -> bool:
    """Collective. Returns whether it was interrupted. `saved` is the first region's state."""
    interrupted = False
    while plan.queue:
        if plan.divided:
            on_begun()
            interrupted = Shares(solvers, plan, tally, execute).solve(saved, start)
        else:
            interrupted = _solve_first(solvers, plan, tally, saved, start, on_begun)
        saved = None
    plan.adjust(partial(decoupled, *solvers.latest(), plan.options.tol))
    return interrupted


def _solve_first(
    solvers: Solvers,
    plan: Plan,
    tally: Tally,
    saved: Snapshot | None,
    start: Array | None,
    on_begun: Callable[[], None],
) -> bool:
    scale, shifted = solvers.take(plan.queue[0])
    # Starting over with fewer columns is allowed while that loses no step.
    if not tally.steps:
        solvers.watch_for_dependent_columns()
    driver, counted = Driver(scale, shifted, plan, solvers.parts, tally), plan.counted
    outcome, selector = driver.solve(saved, start, on_begun), scale.projector.selector
    tally.retries += len(driver.run.strategy.retries)
    tally.precond, tally.precond_method = selector.kind, selector.method
    if isinstance(outcome, Replan):
        plan.replace_first(outcome)
    else:
        plan.take_in(outcome, solvers.operands[0].cols)
    if plan.counted != counted and (counted is None or isinstance(outcome, Replan)):
        _announce(solvers, plan)
    stop = None if isinstance(outcome, Replan) else outcome.stop
    return stop is not None and stop.cause is Cause.INTERRUPTED


def _announce(solvers: Solvers, plan: Plan) -> None:
    assert isinstance(plan, IntervalPlan)
    count, more = plan.counted or 0, bool(plan.uncounted)
    values = f"{'at least ' * more}{count} value{'s' * (count != 1)}"
    solvers.control.announce(f"the interval holds {values}")
    check_room(*solvers.operands, plan.options, min(count, plan.k or count))
