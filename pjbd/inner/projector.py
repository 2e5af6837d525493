"""Projections onto range(C): the pair, its present γ, and a preconditioner that works."""

from typing import Any, TypeVar

import numpy as np

from pjbd.errors import InputError
from pjbd.inner.calibration import FAILED, Calibration, Singular, calibrate
from pjbd.inner.candidates import Candidates
from pjbd.inner.choice import BUDGET, Builder, choose
from pjbd.inner.lsqr import Lsqr, iteration_limit
from pjbd.inner.preconditioners import PREFIX, identity
from pjbd.inner.solve import InnerFailure, InnerSolve
from pjbd.parallel.agree import dot, norm
from pjbd.parallel.control import Control
from pjbd.parallel.layout import random_entries
from pjbd.parallel.petsc_features import forget_hypre_errors, user_options
from pjbd.parallel.runtime import Array, Mat, PETSc
from pjbd.parallel.stacked import Stacked
from pjbd.parallel.survey import Surveyed, balance, ratio_range

T = TypeVar("T")

COMMON_NULL_SPACE = (
    "A and L have a common null space (some x ≠ 0 has Ax = 0 and Lx = 0 to rounding), so "
    "their GSVD is not determined there. Remove the dependent columns, or add rows to L"
)
# Values of γ at which C must be singular before the pair is.
REBALANCINGS = 3


class Projector:
    """Solves min ‖Cz − b‖ for C = [A; γL]. Every method is collective.

    Call `set_scale` first. A solve ends when ‖Cᵀr‖ ≤ τ‖C‖₂‖r‖ or, as that never happens on a
    consistent system, when ‖r‖ ≤ τ‖b‖. Under a preconditioner M, C M^(-1/2) takes the place of
    C in the first rule and in `kappa`. Cz is then within κτ‖b‖ of the exact projection.
    """

    def __init__(
        self,
        A: Mat,
        L: Mat,
        precond: Any = "auto",
        names: str = "AL",
        control: Control | None = None,
    ) -> None:
        self.control = control or Control()
        self._owned: list[Any] = []
        self._lsqr: Lsqr | None = None
        self._stacked: Stacked | None = None
        self._chosen: str | None = None
        self._rejected: set[str | None] = set()  # At the present γ.
        self.iterations = 0
        self.error = 0.0  # A bound on the last projection's error, rounding aside.
        self.calibration = FAILED
        self.kind = self.method = "none"
        try:
            for mat, name in zip((A, L), names, strict=True):
                self._owned.append(Surveyed(mat, name))
            self.A: Surveyed = self._owned[0]
            self.L: Surveyed = self._owned[1]
            self._candidates = Candidates(self.A, self.L, precond)
        except InputError:
            self.destroy()
            raise
        self._owned.append(self._candidates)
        self.comm = self.A.comm
        self.balanced = balance(self.A, self.L)
        # Columns that are zero in both matrices take no part: every z is zero there.
        self._used = (self.A.column_norms > 0) | (self.L.column_norms > 0)
        self.dimension = int(self.comm.allreduce(np.count_nonzero(self._used)))
        # Someone who monitors or limits the KSP expects every solve to go through it.
        self._always_lsqr = bool(user_options(PREFIX + "ksp_"))

    @property
    def C(self) -> Stacked:
        assert self._stacked is not None
        return self._stacked

    @property
    def gamma(self) -> float:
        return self.C.gamma

    @property
    def kappa(self) -> float:
        return self.calibration.kappa

    def adopt(self, item: T) -> T:
        """Have `item` destroyed together with this projector."""
        self._owned.append(item)
        return item

    def column_norms(self, gamma: float) -> Array:
        """Those of [A; γL], with 1 for a zero column."""
        return np.sqrt(self.A.column_norms**2 + (gamma * self.L.column_norms) ** 2 + ~self._used)

    def random_vector(self, seed: int, stream: int) -> Array:
        """A vector in which every column of C has the same expected weight."""
        return random_entries(self.A.col_range, seed, stream) * self._used / self.scales

    def set_scale(self, gamma: float, need_kappa: bool = True) -> None:
        """Set γ, and choose, build and calibrate the preconditioner.

        Raises Singular or InnerFailure. Without `need_kappa`, a preconditioner that the caller
        named gets only its norm measured, and `kappa` may be far too small.
        """
        self._stack(gamma)
        candidates = self._candidates.for_scale(self.C, self.scales)
        if len(candidates) == 1 and not need_kappa:
            if self._try(candidates[0].build, BUDGET) is not FAILED:
                return
        elif self._choose():
            return
        raise self.failure()

    def failure(self) -> InnerFailure:
        return InnerFailure(
            f"LSQR does not converge on [A; γL] with the preconditioner {self.method}"
        )

    def try_unpreconditioned(self, gamma: float, budget: int) -> bool:
        """`set_scale` with no preconditioner. After False, `set_scale` must follow."""
        self._stack(gamma)
        return self._try(identity, budget).complete

    def _stack(self, gamma: float) -> None:
        self._release()
        self._rejected.clear()
        self.calibration = FAILED
        self._stacked = Stacked(self.A, self.L, gamma)
        self.scales = self.column_norms(gamma)

    def rescale(self, gamma: float, known: Calibration) -> None:
        """Change γ and keep the preconditioner; `known` must hold for the new C under it."""
        assert self._lsqr is not None
        earlier, self._stacked = self.C, Stacked(self.A, self.L, gamma)
        self._lsqr.set_operator(self.C)
        earlier.destroy()
        self.scales = self.column_norms(gamma)
        self.calibration, self._lsqr.operator_norm = known, known.norm

    def _try(self, build: Builder, budget: float) -> Calibration:
        if self._lsqr is not None:
            self._lsqr.destroy()
        self._lsqr, self.calibration = None, FAILED
        try:
            self.control.poll()
            preconditioner = build()
            if preconditioner is None:
                return FAILED
            self.kind, self.method = preconditioner.kind, preconditioner.method
            self._lsqr = lsqr = Lsqr(self.C, preconditioner, self.control)
            self.control.poll()
            lsqr.set_up()
            self.control.poll()
            if preconditioner.pc_type != lsqr.pc.getType() or not preconditioner.method:
                self.kind, self.method = "user", lsqr.pc.getType()
            with np.errstate(all="ignore"):  # A failed factorization gives infinities.
                limit = int(min(budget, lsqr.max_iterations))
                self.calibration = calibrate(lsqr, self.scales, self.random_vector(0, 0), limit)
        except PETSc.Error as error:
            forget_hypre_errors()
            if user_options(PREFIX):
                cause = str(error).splitlines()[-1].removeprefix(f"[{self.comm.rank}] ")
                raise InputError(f"PETSc rejects the inner solver's options: {cause}") from None
            return FAILED
        lsqr.operator_norm = self.calibration.norm
        return self.calibration

    def tau_for(self, error: float) -> float:
        """The τ that keeps the projection of a unit vector within `error`."""
        return min(error / self.kappa, 0.1)

    def precondition(self, y: Array) -> Array:
        """M⁻¹y."""
        assert self._lsqr is not None
        return self._lsqr.precondition(y)

    def projection_bound(self, b: Array) -> float:
        """An upper bound on the norm of b's projection, for one application of M⁻¹."""
        assert self._lsqr is not None
        y = self.C.apply_t(b)
        return abs(dot(self.comm, y, self._lsqr.precondition(y))) ** 0.5 / self.calibration.smallest

    def solve(self, b: Array, tau: float) -> Array:
        """The z that meets the τ criterion."""
        return self._solve(b, tau, upper_only=False)

    def solve_upper(self, u: Array, tau: float) -> Array:
        """The same for b = [u; 0]."""
        return self._solve(u, tau, upper_only=True)

    def _solve(self, b: Array, tau: float, upper_only: bool) -> Array:
        while True:
            assert self._lsqr is not None
            inner = InnerSolve(self._lsqr, self.calibration, tau)
            try:
                z = inner.run(b, upper_only, guess=not self._always_lsqr)
            except InnerFailure:
                error = tau * self.kappa
                if not self._replace_preconditioner():
                    raise
                tau = min(tau, self.tau_for(error))
                continue
            finally:
                self.iterations += inner.iterations
            self.error = inner.error
            return z

    def _replace_preconditioner(self) -> bool:
        """Give up the present one, which passed its trial and failed at work, for the next best."""
        failed = self._chosen
        self._rejected.add(failed)
        if failed is None or self._choose():
            return failed is not None
        # The caller may go on with another τ, so a working one must be left in place.
        self._rejected.clear()
        self._chosen = failed
        if not self.calibration.complete:
            self._choose()
        return False

    def _choose(self) -> bool:
        offered = self._candidates.for_scale(self.C, self.scales)
        left = [each for each in offered if each.name not in self._rejected]
        self._chosen = choose(left, self._try, iteration_limit(self.A.cols), self._chosen)
        return self._chosen is not None

    def _release(self) -> None:
        for item in (self._lsqr, self._stacked):
            if item is not None:
                item.destroy()
        self._lsqr = self._stacked = None

    def destroy(self) -> None:
        self._release()
        while self._owned:
            self._owned.pop().destroy()


def start_projector(
    projector: Projector, gamma: float, fixed: bool, need_kappa: bool = True
) -> None:
    """Collective. The first `set_scale`; it refuses a pair with a common null space by name.

    A γ far from balance can make a regular pair look singular; unless `fixed`, it gives way.
    """
    A, L = projector.A, projector.L
    if not 0 < projector.dimension <= A.rank_bound + L.rank_bound:
        raise InputError(COMMON_NULL_SPACE)
    try:
        projector.set_scale(gamma, need_kappa)
        return
    except InnerFailure:
        if fixed or _near(gamma, projector.balanced):
            raise
        better = projector.balanced
    except Singular as failure:
        better = _better_balance(projector, failure.vector)
    for _ in range(REBALANCINGS):
        projector.balanced = better
        try:
            projector.set_scale(power_of_two(better), need_kappa)
        except Singular as failure:
            better = _better_balance(projector, failure.vector)
            continue
        if fixed:
            raise InputError("the scale makes [A; γL] singular to rounding; leave it to auto")
        return
    raise InputError(COMMON_NULL_SPACE)


def _near(first: float, second: float) -> bool:
    return 1 / 8 <= first / second <= 8


def _better_balance(projector: Projector, x: Array) -> float:
    """The next γ to try after C has mapped x to nothing; InputError if both A and L did that."""
    if not _near(projector.gamma, projector.balanced):
        return projector.balanced
    a, el = (norm(projector.comm, M.column_norms * x) for M in (projector.A, projector.L))
    if not (a and el) or _near(projector.gamma, a / el):
        raise InputError(COMMON_NULL_SPACE)
    return float(np.clip(a / el, *ratio_range(projector.A, projector.L, projector.balanced)))


def power_of_two(value: float) -> float:
    """The nearest one: scaling L by it is exact."""
    return float(2.0 ** round(np.log2(value)))
