"""The locked vectors, with bounds on their errors that come from A and L alone."""

from collections.abc import Callable

import numpy as np

from pjbd.inner.projector import Projector
from pjbd.parallel.agree import on_root, total
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import along, squared
from pjbd.partial_gsvd.certify.error_bounds import ATTAINABLE, NOISY, UNKNOWN, USABLE, Measures
from pjbd.partial_gsvd.certify.rayleigh_ritz import rayleigh_ritz
from pjbd.partial_gsvd.certify.refinement import refined
from pjbd.partial_gsvd.certify.rounding import (
    FIXED_ROUNDINGS,
    NEGLIGIBLE_SHARE,
    SHARPENING_SHARE,
    clean_left_vectors,
    noise_of,
    sensitivities,
)
from pjbd.partial_gsvd.certify.triplets import Triplets, chunks

# A vector that takes in this much of an uncertified one is certified anew.
MIXED = 1e-2
# New vectors whose images are this orthogonal are left as they are.
ORTHOGONAL = 1e-12
# Up to this κ, one application of the preconditioner bounds a projection closely enough.
SHARP_KAPPA = 1.5


class Found(Triplets):
    """The vectors that are locked, as listed, and how far their values can be off.

    `infinite` and `zero` hold null vectors of L and of A, with images of norm 1 under the other
    matrix. `error` bounds each σ's relative error to first order, and is NaN until `certify`.
    Only the methods write these. They are collective.
    """

    def __init__(
        self, projector: Projector, tol: float, order: Callable[[Array], Array], interior: bool
    ) -> None:
        """`order` gives the places of values in the list; `interior` is as in Measures."""
        super().__init__(projector)
        self._tol, self._order, self._interior = tol, order, interior
        self.clear()

    def clear(self) -> None:
        none = np.empty((0, self.pencil.A.local_cols), self.pencil.dtype)
        self.zero = none
        self.load(none, np.empty(0), none)

    def load(self, X: Array, error: Array, infinite: Array) -> None:
        self.X, self.error, self.infinite = X, np.array(error), infinite
        self._measure()

    def _measure(self, known: Array | None = None) -> None:
        super()._measure(known)
        self._checks: Array | None = None  # The arrays of Measures, once they are asked for.

    def keep(self, chosen: Array) -> None:
        if np.array_equal(chosen, np.arange(len(self))):
            return
        super().keep(chosen)
        self.error = self.error[chosen]
        self._checks = None if self._checks is None else self._checks[:, chosen]

    def remove(self, chosen: Array, gamma: float) -> Array:
        """Unlock these vectors, and return them with norm 1 under [A; γL]."""
        vectors = (self.X / np.hypot(self.a, gamma * self.l)[:, None])[chosen]
        self.keep(np.setdiff1d(np.arange(len(self)), chosen))
        return vectors

    def lock_trivial(self, vector: Array, infinite: bool) -> None:
        if infinite:
            self.infinite = np.vstack([self.infinite, vector])
        else:
            self.zero = np.vstack([self.zero, vector])
        self.add(self.X[:0])

    def add(self, vectors: Array) -> None:
        """Take in more vectors, and make all of them a Rayleigh-Ritz basis of their span."""
        costly = self.pencil.costly
        measured = len(self) if costly and len(vectors) else 0
        certified = np.append(self.sigma, np.full(len(vectors), np.nan))
        self.X = np.vstack([self.X, vectors])
        self.error = np.append(self.error, np.full(len(vectors), np.nan))
        if not len(self):
            return
        for M, nulls in ((self.pencil.A, self.infinite), (self.pencil.L, self.zero)):
            if len(nulls):
                X = self.X[measured:]
                X -= total(self.comm, along(X, M.apply_gram_block(nulls))) @ nulls
        self._measure(self._costly[:measured] if measured else None)
        grams = self._grams()
        if np.isnan(self.error).all() and _skew(grams) < ORTHOGONAL and not costly:
            return self.keep(self._order(self.sigma))
        mixing = on_root(self.comm, lambda: rayleigh_ritz(self.sigma, *grams))
        known = self._combine(mixing / self.l)
        # A certified error passes to the new vectors, unless they have really changed.
        unknown = np.isnan(self.error)
        inherited = np.sqrt(squared(mixing) @ np.where(unknown, 0, self.error) ** 2)
        before = certified[np.abs(mixing).argmax(axis=1)]
        self.error[:] = np.nan  # A checkpoint may be written between two products.
        self._measure(known)
        move = np.abs(before / self.sigma - 1)
        changed = (move > 2 * (inherited + noise_of(self))) | (np.abs(mixing) > MIXED) @ unknown
        # Noise can move a value by more than its bound, if that was found in twice the precision.
        self.error = np.where(changed, np.nan, inherited + move)
        self.keep(self._order(self.sigma))

    def orthonormal(self, gamma: float) -> Array:
        """All vectors, of norm 1 in the inner product of [A; γL]."""
        return np.vstack([self.infinite, self.X / np.hypot(self.a, gamma * self.l)[:, None]])

    def certify(self, sharpen: bool = True) -> None:
        """Fill in the unknown errors.

        With r = s Aᵀu − c γLᵀv, some true value lies within a relative ‖r‖ / 2cs of σ, in the
        norm of (CᵀC)⁻¹. That is the norm of the projection of [s u; −c v], which no scaling of
        the columns changes. A quick bound on it is replaced by a solve if it does not suffice.
        """
        projector, tol = self.projector, self._tol
        c, s = self.cosines(projector.gamma)
        weights, unknown = 2 * c * s, np.flatnonzero(np.isnan(self.error))
        for chosen in chunks(unknown):
            bounds = projector.gradient_bounds(self._gradients(chosen) * s[chosen, None])
            self.error[chosen] = np.where(np.isfinite(bounds), bounds / weights[chosen], UNKNOWN)
        too_large = unknown[self.error[unknown] > USABLE * tol]
        for i in too_large if sharpen and projector.kappa > SHARP_KAPPA else ():
            b = projector.C.stack(s[i] * self.U[i], -c[i] * self.V[i])
            z = projector.solve(b, projector.tau_for(max(SHARPENING_SHARE * tol * weights[i], EPS)))
            bound = projector.C.length(projector.C.apply(z)) + projector.error
            self.error[i] = min(self.error[i], bound / weights[i])

    def measures(self, clean: bool = True) -> Measures:
        """Without `clean`, no inner problem is solved for them."""
        if self._checks is None:
            clean = clean and self.pencil.has_rows  # Both remedies work on left vectors.
            noise, sensitivity, rounding = self._roundings(clean)
            residual = self._residual()
            noisy = np.flatnonzero((residual > self._tol) & (residual < ATTAINABLE * noise))
            if clean and (len(noisy) or (noise > self._tol)[rounding == sensitivity].any()):
                clean_left_vectors(self, noisy, noise, self._tol)
                self._gradient_norms[:] = np.nan
                residual = self._residual()
            self._checks = np.array([rounding, residual, noise, sensitivity])
            if (rounding < sensitivity).any():
                self.keep(self._order(self.sigma))
        rounding, residual, noise, sensitivity = self._checks
        return Measures(
            self.sigma, self.error.copy(), rounding, residual, noise, sensitivity, self._interior
        )

    def _roundings(self, refine: bool) -> tuple[Array, Array, Array]:
        """`noise`, `sensitivity` and `rounding`, as in Measures.

        The second-order bounds hold for Ritz vectors. Noisy products leave the vectors of close
        values mixed, which only the refined products show; they are then combined anew.
        """
        for last in (False, True):
            noise, sensitivity = noise_of(self), np.add(*sensitivities(self, self._tol))
            rounding = self._refine(noise, sensitivity) if refine else sensitivity
            if not (sharper := rounding < sensitivity).any():
                break
            real, grams = np.flatnonzero(sensitivity < NOISY), self._grams()
            weights, ritz = self._ritz_pairs(real, grams)
            off = np.abs(np.sort(self.sigma[real])[::-1] / ritz - 1)
            moved = real[np.argsort(-self.sigma[real], kind="stable")]
            if last or off[sharper[moved]].max() < NEGLIGIBLE_SHARE * self._tol:
                rounding[moved] += off * sharper[moved]
                if _skew(grams) > self._tol:
                    shares = self._rotate(real, weights, moved)
                    rounding[moved] = shares @ rounding[real]
                    self.error[moved] = shares @ self.error[real]
                break
            self.X[moved], self.error[moved] = weights @ self.X[real], np.nan
            self._measure()
            self.certify()
        return noise, sensitivity, rounding

    def _refine(self, noise: Array, sensitivity: Array) -> Array:
        """Certify in twice the precision where rounding is to blame. Returns what is left of it."""
        pencil, tol, rounding = self.pencil, self._tol, np.array(sensitivity)
        failing = (self.error + sensitivity > USABLE * tol) | (noise > tol)
        null = pencil.null
        if singular := null.present or null.dropped:
            # Where both matrices cancel, the value depends on which directions count as null.
            failing &= EPS * self.cancellation().min(axis=0) < tol
        chosen = np.flatnonzero(failing & (noise > NEGLIGIBLE_SHARE * tol) & (sensitivity < NOISY))
        inexact_null = null.implicit or (pencil.coarse and singular)
        if inexact_null or not (len(chosen) and self.projector.calibration.complete):
            return rounding
        # Only stored entries give more digits.
        kept = [
            side
            for side, M in zip(sensitivities(self, tol), (pencil.A, pencil.L), strict=True)
            if not M.explicit
        ]
        left = sum(kept, 0 * rounding) + 2 * EPS * FIXED_ROUNDINGS
        for i in chosen[left[chosen] < tol]:
            self.projector.control.describe("certifying in twice the precision")
            better = refined(self.projector, self.X[i], NEGLIGIBLE_SHARE * tol)
            if better.error + left[i] < self.error[i] + sensitivity[i]:
                self._replace(i, better)
                self.error[i], rounding[i] = better.error, left[i]
        return rounding

    def drop_trivial(self) -> int:
        """Take out the values that only count as zero or infinite; returns how many were infinite.

        Those stay locked, as they lie before the wanted ones.
        """
        sides = [
            np.array(
                [M.coarse and M.counts_as_zero(x, self.projector.scales) for x in self.X], bool
            )
            for M, _, _ in self.sides
        ]
        self.infinite = np.vstack([self.infinite, (self.X / self.a[:, None])[sides[1]]])
        self.keep(np.flatnonzero(~(sides[0] | sides[1])))
        return int(sides[1].sum())


def _skew(grams: Array) -> float:
    """How far the vectors with these inner products are from orthonormal."""
    return float(np.abs(grams - np.eye(grams.shape[-1])).max())
