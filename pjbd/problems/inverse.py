"""Built-in inverse problems: A, L, the true solution, and noisy data."""

from dataclasses import dataclass

import numpy as np

from pjbd.errors import InputError
from pjbd.parallel.agree import norm
from pjbd.parallel.assembly import from_local_rows
from pjbd.parallel.layout import owned_range, random_entries
from pjbd.parallel.operator import Operator
from pjbd.parallel.runtime import Array, Comm, Mat
from pjbd.problems import imaging, integral_equations
from pjbd.problems.capacity import check_capacity, check_indices
from pjbd.problems.operators import named_operator
from pjbd.problems.pairs import problem_order
from pjbd.validation import check_range

EQUATIONS = {
    "shaw": (integral_equations.shaw, "identity"),
    "deriv2": (integral_equations.deriv2, "diff1"),
    "gravity": (integral_equations.gravity, "diff1"),
}
# Clear of the solver's own random vectors: a probe equal to the noise would mislead GCV.
NOISE_STREAM = 1 << 48


@dataclass(frozen=True)
class InverseProblem:
    """The caller destroys A and L. `x` holds this rank's entries."""

    A: Mat
    L: Mat
    x: Array
    penalty: str  # The name of L.
    b_shape: tuple[int, ...]

    def data(self, level: float, seed: int) -> tuple[Array, float]:
        """Collective. b = Ax + e with white noise of norm `level` ‖Ax‖, and that norm."""
        check_range("add-noise", level, 0, 1e6)
        A = Operator(self.A)
        exact, noise = A.apply(self.x), random_entries(A.row_range, seed, NOISE_STREAM)
        A.destroy()
        size = level * norm(A.comm, exact)
        return exact + size / norm(A.comm, noise) * noise, size


def build_problem(spec: str, comm: Comm) -> InverseProblem:
    """Collective. `shaw`, `deriv2`, `gravity`, `blur` or `tomo`, each with an optional `:N`."""
    kind = spec.partition(":")[0]
    if kind in EQUATIONS:
        n = problem_order(spec, default=600, least=2)
        check_capacity(spec, n, n * n, comm)
        discretize, penalty = EQUATIONS[kind]
        rows, x = discretize(n, np.arange(*owned_range(n, comm)))
        A = from_local_rows(rows, (n, n), comm)
        return InverseProblem(A, named_operator(penalty, n, comm), x, penalty, (n,))
    if kind not in ("blur", "tomo"):
        raise InputError(
            f"unknown problem {spec!r}: choose {', '.join(EQUATIONS)}, blur or tomo, "
            "with a size as in blur:256"
        )
    size = problem_order(spec, default=64, least=4)
    n, penalty = size**2, f"grad:{size}x{size}"
    shape = (size, size) if kind == "blur" else imaging.sinogram_shape(size)
    check_indices(spec, shape[0] * shape[1] + 2 * size * (size - 1), n, 0, comm.size)
    check_capacity(spec, 2 * n, 4 * n + 2 * n * shape[0] * (kind == "tomo"), comm)
    operator = imaging.blur_operator if kind == "blur" else imaging.tomography_operator
    L = named_operator(penalty, n, comm)
    x = imaging.phantom(size, np.arange(*owned_range(n, comm)))
    return InverseProblem(operator(size, comm), L, x, penalty, shape)
