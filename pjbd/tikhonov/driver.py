"""min ‖W(Ax − b)‖² + λ²R(x − x₀), for each right-hand side, with λ given or chosen by a rule."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pjbd.inner.least_norm import least_norm
from pjbd.inner.projector import Projector
from pjbd.inner.startup import start_projector
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.control import Cause, Control, Progress, Snapshot, Stop
from pjbd.parallel.runtime import MPI, Array, Mat, comm_of
from pjbd.pencil.pencil import Pencil
from pjbd.tikhonov.convex.solver import ConvexSetup
from pjbd.tikhonov.l2 import dense
from pjbd.tikhonov.l2.refiners import Refiners
from pjbd.tikhonov.method import Method, rule_for
from pjbd.tikhonov.options import DEFAULT, TikhonovOptions
from pjbd.tikhonov.problem import Limits, Problem
from pjbd.tikhonov.real_problem import Data, RealProblem
from pjbd.tikhonov.result import TikhonovResult
from pjbd.tikhonov.right_hand_side import Answer, RightHandSide, length
from pjbd.tikhonov.rules.below_spikes import SPIKES
from pjbd.tikhonov.rules.discrepancy import DISCREPANCY_FACTOR, unreachable
from pjbd.tikhonov.search import Search
from pjbd.tikhonov.spikes import is_spiky, reconsider
from pjbd.tikhonov.weights import weighted

# For each right-hand side.
MAX_STEPS = 1000
# Of many right-hand sides, the first few speak for the rest.
MOST_REMARKS = 5
# So many right-hand sides that share a dense decomposition are one step.
COLUMNS_A_STEP = 64


def solve(
    A: Mat,
    L: Mat,
    data: Data,
    options: TikhonovOptions,
    control: Control,
    limits: Limits | None = None,
) -> TikhonovResult:
    """Collective."""
    comm = comm_of(A)
    with ExitStack() as scope:
        real = RealProblem(A, L, data, options, control, scope)
        A, L, data, control = real.A, real.L, real.data, real.control
        columns, measured = np.atleast_2d(data.b.T), np.ones(len(data.b), bool)
        if data.weights is not None:
            A = scope.enter_context(destroying(weighted(A, data.weights), comm))
            columns, measured = columns * data.weights, data.weights > 0
        # One Krylov space needs only rough column norms; the other refiners finish the survey.
        rough = options.quadratic and len(columns) == 1
        projector = Projector(Pencil(A, L, rough=rough), real.precond, control=control)
        scope.enter_context(destroying(projector, comm))
        # The curves divide by norms that may vanish; the rules pass over such points.
        scope.enter_context(np.errstate(all="ignore"))
        options = replace(options.for_noise(projector.pencil.noise), precond=real.precond)
        problem = Problem(projector, options, measured, real.parts, limits or Limits())
        run = _Run(problem, columns, data.x0, control)
        result = run.result(run.solve(), several=data.b.ndim > 1)
        return replace(result, x=real.solution(result.x))


class _Run:
    """The loop over right-hand sides and their rounds, and the only writer of checkpoints."""

    def __init__(
        self, problem: Problem, columns: Array, x0: Array | None, control: Control
    ) -> None:
        self.problem, self.columns, self.x0, self.control = problem, columns, x0, control
        self.projector, self.comm, self.options = problem.projector, problem.comm, problem.options
        self.answers: dict[int, Answer] = {}
        self.settings: dict[str, Any] = {}
        self._first_step = 0  # That of the right-hand side in hand.
        self._last: tuple[Progress, Snapshot] | None = None  # After the last whole round.
        self._refiners = Refiners(problem)
        self._convex = ConvexSetup(self._refiners)

    def solve(self) -> bool:
        """Whether it was interrupted."""
        saved = self._restore()
        try:
            if not saved and dense.applies(self.problem, len(self.columns)):
                self._solve_together()
            for index in self._unsolved():
                self._solve_one(index, saved)
                saved = None
        except Stop as stop:
            return stop.cause is Cause.INTERRUPTED
        return False

    def _unsolved(self) -> list[int]:
        return [index for index in range(len(self.columns)) if index not in self.answers]

    def _right_hand_side(self, index: int) -> RightHandSide:
        data = np.ascontiguousarray(self.columns[index])
        return RightHandSide(self.problem.A, data, self._prior(index), self.options)

    def _prior(self, index: int) -> Array | None:
        return self.x0 if self.x0 is None or self.x0.ndim == 1 else self.x0[:, index].copy()

    def _solve_together(self) -> None:
        """Whatever this cannot settle is left to `_solve_one`."""
        decomposition, waiting = dense.Decomposition(self.problem), self._unsolved()
        for start in range(0, len(waiting) * decomposition.usable, COLUMNS_A_STEP):
            for index in waiting[start : start + COLUMNS_A_STEP]:
                rhs = self._right_hand_side(index)
                if not rhs.fitted:
                    continue
                solver = dense.DenseSolver(decomposition, rhs)
                search = Search(self.comm, solver, rule_for(self.options, rhs))
                search.finish()
                if reconsider(self.problem, rhs, search):
                    search.finish()
                if not (found := search.answer()).failure:
                    self.answers[index] = rhs.in_user_units(found)
            self.problem.budget.steps += 1
            self.settings = decomposition.settings()
            self._between_columns()

    def _solve_one(self, index: int, saved: Snapshot | None) -> None:
        rhs, budget = self._right_hand_side(index), self.problem.budget
        if not saved:
            self._first_step = budget.steps
        budget.cap = self.options.max_steps or self._first_step + MAX_STEPS
        if self._has_nothing_to_fit(rhs):
            note = "A can fit no part of b − Ax₀, so x = x₀ (0 by default) for every λ"
            lam = self.options.lambda_ or 0.0
            self.answers[index] = Answer(rhs.x0, lam, rhs.noise, notes=(note,))
            return
        method: Method | None = None
        stop = None
        try:
            method = Method(self._refiners, self._convex, rhs, saved)
            self._iterate(method)
        except Stop as caught:
            stop = caught
        if stop and stop.cause is Cause.INTERRUPTED and self._last:
            self._tick()
        answer = method.answer() if method else Answer(rhs.x0, noise=rhs.noise)
        self.answers[index] = replace(answer, failure=self._reason(stop)) if stop else answer
        self.settings = method.stage.settings() if method else self.settings
        if stop and (stop.cause is Cause.INTERRUPTED or self._at_given_cap()):
            raise stop
        self._between_columns()

    def _has_nothing_to_fit(self, rhs: RightHandSide) -> bool:
        outside = self.options.nonneg and self.comm.allreduce(bool((rhs.x0 < 0).any()), MPI.LOR)
        return not (outside or rhs.fitted)

    def _at_given_cap(self) -> bool:
        return self.problem.budget.steps >= (self.options.max_steps or np.inf)

    def _iterate(self, method: Method) -> None:
        while self.problem.budget.left > 0:
            if method.advance():
                return
            self._record(*method.stage.describe(), method.snapshot())
        raise Stop(Cause.STEPS)

    def _between_columns(self) -> None:
        if len(self.answers) < len(self.columns):
            self._record(0.0, "starting", Snapshot({}, {}, {}))

    def _record(self, fraction: float, text: str, state: Snapshot) -> None:
        """Note a whole round, and raise Stop if the run is to end here."""
        steps, iterations = self.problem.budget.steps, self.projector.iterations
        done, count = len(self.answers), len(self.columns)
        text = f"column {done + 1} of {count}: {text}" if count > 1 else text
        counts = {"steps": steps, "inner_iterations": iterations, "first_step": self._first_step}
        progress = Progress(steps, iterations, (done + fraction) / count, text)
        self._last = progress, replace(state, values=state.values | counts)
        if self._tick():
            raise Stop(Cause.INTERRUPTED)

    def _tick(self) -> bool:
        assert self._last is not None
        progress, state = self._last
        if stopping := self.control.tick(progress, partial(self._with_answers, state)):
            self._last = None  # It has been saved.
        return stopping

    def _with_answers(self, state: Snapshot) -> Snapshot:
        if not self.answers:
            return state
        solved = [{"column": index, **each.stored()} for index, each in self.answers.items()]
        block = np.array([each.x for each in self.answers.values()])
        values = state.values | {"solved": solved}
        return Snapshot(values, state.small, state.vectors | {"solved": ("n", block)})

    def _restore(self) -> Snapshot | None:
        """The state of the right-hand side that was in hand, if there was one."""
        saved = self.control.restore()
        if saved is None:
            return None
        values = saved.values
        self.problem.budget.steps, self._first_step = values["steps"], values.get("first_step", 0)
        self.projector.iterations = values["inner_iterations"]
        for row, stored in enumerate(values.get("solved", ())):
            x = np.array(saved.vectors["solved"][1][row])
            self.answers[stored["column"]] = Answer.restored(x, stored)
        return saved if saved.vectors.keys() - {"solved"} else None

    def _reason(self, stop: Stop) -> str:
        if stop.cause is Cause.INTERRUPTED:
            return "stopped on request"
        if stop.cause is not Cause.STEPS:
            return f"{stop}: try another --precond"
        advice = " or leave --scale to auto" * (self.options.scale != "auto")
        advice += " or loosen --tol" * (not self.options.quadratic)
        cap = self.options.max_steps or MAX_STEPS
        return f"{cap} steps were not enough: raise --max-steps{advice}"

    def _shorten(self, solutions: list[Array]) -> list[str]:
        """Take the common null space out of each x, in place; returns the notes on it."""
        projector, bounded, doubtful = self.projector, self.options.nonneg, False
        try:
            if self.problem.small and not (projector.pencil.null.known or self.options.quadratic):
                start_projector(projector, projector.pencil.balanced, fixed=False)
            if bounded and projector.pencil.null.present:
                return ["A and L have a common null space, so x may be one minimizer of many"]
            if projector.calibration.complete:
                solutions[:], doubtful = least_norm(projector, np.array(solutions))
        except Stop:
            doubtful = True
        if doubtful:
            return ["x may have a part in a common null space of A and L"]
        return projector.pencil.null.notes(self.problem.parts["n"])

    def _failure(self, answer: Answer, residual: float) -> str:
        """Whatever found x, its recomputed residual must be the one that the noise asks for."""
        if answer.failure or answer.noise is None or not residual:
            return answer.failure
        goal = DISCREPANCY_FACTOR * answer.noise
        allowed = max(DISCREPANCY_FACTOR - 1, 2 * self.options.tolerance) * goal
        # An iteration stops at the first residual below the goal.
        miss = residual - goal if self.options.rule == "iteration" else abs(residual - goal)
        return unreachable(goal, residual, "any λ") if miss > allowed else ""

    def _spike_notes(self, answer: Answer, misfit: Array, b: Array) -> tuple[str, ...]:
        """A rule that is not told the noise takes a few large residuals for a high level of it."""
        if self.options.chosen_rule not in (DEFAULT, "gcv") or not answer.curve or answer.failure:
            return ()
        if any(SPIKES in note for note in answer.notes) or not is_spiky(self.problem, misfit, b):
            return ()
        return (
            f"{SPIKES}. Unless they are outliers, this λ has smoothed away edges or peaks: "
            "try a smaller one, give the noise, or use --penalty tv",
        )

    def result(self, interrupted: bool, several: bool) -> TikhonovResult:
        A, L, options = self.problem.A, self.problem.L, self.options
        zero = np.zeros(A.local_cols)
        priors = [zero if (x0 := self._prior(i)) is None else x0 for i in range(len(self.columns))]
        unreached = Answer(zero, options.lambda_ or 0.0, failure="the run ended before it")
        answers = [self.answers.get(i) or replace(unreached, x=x0) for i, x0 in enumerate(priors)]
        rule = options.chosen_rule
        if rule == DEFAULT:
            rule = "quasi-optimality" if any(each.overruled for each in answers) else "gcv"

        def joined(values: list[Any]) -> Any:
            if not several or all(value is None for value in values):
                return values[0]
            return np.array([np.nan if value is None else value for value in values])

        solutions = [each.x for each in answers]
        shared = [] if interrupted else self._shorten(solutions)
        residuals, notes = [], []
        for answer, x, b in zip(answers, solutions, self.columns, strict=True):
            misfit = A.apply(x) - b
            residuals.append(length(self.comm, misfit))
            notes.append(answer.notes + self._spike_notes(answer, misfit, b))
        causes = map(self._failure, answers, residuals)
        failures = list(_remarks([(cause,) for cause in causes], several))
        changes = (x - x0 for x, x0 in zip(solutions, priors, strict=True))
        seminorm = partial(length, self.comm) if L.has_rows else L.length
        return TikhonovResult(
            status="interrupted" if interrupted else "not_converged" if failures else "converged",
            rule=rule,
            lambda_=joined([float(each.lam) for each in answers]),
            x=np.column_stack(solutions) if several else solutions[0],
            residual_norm=joined(residuals),
            seminorm=joined([seminorm(L.apply(change)) for change in changes]),
            noise_norm=joined([each.noise for each in answers]),
            error_estimate=joined([each.error for each in answers]),
            steps=self.problem.budget.steps,
            inner_iterations=self.projector.iterations,
            settings=self.settings | {"tol": options.tolerance},
            curve=tuple(each.curve for each in answers) if several else answers[0].curve,
            message="; ".join(failures),
            notes=(*_remarks(notes, several), *shared),
        )


def _remarks(by_column: list[tuple[str, ...]], several: bool) -> Iterator[str]:
    numbered = [(number, texts) for number, texts in enumerate(by_column, 1) if any(texts)]
    for number, texts in numbered[:MOST_REMARKS]:
        yield from (f"column {number}: {text}" if several else text for text in texts)
    if rest := [str(number) for number, _ in numbered[MOST_REMARKS:]]:
        listed = ", ".join(rest[:MOST_REMARKS]) + ", …" * (len(rest) > MOST_REMARKS)
        yield f"there is such a remark on {len(rest)} more of the columns ({listed})"
