"""The locked vectors, with their values and errors recomputed from A and L alone."""

from collections.abc import Callable

import numpy as np

from pjbd.inner.projector import Projector
from pjbd.parallel.agree import dot, norm, on_root, row_norms, total
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import along, squared
from pjbd.partial_gsvd.certify.error_bounds import ATTAINABLE, NOISY, UNKNOWN, USABLE, Measures
from pjbd.partial_gsvd.certify.rayleigh_ritz import rayleigh_ritz
from pjbd.partial_gsvd.certify.refinement import refined
from pjbd.pencil.operands import Operand

# A vector that takes in this much of an uncertified one is certified anew.
MIXED = 1e-2
# New vectors whose images are this orthogonal are left as they are.
ORTHOGONAL = 1e-12
# A combination of products may stand for a product if its terms are at most this much larger.
CANCELLATION = 1.5
# Up to this κ, one application of the preconditioner bounds a projection closely enough.
SHARP_KAPPA = 1.5
# The share of the tolerance that the solve for a sharper bound may add.
SHARPENING_SHARE = 0.05
# Roundings in a norm and a quotient.
FIXED_ROUNDINGS = 4
# Rounding below this share of the tolerance is not worth bounding entry by entry.
NEGLIGIBLE_SHARE = 0.02
# The relative gap that is assumed for the second-order effect of rounding.
ASSUMED_GAP = 0.05
# Vectors that are certified together: enough for a block solve to pay, and little memory.
CHUNK = 50


class Found:
    """Right vectors in the rows of `X`, as listed, with A X = diag(a) U and L X = diag(l) V.

    `infinite` and `zero` hold null vectors of L and of A, with images of norm 1 under the other
    matrix. `error` bounds each σ's relative error to first order, and is NaN until `certify`.
    Only the methods write these. They are collective.
    """

    def __init__(
        self, projector: Projector, tol: float, order: Callable[[Array], Array], interior: bool
    ) -> None:
        """`order` gives the places of values in the list; `interior` is as in Measures."""
        self._tol, self._order, self._interior = tol, order, interior
        self.projector, self.pencil, self.comm = projector, projector.pencil, projector.comm
        self.clear()

    def clear(self) -> None:
        none = np.empty((0, self.pencil.A.local_cols), self.pencil.dtype)
        self.zero = none
        self.load(none, np.empty(0), none)

    def __len__(self) -> int:
        return len(self.X)

    @property
    def sigma(self) -> Array:
        return self.a / self.l

    def load(self, X: Array, error: Array, infinite: Array) -> None:
        self.X, self.error, self.infinite = X, np.array(error), infinite
        self._measure()

    def _measure(self, known: Array | None = None) -> None:
        """`known` holds the products of the costly matrix with the first rows of X."""

        def products(M: Operand) -> Array:
            if M is not self.pencil.costly:
                return M.apply_block(self.X)
            new = M.apply_block(self.X[0 if known is None else len(known) :])
            self._costly = new if known is None else np.vstack([known, new])
            return self._costly.copy()

        self._costly = self.X[:, :0]
        self.U, self.V = products(self.pencil.A), products(self.pencil.L)
        # A vector on which one matrix vanishes gets a value far out, and fails its check.
        a, el = self.pencil.A.lengths(self.U), self.pencil.L.lengths(self.V)
        tiny = EPS**2 * np.hypot(a, self.pencil.balanced * el)
        self.a, self.l = np.maximum(a, tiny), np.maximum(el, tiny / self.pencil.balanced)
        self.U /= self.a[:, None]
        self.V /= self.l[:, None]
        self._gradient_norms = np.full(len(self), np.nan)
        self._checks: Array | None = None  # The arrays of Measures, once they are asked for.

    def keep(self, chosen: Array) -> None:
        if np.array_equal(chosen, np.arange(len(self))):
            return
        for name in ("X", "U", "V", "a", "l", "error", "_gradient_norms", "_costly"):
            setattr(self, name, getattr(self, name)[chosen])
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
        self.X = np.vstack([self.X, vectors])
        self.error = np.append(self.error, np.full(len(vectors), np.nan))
        if not len(self):
            return
        for M, nulls in (
            (self.pencil.A, self.infinite),
            (self.pencil.L, self.zero),
        ):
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
        before = self.sigma[np.abs(mixing).argmax(axis=1)]
        self.error[:] = np.nan  # A checkpoint may be written between two products.
        self._measure(known)
        moved = np.abs(before / self.sigma - 1) > 2 * (inherited + self._noise())
        self.error = np.where(moved | ((np.abs(mixing) > MIXED) @ unknown), np.nan, inherited)
        self.keep(self._order(self.sigma))

    def _grams(self) -> Array:
        """The inner products of the rows of U, and those of V."""
        local = np.array([along(Y, M.dual(Y)) for M, Y, _ in self._sides()])
        return total(self.comm, local.conj())

    def _combine(self, weights: Array) -> Array | None:
        """Combine the vectors, and their costly products too unless that adds to their rounding."""
        earlier, self.X, M = self.X, weights @ self.X, self.pencil.costly
        if M is None:
            return None
        before, after = (row_norms(self.comm, X * M.column_norms) for X in (earlier, self.X))
        benign = np.all(squared(weights) @ before**2 <= (CANCELLATION * after) ** 2)
        return weights @ self._costly if benign else None

    def cosines(self, gamma: float) -> tuple[Array, Array]:
        """c and s for {A, γL}."""
        length = np.hypot(self.a, gamma * self.l)
        return self.a / length, gamma * self.l / length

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
        for chosen in _chunks(unknown):
            bounds = projector.gradient_bounds(self._gradients(chosen) * s[chosen, None])
            self.error[chosen] = np.where(np.isfinite(bounds), bounds / weights[chosen], UNKNOWN)
        too_large = unknown[self.error[unknown] > USABLE * tol]
        for i in too_large if sharpen and projector.kappa > SHARP_KAPPA else ():
            b = projector.C.stack(s[i] * self.U[i], -c[i] * self.V[i])
            z = projector.solve(b, projector.tau_for(max(SHARPENING_SHARE * tol * weights[i], EPS)))
            bound = projector.C.length(projector.C.apply(z)) + projector.error
            self.error[i] = min(self.error[i], bound / weights[i])

    def _gradients(self, chosen: Array) -> Array:
        """Aᵀu − σ Lᵀv in rows. Their norms are kept."""
        projector, sigma = self.projector, self.sigma[chosen]
        rows = slice(chosen[0], chosen[-1] + 1) if np.all(np.diff(chosen) == 1) else chosen
        gradients = projector.gradients(self.U[rows], self.V[rows], -sigma)
        self._gradient_norms[chosen] = row_norms(self.comm, gradients)
        return gradients

    def measures(self, clean: bool = True) -> Measures:
        """Without `clean`, no inner problem is solved for them."""
        if self._checks is None:
            clean = clean and self.pencil.has_rows  # Both remedies work on left vectors.
            noise, sensitivity, rounding = self._roundings(clean)
            residual = self._residual()
            noisy = np.flatnonzero((residual > self._tol) & (residual < ATTAINABLE * noise))
            if clean and (len(noisy) or (noise > self._tol)[rounding == sensitivity].any()):
                self._clean_left_vectors(noisy, noise)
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
            noise, sensitivity = self._noise(), np.add(*self._rounding())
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
                    rounding[moved] = self._rotate(real, weights, moved) @ rounding[real]
                break
            self.X[moved], self.error[moved] = weights @ self.X[real], np.nan
            self._measure()
            self.certify()
        return noise, sensitivity, rounding

    def _rotate(self, chosen: Array, weights: Array, places: Array) -> Array:
        """Combine refined vectors with their products, which measuring anew would spoil.

        Refined one by one, they are no more orthogonal than they are accurate. Returns the share
        that each new vector has of the errors of each old one.
        """
        shares = np.zeros(weights.shape)
        for left, size in ((self.U, self.a), (self.V, self.l)):
            mixing = weights * size[chosen]
            left[places] = mixing @ left[chosen]
            size[places] = row_norms(self.comm, left[places])
            left[places] /= size[places, None]
            shares = np.maximum(shares, np.abs(mixing) / size[places, None])
        self.X[places], self._costly[places] = (weights @ Y[chosen] for Y in (self.X, self._costly))
        self.error[places], self._gradient_norms[places] = shares @ self.error[chosen], np.nan
        return shares

    def _ritz_pairs(self, chosen: Array, grams: Array) -> tuple[Array, Array]:
        """The weights that make Ritz vectors of the chosen ones, and their values, descending."""
        sigma, grams = self.sigma[chosen], grams[:, chosen[:, None], chosen]
        mixing = on_root(self.comm, lambda: rayleigh_ritz(sigma, *grams))
        a, el = (
            row_norms(self.comm, Y)
            for Y in (mixing * sigma @ self.U[chosen], mixing @ self.V[chosen])
        )
        order = np.argsort(-a / el, kind="stable")
        return (mixing / self.l[chosen])[order], (a / el)[order]

    def _refine(self, noise: Array, sensitivity: Array) -> Array:
        """Certify in twice the precision where rounding is to blame. Returns what is left of it."""
        pencil, tol, rounding = self.pencil, self._tol, np.array(sensitivity)
        failing = (self.error + sensitivity > USABLE * tol) | (noise > tol)
        chosen = np.flatnonzero(failing & (noise > NEGLIGIBLE_SHARE * tol) & (sensitivity < NOISY))
        inexact_null = pencil.null.implicit or (pencil.null.present and pencil.coarse)
        if inexact_null or not (len(chosen) and self.projector.calibration.complete):
            return rounding
        # Only stored entries give more digits.
        kept = [
            side
            for side, M in zip(self._rounding(), (pencil.A, pencil.L), strict=True)
            if not M.explicit
        ]
        left, upper = (
            sum(kept, 0 * rounding) + 2 * EPS * FIXED_ROUNDINGS,
            np.greater(*self.cancellation()),
        )
        for i in chosen[left[chosen] < tol]:
            self.projector.control.describe("certifying in twice the precision")
            better = refined(self.projector, self.X[i], bool(upper[i]), NEGLIGIBLE_SHARE * tol)
            if better.error + left[i] < self.error[i] + sensitivity[i]:
                self.a[i], self.l[i], self.U[i], self.V[i] = better.a, better.el, better.u, better.v
                self.X[i], self._gradient_norms[i] = better.x, norm(self.comm, better.gradient)
                self.error[i], rounding[i] = better.error, left[i]
        return rounding

    def _clean_left_vectors(self, chosen: Array, noise: Array) -> None:
        """Where Ax or Lx is mostly cancellation, its rounding alone spoils the residual.

        The part of [s u; −c v] in range(C) is then taken off that side, if it is within rounding.
        """
        projector, C = self.projector, self.projector.C
        (c, s), upper = self.cosines(projector.gamma), np.greater(*self.cancellation())
        for i in chosen:
            left, rows, weight = (self.U, C.top, s[i]) if upper[i] else (self.V, C.bottom, -c[i])
            tau = max(projector.tau_for(SHARPENING_SHARE * self._tol * abs(weight)), EPS)
            z = projector.solve(C.stack(s[i] * self.U[i], -c[i] * self.V[i]), tau)
            change = C.apply(z)[rows] / weight
            if norm(self.comm, change) <= ATTAINABLE * noise[i]:
                left[i] -= change
        for left in (self.U, self.V):
            # One step towards orthonormal rows, in which the noisier of two moves most.
            excess = total(self.comm, along(left, left)) - np.eye(len(left))
            excess *= abs(excess) <= ATTAINABLE * np.add.outer(noise, noise)
            left -= excess * noise[:, None] ** 2 / np.add.outer(noise**2, noise**2) @ left

    def _sides(self) -> tuple[tuple[Operand, Array, Array], ...]:
        return (self.pencil.A, self.U, self.a), (self.pencil.L, self.V, self.l)

    def cancellation(self) -> Array:
        """‖Dx‖ / ‖Mx‖ for A and for L, with D the column norms: in two rows."""
        return np.array(
            [row_norms(self.comm, self.X * M.column_norms) / size for M, _, size in self._sides()]
        )

    def _noise(self) -> Array:
        """The relative error that rounding, in the entries or the products, leaves in Ax and Lx."""
        return self._summation() + np.add(*self._product_errors())

    def _product_errors(self) -> list[Array]:
        sides = zip(self._sides(), self.cancellation(), strict=True)
        return [2 * M.eps * ratio**M.rounding_power for (M, _, _), ratio in sides]

    def _summation(self) -> float:
        terms = sum(M.sum_roundings for M, _, _ in self._sides())
        return 2 * EPS * (FIXED_ROUNDINGS + terms)

    def _rounding(self) -> list[Array]:
        """What that does to σ, for A and L: to first order, only its part along u and v counts."""
        parts = []
        for (M, left, size), bound in zip(self._sides(), self._product_errors(), strict=True):
            sharper = M.explicit and M.has_rows
            for i in np.flatnonzero(bound > NEGLIGIBLE_SHARE * self._tol) if sharper else ():
                terms = M.apply_absolute(self.X[i]) / size[i]
                parallel = 2 * EPS * dot(self.comm, np.abs(left[i]), terms)
                bound[i] = min(bound[i], parallel + bound[i] ** 2 / ASSUMED_GAP)
            parts.append(bound + EPS * (FIXED_ROUNDINGS + 2 * M.sum_roundings))
        return parts

    def _residual(self) -> Array:
        """‖s Aᵀu − c Lᵀv‖ / (s‖A‖ + c‖L‖), which does not depend on γ."""
        unknown = np.flatnonzero(np.isnan(self._gradient_norms))
        for chosen in _chunks(unknown):
            self._gradients(chosen)
        A, L = self.pencil.A, self.pencil.L
        return self._gradient_norms / (A.norm + self.sigma * L.norm) if len(self) else np.empty(0)

    def drop_trivial(self) -> int:
        """Take out the values that only count as zero or infinite; returns how many were infinite.

        Those stay locked, as they lie before the wanted ones.
        """
        sides = [
            np.array(
                [M.coarse and M.counts_as_zero(x, self.projector.scales) for x in self.X], bool
            )
            for M, _, _ in self._sides()
        ]
        self.infinite = np.vstack([self.infinite, (self.X / self.a[:, None])[sides[1]]])
        self.keep(np.flatnonzero(~(sides[0] | sides[1])))
        return int(sides[1].sum())


def _skew(grams: Array) -> float:
    """How far the vectors with these inner products are from orthonormal."""
    return float(np.abs(grams - np.eye(grams.shape[-1])).max())


def _chunks(indices: Array) -> list[Array]:
    return np.array_split(indices, len(indices) // CHUNK + 1) if len(indices) else []
