"""Telling zero and infinite values from finite ones, down to rounding."""

from dataclasses import dataclass

import numpy as np

from pjbd.inner.faint_rows import rests_on_faint_rows
from pjbd.inner.krylov.cg import ConjugateGradients, polished_null_vector
from pjbd.inner.projector import Projector
from pjbd.parallel.agree import norm, on_root, total
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.gram_schmidt import orthogonal_part, orthogonalize
from pjbd.parallel.precision import EPS, NEGLIGIBLE, TINY
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import along
from pjbd.parallel.triangle import triangle
from pjbd.partial_gsvd.certify.found import Found
from pjbd.pencil.operands import Operand

# A start vector has a weight near 1 on every direction; less than this is none.
VANISHED = 1e-6
# Rounding in a projection, as a multiple of EPS ‖C⁺‖ in the Frobenius norm.
PROBE_NOISE = 30
# A value 30 times above that rounding escapes so many random vectors with a chance below RISK.
PROBES = 4
# The share of a null vector that may be cut off as error.
STRAY = 1e-9
# Random products beyond the expected rank.
OVERSAMPLING = 12
# While the image that is to vanish is larger than this, a vector has not vanished itself.
UNFINISHED = 1e-3
# Values up to this multiple of γ are resolved by the process itself.
RESOLVED = 4
# Steps that may pass without halving the image: a few, more for each 1 / s, and a cap.
LEAST_PATIENCE, PATIENCE_A_SINE, MOST_PATIENCE = 5, 4, 2000
# The error of a step, and the size below which it is noise, as shares of the least s.
STEP_ERROR, NOISE_STEP = 1e-2, 1e-3
# So many steps of noise in a row end the iteration.
NOISE_STEPS = 3
# A margin on the second-order effect of the found vectors' errors.
ERROR_MARGIN = 10

FAINT_ROWS = "faint rows"


@dataclass(frozen=True)
class Purified:
    """`vector` is a new null vector, or else one whose value is finite and about `sigma`."""

    vector: Array
    null: bool
    sigma: float = np.inf


def purify(found: Found, x: Array, expected: float = 0.0, infinite: bool = True) -> Purified | None:
    """Collective. Drive x into the null space of L (or of A); None if it has no part there.

    The process cannot tell s = 0 from s = 1e-8. Conjugate gradients on ‖Lx‖² can, because each
    inner solve errs only relative to what is left. A finite value hidden among the infinite ones
    stalls the iteration, or shows up as one of its directions. Values up to `expected` are not
    hidden, and are iterated away.
    """
    projector, comm = found.projector, found.comm
    gamma, C = projector.gamma, projector.C
    A, L = projector.pencil.A, projector.pencil.L
    # `gone` is to vanish on x and `stays` is not; ratios are ‖stays x‖ / ‖gone x‖.
    if infinite:
        gone, stays, images, lengths, nulls = L, A, found.V, found.l, found.infinite
        weight, unit = gamma, gamma
    else:
        gone, stays, images, lengths, nulls = A, L, found.U, found.a, found.zero
        weight, unit = 1.0, 1 / gamma
    limit = max(RESOLVED * unit, 2 * expected)
    sine = unit / np.hypot(unit, limit / 2)
    patience = int(min(LEAST_PATIENCE + PATIENCE_A_SINE / sine, MOST_PATIENCE))
    unused = gone.column_norms == 0
    has_unused = comm.allreduce(bool(unused.any()))
    null_images, images = stays.dual(stays.apply_block(nulls)), gone.dual(images)

    def beside_nulls(z: Array) -> Array:
        for _ in range(2 if len(nulls) else 0):
            z = z - total(comm, along(stays.apply(z), null_images)) @ nulls
        return z

    def deflated(z: Array) -> tuple[Array, Array]:
        z = beside_nulls(z)
        # Least squares in the norm of `gone`, which leaves a true null vector as it is.
        if len(found):
            z = z - (total(comm, along(gone.apply(z), images)) / lengths) @ found.X
        return z, gone.apply(z)

    def solved(y: Array) -> Array:
        return deflated(projector.solve_normal(y[None], STEP_ERROR)[0])[0]

    def null(z: Array) -> Purified:
        if not gone.has_rows:
            z = polished_null_vector(comm, gone.apply_t, solved, gone.null_defect, z, patience)
        return Purified(z / stays.length(stays.apply(z)), True)

    def ended(vector: Array, ratio: float) -> Purified:
        # What is left of x may be no more than the precision of the entries.
        if gone.coarse and all(gone.counts_as_zero(z, projector.scales) for z in (x, vector)):
            return null(x)
        return Purified(vector, False, ratio)

    def project(_: Array) -> Array:
        """(CᵀC)⁻¹ applied to the gradient, from the residual itself, which is more accurate."""
        b = C.stack(0.0, r / left) if infinite else C.stack(r / left, 0.0)
        return deflated(projector.solve(b, projector.tau_for(STEP_ERROR * sine)) * weight * left)[0]

    def curved(direction: Array) -> tuple[Array, float]:
        image = gone.apply(direction)
        return gone.apply_t(image), gone.length(image) ** 2

    best, waited, cg = np.inf, 0, None
    while True:
        x, r = deflated(x)
        left, size = gone.length(r), stays.length(stays.apply(x))
        if size * weight / unit < VANISHED and left * weight < UNFINISHED:
            return None
        # Null means lost in the rounding of `gone` itself, whatever the other matrix is like.
        if left <= norm(comm, gone.rounding_level * x):
            if rests_on_faint_rows(gone, x, projector.scales):
                raise Stop(Cause.ROUNDING, FAINT_ROWS)
            return null(x)
        # On zero columns there is no rounding to be lost in: the rest of x has to go.
        if has_unused and stays.length(stays.apply(x * ~unused)) < STRAY * size:
            return Purified(beside_nulls(x * unused) / size, True)
        best, waited = (left, 0) if left < best / 2 else (best, waited + 1)
        if waited > patience:
            return ended(x, size / left)

        if cg is None:
            cg = ConjugateGradients(comm, curved, project, gone.apply_t(r))
        else:
            cg.residual = gone.apply_t(r)
            cg.turn()
        if not (cg.rho > (NOISE_STEP * sine * left) ** 2 and cg.advance()):
            # The step is noise: either deflating once more ends this, or it has stalled.
            waited, cg = waited + patience // NOISE_STEPS, None
            continue
        beside = stays.apply(cg.direction)
        orthogonalize(comm, found.U if infinite else found.V, beside, stays.dual)
        if (ratio := stays.length(beside) * (cg.length / cg.rho) ** 0.5) > limit:
            return ended(cg.direction, ratio)
        x = x - cg.length * cg.direction


def rank_bound(found: Found, M: Operand, seed: int, stream: int) -> int:
    """Collective. M's rank if random products show it to be little above the count found."""
    count = len(found) + len(found.infinite) + OVERSAMPLING
    if count >= M.rank_bound + OVERSAMPLING // 2:
        return M.rank_bound
    weights = 1 / np.where(M.column_norms > 0, M.column_norms, 1.0)
    draws = (M.random_right(seed, (stream << 20) + i) for i in range(count))
    images = np.array([M.dual(M.apply(weights * draw)) for draw in draws]).T
    # Rows of one size, so that a faint one counts as much as any.
    sizes = np.linalg.norm(images, axis=1, keepdims=True)
    R = triangle(found.comm, [images / np.where(sizes > 0, sizes, 1.0)])
    values = on_root(found.comm, lambda: np.linalg.svd(R, compute_uv=False))
    noise = max(NEGLIGIBLE, M.zero_share**M.rounding_power if M.eps > EPS else 0.0)
    rank = int((values > noise * values.max(initial=0)).sum())
    return min(rank, M.rank_bound) if rank <= count - OVERSAMPLING // 2 else M.rank_bound


@dataclass(frozen=True)
class Remainder:
    """What is left beside the found vectors: no value with c·s above `floor`, or `vector`."""

    floor: float
    vector: Array | None = None
    sigma: float = 0.0


def probe_remainder(found: Found, seed: int, stream: int) -> Remainder:
    """Collective. Look for any finite nonzero value that has not been found.

    The projection of [g; 0] has the lower part Σ cᵢsᵢ (uᵢᵀg) vᵢ, in which both kinds of trivial
    value drop out. The found ones are removed on both sides, which squares their errors.
    """
    projector, comm = found.projector, found.comm
    C = projector.C
    tau = projector.tau_for(projector.pencil.noise)

    g = C.A.random_left(seed, stream)
    anywhere = projector.solve(C.stack(g, C.L.random_left(seed, stream + 1)), tau)
    spread = norm(comm, projector.scales * anywhere)
    floor = PROBE_NOISE * found.pencil.noise * max(spread, found.pencil.dimension**0.5)
    c, s = found.cosines(projector.gamma)
    floor += ERROR_MARGIN * float(np.sum(c * s * found.error**2))

    for probe in range(PROBES):
        g = C.A.random_left(seed, (stream << 20) + probe) if probe else g
        z = projector.solve_upper(orthogonal_part(comm, found.U, g), tau)
        lower = orthogonal_part(comm, found.V, C.gamma * C.L.apply(z))
        if (size := norm(comm, lower)) <= floor:
            continue
        z = projector.solve(C.stack(0.0, lower / size), tau)
        if not _only_trivial(projector, z, tau):
            sigma = norm(comm, C.A.apply(z)) / max(norm(comm, C.L.apply(z)), TINY)
            return Remainder(floor, z, sigma)
    return Remainder(floor)


def _only_trivial(projector: Projector, z: Array, tau: float) -> bool:
    """Whether z is made of vectors on which coarse entries leave A or L no more than rounding."""
    A, L, scales = projector.pencil.A, projector.pencil.L, projector.scales
    if any(M.coarse and M.counts_as_zero(z, scales) for M in (A, L)):
        return True
    if not (A.coarse and L.coarse):
        return False
    # This weighs each component by c², which parts the infinite ones from the zero ones.
    upper = projector.solve_upper(A.apply(z), tau)
    return L.counts_as_zero(upper, scales) and A.counts_as_zero(z - upper, scales)
