"""The penalties l1 and tv, and the bound x ≥ 0, at a given λ or by the discrepancy principle."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from pjbd.parallel.agree import norm
from pjbd.parallel.control import Cause, Snapshot
from pjbd.parallel.runtime import Array
from pjbd.tikhonov import verdict
from pjbd.tikhonov.barrier import Barrier, DensePair
from pjbd.tikhonov.objective import Objective, Optimality
from pjbd.tikhonov.penalty import Groups
from pjbd.tikhonov.secant import Secant
from pjbd.tikhonov.side import Answer, Side
from pjbd.tikhonov.splitting import Preconditioning, Splitting
from pjbd.tikhonov.workspace import Workspace

# A solve on the way to λ needs this share of the residual's distance from its goal,
TRIAL_SHARE = 1.0
# and never less accuracy than this.
LOOSEST_TRIAL = 0.05
# A solve has stalled after so many rounds without a new least error, if that is also most of them.
STALLED_ROUNDS, STALLED_SHARE = 50, 0.7
# Lx has cancelled to this share of its terms when a larger λ can change x no further.
SATURATED = 1e-3


class Minimizer(Protocol):
    """Methods are collective, but for `within`."""

    x: Array  # Feasible, and the point that `optimality` describes.
    optimality: Optimality
    sharpness: float  # The accuracy at which it is done.

    def advance(self) -> None: ...

    def within(self, accuracy: float) -> bool: ...

    def reweighted(self, ratio: float) -> None:
        """The objective's weight has been multiplied by `ratio`."""

    def settings(self) -> dict[str, Any]: ...

    def snapshot(self) -> Snapshot: ...

    def restore(self, saved: Snapshot) -> None: ...


class NonquadraticSetup:
    """What the right-hand sides share. Collective."""

    def __init__(self, work: Workspace) -> None:
        penalty = work.options.penalty
        self.work = work
        self.groups = None if penalty == "l2" else Groups(work.projector, penalty, work.parts)
        self._shared = (
            DensePair(work, self.groups)
            if work.small
            else work.projector.pencil.adopt(Preconditioning(work))
        )

    def minimizer(self, objective: Objective) -> Minimizer:
        if isinstance(self._shared, DensePair):
            return Barrier(self.work, self._shared, objective)
        return Splitting(self.work, self._shared, objective)


class Nonquadratic:
    """A `Method` of the driver. Everything is collective."""

    def __init__(self, setup: NonquadraticSetup, side: Side, saved: Snapshot | None) -> None:
        self.work, self.side = setup.work, side
        self.objective = Objective(self.work, setup.groups, side)
        self.objective.lam = self.work.options.lambda_ or self._guess()
        self.secant = Secant(np.log(self.objective.lam))
        self.minimizer = setup.minimizer(self.objective)
        self.cause: Cause | None = None
        self._tried: list[list[float]] = []  # λ, ‖Ax − b‖ and ‖Lx‖
        self._errors: list[float] = []  # After each round at this λ.
        if saved:
            values = saved.values
            self.objective.lam, self._tried = values["lambda"], values["tried"]
            self._errors = values["errors"]
            self.secant.restore(values["secant"])
            self.minimizer.restore(saved)

    def _guess(self) -> float:
        """The λ at which the penalty just holds back the noise in one entry of x."""
        projector, side = self.work.projector, self.side
        if self.objective.groups is None:
            return projector.pencil.balanced * side.goal**0.5
        return (2 * side.unit * side.goal / self.work.rows**0.5 * projector.pencil.balanced) ** 0.5

    def advance(self) -> bool:
        minimizer = self.minimizer
        minimizer.advance()
        self.work.budget.steps += 1
        self._errors.append(minimizer.optimality.error)
        miss = 0.0
        if self.work.options.lambda_ is None:
            miss = float(np.log(minimizer.optimality.residual / self.side.goal))
        needed = max(min(TRIAL_SHARE * abs(miss), LOOSEST_TRIAL), minimizer.sharpness)
        if not minimizer.within(needed):
            idle = len(self._errors) - 1 - int(np.argmin(self._errors))
            if idle > max(STALLED_ROUNDS, STALLED_SHARE * len(self._errors)):
                self.cause = Cause.STALLED
            return self.cause is not None
        if self.work.options.lambda_ is not None:
            return True
        return self._next_lambda(miss)

    def _next_lambda(self, miss: float) -> bool:
        """Whether the search for λ has ended."""
        objective, minimizer = self.objective, self.minimizer
        seminorm = norm(self.work.comm, objective.L.apply(minimizer.x))
        self._tried.append([objective.lam, minimizer.optimality.residual, seminorm])
        if abs(miss) <= minimizer.sharpness:
            return True
        terms = norm(self.work.comm, objective.L.column_norms * minimizer.x)
        following = self.secant.next(np.log(objective.lam), miss, seminorm <= SATURATED * terms)
        if following is None:
            self.cause = Cause.UNDECIDED
            return True
        earlier, objective.lam = objective.weight, float(np.exp(following))
        minimizer.reweighted(objective.weight / earlier)
        self._errors = []
        return False

    def describe(self) -> tuple[float, str]:
        error, tol = self.minimizer.optimality.error, self.work.options.tolerance
        fraction = np.log(np.clip(error, tol, 1)) / np.log(tol)
        return float(fraction), f"lambda {self.objective.lam:.5g}, optimality {error:.1e}"

    def snapshot(self) -> Snapshot:
        state = self.minimizer.snapshot()
        values = {
            "lambda": self.objective.lam,
            "tried": list(self._tried),
            "errors": list(self._errors),
            "secant": self.secant.stored(),
        }
        return replace(state, values=state.values | values)

    def settings(self) -> dict[str, Any]:
        return self.minimizer.settings()

    def answer(self) -> Answer:
        side, optimality, failure, curve = self.side, self.minimizer.optimality, "", {}
        if self._tried:
            lam, residual, seminorm = np.array(sorted(self._tried)).T
            curve = {"lambda": lam, "residual_norm": residual, "seminorm": seminorm}
        if self.cause is Cause.STALLED:
            failure = (
                f"the optimality conditions hold only to {min(self._errors):.1e} at λ = "
                f"{self.objective.lam:.3g}: loosen --tol, or take a less extreme λ"
            )
        elif self.cause:
            searched = verdict.span(lam[0], lam[-1])
            goal, reached = side.unit * side.goal, side.unit * optimality.residual
            failure = verdict.unreachable(goal, reached, searched)
        found = side.answer(
            self.minimizer.x, curve, lam=self.objective.lam, error=optimality.error, failure=failure
        )
        if self.objective.floor is None:
            return found
        # Adding the prior back would leave rounding errors on either side of the bound.
        return replace(found, x=side.unit * (self.minimizer.x - self.objective.floor))
