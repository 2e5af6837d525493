"""Many right-hand sides of a small pair: one dense decomposition on rank 0 serves them all.

It only proposes λ and x. Both are checked against A and L, and what fails is left to the
projected solver.
"""

from typing import Any

import numpy as np
import scipy.linalg as la

from pjbd.inner.petsc_pc import PREFIX
from pjbd.parallel.agree import gather_rows, norm, on_root
from pjbd.parallel.control import Cause
from pjbd.parallel.environment.petsc_features import user_options
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.tikhonov.l2.projected import CANCELLED, DIRECT, SAFETY, WIDEST_RATIO, WORST_CONDITION
from pjbd.tikhonov.l2.refiner import SAMPLE_MARGIN
from pjbd.tikhonov.l2.spectrum import Modes, Spectrum
from pjbd.tikhonov.l2.trace import from_values
from pjbd.tikhonov.problem import Problem
from pjbd.tikhonov.right_hand_side import Answer, RightHandSide
from pjbd.tikhonov.rules.rule import Choice, Coverage
from pjbd.tikhonov.search import Solver, State

# Cross products square κ(C), so beyond this a correction from them need not converge.
CROSS_PRODUCT_CONDITION = 1e6
# A right-hand side whose x is still wrong after so many corrections is given up.
MOST_CORRECTIONS = 4


def applies(problem: Problem, count: int) -> bool:
    options, A = problem.options, problem.A
    if count < 2 or not problem.small or not options.quadratic or options.rule == "iteration":
        return False
    tuned = (options.tau, options.scale, options.precond_kind, options.max_steps or "auto")
    untouched = all(each == "auto" for each in tuned)
    cheaper = A.explicit or A.cols <= count * problem.limits.recovered_columns
    return untouched and cheaper and problem.L.has_rows and not user_options(PREFIX)


def _condition(R: Array) -> float:
    """An estimate, after scaling the columns."""
    scaled = R / la.norm(R, axis=0)
    # R is its own LU factorization.
    return 1 / max(la.lapack.dgecon(scaled, la.norm(scaled, 1, check_finite=False))[0], EPS)


class Decomposition:
    """Everything is collective. Unless `usable`, C is too near singular for it."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.comm, self.options = problem, problem.comm, problem.options
        self.A, self.L = problem.A, problem.L
        self.gamma = self.options.lambda_ or problem.pencil.balanced
        self._orthogonal = self.options.chosen_rule not in ("fixed", "discrepancy")
        self.modes: Any = None  # On rank 0, like the next three.
        self._R: Any = None
        self._U: Any = None
        self._trace: Any = None
        self.kappa = np.inf
        if problem.pencil.dimension == self.A.cols <= self.A.rows + self.L.rows:
            self.kappa = self._by_qr() if self._orthogonal else self._by_cross_products()
        self.usable = self.kappa < CROSS_PRODUCT_CONDITION

    def _by_cross_products(self) -> float:
        upper, lower = self.A.dense_gram, self.L.dense_gram

        def decompose() -> float:
            try:
                self._R = la.cholesky(upper + self.gamma**2 * lower, check_finite=False)
            except la.LinAlgError:
                return np.inf
            if self.options.lambda_ is None:
                self.modes = Modes.by_cross_product(upper, self._R, self.gamma)
            return _condition(self._R)

        return on_root(self.comm, decompose)

    def _by_qr(self) -> float:
        """GCV and the L-curve look at λ far below what cross products resolve."""
        rows = np.vstack(list(self.A.row_blocks()))
        self._typical = [norm(self.comm, M.column_norms) / M.cols**0.5 for M in (self.A, self.L)]
        self._Q, triangle = np.linalg.qr(rows) if len(rows) else (np.empty((0, 0)), rows)
        triangles, lower = self.comm.gather(triangle), self.L.triangle

        def decompose() -> float:
            upper, turn = np.vstack(triangles), None
            height = len(upper)
            if height > self.A.cols:
                turn, upper = np.linalg.qr(upper)
            upper = np.pad(upper, ((0, self.A.cols - len(upper)), (0, 0)))
            self.modes, U = Modes.by_qr(upper, lower, self.gamma)
            self._U = U[:height] if turn is None else turn @ U
            self._trace = from_values(self.modes.c, self.modes.s, self.problem.rows)
            return _condition(self.modes.R)

        return on_root(self.comm, decompose)

    def settings(self) -> dict[str, Any]:
        method = "dense qr" if self._orthogonal else "dense cholesky"
        settings = {"scale": self.gamma, "tau": None, "kappa": self.kappa, "precond": "cholesky"}
        trace = {"trace": "exact"} if self._orthogonal and self.options.rule != "lcurve" else {}
        return settings | {"precond_method": method} | trace

    def solve(self, gradient: Array, lam: float) -> Array:
        """(AᵀA + λ²LᵀL)⁻¹ `gradient`"""
        whole, modes = gather_rows(self.comm, gradient), self.modes

        def solve() -> Array:
            if modes is None:
                return la.cho_solve((self._R, False), whole, check_finite=False)
            return modes.combine(modes.project(whole) / (modes.c**2 + (lam * modes.s) ** 2))

        return on_root(self.comm, solve)[slice(*self.A.col_range)]

    def spectrum(self, rhs: RightHandSide) -> Any:
        """On rank 0."""
        if not self._orthogonal:
            whole = gather_rows(self.comm, rhs.gradient)
            if self.comm.rank:
                return None
            beta = self.modes.project(whole) / self.modes.c
            return Spectrum(self.modes, beta, 1 - beta @ beta)
        inside = rhs.b @ self._Q
        beyond, inside = norm(self.comm, rhs.b - self._Q @ inside), gather_rows(self.comm, inside)
        if self.comm.rank:
            return None
        beta = inside @ self._U
        spectrum = Spectrum(self.modes, beta, beyond**2 + la.norm(inside - self._U @ beta) ** 2)
        spectrum.rows, spectrum.trace = self.problem.rows, self._trace
        return spectrum

    def range(self, spectrum: Spectrum) -> list[float]:
        """Not collective. The decades that can be traced before rounding takes over."""
        if not self._orthogonal:
            return [self.gamma / CROSS_PRODUCT_CONDITION, self.gamma * CROSS_PRODUCT_CONDITION]
        ends, decades = [], np.arange(round(np.log10(WIDEST_RATIO)) + 1)
        for side, typical in zip((-1, 1), self._typical, strict=True):
            lam = self.gamma * 10.0 ** (side * decades)
            values = np.hypot(self.modes.c, np.outer(lam, self.modes.s))
            left = spectrum.misfit(lam) if side < 0 else spectrum.penalty(lam) / lam**2
            sound = left >= (CANCELLED * typical) ** 2 * abs(spectrum.size(lam))
            sound &= values.max(axis=1) <= WORST_CONDITION * values.min(axis=1)
            ends.append(float(lam[np.cumprod(sound[1:]).sum()]))
        return ends


class DenseSolver(Solver):
    def __init__(self, decomposition: Decomposition, rhs: RightHandSide) -> None:
        self.decomposition, self.rhs, self.comm = decomposition, rhs, decomposition.comm
        self.aim, self._x = SAFETY * decomposition.options.tolerance, np.zeros_like(rhs.prior)
        self._spectrum: Any = None
        self._misfit = rhs.b

    def begin(self, state: State) -> None:
        self._spectrum = self.decomposition.spectrum(self.rhs)
        state.ends = on_root(self.comm, lambda: self.decomposition.range(self._spectrum))
        state.closed = [Cause.ROUNDING, Cause.ROUNDING]

    def curve(self) -> Spectrum:
        return self._spectrum

    def coverage(self, lam: float) -> Coverage:
        return Coverage(*DIRECT)

    def refine(self, state: State, choice: Choice, settled: bool) -> float:
        decomposition, rhs, comm, lam = self.decomposition, self.rhs, self.comm, choice.lam
        A, L, x = decomposition.A, decomposition.L, decomposition.solve(rhs.gradient, lam)
        for _ in range(MOST_CORRECTIONS):
            residual = rhs.b - A.apply(x)
            step = decomposition.solve(A.apply_t(residual) - lam**2 * L.apply_t(L.apply(x)), lam)
            error = SAMPLE_MARGIN * np.divide(norm(comm, step), norm(comm, rhs.prior + x))
            x = x + step
            decomposition.problem.projector.iterations += 1
            if error <= self.aim:
                break
        self._x, self._misfit, sound = x, residual, error <= self.aim
        if rhs.noise is not None:
            # Cross products may spoil the curve, so the true residual must be that of a λ nearby.
            near, misfit = lam * np.exp([-self.aim, self.aim]), norm(comm, residual) ** 2
            least, most = on_root(comm, lambda: self._spectrum.misfit(near))
            sound &= least <= misfit <= most
            state.ends = [lam / DIRECT[0], lam * DIRECT[0]]  # Only so much of it is reported.
        self.failure = "" if sound else "the dense decomposition is not accurate enough"
        return float(error)

    def misfit(self, lam: float) -> Array:
        return self._misfit

    def answer(self, state: State, lam: float) -> Answer:
        return Answer(self._x, lam, error=state.error)

    def settings(self) -> dict[str, Any]:
        return self.decomposition.settings()
