"""The choice of a refiner, which the right-hand sides of a run share."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from pjbd.inner.petsc_pc import PREFIX
from pjbd.parallel.control import Cause, Snapshot
from pjbd.parallel.environment.petsc_features import user_options
from pjbd.tikhonov import memory
from pjbd.tikhonov.l2.golub_kahan import GolubKahan
from pjbd.tikhonov.l2.gradients import GradientRefiner, Trial, plain_trial
from pjbd.tikhonov.l2.process import ProcessRefiner
from pjbd.tikhonov.l2.refiner import Refiner
from pjbd.tikhonov.l2.scaling import Scaling
from pjbd.tikhonov.l2.trace import Trace, exact_trace
from pjbd.tikhonov.problem import Problem
from pjbd.tikhonov.right_hand_side import RightHandSide


class Refiners:
    """Golub–Kahan for a costly A, else plain gradients if they will do, else the process.

    Each gives way to the next if it stalls, and the subspaces are kept. Methods are collective.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self._first_gamma = problem, 0.0
        self._current: Refiner | None = None
        self._start_next: Callable[[float | None], None] | None = None  # Takes the wished γ.

    @property
    def current(self) -> Refiner:
        assert self._current is not None
        return self._current

    @cached_property
    def trial(self) -> Trial | None:
        return plain_trial(self.problem)

    @cached_property
    def exact_trace(self) -> Trace:
        return exact_trace(self.problem)

    @cached_property
    def capacity(self) -> int:
        """The vectors that fit in memory, of all subspaces together."""
        return memory.basis_capacity(self.problem)

    def start(self, rhs: RightHandSide, saved: Snapshot | None) -> None:
        """Get ready for a right-hand side."""
        options, values = self.problem.options, saved.values if saved else {}
        gamma = values.get("built", options.lambda_)
        if self._current is not None:
            self.move(gamma or self._first_gamma)
        elif not (options.tau == options.scale == "auto" and options.rule != "iteration"):
            self._start_process(gamma, try_plain=True)  # These three ask for the process itself.
        else:
            automatic = options.precond_kind == "auto"
            # A checkpoint goes on with the kind of refiner that wrote it.
            if automatic and not user_options(PREFIX) and values.get("universal", not saved):
                self._current = GolubKahan.if_suited(self.problem, rhs)
                self._start_next = self._start_iterations
            if self._current is None:
                self._start_iterations(gamma)
        self._first_gamma = self._first_gamma or self.current.gamma
        if saved:
            self.move(values["gamma"])

    def _start_iterations(self, gamma: float | None) -> None:
        self.problem.pencil.finish_survey()
        if self.trial:
            self._current = GradientRefiner(self.problem, self.trial)
            self._start_next = lambda _: self._start_process(None, try_plain=True)
            self.move(gamma or self.current.gamma)
        else:
            self._start_process(gamma, try_plain=False)

    def _start_process(self, gamma: float | None, try_plain: bool) -> None:
        self.problem.pencil.finish_survey()
        scaling = Scaling(self.problem)
        scaling.start(gamma, try_plain)
        self._current, self._start_next = ProcessRefiner(scaling), None

    def move(self, gamma: float, stalled: bool = False, size: int = 0) -> Cause | None:
        """Returns None, or why γ cannot go there. `size` is that of the largest subspace."""
        if self._start_next and (stalled or not self.current.serves(gamma, size)):
            # What has stalled the one Krylov space says nothing of the inner solves at this γ.
            stalled = stalled and not self.current.universal
            self._start_next(gamma)
        return self.current.move(gamma, stalled)

    def stored(self) -> dict[str, Any]:
        current = self.current
        return {"built": current.built, "gamma": current.gamma, "universal": current.universal}
