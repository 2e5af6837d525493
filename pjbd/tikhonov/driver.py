"""min ‖Ax − b‖² + λ²‖L(x − x₀)‖², with λ given or chosen by a rule."""

from dataclasses import replace
from typing import Any

import numpy as np

from pjbd.inner.projector import Projector
from pjbd.inner.solve import InnerFailure
from pjbd.parallel.agree import norm, on_root
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.control import Control, Progress, Snapshot
from pjbd.parallel.runtime import MPI, Array, Comm, Mat
from pjbd.tikhonov import rules, verdict
from pjbd.tikhonov.iteration import ABOVE_LAMBDA, Iteration
from pjbd.tikhonov.options import TikhonovOptions
from pjbd.tikhonov.refinement import Refiner
from pjbd.tikhonov.result import TikhonovResult
from pjbd.tikhonov.scaling import Scaling
from pjbd.tikhonov.search import CANCELLED, Search

DISCREPANCY_FACTOR = 1.01
# Each step keeps three vectors and there is no restart, so this bounds the memory.
MAX_STEPS = 1000
# The λ that only sets γ for the iteration need not be accurate.
PILOT_TOL = 1e-2


def solve(
    A: Mat, L: Mat, b: Array, x0: Array | None, options: TikhonovOptions, control: Control
) -> TikhonovResult:
    """Collective. `b` and `x0` hold this rank's entries, and are finite."""
    projector = Projector(A, L, options.precond)
    # The curves divide by norms that may vanish; the rules pass over such points.
    with destroying(projector, projector.comm), np.errstate(all="ignore"):
        return _Run(projector, b, x0, options, control).solve()


def _length(comm: Comm, vector: Array) -> float:
    """The 2-norm, where squares would overflow or underflow too."""
    largest = comm.allreduce(float(abs(vector).max(initial=0)), MPI.MAX)
    return largest * norm(comm, vector / largest) if largest else 0.0


class _Run:
    """Works on x − x₀, in the unit that gives b − Ax₀ the norm 1."""

    def __init__(
        self,
        projector: Projector,
        b: Array,
        x0: Array | None,
        options: TikhonovOptions,
        control: Control,
    ) -> None:
        self.projector, self.comm = projector, projector.comm
        self.options, self.control, self.rule = options, control, options.chosen_rule
        self.data, self.prior = b, np.zeros(projector.A.local_cols) if x0 is None else x0
        shifted = b if x0 is None else b - projector.A.apply(x0)
        self.unit = _length(self.comm, shifted)
        self.b = shifted / (self.unit or 1)
        self.noise = options.noise_norm
        if options.noise_level is not None:
            self.noise = options.noise_level * _length(self.comm, b)
        self.scaling = Scaling(projector, options)
        self.refiner = Refiner(self.scaling, options.max_steps or MAX_STEPS)
        self.stage: Search | Iteration | None = None
        self.notes: tuple[str, ...] = ()

    def solve(self) -> TikhonovResult:
        if not norm(self.comm, self.projector.A.apply_t(self.b)):
            self.notes = ("A can fit no part of b − Ax₀, so x = x₀ (0 by default) for every λ",)
            return self._result("converged", "")
        try:
            return self._result(*self._stages())
        except InnerFailure as failure:
            return self._result("not_converged", f"{failure}: try another precond")

    def _stages(self) -> tuple[str, str]:
        saved = self.control.restore()
        self._start(saved)
        while True:
            stage = self.stage
            assert stage is not None
            if stop := self._iterate(stage):
                return stop
            if isinstance(stage, Iteration):
                if stage.outcome == "settled":
                    return "converged", ""
                return "not_converged", "the discrepancy cannot be reached by any number of steps"
            failure, self.notes = verdict.of_search(stage, self.unit)
            if self.rule != "iteration" or not stage.choice.found:
                return "not_converged" if failure else "converged", failure
            self._begin_iteration(stage)

    def _start(self, saved: Snapshot | None) -> None:
        options, scaling = self.options, self.scaling
        if saved:
            values = saved.values
            scaling.start(values["built"])
            scaling.move(values["gamma"])
            self.refiner.steps, self.noise = values["steps"], values["noise"]
            # Setting up again is not progress, but it is work.
            self.projector.iterations += values["inner_iterations"]
        else:
            scaling.start(options.lambda_)
        goal = options.lambda_ or DISCREPANCY_FACTOR * (self.noise or 0.0) / self.unit
        iterating = self.rule == "iteration"
        if "norms" in saved.values if saved else iterating and self.noise and scaling.fixed:
            self.stage = Iteration(self.refiner, self.b, goal, options.tol)
        else:
            rule = ("discrepancy" if self.noise else "gcv") if iterating else self.rule
            tol = PILOT_TOL if iterating else options.tol
            self.stage = Search(self.refiner, self.b, self.prior / self.unit, rule, goal, tol)
        if saved:
            self.stage.restore(saved)

    def _begin_iteration(self, pilot: Search) -> None:
        """A rough Tikhonov solution gives γ, and the noise if that is not known."""
        lam, goal = pilot.choice.lam, pilot.goal

        def from_gcv() -> tuple[float, float]:
            # The residual holds the noise of all but the degrees of freedom that were fitted.
            spectrum = pilot.space.spectrum
            noise = float(spectrum.misfit(lam) / pilot.freedom()(lam)) ** 0.5
            aim = DISCREPANCY_FACTOR * max(noise, CANCELLED)
            return rules.by_discrepancy(spectrum, aim, *pilot.range()).lam, aim

        if not self.noise:
            lam, goal = on_root(self.comm, from_gcv)
            self.noise = self.unit * goal / DISCREPANCY_FACTOR
        self.scaling.move(ABOVE_LAMBDA * lam)
        self.stage = Iteration(self.refiner, self.b, goal, self.options.tol)

    def _iterate(self, stage: Search | Iteration) -> tuple[str, str] | None:
        """The status and its cause, if the stage was cut short."""
        refiner = self.refiner
        while refiner.steps < refiner.cap:
            stage.advance()
            if stage.outcome:
                return None
            progress = Progress(refiner.steps, self.projector.iterations, *stage.describe())
            if self.control.tick(progress, self._snapshot):
                return "interrupted", "stopped on request"
        advice = " or leave scale to auto" * self.scaling.fixed
        return "not_converged", f"{refiner.cap} steps were not enough: raise max-steps{advice}"

    def _snapshot(self) -> Snapshot:
        assert self.stage is not None
        state = self.stage.snapshot()
        values = {
            "built": self.scaling.built,
            "gamma": self.projector.gamma,
            "steps": self.refiner.steps,
            "inner_iterations": self.projector.iterations,
            "noise": self.noise,
        }
        return replace(state, values=state.values | values)

    def _result(self, status: str, message: str) -> TikhonovResult:
        stage, projector, comm = self.stage, self.projector, self.comm
        lam, error, change = self.options.lambda_ or 0.0, None, np.zeros_like(self.prior)
        if isinstance(stage, Search):
            lam = (stage.choice if stage.outcome else stage.choose()).lam
            change, error = self.unit * stage.solution(lam), stage.state.error
        elif stage and stage.space.size:
            change = self.unit * stage.solution()
        x = self.prior + change
        units = {"residual_norm": self.unit, "seminorm": self.unit, "gcv": np.square(self.unit)}
        curve = stage.curve() if stage else {}
        return TikhonovResult(
            status=status,
            rule=self.rule,
            lambda_=float(lam),
            x=x,
            residual_norm=_length(comm, projector.A.apply(x) - self.data),
            seminorm=_length(comm, projector.L.apply(change)),
            noise_norm=self.noise,
            error_estimate=error,
            steps=self.refiner.steps,
            inner_iterations=projector.iterations,
            settings=self._settings(),
            curve={name: (part * units.get(name, 1)).tolist() for name, part in curve.items()},
            message=message,
            notes=self.notes,
        )

    def _settings(self) -> dict[str, Any]:
        if self.stage is None:
            return {}
        projector = self.projector
        settings = {
            "scale": projector.gamma,
            "tau": self.scaling.last_tau,
            "kappa": projector.kappa,
            "precond": projector.kind,
            "precond_method": projector.method,
        }
        if isinstance(self.stage, Search) and self.stage.rule == "gcv":
            settings["trace"] = "exact" if self.stage.small else "estimated"
        return settings
