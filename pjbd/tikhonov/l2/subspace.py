"""The search space of one right-hand side, and the problem projected on it."""

from collections.abc import Callable

import numpy as np
import numpy.linalg as la
from scipy.linalg import qr, solve_triangular

from pjbd.jbd.basis import Block
from pjbd.parallel.agree import norm, on_root, total
from pjbd.parallel.gram_schmidt import PASSES, REPEAT, orthogonal_part, orthogonalize
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array, Comm
from pjbd.pencil.operands import Operand
from pjbd.tikhonov.l2.complement import Complement
from pjbd.tikhonov.l2.spectrum import Modes, Spectrum

# Below this share of the largest, a singular value of the projected A is rounding.
LEAST_SQUARES_CUTOFF = 1e-15


class _Factorization:
    """M = QR, a column at a time. A dependent column leaves a zero vector in Q."""

    def __init__(self, comm: Comm, local_length: int, capacity: int) -> None:
        self.comm, self.Q, self.R = comm, Block(local_length), np.empty((0, 0))
        self._capacity, self._reserved = capacity, 0

    def append(self, w: Array, keep_dependent: bool = True) -> bool:
        """Overwrites w."""
        column = np.append(*orthogonalize(self.comm, self.Q.vectors, w))
        if not (column[-1] or keep_dependent):
            return False
        if self.Q.size == self._reserved:
            self._reserved = min(2 * self._reserved + 8, self._capacity)
            self.Q.reserve(self._reserved)
        self.Q.append(w, 1 / column[-1] if column[-1] else 0.0)
        self.R = np.pad(self.R, (0, 1))
        self.R[:, -1] = column
        return True

    def pop(self) -> None:
        self.Q.size, self.R = self.Q.size - 1, self.R[:-1, :-1]


class _Root:
    """An R with RᵀR = VᵀKV, for a matrix that is known by its cross product K.

    Orthogonalizing under K would divide by lengths that are nothing but rounding.
    """

    def __init__(self, M: Operand, basis: Callable[[], Array]) -> None:
        self._M, self._basis, self._products = M, basis, np.empty((0, 0))
        self._root: Array | None = None

    def append(self, v: Array) -> None:
        self._products, self._root = np.pad(self._products, (0, 1)), None
        column = total(self._M.comm, self._basis() @ self._M.dual(v))
        # A length below its own rounding would contradict the products with the other vectors, and
        # taking the root would then spoil those.
        column[-1] = max(column[-1], EPS * norm(self._M.comm, self._M.column_norms * v) ** 2)
        self._products[-1] = self._products[:, -1] = column

    def pop(self) -> None:
        self._products, self._root = self._products[:-1, :-1], None

    @property
    def R(self) -> Array:
        """Not collective."""
        if self._root is None:
            scales = np.sqrt(abs(self._products.diagonal()))
            scales[scales == 0] = 1
            values, vectors = la.eigh(self._products / np.outer(scales, scales))
            self._root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * scales
        return self._root


class Subspace:
    """A basis V of the process's vectors, with the R factors of [b, AV] and LV, for a unit b.

    With exact projections and one γ these are Bₖ and B̂ₖ in another basis. Taken from A and L
    themselves, they stay exact under a loose τ, a change of γ, and a null space of L, all of
    which the recurrence's own coefficients do not survive. Methods are collective.
    """

    def __init__(
        self, complement: Complement, b: Array, capacity: int, pulled: Array | None = None
    ) -> None:
        self._complement, pencil = complement, complement.pencil
        self.A, self.L, self.comm, self.b = pencil.A, pencil.L, pencil.comm, b
        self._pulled_b = pulled  # Aᵀb, if the caller has it.
        # V is orthonormal after this scaling, so that small columns keep their digits.
        self.weights = pencil.column_norms(pencil.balanced)
        self._balanced, self._capacity = pencil.balanced, min(capacity, pencil.dimension)
        self._null = pencil.null
        self.clear()

    def clear(self) -> None:
        self._right = _Factorization(self.comm, self.A.local_cols, self._capacity)
        self._upper = _Factorization(self.comm, self.A.local_rows, self._capacity + 1)
        self._lower = (
            _Factorization(self.comm, self.L.local_rows, self._capacity)
            if self.L.has_rows
            else _Root(self.L, lambda: self.stored / self.weights)
        )
        self._upper.append(self.b.copy())
        self._pulled = Block(self.A.local_cols)  # AᵀQ for the Q of [b, AV], as far as needed.
        self._metric = np.empty((0, 0))  # VᵀV, without the common null space.
        self._whole: tuple[Spectrum, Array] | None = None

    @property
    def size(self) -> int:
        return self._right.Q.size

    @property
    def stored(self) -> Array:
        """What `load` takes."""
        return self._right.Q.vectors

    def load(self, stored: Array, weights: Array) -> None:
        """`weights` are those of the space that was stored."""
        for vector in stored:
            self.add(vector / weights)

    def add(self, z: Array) -> None:
        if self.size < self._capacity and self._right.append(self._scaled(z), False):
            v = self.stored[-1] / self.weights
            self._upper.append(self.A.apply(v))
            self._lower.append(self.L.apply(v))
            if self._null.present and self.condition(self._balanced) > self._complement.worst:
                # The vector was rounding beside the others, and lies in the common null space.
                for factorization in (self._right, self._upper, self._lower):
                    factorization.pop()
                return
            self._metric = np.pad(self._metric, (0, 1))
            short = self._complement.shortest(v) if self._null.present else v
            products = total(self.comm, self.stored @ (short / self.weights))
            self._metric[-1] = self._metric[:, -1] = products
            self._whole = None

    def _scaled(self, z: Array) -> Array:
        """z in the scaling of the basis. Beside a common null space, only what is new in it."""
        w = z * self.weights
        if not self._null.present:
            return w
        for _ in range(PASSES + 1):
            before = norm(self.comm, w)
            projected = self._complement.project(w / self.weights) * self.weights
            w = orthogonal_part(self.comm, self.stored, projected)
            # Without cancellation, what the projection has left in the null space stays rounding.
            if norm(self.comm, w) >= REPEAT * before:
                return w
        return np.zeros_like(w)

    def combine(self, y: Array) -> Array:
        """Vy, for one y or for each row."""
        return y @ self.stored / self.weights

    def _decompose(self, gamma: float) -> tuple[Spectrum, Array]:
        """Also the images of the modes, as combinations of Q."""
        modes, U = Modes.by_qr(self._upper.R[:, 1:], self._lower.R, gamma, self._metric)
        return Spectrum(modes, U[0, :-1], U[0, -1] ** 2), U[:, :-1]

    @property
    def spectrum(self) -> Spectrum:
        """Not collective. It serves the whole range of λ."""
        self._whole = self._whole or self._decompose(self._balanced)
        return self._whole[0]

    def along_modes(self, w: Array) -> Array:
        """The coefficients of w along the images of the modes of `spectrum`."""
        self._whole = self._whole or self._decompose(self._balanced)
        return total(self.comm, self._upper.Q.vectors @ w) @ self._whole[1]

    def solution(self, lam: float) -> Array:
        """Two rows: the y of the projected solution, and its derivative by log λ."""
        if not self.size:
            return np.empty((2, 0))
        return on_root(self.comm, lambda: self._decompose(lam)[0].solution(lam))

    def minimizer(self, lam: float) -> Array:
        """That y alone, at a fraction of the cost."""

        def solve() -> Array:
            right = np.append(self._upper.R[:, 0], np.zeros(self.size))
            R = qr(np.column_stack([self._stacked(lam), right]), mode="r", check_finite=False)[0]
            return solve_triangular(R[: self.size, :-1], R[: self.size, -1], check_finite=False)

        return on_root(self.comm, solve) if self.size else np.empty(0)

    def residual(self, lam: float, derivative: bool) -> tuple[Array, Array, Array]:
        """x, and both blocks of the residual of [A; λL] at x, or at dx / d log λ."""
        y, slope = self.solution(lam)
        x = self.combine(y)
        if not self.size:
            return x, self.b * (not derivative), np.zeros(self.L.local_rows)
        if not derivative:
            return x, self.b - self.A.apply(x), -lam * self.L.apply(x)
        change = self.combine(slope)
        return x, -self.A.apply(change), -lam * self.L.apply(change + 2 * x)

    def gradient(self, y: Array, lam: float) -> Array:
        """Aᵀ(b − Ax) − λ²LᵀLx for x = Vy. Only a new vector of the space costs a product with A."""
        if self._pulled_b is not None and not self._pulled.size:
            self._pulled.append(self._pulled_b)
        for q in self._upper.Q.vectors[self._pulled.size :]:
            self._pulled.append(self.A.apply_t(q))
        gradient = self._upper.R @ np.append(1, -y) @ self._pulled.vectors
        return gradient - lam**2 * self.L.apply_t(self.L.apply(self.combine(y)))

    def _stacked(self, gamma: float) -> Array:
        return np.vstack([self._upper.R[:, 1:], gamma * self._lower.R])

    def condition(self, gamma: float) -> float:
        """That of C on the subspace."""
        return on_root(self.comm, lambda: la.cond(self._stacked(gamma)))

    def stretch(self, gamma: float) -> float:
        """‖z‖ / ‖Cz‖ for the z of the subspace that C shortens most."""
        if not self.size:
            return 0.0

        def worst() -> Array:
            _, values, vectors = la.svd(self._stacked(gamma), full_matrices=False)
            return vectors[-1] / max(values[-1], EPS * values[0])

        return norm(self.comm, self.combine(on_root(self.comm, worst)))

    def least_squares(self) -> Array:
        """The y of the x that minimizes ‖Ax − b‖."""

        def solve() -> Array:
            R = self._upper.R
            return la.lstsq(R[:, 1:], R[:, 0], rcond=LEAST_SQUARES_CUTOFF)[0]

        return on_root(self.comm, solve)

    def misfit(self, y: Array) -> Array:
        """b − Ax for x = Vy, with no product."""
        return self._upper.R @ np.append(1, -y) @ self._upper.Q.vectors

    def norms(self, y: Array) -> tuple[float, float]:
        """‖Ax − b‖ and ‖Lx‖ for x = Vy."""
        upper, lower = self._upper.R @ np.append(1, -y), self._lower.R @ y
        return on_root(self.comm, lambda: (float(la.norm(upper)), float(la.norm(lower))))
