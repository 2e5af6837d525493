"""The last touches to a list: vectors from different runs made orthogonal, and their signs."""

from dataclasses import replace

import numpy as np

from pjbd.inner.projector import Projector
from pjbd.parallel.agree import row_norms, total
from pjbd.parallel.runtime import MPI, Array, Comm
from pjbd.parallel.scalars import along
from pjbd.partial_gsvd.listing import Listing

# Products below this share of the tolerance are left as they are. Above this size, one step of
# first order would not remove them.
NEGLIGIBLE_SHARE, LARGEST_ROTATION = 0.3, 1e-4
# Entries of x that agree this closely are equally large.
TIE = 1e-12


def decoupled(
    projector: Projector, swapped: bool, tol: float, first: Listing, second: Listing
) -> tuple[Listing, Listing]:
    """Collective. One Rayleigh-Ritz step, to first order, between two lists.

    Each is orthogonal in itself; to the other, only to within its errors over the gap.
    """
    products = total(projector.comm, np.array([along(first.u, second.u), along(first.v, second.v)]))
    (c1, s1), (c2, s2) = (first.c[:, None], first.s[:, None]), (second.c, second.s)
    upper, lower = products[0] * c1 * c2, products[1] * s1 * s2
    gaps = (c1 * s2) ** 2 - (s1 * c2) ** 2
    with np.errstate(all="ignore"):
        # x₁ gains `forth` x₂, and x₂ gains `back` x₁.
        forth, back = (upper * s1**2 - lower * c1**2) / gaps, (lower * c2**2 - upper * s2**2) / gaps
        largest = np.maximum(
            np.abs(forth) * np.maximum(c2 / c1, s2 / s1),
            np.abs(back) * np.maximum(c1 / c2, s1 / s2),
        )
    due = (np.abs(products).max(axis=0) > NEGLIGIBLE_SHARE * tol) & (largest < LARGEST_ROTATION)
    return (
        _mixed(projector, swapped, first, second, np.where(due, forth, 0.0)),
        _mixed(projector, swapped, second, first, np.where(due, back, 0.0).conj().T),
    )


def _mixed(
    projector: Projector, swapped: bool, own: Listing, other: Listing, gains: Array
) -> Listing:
    rows = np.flatnonzero(gains.any(axis=1))
    if not len(rows):
        return own
    x, u, v, residual = (np.array(part) for part in (own.x, own.u, own.v, own.residual))
    c, s, gains = own.c[rows], own.s[rows], gains[rows]
    x[rows] += gains @ other.x
    u[rows] += gains * other.c / c[:, None] @ other.u
    v[rows] += gains * other.s / s[:, None] @ other.v
    left, sigma = ((v[rows], u[rows]), s / c) if swapped else ((u[rows], v[rows]), c / s)
    sizes = row_norms(projector.comm, projector.gradients(*left, -sigma))
    residual[rows] = sizes / (projector.A.norm + sigma * projector.L.norm)
    return replace(own, x=x, u=u, v=v, residual=residual)


def fix_signs(comm: Comm, listing: Listing) -> None:
    """Collective. Make the largest entry of each x real and positive, in place.

    A symmetric problem has ties, which rounding would break differently on each rank count. The
    first of the tied entries wins, and is raised to be the largest.
    """
    for x, *left in zip(listing.x, listing.u, listing.v, strict=True):
        tied = np.flatnonzero(np.abs(x) >= (1 - TIE) * _peak(comm, x))
        owner = comm.allreduce(comm.rank if len(tied) else comm.size, MPI.MIN) % comm.size
        entry = comm.bcast(x[tied[0]] if len(tied) else 0.0, root=owner)
        if entry != abs(entry):
            for vector in (x, *left):
                vector *= abs(entry) / entry
        peak = _peak(comm, x)
        if entry and comm.rank == owner:
            x[tied[0]] = np.nextafter(peak, np.inf)


def _peak(comm: Comm, x: Array) -> float:
    return float(comm.allreduce(float(np.abs(x).max(initial=0)), MPI.MAX))
