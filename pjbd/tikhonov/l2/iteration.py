"""Regularization by the number of steps alone: JBDQR, by Jia and Yang."""

from typing import Any

import numpy as np

from pjbd.parallel.control import Snapshot
from pjbd.tikhonov.l2.process import ProcessRefiner
from pjbd.tikhonov.l2.refiners import Refiners
from pjbd.tikhonov.l2.subspace import Subspace
from pjbd.tikhonov.right_hand_side import Answer, RightHandSide

# γ as a multiple of Tikhonov's λ. The first step already fits all that lies above γ, so γ must
# be well above λ; and the number of steps grows with it.
ABOVE_LAMBDA = 10.0
# The inner solves' share of the tolerance: nothing corrects their errors, and steps amplify them.
UNCORRECTED_SHARE = 0.01


class Iteration:
    """xₖ minimizes ‖Ax − b‖ over z₁ … zₖ; the first to reach the goal is taken. Collective."""

    def __init__(self, refiners: Refiners, rhs: RightHandSide, saved: Snapshot | None) -> None:
        refiner, problem = refiners.current, refiners.problem
        assert isinstance(refiner, ProcessRefiner)
        self.refiners, self.process, self.goal = refiners, refiner.process, rhs.goal
        self.space = Subspace(problem.complement, rhs.b, refiners.capacity)
        self.tau = refiner.scaling.tau(UNCORRECTED_SHARE * problem.options.tolerance)
        self.norms: list[tuple[float, float]] = []
        self.ended, self._failure = False, ""
        if saved:
            self.norms = [tuple(pair) for pair in saved.values["norms"]]
            self.process.restore(saved)
            for z in self.process.Z:
                self.space.add(z)

    def advance(self) -> None:
        """One step."""
        process = self.process
        if self.norms:
            process.step(self.tau)
            grown = process.beta[-1]
        else:
            process.reset()
            grown = process.start_left(self.space.b, self.tau)
        self.refiners.problem.budget.steps += 1
        if not grown:
            self._failure = "the discrepancy cannot be reached by any number of steps"
        elif self.space.size == self.refiners.capacity:
            self._failure = "the memory holds no more steps: use more ranks, or another --rule"
        else:
            self.space.add(process.Z[-1])
            self.norms.append(self.space.norms(self.space.least_squares()))
        self.ended = bool(self._failure) or self.norms[-1][0] <= self.goal

    def describe(self) -> tuple[float, str]:
        excess = self.norms[-1][0] / self.goal if self.norms else np.inf
        return 1 / excess, f"the residual is {excess:.3g} times its goal"

    def snapshot(self) -> Snapshot:
        state = self.process.snapshot()
        values = self.refiners.stored() | {"norms": list(self.norms)}
        return Snapshot(values, state.small, state.vectors)

    def settings(self) -> dict[str, Any]:
        return self.refiners.current.settings()

    def answer(self) -> Answer:
        space, (residual, seminorm) = self.space, np.reshape(self.norms, (-1, 2)).T.tolist()
        steps: list[float] = list(range(1, len(residual) + 1))
        curve = {"step": steps, "residual_norm": residual, "seminorm": seminorm}
        y = space.least_squares() if space.size else np.empty(0)
        return Answer(space.combine(y), curve=curve, failure=self._failure)
