"""The joint bidiagonalization process: its state, one step, and a thick restart."""

from collections.abc import Callable

import numpy as np

from pjbd.inner.projector import Projector
from pjbd.jbd.basis import FRESH_STREAMS, Basis, Block
from pjbd.parallel.agree import norm
from pjbd.parallel.control import Snapshot, Stop
from pjbd.parallel.gram_schmidt import orthogonalize
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array

# A coefficient this small beside its operands is rounding: the subspace is invariant.
BREAKDOWN = 8 * EPS
# A vector is of no use if what counts as zero makes up this share of its image.
LOST = 1e-3
# The solve that takes a fresh vector out of a common null space need not be accurate.
FRESH_ERROR = 1e-3

# Given the process and the new β, the indices of the earlier ṽ to orthogonalize against.
Selection = Callable[["Recurrence", float], Array]


def no_reorthogonalization(_process: "Recurrence", _beta: float) -> Array:
    return np.empty(0, int)


class Recurrence:
    """The state after k steps, with P the projector onto range(C) and Ṽ = CZ:

        A Zₖ = Uₖ Bₖ,    P [Uₖ; 0] = Ṽₖ Bₖᵀ + βₖ ṽₖ₊₁ eₖᵀ + O(κτ),    γL Zₖ Sₖ = Ûₖ B̂ₖ,

    where Sₖ = diag(1, −1, 1, …). Bₖ is upper bidiagonal; after a restart it begins with a
    diagonal block and one full column. zᵢ is stored in place of ṽᵢ, so that no ṽᵢ can drift out
    of range(C). All of them are orthogonal to the `locked` vectors in the inner product (Cy)ᵀ(Cz).

    U, Û and B̂ are kept only with `left_vectors`, which rules out restarts. `select` chooses the
    vectors to reorthogonalize against; the default is all, which is rJBD. `select_left` does the
    same for U, given the new α; the default is none. Methods are collective.
    """

    def __init__(
        self,
        projector: Projector,
        seed: int = 0,
        capacity: int = 16,
        left_vectors: bool = False,
        select: Selection | None = None,
        select_left: Selection | None = None,
        basis: Basis | None = None,
    ) -> None:
        self.projector, self.comm, self.seed, self.select = projector, projector.comm, seed, select
        self.left_vectors, self.select_left = left_vectors, select_left
        self._Z = basis or projector.pencil.adopt(Basis(projector.pencil.A))
        self._Z.reserve(capacity)
        self.U, self.U_hat = (
            Block(M.local_rows, M.dtype) for M in (projector.pencil.A, projector.pencil.L)
        )
        self._fresh_count = 0
        self.reset()

    def reset(self, locked: Array | None = None, room: int | None = None) -> None:
        """Forget all steps. The rows of `locked` must be orthonormal in C's inner product.

        `room` sets aside memory for exactly that many further vectors.
        """
        self._Z.size = self.U.size = self.U_hat.size = 0
        if room is not None:
            capacity = room + (0 if locked is None else len(locked))
            self._Z.clear()
            self._Z.reserve(min(capacity, self.projector.pencil.dimension))
        if locked is not None:
            self._Z.extend(locked)
        self.locked = self._Z.size
        self.alpha: list[float] = []
        self.beta: list[float] = []
        self.alpha_hat: list[float] = []
        self.beta_hat: list[float] = []
        self._arrow = np.empty(0)  # The column of B that couples the kept vectors to the next.
        self.exhausted = False  # The basis spans the whole space.
        self.solution = np.empty(0)  # z̄ of the last inner solve.

    @property
    def steps(self) -> int:
        return len(self.alpha)

    @property
    def kept(self) -> int:
        """The leading vectors that the last restart left."""
        return len(self._arrow)

    @property
    def Z(self) -> Array:
        """z₁ … zₖ₊₁ in its rows; without zₖ₊₁ once `exhausted`."""
        return self._Z.vectors[self.locked :]

    @property
    def B(self) -> Array:
        B = np.diag(self.alpha) + np.diag(self.beta[:-1], 1) if self.steps else np.empty((0, 0))
        if self.steps > self.kept:
            B[: self.kept, self.kept] = self._arrow
        return B

    @property
    def B_hat(self) -> Array:
        if not self.alpha_hat:
            return np.empty((0, 0))
        return np.diag(self.alpha_hat) + np.diag(self.beta_hat[:-1], 1)

    def start(self, z: Array) -> float:
        """Begin with ṽ₁ ∝ Cz, and return the norm of Cz beside the locked vectors."""
        self._carry = np.zeros(self.projector.pencil.A.local_rows, self.projector.pencil.dtype)
        return self._extend(np.array(z, self.projector.pencil.dtype), 0.0)

    def start_left(self, u: Array, tau: float) -> float:
        """Begin with β₀ ṽ₁ = P [u; 0] for a unit u, and return β₀.

        Then A Zₖ = [u Uₖ] [β₀e₁ᵀ; Bₖ]: the lower bidiagonal form of Kilmer, Hansen and Español.
        """
        beta = self.start(self.projector.solve_upper(u, tau))
        self._carry = beta * u
        return beta

    def step(self, tau: float) -> None:
        """One step, with the inner problem solved to τ. Stop leaves the state as it was."""
        # αᵢ uᵢ = ṽᵢ(1:m) − βᵢ₋₁ uᵢ₋₁
        z = self._Z.vectors[-1]
        u = self._upper - self._carry
        alpha = norm(self.comm, u)
        if self.select_left and len(block := self.U.vectors[self.select_left(self, alpha)]):
            # A semiorthogonal block does not give the norm by Pythagoras.
            alpha = norm(self.comm, u) if orthogonalize(self.comm, block, u)[1] else 0.0
        if alpha <= BREAKDOWN * (self.beta[-1] if self.beta else 0.0):
            alpha = 0.0
        u *= 1 / alpha if alpha else 0.0

        # βᵢ ṽᵢ₊₁ = P [uᵢ; 0] − αᵢ ṽᵢ, reorthogonalized
        w = self._projected(u, alpha, z, tau) if alpha else np.zeros_like(z)
        self.solution = w + alpha * z
        if self.left_vectors:
            self.U.append(u)
            self._lower_step(z)
        self.alpha.append(alpha)
        try:
            beta = self._extend(w, BREAKDOWN * alpha)
        except Stop:
            self.alpha.pop()
            raise
        self.beta.append(beta)
        u *= beta
        self._carry = u
        if self.left_vectors:
            # β̂ᵢ = αᵢ βᵢ / α̂ᵢ
            self.beta_hat.append(alpha * beta / self.alpha_hat[-1] if self.alpha_hat[-1] else 0.0)

    def _projected(self, u: Array, alpha: float, z: Array, tau: float) -> Array:
        """The w with Cw = P [u; 0] − α Cz."""
        projector, C = self.projector, self.projector.C
        if not projector.pencil.null.implicit:
            return projector.pencil.null.remove(projector.solve_upper(u, tau) - alpha * z)
        # Taking αz off afterwards would let its part in the null space grow from step to step.
        return projector.solve(C.stack(u, 0.0) - alpha * C.apply(z), tau)

    def _lower_step(self, z: Array) -> None:
        # α̂ᵢ ûᵢ = (−1)ⁱ⁻¹ ṽᵢ(m+1:m+p) − β̂ᵢ₋₁ ûᵢ₋₁
        u_hat = self.projector.pencil.L.apply(z) * ((-1) ** self.steps * self.projector.gamma)
        previous = self.beta_hat[-1] if self.steps else 0.0
        if previous:
            u_hat -= previous * self.U_hat.vectors[-1]
        alpha_hat = norm(self.comm, u_hat)
        if alpha_hat <= BREAKDOWN * previous:
            alpha_hat = 0.0
        self.alpha_hat.append(alpha_hat)
        self.U_hat.append(u_hat, 1 / alpha_hat if alpha_hat else 0.0)

    def _extend(self, w: Array, negligible: float) -> float:
        """Append w, orthonormalized, and return its norm; at a breakdown, a fresh vector and 0."""
        if self.select is None and self._Z.size >= self.projector.pencil.dimension:
            self.exhausted = True
            return 0.0
        size = beta = self._reorthogonalize(w) if self.select and self.steps else self.deflate(w)
        if beta <= negligible or self._lost_in_null_space(w, size):
            self._fresh_count += 1
            w = self.projector.random_vector(self.seed, FRESH_STREAMS + self._fresh_count)
            if self.projector.pencil.null.implicit:
                w = self.projector.solve(
                    self.projector.C.apply(w), self.projector.tau_for(FRESH_ERROR)
                )
            size, beta = self.deflate(w), 0.0
            size *= not self._lost_in_null_space(w, size)
        if not size:
            self.exhausted = True
            return 0.0
        self._upper = self.projector.pencil.A.apply(w * (1 / size))
        self._Z.append(w, 1 / size)
        return beta

    def _lost_in_null_space(self, w: Array, size: float) -> bool:
        """Where the rank of C is not known, only this shows that the space is used up."""
        projector = self.projector
        return (
            projector.pencil.null.implicit
            and size <= norm(self.comm, projector.pencil.zero_level(projector.gamma) * w) / LOST
        )

    def _reorthogonalize(self, w: Array) -> float:
        assert self.select is not None
        size = norm(self.comm, self.projector.C.apply(w))
        chosen = self.select(self, size)
        if not len(chosen):
            return size
        C = self.projector.C
        left = orthogonalize(self.comm, self.Z[chosen], w, C.apply_gram)[1]
        return norm(self.comm, C.apply(w)) if left else 0.0

    def deflate(self, w: Array) -> float:
        """Make w orthogonal to the whole basis, in place, and return ‖Cw‖."""
        C = self.projector.C
        size = (
            orthogonalize(self.comm, self._Z.vectors, w, C.apply_gram)[1] if self._Z.size else None
        )
        # That norm comes from Pythagoras, which needs a basis that `select` does not keep.
        return C.length(C.apply(w)) if size is None or (size and self.select) else size

    def restart(self, left: Array, c: Array, right: Array) -> None:
        """Keep the Ritz triplets Bₖ `right[i]` = `c[i]` `left[i]`, all c[i] > 0, and zₖ₊₁."""
        assert not self.left_vectors and not self.exhausted
        self._arrow = self.beta[-1] * left[:, -1]
        following = self._Z.vectors[-1].copy()
        self._Z.rotate(self.locked, right)
        # The left Ritz vectors are A xᵢ / cᵢ, so U itself is never needed.
        self._carry = self.projector.pencil.A.apply((self._arrow / c) @ self.Z)
        self._Z.append(following)
        self.alpha, self.beta = c.tolist(), [0.0] * len(c)

    def snapshot(self) -> Snapshot:
        """The state, in arrays that are valid until the next step. Keys begin with `jbd_`."""
        counts = [self.locked, self._fresh_count, self.exhausted]
        small = {name: np.array(getattr(self, name)) for name in _COEFFICIENTS}
        small |= {"arrow": self._arrow, "counts": np.array(counts, float)}
        return Snapshot(
            {},
            {f"jbd_{name}": array for name, array in small.items()},
            {
                "jbd_z": ("n", self._Z.vectors),
                "jbd_carry": ("m", self._carry[None]),
                "jbd_u": ("m", self.U.vectors),
                "jbd_u_hat": ("p", self.U_hat.vectors),
            },
        )

    def restore(self, saved: Snapshot) -> None:
        """Go on from `saved`; the projector must have the γ that it had then."""
        self.reset(saved.vectors["jbd_z"][1])
        self.locked, self._fresh_count, exhausted = (int(n) for n in saved.small["jbd_counts"])
        self.exhausted = bool(exhausted)
        for name in _COEFFICIENTS:
            setattr(self, name, saved.small[f"jbd_{name}"].tolist())
        self._arrow = saved.small["jbd_arrow"]
        self._carry = np.array(saved.vectors["jbd_carry"][1][0])
        self.U.extend(saved.vectors["jbd_u"][1])
        self.U_hat.extend(saved.vectors["jbd_u_hat"][1])
        if not self.exhausted:
            self._upper = self.projector.pencil.A.apply(self._Z.vectors[-1])


_COEFFICIENTS = ("alpha", "beta", "alpha_hat", "beta_hat")
