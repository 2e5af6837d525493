"""Projections onto range(C), under a preconditioner that is known to work."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from pjbd.errors import InputError
from pjbd.inner.calibration import FAILED, Calibration, Singular, calibrate
from pjbd.inner.candidates import Candidates
from pjbd.inner.choice import BUDGET, Builder, Candidate, Demand, choose
from pjbd.inner.lsqr import Lsqr, iteration_limit
from pjbd.inner.normal import Normal, Product
from pjbd.inner.preconditioners import PREFIX, Preconditioner, built, identity
from pjbd.inner.recovery import recovered
from pjbd.inner.scaled_pair import ScaledPair
from pjbd.inner.solve import InnerFailure, InnerSolve
from pjbd.parallel.agree import norm, total
from pjbd.parallel.control import Control, Stop
from pjbd.parallel.operator import Operator
from pjbd.parallel.petsc_features import forget_hypre_errors, user_options
from pjbd.parallel.precision import COARSE_ROUNDINGS, EPS, NEGLIGIBLE
from pjbd.parallel.runtime import Array, Mat, PETSc
from pjbd.parallel.scalars import as_reals
from pjbd.parallel.survey import Surveyed

# Beyond this factor from balance, a new γ may make a run at most so many times dearer.
FAR, DEARER = 1e4, 10
# A margin on what one random vector shows of a worst case.
DRIFT_MARGIN = 10
# A larger τ would let LSQR stop before it has begun.
LOOSEST_TAU = 0.1
# Steps that may sharpen a null vector of C.
POLISHING_STEPS = 2


class Projector(ScaledPair):
    """Solves min ‖Cz − b‖ for C = [A; γL]. Every method is collective.

    Call `start_projector` first. A solve ends when ‖Cᵀr‖ ≤ τ‖C‖₂‖r‖ or, as that never happens on a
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
        rank_tol: float | None = None,
    ) -> None:
        self.control = control or Control()
        self.demand = Demand()
        self.shortcuts = True  # An inner problem need not go through KSPLSQR.
        self._lsqr: Lsqr | None = None
        self._chosen: str | None = None
        self._drift: float | None = None
        self._seconds = 0.0  # What a run with it is expected to take.
        self._rejected: set[str | None] = set()  # At the present γ.
        self.iterations = 0
        self.error = 0.0  # A bound on the last projection's error, rounding aside.
        self.calibration = FAILED
        self.kind = self.method = "none"
        self._precond, self._watched = precond, bool(user_options(PREFIX + "ksp_"))
        super().__init__(A, L, names, rank_tol)

    @cached_property
    def candidates(self) -> Candidates:
        pair = [self.A, self.L]
        automatic = isinstance(self._precond, str) and self._precond == "auto"
        for i, M in enumerate(pair if automatic else ()):
            if mat := recovered(M, self.control):
                pair[i] = self.adopt(Surveyed(self.adopt(mat), M.name, dtype=M.dtype))
        return self.adopt(Candidates(pair[0], pair[1], self._precond, self.null))

    @property
    def always_lsqr(self) -> bool:
        # Someone who monitors or limits the KSP expects every solve to go through it.
        return not self.shortcuts or self._watched

    @property
    def factorable(self) -> bool:
        """Collective. Whether the entries of L are at hand."""
        return self.candidates.L.explicit

    @property
    def kappa(self) -> float:
        return self.calibration.kappa

    def set_scale(self, gamma: float, need_kappa: bool = True, euclidean: bool = False) -> None:
        """Set γ, and choose, build and calibrate the preconditioner.

        Raises Singular or InnerFailure. Without `need_kappa`, a preconditioner that the caller
        named gets only its norm measured, and `kappa` may be far too small. With `euclidean`,
        solutions are those of least 2-norm.
        """
        self._stack(gamma)
        self._euclidean = euclidean
        while True:
            try:
                candidates = self._offered()
                if len(candidates) == 1 and not need_kappa:
                    if self._try(candidates[0].build, BUDGET) is not FAILED:
                        return
                elif self._choose():
                    return
            except _Outgrown:
                continue
            raise self.failure()

    def failure(self) -> InnerFailure:
        return InnerFailure(
            f"LSQR does not converge on [A; γL] with the preconditioner {self.method}"
        )

    def try_unpreconditioned(self, gamma: float, budget: int) -> bool:
        """`set_scale` with no preconditioner. After False, `set_scale` must follow."""
        self._stack(gamma)
        try:
            return not self.null.in_the_way and self._try(identity, budget).complete
        except _Outgrown:
            return False

    def _stack(self, gamma: float) -> None:
        self._release()
        self._rejected.clear()
        self.calibration = FAILED
        self._set_gamma(gamma)
        self._euclidean = False

    def _offered(self) -> list[Candidate]:
        # In M, what counts as zero sets a null vector apart within a step or two.
        # It also keeps M⁻¹ from magnifying what is left of an inexact one.
        needed = self.coarse and (self.null.in_the_way or not self.settled)
        floor = np.hypot(self.A.zero_level, self.gamma * self.L.zero_level) * needed
        self.candidates.cross = self.demand.cross
        return self.candidates.for_scale(self.C, self.scales, floor, self._euclidean)

    def rescale(self, gamma: float, known: Calibration) -> None:
        """Change γ and keep the preconditioner; `known` must hold for the new C under it."""
        assert self._lsqr is not None
        earlier = self.C
        self._set_gamma(gamma)
        self._lsqr.set_operator(self.C)
        earlier.destroy()
        self.calibration, self._lsqr.operator_norm = known, known.norm

    def _try(self, build: Builder, budget: float) -> Calibration:
        if self._lsqr is not None:
            self._lsqr.destroy()
        self._lsqr, self.calibration, self._drift = None, FAILED, None
        try:
            self.control.poll()
            preconditioner = build()
            if preconditioner is None:
                return FAILED
            self.kind, self.method = preconditioner.kind, preconditioner.method
            self._lsqr = lsqr = Lsqr(self.C, self._prepared(preconditioner), self.control)
            if lsqr.preconditioner.inverse is None or self.always_lsqr:
                lsqr.set_up()
            self.kind, self.method = lsqr.preconditioner.kind, lsqr.preconditioner.method
            self.candidates.learn(lsqr.preconditioner)
            self.control.poll()
            with np.errstate(all="ignore"):  # A failed factorization gives infinities.
                self.calibration = self._calibrate(lsqr, int(min(budget, lsqr.max_iterations)))
        except PETSc.Error as error:
            forget_hypre_errors()
            if user_options(PREFIX):
                cause = str(error).splitlines()[-1].removeprefix(f"[{self.comm.rank}] ")
                raise InputError(f"PETSc rejects the inner solver's options: {cause}") from None
            return FAILED
        lsqr.operator_norm = self.calibration.norm
        return self.calibration

    def _prepared(self, preconditioner: Preconditioner) -> Preconditioner:
        """As a function that keeps clear of the null space, unless PETSc is to apply it itself."""
        null = self.null
        native = preconditioner.diagonal and not self.demand.cross
        if not null.in_the_way and (native or user_options(PREFIX)):
            return preconditioner
        # A diagonal magnifies nothing, but lets LSQR resolve directions that only count as zero.
        damp = null.unlisted and (self.coarse or not preconditioner.diagonal)
        preconditioner = built(self.C, preconditioner)
        assert preconditioner.inverse is not None
        gram = (lambda z: self.C.apply_gram(z)) if damp else None
        preconditioner.inverse = null.guard(preconditioner.inverse, gram, self._euclidean)
        block = None if damp else preconditioner.inverse_block
        preconditioner.inverse_block = block and null.guard(block, None, False)
        return preconditioner

    def _calibrate(self, lsqr: Lsqr, limit: int) -> Calibration:
        """Until the common null space is `settled`, what shows itself of it is taken in."""
        null, level, gram = self.null, self.zero_level(), None
        if self.demand.cross and self.kind in ("amg", "jacobi") and not null.unlisted:
            gram = self.normal(exact=False).gram
        while True:
            start = self.random_vector(0, null.dimension - null.columns)
            try:
                return calibrate(lsqr, self.scales, level, start, limit, null.unlisted, gram)
            except Singular as failure:
                x = self._polished(lsqr, failure.vector)
                if self.settled or not self.is_common(x):
                    raise
            weights = np.ones(len(x)) if self.A.rank_tol else self.column_norms(self.balanced)
            null.add(x, weights)
            guarded = lsqr.preconditioner.inverse is not None and not user_options(PREFIX)
            lasts = guarded and lsqr.preconditioner.survives_null and not null.unlisted
            if not lasts and (null.unlisted or null.dimension == null.columns + 1):
                raise _Outgrown
            self.control.poll()

    def _polished(self, lsqr: Lsqr, x: Array) -> Array:
        def relative_image(z: Array) -> float:
            return norm(self.comm, self.C.apply(z)) / (norm(self.comm, self.scales * z) or np.nan)

        for _ in range(POLISHING_STEPS):
            z = x - lsqr.precondition(self.C.apply_gram(x))
            if not relative_image(z) < relative_image(x) / 2:
                break
            x = z
        return x

    def tau_for(self, error: float) -> float:
        """The τ that keeps the projection of a unit vector within `error`."""
        return min(error / self.kappa, LOOSEST_TAU)

    def precondition(self, y: Array) -> Array:
        """M⁻¹y."""
        assert self._lsqr is not None
        return self._lsqr.precondition(y)

    def precondition_block(self, Y: Array) -> Array:
        """M⁻¹ on each row, counted as inner iterations."""
        assert self._lsqr is not None
        self.iterations += len(Y)
        if block := self._lsqr.preconditioner.inverse_block:
            return block(Y)
        return np.array([self._lsqr.precondition(y) for y in Y]).reshape(Y.shape)

    @property
    def approximation(self) -> Product | None:
        """Products with M itself, if it is a matrix."""
        assert self._lsqr is not None
        matrix = self._lsqr.preconditioner.approximation
        if matrix is None:
            return None
        self._lsqr.preconditioner.owned.append(operator := Operator(matrix, self.dtype))
        return operator.apply_block

    def normal(self, exact: bool) -> Normal:
        """Unless `exact`, through cross products where they are faster."""
        upper, lower = (None, None) if exact else self.candidates.cross_products()
        return Normal(
            upper or self.A.apply_gram_block, lower or self.L.apply_gram_block, self.gamma
        )

    def drift(self) -> float:
        """A bound on the relative change in CᵀC, in its own norm, from rounding its entries."""
        if self._drift is None:
            self._drift = DRIFT_MARGIN * self.calibration.defect
        if not np.isfinite(self._drift):
            # Each direction's weight in y is N(0, 1) times the square of its stretch.
            y = self.precondition(self.scales**2 * self.random_vector(0, 2))
            stretch = norm(self.comm, self.scales * y) / self.calibration.smallest**2
            self._drift = DRIFT_MARGIN**2 * EPS * stretch
        return self._drift

    def drift_at(self, sigma: float) -> float:
        """What that may do to a value near σ, which grows as σ moves on from balance."""
        low, high = sorted((self.gamma, self.balanced))
        return self.drift() * max(sigma / high, low / sigma, 1.0) ** 2

    def gradient_bounds(self, Y: Array) -> Array:
        """For each Cᵀb in the rows of Y, an upper bound on the norm of b's projection."""
        iterations = self.iterations
        steps = self.precondition_block(Y)
        squares = total(self.comm, np.einsum("ij,ij->i", as_reals(Y), as_reals(steps)))
        self.iterations = iterations
        return np.sqrt(np.abs(squares)) / self.calibration.smallest

    def gradients(self, U: Array, V: Array, factors: Array) -> Array:
        """Aᵀu + factor Lᵀv for each row, with A and L exactly zero on the common null space."""
        Y = self.A.apply_t_block(U) + factors[:, None] * self.L.apply_t_block(V)
        if self.null.unlisted and self.coarse and self.calibration.complete:
            with suppress(Stop):
                for y, u, v, factor in zip(Y, U, V, factors / self.gamma, strict=True):
                    y[:] = self.C.apply_gram(self.solve(self.C.stack(u, factor * v), EPS))
        return self.null.remove_from_gradient(Y)

    def solve(self, b: Array, tau: float) -> Array:
        """The z that meets the τ criterion."""
        return self._solve(b, tau, upper_only=False)

    def solve_upper(self, u: Array, tau: float) -> Array:
        """The same for b = [u; 0]."""
        return self._solve(u, tau, upper_only=True)

    def _solve(self, b: Array, tau: float, upper_only: bool) -> Array:
        if self.null.unlisted:
            # A tighter solve would take the rounding on the null space for a part of the range.
            tau = max(tau, 2 * NEGLIGIBLE, COARSE_ROUNDINGS * self.noise)
        while True:
            assert self._lsqr is not None
            inner = InnerSolve(self._lsqr, self.calibration, tau)
            try:
                z = inner.run(b, upper_only, guess=not self.always_lsqr)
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
        left = [each for each in self._offered() if each.name not in self._rejected]
        affordable, ratio = np.inf, self.gamma / self.balanced
        # Near balance, inner solves cost what they must. Far out they may never converge, and
        # where a factor fails there, nothing weaker will do.
        if self.settled and max(ratio, 1 / ratio) > FAR:
            affordable = DEARER * max(self._seconds, 1.0)
            if any(each.factored and each.name == self._chosen for each in left):
                left = [each for each in left if each.factored]
        chosen = choose(
            left, self._try, iteration_limit(self.A.cols), self._chosen, self.demand, affordable
        )
        self._chosen, self._seconds = chosen or (self._chosen, self._seconds)
        return chosen is not None

    @property
    def iteration_seconds(self) -> float:
        """Collective. What one iteration is predicted to take."""
        return next((each.iteration for each in self._offered() if each.name == self._chosen), 1.0)

    def _release(self) -> None:
        if self._lsqr is not None:
            self._lsqr.destroy()
        self._lsqr = None
        super()._release()


class _Outgrown(Exception):
    """The preconditioner was not built for the common null space that has been found."""
