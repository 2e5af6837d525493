"""One inner problem, min ‖Cz − b‖, solved to the τ criterion."""

import numpy as np

from pjbd.inner.krylov.cg import ConjugateGradients, with_curvature
from pjbd.inner.krylov.lsqr import Lsqr
from pjbd.inner.preconditioning.calibration import Calibration
from pjbd.parallel.agree import dot, dots, norm
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array

# LSQR is started again this often from the true residual, after a breakdown or a stall.
RESTARTS = 3
# A solve has stalled when it takes this many times the iterations of the calibration.
STALL = 20
# Iterations added to that count, for the digits beyond eight.
STALL_ALLOWANCE = 5
# A gradient below so many roundings of b is no gradient.
GRADIENT_ROUNDINGS = 4


class InnerFailure(Stop):
    """An inner solve, or every preconditioner, failed."""

    def __init__(self, detail: str) -> None:
        super().__init__(Cause.INNER, detail)


class InnerSolve:
    """Afterwards `error` bounds the distance of Cz from the projection of b, rounding aside."""

    def __init__(self, lsqr: Lsqr, known: Calibration, tau: float) -> None:
        self.lsqr, self.C, self.known, self.tau = lsqr, lsqr.C, known, tau
        self.iterations, self.error = 0, 0.0

    def run(self, b: Array, upper_only: bool, guess: bool) -> Array:
        """Collective. With `upper_only`, b stands for [b; 0]."""
        C, tau, z = self.C, self.tau, None
        if not C.has_rows:
            b = C.stack(b, 0.0) if upper_only else b
            return self.run_normal(C.apply_t(b), tau * self.known.kappa * C.length(b))
        if guess and self.known.defect < 1:
            # A near-exact M gives a guess whose error is at most `defect` times its norm, so
            # one application passes the test that LSQR would need two to pass.
            y = C.A.apply_t(b) if upper_only else C.apply_t(b)
            z = self.lsqr.precondition(y)
            self.iterations += 1
            projected, whole = dots(C.comm, (y, z), (b, b))
            self.error = self.known.defect * abs(projected) ** 0.5
            if self.error <= tau * max(whole - projected, tau**2 * whole) ** 0.5:
                return z
        return self._iterate(C.stack(b, 0.0) if upper_only else b, z)

    def run_normal(self, y: Array, error: float) -> Array:
        """Collective. Solve CᵀCz = y until Cz is within `error`. That takes no left vector."""
        comm, known = self.C.comm, self.known
        cg = ConjugateGradients(
            comm, with_curvature(comm, self.C.apply_gram), self.lsqr.precondition, y
        )
        error = max(error, EPS * abs(cg.rho) ** 0.5)
        for _ in range(int(STALL * (known.iterations + STALL_ALLOWANCE))):
            self.iterations += 1
            left = abs(cg.rho) ** 0.5 / known.smallest
            if known.defect < 1 and known.defect * left <= error and cg.rho:
                self.error = known.defect * left
                # Before the first step, the direction is the preconditioned residual itself.
                return cg.x + (self.lsqr.precondition(cg.residual) if cg.length else cg.direction)
            if left <= error:
                self.error = left
                return cg.x
            if self.lsqr.control.halted():
                raise Stop(Cause.INTERRUPTED)
            if not cg.step():
                break
        raise InnerFailure(f"an inner solve has not converged in {self.iterations} iterations")

    def _passes(self, residual: float, normal: float) -> bool:
        """‖Cᵀr‖ ≤ τ‖C‖‖r‖ or, as that never happens on a consistent system, ‖r‖ ≤ τ‖b‖."""
        self.error = min(normal / self.known.smallest, residual)
        least_squares = normal <= self.tau * self.known.norm * residual
        consistent = residual <= self.tau * self._size
        return least_squares or consistent

    def _iterate(self, b: Array, z: Array | None) -> Array:
        lsqr, C, known = self.lsqr, self.C, self.known
        self._size = norm(C.comm, b)
        usual = known.iterations + STALL_ALLOWANCE
        limit = int(STALL * usual) if known.complete else lsqr.max_iterations + 1
        for _ in range(RESTARTS + 1):
            r = b
            if z is not None:
                # One step of steepest descent, which also gives the true ‖Cᵀr‖. It refines a
                # direct guess, and finishes where LSQR took an exact answer for a breakdown.
                r = b - C.apply(z)
                y = C.apply_t(r)
                step = lsqr.precondition(y)
                self.iterations += 1
                slope, squared = dots(C.comm, (y, step), (r, r))
                if not np.isfinite(slope):
                    break
                normal = abs(slope) ** 0.5
                if known.defect < 1 and self._passes(squared**0.5, known.defect * normal):
                    return z + step
                rounding = normal <= GRADIENT_ROUNDINGS * C.eps * known.norm * self._size
                if self._passes(squared**0.5, normal) or rounding:
                    return z
                image = C.apply(step)
                length = slope / dot(C.comm, image, image)
                z, r = z + length * step, r - length * image
            correction, count, reason = lsqr.run(r, self._passes, limit)
            self.iterations += count
            if not np.isfinite(dot(C.comm, correction, correction)):
                correction[:] = 0
            elif reason > 0:
                return correction if z is None else z + correction
            z = correction if z is None else z + correction
            if count >= lsqr.max_iterations:
                break
        raise InnerFailure(
            f"an inner solve missed τ = {self.tau:.1e} in {self.iterations} iterations"
        )
