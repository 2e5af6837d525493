"""Many right-hand sides of a small pair: one dense decomposition on rank 0 serves them all.

It only proposes λ and x. Both are checked against A and L, and what fails is left to the search.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg as la

from pjbd.inner.petsc_pc import PREFIX
from pjbd.parallel.agree import gather_rows, norm, on_root, row_norms, total
from pjbd.parallel.petsc_features import user_options
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.tikhonov import freedom, verdict
from pjbd.tikhonov.dense_rows import dense_rows
from pjbd.tikhonov.reading import CROSS_VALIDATING, Reading
from pjbd.tikhonov.refinement import SAMPLE_MARGIN
from pjbd.tikhonov.rules import Choice
from pjbd.tikhonov.search import CANCELLED, LAMBDA_LIMITS, SAFETY, WORST_CONDITION
from pjbd.tikhonov.side import Answer, Side
from pjbd.tikhonov.spectrum import Modes, Spectrum
from pjbd.tikhonov.workspace import Workspace

# Enough for matrix products to run at full speed, and few enough to stop between them.
SIDES_A_STEP = 64
# Cross products square κ(C), so beyond this a correction from them need not converge.
CROSS_PRODUCT_CONDITION = 1e6
# A right-hand side whose x is still wrong after so many corrections is left to the search.
MOST_CORRECTIONS = 4
# The discrepancy's curve is reported this far on each side of λ, much as a search leaves it.
CURVE_REACH = 10.0

Proposal = tuple[Choice, dict[str, Array], tuple[str, ...]]


def applies(work: Workspace, count: int) -> bool:
    options = work.options
    if count < 2 or not work.small or not options.quadratic or options.rule == "iteration":
        return False
    tuned = (options.tau, options.scale, options.precond, options.max_steps or "auto")
    untouched = all(isinstance(each, str) and each == "auto" for each in tuned)
    return untouched and not user_options(PREFIX)


def _condition(R: Array) -> float:
    """An estimate, after scaling the columns."""
    scaled = R / la.norm(R, axis=0)
    # R is its own LU factorization.
    return 1 / max(la.lapack.dgecon(scaled, la.norm(scaled, 1, check_finite=False))[0], EPS)


class Batch:
    """Everything is collective. Unless `usable`, C is too near singular for it."""

    def __init__(self, work: Workspace) -> None:
        self.work, self.comm, self.rule = work, work.comm, work.options.chosen_rule
        self.A, self.L = work.projector.pencil.A, work.projector.pencil.L
        self.gamma = work.options.lambda_ or work.projector.pencil.balanced
        self._orthogonal = self.rule not in ("fixed", "discrepancy")
        self._modes: Any = None  # On rank 0, like the next two.
        self._R: Any = None
        self._U: Any = None
        self.kappa = np.inf
        if work.projector.pencil.dimension == self.A.cols <= self.A.rows + self.L.rows:
            self.kappa = self._by_qr() if self._orthogonal else self._by_cross_products()
        self.usable = self.kappa < CROSS_PRODUCT_CONDITION

    def _by_cross_products(self) -> float:
        upper, lower = self.A.dense_gram, self.L.dense_gram

        def decompose() -> float:
            try:
                self._R = la.cholesky(upper + self.gamma**2 * lower, check_finite=False)
            except la.LinAlgError:
                return np.inf
            if self.rule != "fixed":
                self._modes = Modes.by_cross_product(upper, self._R, self.gamma)
            return _condition(self._R)

        return on_root(self.comm, decompose)

    def _by_qr(self) -> float:
        """GCV and the L-curve look at λ far below what cross products resolve."""
        rows = dense_rows(self.A)
        self._typical = [norm(self.comm, M.column_norms) / M.cols**0.5 for M in (self.A, self.L)]
        self._Q, triangle = np.linalg.qr(rows) if len(rows) else (np.empty((0, 0)), rows)
        triangles, lower = self.comm.gather(triangle), self.L.triangle

        def decompose() -> float:
            upper, turn = np.vstack(triangles), None
            height = len(upper)
            if height > self.A.cols:
                turn, upper = np.linalg.qr(upper)
            upper = np.pad(upper, ((0, self.A.cols - len(upper)), (0, 0)))
            self._modes, U = Modes.by_qr(upper, lower, self.gamma)
            self._U = U[:height] if turn is None else turn @ U
            return _condition(self._modes.R)

        return on_root(self.comm, decompose)

    def settings(self) -> dict[str, Any]:
        method = "dense qr" if self._orthogonal else "dense cholesky"
        settings = {"scale": self.gamma, "tau": None, "kappa": self.kappa, "precond": "cholesky"}
        trace = {"trace": "exact"} if self.rule in CROSS_VALIDATING else {}
        return settings | {"precond_method": method} | trace

    def solve(self, sides: list[Side]) -> list[Answer | None]:
        comm, tol = self.comm, SAFETY * self.work.options.tolerance
        B, priors = np.array([side.b for side in sides]), np.array([side.prior for side in sides])
        gradients = self._whole(self.A.apply_t, B)
        spectra = self._spectra(B, gradients)
        proposals = on_root(comm, lambda: self._propose(sides, spectra()))
        lam = np.array([choice.lam for choice, _, _ in proposals])
        X = self._correction(gradients, lam)
        for _ in range(MOST_CORRECTIONS):
            residuals = B - self.A.apply_block(X)
            gradients = self._whole(self.A.apply_t, residuals)
            gradients -= lam**2 * self._whole(self.L.apply_t, self.L.apply_block(X))
            correction = self._correction(gradients, lam)
            errors = SAMPLE_MARGIN * row_norms(comm, correction) / row_norms(comm, priors + X)
            X += correction
            self.work.projector.iterations += len(sides)
            if not (errors > tol).any():
                break
        # Where A fits nothing, the search has the words for it.
        good = (errors <= tol) & (row_norms(comm, X) > 0)
        if self.rule == "discrepancy":
            misses = np.log(row_norms(comm, residuals) / [side.goal for side in sides])
            good &= abs(misses) <= tol * np.array([_slope(*each[:2]) for each in proposals])
        answers: list[Answer | None] = []
        for side, x, error, fit, proposal in zip(sides, X, errors, good, proposals, strict=True):
            choice, curve, notes = proposal
            found = {"lam": choice.lam, "error": float(error), "overruled": bool(choice.overruled)}
            answers.append(
                side.answer(x, curve, notes=notes, **found) if fit and choice.found else None
            )
        return answers

    def _whole(self, product: Callable[[Array], Array], block: Array) -> Array:
        """The products with the rows of `block`, as whole columns."""
        return gather_rows(self.comm, np.column_stack([product(row) for row in block]))

    def _correction(self, gradients: Array, lam: Array) -> Array:
        """(AᵀA + λ²LᵀL)⁻¹ of each column, as local rows."""

        def solve() -> Array:
            if self.rule == "fixed":
                return la.cho_solve((self._R, False), gradients, check_finite=False)
            modes = self._modes
            gains = 1 / (modes.c[:, None] ** 2 + np.outer(modes.s, lam) ** 2)
            return modes.combine(gains * modes.project(gradients))

        return np.ascontiguousarray(on_root(self.comm, solve)[slice(*self.A.col_range)].T)

    def _spectra(self, B: Array, gradients: Array) -> Callable[[], list[Spectrum]]:
        """The function that makes them on rank 0."""
        if self._orthogonal:
            inside = B @ self._Q
            beyond = total(self.comm, np.square(B - inside @ self._Q.T).sum(axis=1))
            parts = self.comm.gather(inside)

        def make() -> list[Spectrum]:
            if self._modes is None:
                return []
            if self._orthogonal:
                beta = np.hstack(parts) @ self._U
                outside = beyond + np.square(np.hstack(parts) - beta @ self._U.T).sum(axis=1)
            else:
                beta = self._modes.project(gradients).T / self._modes.c
                outside = 1 - np.square(beta).sum(axis=1)
            return [Spectrum(self._modes, *each) for each in zip(beta, outside, strict=True)]

        return make

    def _propose(self, sides: list[Side], spectra: list[Spectrum]) -> list[Proposal]:
        """Not collective."""
        if self.rule == "fixed":
            return [(Choice(self.gamma), {}, ())] * len(sides)
        modes, rows, proposals = self._modes, self.work.rows, []
        free = freedom.from_values(modes.c, modes.s, rows)
        for side, spectrum in zip(sides, spectra, strict=True):
            needed = free if self.rule in CROSS_VALIDATING else None
            reading = Reading(self.rule, spectrum, needed, rows, side.goal, *self._range(spectrum))
            choice, curve = reading.choose(), reading.curve()
            if self.rule == "discrepancy":
                near = abs(np.log(curve["lambda"] / choice.lam)) < np.log(CURVE_REACH)
                curve = {name: part[near] for name, part in curve.items()}
            proposals.append((choice, curve, verdict.notes(reading, choice, curve)))
        return proposals

    def _range(self, spectrum: Spectrum) -> tuple[float, float]:
        """Not collective. The decades that a search would cover before rounding stops it."""
        if not self._orthogonal:
            return self.gamma / CROSS_PRODUCT_CONDITION, self.gamma * CROSS_PRODUCT_CONDITION
        c, s = self._modes.c, self._modes.s
        decades = round(np.log10(LAMBDA_LIMITS[1]))
        ends = []
        for side in (-1, 1):
            end = self.gamma
            for lam in self.gamma * 10.0 ** (side * np.arange(1, decades + 1)):
                values = np.hypot(c, lam * s)
                size = abs(self._modes.squared_length(spectrum.coefficients(lam))) ** 0.5
                terms = size * (self._typical[0] if side < 0 else lam * self._typical[1])
                left = spectrum.misfit(lam) if side < 0 else spectrum.penalty(lam)
                if values.max() > WORST_CONDITION * values.min():
                    break
                if not left**0.5 >= CANCELLED * terms:
                    break
                end = lam
            ends.append(end)
        return ends[0], ends[1]


def _slope(choice: Choice, curve: dict[str, Array]) -> float:
    """d log ‖Ax − b‖ / d log λ, which turns an error of the residual into one of λ."""
    logs = np.log(curve["lambda"])
    if len(logs) < 2:
        return 0.0
    slopes = np.gradient(np.log(curve["residual_norm"]), logs)
    return float(np.interp(np.log(choice.lam), logs, slopes))
