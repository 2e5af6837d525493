"""What LSQR sees of C under a preconditioner, measured on a problem whose answer is known."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from pjbd.inner.krylov.cg import ConjugateGradients, with_curvature
from pjbd.inner.krylov.lsqr import Lsqr
from pjbd.parallel.agree import dot, norm, on_root
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.precision import EPS, RISK
from pjbd.parallel.runtime import Array
from pjbd.pencil.normal import Product

# A preconditioner that leaves less than this of an error can stand in for LSQR.
DIRECT = 1e-3
# Two steps of the power method underestimate the worst case.
DEFECT_MARGIN = 3
# Each pass reduces the residual by this much. Where κ nears 1 / ε, it gains only about one digit.
REDUCTION, PASSES = 1e-8, 16
# Each direction of the random start has a weight N(0, 1). If a smaller error is left than this,
# every direction has been met, but for this chance.
RESOLVED = RISK
# So many passes may do without LSQR, which takes a copy of the pair. After the first, they aim
# this far below that error, as they have only the last digits to gain.
PLAIN_PASSES, LAST_DIGITS = 3, 0.03
# A pass aims this far below what counts as zero, which the products still resolve.
BELOW_ZERO = 4
# However little an unfinished trial has gained, this much is assumed, in the logarithm.
LEAST_GAIN = 0.01
# A pass has stalled if, within so many iterations, ‖r‖ and ‖Cᵀr‖ / ‖r‖ both fall by this much.
EARLY, STALL_DROP = 8, 1e-2
# A smaller relative change of ‖r‖² is rounding.
LEAST_DROP = 1e-13


class Singular(Stop):
    """C maps `vector` to what counts as zero. Unless a caller has a remedy, that ends the solve."""

    def __init__(self, vector: Array) -> None:
        super().__init__(Cause.ROUNDING)
        self.vector = vector


@dataclass(frozen=True)
class Calibration:
    norm: float  # The largest singular value of C M^(-1/2).
    smallest: float  # Its smallest; an overestimate unless `complete`.
    defect: float  # ‖I − M⁻¹CᵀC‖ in C's norm if below DIRECT, otherwise infinite.
    iterations: float  # For eight digits; extrapolated unless `complete`.
    complete: bool
    cut_short: bool = False  # More iterations might complete it.

    @property
    def kappa(self) -> float:
        return self.norm / self.smallest


FAILED = Calibration(1.0, EPS, np.inf, np.inf, False)


def calibrate(
    lsqr: Lsqr,
    scales: Array,
    level: Array,
    start: Array,
    budget: int,
    singular: bool,
    gram: Product | None = None,
) -> Calibration:
    """Collective. Solve Cz = C·`start` in at most `budget` iterations a pass.

    `scales` holds C's column norms, and Cz counts as zero below ‖`level` ∘ z‖. The error left is
    known exactly, so a direction that LSQR has not met cannot go unnoticed. A null vector of C
    shows itself and raises Singular, unless C is known to be `singular`. With `gram`, for CᵀC,
    the first two passes are by conjugate gradients, which take the same steps at less cost, and
    need no copy of C. The second, which a large pair needs for its last digits, goes through C.
    """
    C, comm = lsqr.C, lsqr.C.comm

    def measure(error: Array) -> tuple[Array, float, bool]:
        image = C.apply(error)
        size, length = C.length(image), norm(comm, scales * error)
        resolved = length < RESOLVED
        null = not resolved and np.isfinite(length) and size <= norm(comm, level * error)
        if null and not singular:
            raise Singular(error)
        return image, size, bool(resolved or null)

    first, size, _ = measure(start)
    gradient = C.apply_t(first)
    step = lsqr.precondition(gradient)
    slope = dot(comm, gradient, step)
    if not 0 < slope < np.inf:
        return FAILED
    error = start - step
    image, left, resolved = measure(error)
    if left < DIRECT * size and not singular:
        error -= lsqr.precondition(C.apply_t(image))
        image, remainder, resolved = measure(error)
        defect = DEFECT_MARGIN * max(left / size, remainder / left if left else 0.0)
        if defect < DIRECT and not resolved:
            resolved = measure(error - lsqr.precondition(C.apply_t(image)))[2]
        if defect < DIRECT and resolved:
            return Calibration(1.0, 1.0, max(defect, EPS), 1, True)

    error, image, left = start, first, size
    largest, smallest, count, spent = 0.0, np.inf, 0, 0
    for number in range(PASSES):
        if number:
            gradient = C.apply_t(image)
            step = lsqr.precondition(gradient)
            slope = dot(comm, gradient, step)
        if not 0 < slope < np.inf:
            break
        # The right-hand side is consistent only down to the rounding in C·error.
        plain = number < PLAIN_PASSES
        needed = LAST_DIGITS * RESOLVED / norm(comm, scales * error) if number and plain else 0.0
        target = max(max(REDUCTION, needed) * left, norm(comm, level * error) / BELOW_ZERO)
        if (gram and plain) or not C.has_rows:
            product = C.apply_gram if number or not gram else lambda z: gram(z[None])[0]
            z, norms = _recorded_gradients(lsqr, product, error, target, budget)
        else:
            z, norms = _recorded_solve(lsqr, image, (left, slope**0.5), target, budget)
        if len(norms) == 1:
            # LSQR takes an exact solution at its first step for a breakdown.
            curvature = C.length(C.apply(step)) ** 2
            z = step * (slope / curvature)
            norms.append((target, 0.0))
            low = high = (curvature / slope) ** 0.5
        else:
            low, high = on_root(comm, partial(_extreme_singular_values, norms))
        largest, smallest = max(largest, high), min(smallest, low)
        count, spent = max(count, len(norms) - 1), spent + len(norms) - 1
        error = error - z
        image, left, resolved = measure(error)
        if resolved and smallest <= EPS * largest:
            return FAILED
        if resolved:
            return Calibration(largest, smallest, np.inf, count, True)
        if len(norms) > budget:
            break
    if not 0 < smallest < np.inf or not np.isfinite(left):
        return FAILED
    # The residual of a random error falls quickly at first, so the error itself is extrapolated.
    before, after = norm(comm, scales * start), norm(comm, scales * error)
    share = max(np.log(before / after), LEAST_GAIN) / np.log(before / RESOLVED)
    return Calibration(
        largest, smallest, np.inf, max(spent / share, budget), False, spent >= budget
    )


def _recorded_solve(
    lsqr: Lsqr, b: Array, initial: tuple[float, float], target: float, budget: int
) -> tuple[Array, list[tuple[float, float]]]:
    norms = [initial]

    def stop(residual: float, normal: float) -> bool:
        norms.append((residual, normal))
        # Under a near-exact factor of an ill-conditioned C, the products leave a part outside
        # the range. The next pass shows whether it was that or a small singular value.
        stalled = len(norms) <= EARLY and residual < STALL_DROP * initial[0]
        stalled = stalled and normal * initial[0] < STALL_DROP * initial[1] * residual
        return residual <= target or normal == 0 or stalled

    return lsqr.run(b, stop, budget)[0], norms


def _recorded_gradients(
    lsqr: Lsqr, gram: Callable[[Array], Array], solution: Array, target: float, budget: int
) -> tuple[Array, list[tuple[float, float]]]:
    comm = lsqr.C.comm
    cg = ConjugateGradients(comm, with_curvature(comm, gram), lsqr.precondition, gram(solution))
    norms: list[tuple[float, float]] = []
    while True:
        squared = dot(comm, solution - cg.x, cg.residual)
        norms.append((abs(squared) ** 0.5, abs(cg.rho) ** 0.5))
        if not (squared > target**2 and cg.rho > 0) or len(norms) > budget or not cg.step():
            return cg.x, norms
        if lsqr.control.halted():
            raise Stop(Cause.INTERRUPTED)


def _extreme_singular_values(norms: list[tuple[float, float]]) -> tuple[float, float]:
    """Rebuild LSQR's bidiagonal from its ‖r‖ and ‖Cᵀr‖, as from the step lengths of CG."""
    residual, normal = np.array(norms).T
    drop = (residual[:-1] - residual[1:]) * (residual[:-1] + residual[1:])
    # Once ‖r‖ stalls, its differences are rounding.
    usable = np.cumprod(drop > LEAST_DROP * residual[:-1] ** 2).astype(bool)
    usable[0] = True
    root = np.sqrt(np.maximum(drop[usable], EPS * residual[:-1][usable] ** 2))
    band = np.column_stack([normal[:-1][usable] / root, normal[1:][usable] / root]).ravel()[:-1]
    size = len(root)
    low, high = (
        eigvalsh_tridiagonal(np.zeros(2 * size), band, select="i", select_range=(i, i))[0]
        for i in (size, 2 * size - 1)
    )
    # For a residual in the range, ‖Cᵀr‖ / ‖r‖ bounds the smallest value even while ‖r‖ stalls.
    return max(min(low, (normal[:-1] / residual[:-1]).min()), EPS * high), high
