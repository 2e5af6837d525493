"""The last touches to a list: vectors from different runs made orthogonal, and their signs."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from pjbd.inner.projector import Projector
from pjbd.parallel.agree import row_norms, total
from pjbd.parallel.runtime import MPI, Array, Comm
from pjbd.parallel.scalars import along
from pjbd.partial_gsvd.plan.listing import Listing, joined

# Products below this share of the tolerance are left as they are.
NEGLIGIBLE_SHARE = 0.3
# Two values that call for a larger rotation are as good as copies: any orthonormal vectors will do.
LARGEST_ROTATION = 1e-2
# Each round squares the products, and so takes these down to rounding.
LARGEST_PRODUCT, ROUNDS = 0.5, 6
# Entries of x that agree this closely are equally large.
TIE = 1e-12


def decoupled(
    projector: Projector, swapped: bool, tol: float, listings: list[Listing]
) -> list[Listing]:
    """Collective. The lists come orthogonal to each other only to their errors over the gap."""
    listings = list(listings)
    filled = [i for i, listing in enumerate(listings) if len(listing)]
    for _ in range(ROUNDS):
        largest = 0.0
        for i, j in combinations(filled, 2):
            first, second = listings[i], listings[j]
            products = _products(projector, swapped, first, second)
            if not (due := _due(products, first, second, tol)).any():
                continue
            largest = max(largest, float(np.abs(products)[:, due].max()))
            both = _rotated(projector, swapped, first, second, products, due)
            both = _orthonormal(projector, swapped, tol, both)
            listings[i], listings[j] = map(both.take, np.split(np.arange(len(both)), [len(first)]))
        # Mending one pair of lists disturbs the others, to second order.
        if len(filled) < 3 or largest**2 * max(map(len, listings)) < NEGLIGIBLE_SHARE * tol:
            break
    return listings


def _rotated(
    projector: Projector,
    swapped: bool,
    first: Listing,
    second: Listing,
    products: Array,
    due: Array,
) -> Listing:
    """Both lists in one, after a Rayleigh-Ritz step of first order between them."""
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
    due = due & (largest < LARGEST_ROTATION)
    rotated = [
        _mixed(projector, swapped, first, second, np.where(due, forth, 0.0)),
        _mixed(projector, swapped, second, first, np.where(due, back, 0.0).conj().T),
    ]
    return joined(rotated)


def _products(projector: Projector, swapped: bool, first: Listing, second: Listing) -> Array:
    A, L = (projector.pencil.A, projector.pencil.L)[:: -1 if swapped else 1]
    products = along(first.u, A.dual(second.u)), along(first.v, L.dual(second.v))
    return total(projector.comm, np.array(products))


def _due(products: Array, first: Listing, second: Listing, tol: float) -> Array:
    """The pairs of converged, finite and nonzero values whose products are not negligible."""
    rows, columns = (each.converged & (each.c > 0) & (each.s > 0) for each in (first, second))
    return np.outer(rows, columns) & (np.abs(products).max(axis=0) > NEGLIGIBLE_SHARE * tol)


def _orthonormal(projector: Projector, swapped: bool, tol: float, listing: Listing) -> Listing:
    """Remove what a rotation of first order leaves, by Björck and Bowie's iteration."""
    c, s = listing.c, listing.s
    for _ in range(ROUNDS):
        products = _products(projector, swapped, listing, listing) - np.eye(len(c))
        gram = products[0] * np.outer(c, c) + products[1] * np.outer(s, s)
        with np.errstate(all="ignore"):
            ratios = np.maximum(c / c[:, None], s / s[:, None])
            small = np.abs(gram) * np.maximum(ratios, ratios.T) < LARGEST_PRODUCT
        # Between distant values, it would only trade an error in u for one in v.
        alike = np.abs(products[0] - products[1]) < np.abs(products).max(axis=0) / 2
        if not (due := _due(products, listing, listing, tol) & small & alike).any():
            break
        listing = _mixed(projector, swapped, listing, listing, np.where(due, -gram / 2, 0.0))
    return listing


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
    residual[rows] = sizes / (projector.pencil.A.norm + sigma * projector.pencil.L.norm)
    return replace(own, x=x, u=u, v=v, residual=residual)


def fix_signs(comm: Comm, listing: Listing, numbers: Array) -> None:
    """Collective. Make the largest entry of each x real and positive, in place.

    A symmetric problem has ties, which rounding would break differently on each rank count. The
    first of the tied entries by the user's `numbers` wins, and is raised to be the largest.
    """
    for x, *left in zip(listing.x, listing.u, listing.v, strict=True):
        tied = np.flatnonzero(np.abs(x) >= (1 - TIE) * _peak(comm, x))
        tied = tied[np.argsort(numbers[tied])]
        owner = min(comm.allgather((numbers[tied[0]] if len(tied) else np.inf, comm.rank)))[1]
        entry = comm.bcast(x[tied[0]] if len(tied) else 0.0, root=owner)
        if entry != abs(entry):
            for vector in (x, *left):
                vector *= abs(entry) / entry
        peak = _peak(comm, x)
        if entry and comm.rank == owner:
            x[tied[0]] = np.nextafter(peak, np.inf)


def _peak(comm: Comm, x: Array) -> float:
    return float(comm.allreduce(float(np.abs(x).max(initial=0)), MPI.MAX))
