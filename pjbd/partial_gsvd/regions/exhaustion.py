"""When the finite nonzero values run out before the list is full. The functions are collective."""

from math import inf

import numpy as np

from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.gram_schmidt import orthogonalize
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.certify.null_spaces import probe_remainder, purify, rank_bound
from pjbd.partial_gsvd.certify.proof import Ground
from pjbd.partial_gsvd.run import Run
from pjbd.partial_gsvd.strategy.outcomes import examine_null_space
from pjbd.partial_gsvd.strategy.requests import find_again, follow
from pjbd.partial_gsvd.strategy.search import MOST_STALLS
from pjbd.partial_gsvd.sweep.records import Request

# The probe for further values must see at least down to this c·s for "none" to be claimed.
COARSEST_FLOOR = 1e-9
# That limit grows with this power of the products' noise: to 1e-3 in single precision.
COARSENING = 2 / 3
# The probe needs the found values to this tolerance, as it sees their errors squared.
PROBE_TOL = 1e-6
# After a probe, Ritz values are followed down to this share of its estimate, or of its floor.
PROBE_DEPTH, FLOOR_DEPTH = 1e-2, 1 / 3
# Null vectors that are worth finding one by one, to show that no finite value is left.
MOST_COUNTED = 200


def all_found(run: Run) -> bool:
    """Whether that is proven, or now follows from the ranks."""
    found, (a, el), rank = run.found, run.proof.ranks, run.pencil.dimension
    if run.proof.all_found(found.measures()):
        return True
    infinite, zero = run.least_trivial()
    if len(found) < min(a - infinite, el - zero, rank - infinite - zero):
        return False
    run.proof.add_none_missing(found.measures(), 0.0, inf, Ground.RANK)
    return True


def probe(run: Run) -> Request | None:
    """A sweep has found nothing: show that nothing is left, or go after what is."""
    pencil, found, strategy = run.pencil, run.found, run.strategy
    seed, tol = run.options.seed, run.options.tol
    a, el = (rank_bound(found, M, seed, run.next_stream()) for M in (pencil.A, pencil.L))
    run.proof.bound_ranks(a, el)
    strategy.drop_shift(for_good=False)
    if all_found(run):
        return None
    coarse = np.flatnonzero(found.error > PROBE_TOL)
    if len(coarse) and tol * strategy.tightening > 2 * PROBE_TOL:
        strategy.tightening, strategy.stalls = PROBE_TOL / tol, 0
        return find_again(run, coarse, run.gamma.for_value(found.sigma[coarse[0]]))
    if not pencil.has_rows:
        return _count_trivial(run)
    for level in run.gamma.for_probes():
        run.gamma.move(level)
        remainder = probe_remainder(found, seed, run.next_stream())
        floor = remainder.floor * max(run.projector.gamma / level, level / run.projector.gamma)
        if remainder.vector is not None:
            return _follow(run, remainder.vector, remainder.sigma, floor * level)
        if floor > COARSEST_FLOOR * (pencil.noise / EPS) ** COARSENING:
            raise Stop(Cause.UNDECIDED)
    # It is blind to values that rest on faint rows, which a random null vector shows.
    for infinite, M in ((True, pencil.L), (False, pencil.A)):
        if M.has_faint_rows:
            hidden = purify(found, run.random_projection(infinite), infinite=infinite)
            if hidden and not hidden.null:
                return _follow(run, hidden.vector, hidden.sigma ** (1 if infinite else -1), 0.0)
    run.proof.add_none_missing(found.measures(), 0.0, inf, Ground.PROBE, floor)
    return None


def _count_trivial(run: Run) -> Request | None:
    """Without left vectors there is no probe. Null vectors are found until the ranks close."""
    found, rank = run.found, run.pencil.dimension
    run.gamma.move(run.gamma.for_probes()[0])
    try:
        for infinite in (True, False):
            while not all_found(run):
                purified = purify(found, run.random_projection(infinite), infinite=infinite)
                if purified is None:
                    break
                if not purified.null:
                    return _follow(
                        run, purified.vector, purified.sigma ** (1 if infinite else -1), 0.0
                    )
                if len(found.infinite) + len(found.zero) >= MOST_COUNTED:
                    raise Stop(Cause.UNDECIDED)
                found.lock_trivial(purified.vector, infinite)
                found.certify()
                run.proof.has_infinite |= infinite
                run.proof.bound_ranks(rank - len(found.zero), rank - len(found.infinite))
        if all_found(run):
            return None
        # What lies beside all these vectors belongs to finite values.
        gamma, x = (
            run.projector.gamma,
            run.projector.random_vector(run.options.seed, run.next_stream()),
        )
        known = np.vstack([found.orthonormal(gamma), found.zero / gamma])
        orthogonalize(found.comm, known, x, run.projector.C.apply_gram)
        a, el = (M.length(M.apply(x)) for M in (run.pencil.A, run.pencil.L))
        if not (a and el):
            raise Stop(Cause.UNDECIDED)
        return _follow(run, x, a / el, 0.0)
    finally:
        found.zero = found.zero[:0]  # Those that are held would be listed.


def _follow(run: Run, x: Array, sigma: float, floor: float) -> Request:
    """Go after a value near `sigma` that a probe has seen along x, above its `floor`."""
    if run.strategy.stalls > MOST_STALLS:
        raise Stop(Cause.UNDECIDED)
    reached = max(PROBE_DEPTH * sigma, FLOOR_DEPTH * floor)
    run.strategy.depth = min(run.strategy.depth, reached / run.pencil.balanced)
    return follow(run, x, run.gamma.for_value(sigma))


def list_trivial(run: Run) -> None:
    """Fill the remaining places with trivial values, if they are asked for."""
    found = run.found
    if not run.region.with_trivial or (run.region.leading and run.places <= 0):
        return
    run.gamma.move(run.gamma.for_probes()[0])
    hidden = examine_null_space(run, 0.0)
    while not hidden and len(found) + len(found.zero) < run.places:
        purified = purify(found, run.random_projection(upper=False), infinite=False)
        if purified is None:
            break
        if purified.null:
            found.lock_trivial(purified.vector, infinite=False)
        else:
            hidden = purified
    if hidden:
        raise Stop(Cause.UNDECIDED)
    found.certify()
