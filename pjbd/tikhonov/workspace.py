"""What the right-hand sides of one run share. Each part is set up when it is first needed."""

from functools import cached_property

from pjbd.inner.projector import Projector
from pjbd.inner.scale import DIAGONAL_REACH
from pjbd.parallel.control import Cause
from pjbd.parallel.runtime import Array
from pjbd.tikhonov import freedom
from pjbd.tikhonov.gradients import GradientRefiner, plain_trial
from pjbd.tikhonov.options import TikhonovOptions
from pjbd.tikhonov.real_problem import Parts
from pjbd.tikhonov.refinement import Budget, ProcessRefiner, Refiner
from pjbd.tikhonov.scaling import Scaling, plain_may_do


class Workspace:
    """`measured` flags the local rows whose weight is not zero. Methods are collective."""

    def __init__(
        self, projector: Projector, options: TikhonovOptions, measured: Array, parts: Parts
    ) -> None:
        self.parts = parts
        self.projector, self.comm, self.options = projector, projector.comm, options
        self.measured, self.rows = measured, int(self.comm.allreduce(int(measured.sum())))
        self.small, self.budget = freedom.is_small(projector), Budget()
        self.first_gamma = 0.0
        self._refiner: Refiner | None = None

    @cached_property
    def exact_freedom(self) -> freedom.Freedom:
        return freedom.exact_freedom(self.projector, self.rows)

    @cached_property
    def trial(self) -> tuple[float, float, float] | None:
        """The outcome of `plain_trial`, if no preconditioner is needed."""
        wanted = plain_may_do(self.projector, self.options.precond)
        return plain_trial(self.projector) if wanted else None

    @property
    def refiner(self) -> Refiner:
        assert self._refiner is not None
        return self._refiner

    def start(self, gamma: float | None) -> None:
        """Make the refiner ready for a right-hand side, near `gamma` if there is a wish."""
        options = self.options
        if self._refiner is not None:
            self.move(gamma or self.first_gamma)
            return
        # These three ask for the process itself.
        free = options.tau == options.scale == "auto" and options.rule != "iteration"
        if free and self.trial:
            self._refiner = GradientRefiner(self.projector, self.budget, *self.trial)
            self.move(gamma or self.refiner.gamma)
        else:
            self._start_process(gamma, try_plain=not free)
        self.first_gamma = self.refiner.gamma

    def _start_process(self, gamma: float | None, try_plain: bool) -> None:
        scaling = Scaling(self.projector, self.options)
        scaling.start(gamma, try_plain)
        self._refiner = ProcessRefiner(scaling, self.budget)

    def move(self, gamma: float, rebuild: bool = False) -> Cause | None:
        """As `Scale.move`. Far from where gradients were tried, a preconditioner may pay."""
        if isinstance(self._refiner, GradientRefiner):
            least, most = DIAGONAL_REACH
            if not rebuild and least <= gamma / self._refiner.built <= most:
                self._refiner.gamma = gamma
                return None
            self._start_process(None, try_plain=True)
        assert isinstance(self._refiner, ProcessRefiner)
        return self._refiner.scaling.move(gamma, rebuild)
