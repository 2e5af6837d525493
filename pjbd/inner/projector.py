"""Projections onto range(C), under a preconditioner that is known to work."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from pjbd.inner.factors import BACK_ENDS, BackEnds
from pjbd.inner.krylov.cg import ConjugateGradients, with_curvature
from pjbd.inner.krylov.lsqr import Lsqr
from pjbd.inner.krylov.solve import InnerFailure, InnerSolve
from pjbd.inner.petsc_pc import PREFIX
from pjbd.inner.preconditioning.calibration import Calibration
from pjbd.inner.preconditioning.preconditioner import Preconditioner
from pjbd.inner.preconditioning.selector import Selector
from pjbd.parallel.agree import norm, total
from pjbd.parallel.control import Control, Stop
from pjbd.parallel.environment.petsc_features import user_options
from pjbd.parallel.operator import Operator
from pjbd.parallel.precision import COARSE_ROUNDINGS, EPS, NEGLIGIBLE
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import as_reals
from pjbd.pencil.normal import Normal, Product, normal_products
from pjbd.pencil.pencil import Pencil
from pjbd.pencil.stacked import Stacked

if TYPE_CHECKING:
    from pjbd.inner.metric import Metric

# A margin on what one random vector shows of a worst case.
DRIFT_MARGIN = 10
# A larger τ would let LSQR stop before it has begun.
LOOSEST_TAU = 0.1


class Projector:
    """Solves min ‖Cz − b‖ for C = [A; γL]. It takes over the pencil. Methods are collective.

    Call `start_projector` first. A solve ends when ‖Cᵀr‖ ≤ τ‖C‖₂‖r‖ or, as that never happens on a
    consistent system, when ‖r‖ ≤ τ‖b‖. Under a preconditioner M, C M^(-1/2) takes the place of
    C in the first rule and in `kappa`. Cz is then within κτ‖b‖ of the exact projection.
    """

    def __init__(
        self,
        pencil: Pencil,
        precond: Any = "auto",
        control: Control | None = None,
        back_ends: BackEnds = BACK_ENDS,
    ) -> None:
        self.pencil, self.comm, self.control = pencil, pencil.comm, control or Control()
        self.selector = Selector(pencil, precond, self.control, back_ends)
        # Someone who monitors or limits the KSP expects every solve to go through it.
        self.always_lsqr = bool(user_options(PREFIX + "ksp_"))
        self.iterations = 0
        self.error = 0.0  # A bound on the last projection's error, rounding aside.
        self._C: Stacked | None = None
        self._drift: tuple[Calibration, float] | None = None

    @property
    def C(self) -> Stacked:
        assert self._C is not None
        return self._C

    @property
    def gamma(self) -> float:
        return self.C.gamma

    @property
    def calibration(self) -> Calibration:
        return self.selector.calibration

    @property
    def kappa(self) -> float:
        return self.calibration.kappa

    @property
    def _lsqr(self) -> Lsqr:
        assert self.selector.lsqr is not None
        return self.selector.lsqr

    def set_scale(self, gamma: float, need_kappa: bool = True, euclidean: bool = False) -> None:
        """Set γ, and choose, build and calibrate the preconditioner.

        Raises Singular or InnerFailure. Without `need_kappa`, a preconditioner that the caller
        named gets only its norm measured, and `kappa` may be far too small. With `euclidean`,
        solutions are those of least 2-norm.
        """
        self._release()
        self._stack(gamma, euclidean)
        if not self.selector.select(need_kappa):
            raise self.failure()

    def try_unpreconditioned(self, gamma: float, budget: int) -> bool:
        """`set_scale` with no preconditioner. After False, `set_scale` must follow."""
        self._release()
        self._stack(gamma)
        return self.selector.select_none(budget)

    def assume(
        self, gamma: float, name: str, preconditioner: Preconditioner, known: Calibration
    ) -> None:
        """`set_scale` with a preconditioner for which `known` holds without a trial."""
        self._release()
        self._stack(gamma)
        self.selector.assume(name, preconditioner, known)

    @property
    def metric(self) -> "Metric | None":
        """Solves with the cheap matrix alone, while they are the preconditioner."""
        lsqr = self.selector.lsqr
        return lsqr.preconditioner.metric if lsqr else None

    def rescale(self, gamma: float, known: Calibration) -> None:
        """Change γ and keep the preconditioner; `known` must hold for the new C under it."""
        earlier = self.C
        self._stack(gamma)
        self._lsqr.set_operator(self.C)
        earlier.destroy()
        self.selector.calibration, self._lsqr.operator_norm = known, known.norm

    def _stack(self, gamma: float, euclidean: bool = False) -> None:
        self._C = Stacked(self.pencil.A, self.pencil.L, gamma)
        self.scales = self.pencil.column_norms(gamma)
        self.selector.begin(self._C, euclidean)

    def failure(self) -> InnerFailure:
        return InnerFailure(
            f"LSQR does not converge on [A; γL] with the preconditioner {self.selector.method}"
        )

    def random_vector(self, seed: int, stream: int) -> Array:
        """A vector in which every column of C has the same expected weight."""
        return self.pencil.random_vector(self.scales, seed, stream)

    def tau_for(self, error: float) -> float:
        """The τ that keeps the projection of a unit vector within `error`."""
        return min(error / self.kappa, LOOSEST_TAU)

    def precondition(self, y: Array) -> Array:
        """M⁻¹y."""
        return self._lsqr.precondition(y)

    def precondition_block(self, Y: Array) -> Array:
        """M⁻¹ on each row, counted as inner iterations."""
        self.iterations += len(Y)
        return self._lsqr.preconditioner.solve(Y)

    @property
    def block(self) -> int:
        """Not collective. The vectors that `precondition_block` should be given at a time."""
        return self._lsqr.preconditioner.block

    @property
    def approximation(self) -> Product | None:
        """Products with M itself, if it is a matrix and `precondition` inverts it."""
        preconditioner = self._lsqr.preconditioner
        if preconditioner.matrix is None or (self.pencil.null.present and not preconditioner.whole):
            return None
        preconditioner.owned.append(operator := Operator(preconditioner.matrix, self.pencil.dtype))
        return operator.apply_block

    def normal(self, exact: bool) -> Normal:
        """Unless `exact`, through cross products where they are faster."""
        parts = () if exact else self.selector.normal.parts
        return normal_products(self.pencil.A, self.pencil.L, self.gamma, parts)

    def drift(self, sigma: float | None = None) -> float:
        """A bound on the relative change in CᵀC, in its own norm, from rounding its entries.

        It also covers a near-exact M that stands in for CᵀC. With `sigma`, it is what that may do
        to a value near it, which grows as it moves on from balance.
        """
        drift = DRIFT_MARGIN * self.calibration.defect
        return (drift if np.isfinite(drift) else self._rounding_drift()) * self._growth(sigma)

    def count_drift(self, sigma: float) -> float:
        """The same for a factor of the shifted pair, which is not lumped and has no floor."""
        return min(self.drift(sigma), self._rounding_drift() * self._growth(sigma))

    def _rounding_drift(self) -> float:
        known = self.calibration
        if self._drift is None or self._drift[0] is not known:
            # Each direction's weight in y is N(0, 1) times the square of its stretch.
            y = self.precondition(self.scales**2 * self.random_vector(0, 2))
            stretch = norm(self.comm, self.scales * y) / known.smallest**2
            self._drift = known, DRIFT_MARGIN**2 * EPS * stretch
        return self._drift[1]

    def _growth(self, sigma: float | None) -> float:
        low, high = sorted((self.gamma, self.pencil.balanced))
        return max(sigma / high, low / sigma, 1.0) ** 2 if sigma else 1.0

    def gradient_bounds(self, Y: Array) -> Array:
        """For each Cᵀb in the rows of Y, an upper bound on the norm of b's projection."""
        steps = self._lsqr.preconditioner.solve(Y)
        squares = total(self.comm, np.einsum("ij,ij->i", as_reals(Y), as_reals(steps)))
        return np.sqrt(np.abs(squares)) / self.calibration.smallest

    def gradients(self, U: Array, V: Array, factors: Array) -> Array:
        """Aᵀu + factor Lᵀv for each row, with A and L exactly zero on the common null space."""
        pencil = self.pencil
        Y = pencil.A.apply_t_block(U) + factors[:, None] * pencil.L.apply_t_block(V)
        if pencil.null.implicit and pencil.coarse and self.calibration.complete:
            with suppress(Stop):
                for y, u, v, factor in zip(Y, U, V, factors / self.gamma, strict=True):
                    y[:] = self.C.apply_gram(self.solve(self.C.stack(u, factor * v), EPS))
        return pencil.null.remove_from_gradient(Y)

    def solve_normal(self, Y: Array, error: float) -> Array:
        """(CᵀC)⁻¹ on each row, to about this relative error unless rounding in CᵀC forbids it."""
        if self.calibration.defect <= error:
            return self.precondition_block(Y)
        Z, apply = np.empty_like(Y), with_curvature(self.comm, self.C.apply_gram)
        for y, z in zip(Y, Z, strict=True):
            cg = ConjugateGradients(self.comm, apply, self.precondition, y)
            target = (error / self.kappa) ** 2 * cg.rho
            for _ in range(int(2 * self.calibration.iterations) + 1):
                if not (cg.rho > target and cg.step()):
                    break
                self.iterations += 1
            z[:] = cg.x
            self.control.poll()
        return Z

    def solve_gradient(self, y: Array, error: float) -> Array:
        """(CᵀC)⁻¹y, with an image that is within `error` of the exact one."""
        inner = InnerSolve(self._lsqr, self.calibration, 0.0)
        try:
            return inner.run_normal(y, error)
        finally:
            self.iterations += inner.iterations

    def solve(self, b: Array, tau: float) -> Array:
        """The z that meets the τ criterion."""
        return self._solve(b, tau, upper_only=False)

    def solve_upper(self, u: Array, tau: float) -> Array:
        """The same for b = [u; 0]."""
        return self._solve(u, tau, upper_only=True)

    def _solve(self, b: Array, tau: float, upper_only: bool) -> Array:
        if self.pencil.null.implicit:
            # A tighter solve would take the rounding on the null space for a part of the range.
            tau = max(tau, 2 * NEGLIGIBLE, COARSE_ROUNDINGS * self.pencil.noise)
        while True:
            inner = InnerSolve(self._lsqr, self.calibration, tau)
            try:
                z = inner.run(b, upper_only, guess=not self.always_lsqr)
            except InnerFailure:
                error = tau * self.kappa
                # Under a metric, γ may be one at which no other preconditioner works.
                if self.metric or not self.selector.replace():
                    raise
                tau = min(tau, self.tau_for(error))
                continue
            finally:
                self.iterations += inner.iterations
            self.error = inner.error
            return z

    def _release(self) -> None:
        """Destroy what belongs to the present γ."""
        self.selector.release()
        if self._C is not None:
            self._C.destroy()
        self._C = None

    def destroy(self) -> None:
        self._release()
        self.pencil.destroy()
