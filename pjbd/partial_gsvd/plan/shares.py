"""Two independent regions as plans of their own, each for one half of the ranks.

A share of an interval is divided again while it has several slices and several ranks.
"""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace

from pjbd.errors import InputError
from pjbd.parallel.control import Cause, Progress, Snapshot, Stop
from pjbd.parallel.groups.controls import InTurn, SideBySide, States, Whole
from pjbd.parallel.groups.halves import Halves
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.checkpoint import stored
from pjbd.partial_gsvd.division import may_divide
from pjbd.partial_gsvd.plan.listing import Listing, joined
from pjbd.partial_gsvd.plan.plan import Plan
from pjbd.partial_gsvd.reduction.reduction import Reducible
from pjbd.partial_gsvd.report.report import Report
from pjbd.partial_gsvd.solvers import Solvers
from pjbd.partial_gsvd.sweep.records import Tally

Execute = Callable[[Solvers, Plan, Tally, Snapshot | None, Array | None], bool]
# The states of the shares that have begun, and what has cut them short.
Ended = tuple[list[Snapshot], Cause | None]


class Shares:
    """For the first two regions of the plan. Methods are collective.

    A share that has ended is a state like any other, with an empty queue. One that was interrupted
    is not stored: the checkpoint has it as it was before that.
    """

    def __init__(self, solvers: Solvers, plan: Plan, tally: Tally, execute: Execute) -> None:
        self._solvers, self._plan, self._tally, self._execute = solvers, plan, tally, execute
        self._whole = Whole(solvers.control, self._progress, self._state)

    def solve(self, saved: Snapshot | None, start: Array | None) -> bool:
        """The plan takes in what they find. Returns whether they were interrupted."""
        solvers, plan = self._solvers, self._plan
        states: States = stored.load_shares(saved) if saved else [None, None]
        # A checkpoint may be resumed on one rank, or with less memory.
        count, counted = plan.counted or plan.k, bool(plan.counted)
        apart = not saved or may_divide(
            solvers.latest()[0], plan.options, solvers.parts, count, counted
        )
        solvers.release()
        ended, cause = (self._side_by_side if apart else self._in_turn)(states, start)
        plan.divided = False
        for state in ended:
            self._take_in(state, cause if state is ended[-1] else None)
        return cause is Cause.INTERRUPTED

    def _in_turn(self, states: States, start: Array | None) -> Ended:
        for own in range(2):
            control = InTurn(self._whole, states, list(map(_progress_of, states)), own)
            with ExitStack() as scope:
                solvers = self._solvers.for_share(
                    self._solvers.pair, control, scope, may_reduce=False
                )
                states[own], cause = self._solve_share(own, solvers, states[own], start)
            if cause:
                break
        return list(filter(None, states)), cause

    def _side_by_side(self, states: States, start: Array | None) -> Ended:
        """None ends if a group finds dependent columns, which all ranks must drop together."""
        whole, may_reduce = self._solvers, not (self._tally.steps or any(states))
        with ExitStack() as scope:
            halves = Halves(*whole.operands, scope)
            A, L = (M.copied(halves.copy) for M in whole.operands)
            for mat in whole.pair[: 1 + (whole.pair[0] != whole.pair[1])]:
                scope.enter_context(halves.counting(mat))
            if start is not None:
                start = [halves.spread(group, "n", start) for group in range(2)][halves.own]
            saved = halves.handed_out(states)
            control = SideBySide(self._whole, halves, list(map(_progress_of, states)))
            state, cause, error = None, None, ""
            try:
                with ExitStack() as inner, suppress(Reducible):
                    solvers = whole.for_share((A, L), control, inner, may_reduce)
                    state, cause = self._solve_share(halves.own, solvers, saved, start)
            except InputError as failure:
                error = str(failure)
            kept = saved if cause is Cause.INTERRUPTED else state
            control.finish(kept, _progress_of(state), not state)
            errors = list(filter(None, halves.told(error)))
            ended = halves.collected(state) if all(halves.told(bool(state))) else []
        if errors:
            raise InputError(errors[0])
        return list(filter(None, ended)), Cause.INTERRUPTED if control.stopped and ended else None

    def _solve_share(
        self, own: int, solvers: Solvers, saved: Snapshot | None, start: Array | None
    ) -> tuple[Snapshot, Cause | None]:
        plan = replace(self._empty(solvers), queue=[self._plan.queue[own]])
        tally = Tally(streams=self._tally.streams)
        if saved:
            plan, tally = stored.load_plan(saved, plan)
        interrupted = self._execute(solvers, plan, tally, saved, start)
        plan.listings[1:] = [joined(plan.listings)]
        steps = tally.steps + solvers.control.steps_beside
        capped = plan.message and steps >= plan.options.step_cap(solvers.operands[0].cols)
        cause = Cause.INTERRUPTED if interrupted else Cause.STEPS if capped else None
        return stored.pack_plan(plan, tally), cause

    def _empty(self, solvers: Solvers) -> Plan:
        A, L = solvers.operands
        return type(self._plan)(self._plan.options, A.comm, [Listing.empty(A, L)])

    def _take_in(self, state: Snapshot, cause: Cause | None) -> None:
        share, tally = stored.load_plan(state, self._empty(self._solvers))
        A, stop = self._solvers.operands[0], Stop(cause) if cause else None
        message = share.message or self._plan.message
        report = Report(joined(share.listings), stop, message, share.notes, A.dual, share.floor)
        self._plan.take_in(report, A.cols)
        self._tally.add(tally)

    def _progress(self, shares: list[Progress]) -> Progress:
        found = sum(each.found for each in shares)
        text, fraction = self._plan.progress(found, sum(each.fraction for each in shares) / 2)
        return Progress(
            self._tally.steps + sum(each.steps for each in shares),
            self._tally.earlier_iterations + sum(each.inner_iterations for each in shares),
            fraction,
            text,
            self._plan.listed + found,
        )

    def _state(self, states: States) -> Snapshot:
        return stored.pack_shares(self._plan, self._tally, states)


def _progress_of(state: Snapshot | None) -> Progress:
    return stored.progress_in(state.values if state else None)
