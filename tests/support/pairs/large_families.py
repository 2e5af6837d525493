"""Families of pairs of any size, with values known by construction or in closed form.

Each is a function of a random generator and a size, and has about that many columns. In those
that are built, A = U C X and L = V S X, where U and V have orthonormal columns and X has full
row rank. Those in closed form have entries that are exact in binary.
"""

from dataclasses import dataclass
from functools import partial, reduce
from math import ceil

import numpy as np
import scipy.sparse as sp

# Built values stay within this many decades of 1, so that rounding in the entries, which is
# relative to the largest c or s, moves none of them by more than about 1e-11.
DECADES = 3
SPECTRA = ("even", "graded", "clustered", "clustered ends", "nearly tied", "many-fold", "outliers")


@dataclass(frozen=True)
class Pair:
    A: object
    L: object
    sigma: np.ndarray  # All values, with 0 and inf, and none for the common null space.
    tags: tuple[str, ...] = ()
    null: object = None  # Columns that span the common null space, if there is one.


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def signed(rng, size):
    """Of either sign, and between 1/2 and 1 in size."""
    return rng.uniform(0.5, 1, size) * rng.choice([-1, 1], size)


def spectrum(rng, n):
    kind, t = pick(rng, *SPECTRA), (np.arange(n) + rng.uniform(0.1, 0.9, n)) / n
    sigma = 0.3 + 4 * t
    if kind == "graded":
        sigma = 10 ** (rng.uniform(1, DECADES) * (2 * t - 1))
    elif kind == "clustered":
        centres = np.sort(rng.uniform(0.3, 5, rng.integers(1, 8)))
        sigma = rng.choice(centres, n) * (1 + log_uniform(rng, 1e-3, 1e-1) * t)
    elif kind == "clustered ends":
        sigma = 2 - np.cos(np.pi * t)
    elif kind in ("nearly tied", "many-fold"):
        most = pick(rng, 2, 4, 8) if kind == "nearly tied" else pick(rng, 3, 10, 30, 80)
        firsts = np.cumsum(np.r_[0, rng.integers(1, most + 1, n)])
        sigma = sigma[firsts[np.searchsorted(firsts, np.arange(n), side="right") - 1]]
        if kind == "nearly tied":
            sigma = sigma * (1 + log_uniform(rng, 1e-11, 1e-5) * rng.random(n))
    elif kind == "outliers":
        count = min(rng.integers(2, 12), n)
        sigma[:count] = 10 ** rng.uniform(-DECADES, DECADES, count)
    return rng.permutation(sigma), kind


def _isometry(rng, n, tall):
    """Sparse with orthonormal columns: reflections of three rows each, after some are split."""
    Q = sp.identity(n, format="csr")
    if tall:
        angle = rng.uniform(0.2, 1.3, n) * (rng.random(n) < 0.7)
        Q = sp.vstack([sp.diags(np.cos(angle)), sp.diags(np.sin(angle)).tocsr()[angle > 0]])
    rows = Q.shape[0]
    w, group = signed(rng, rows), np.arange(rows) // 3
    W = sp.csr_matrix((w / np.sqrt(np.bincount(group, w * w))[group], (np.arange(rows), group)))
    return (Q - 2 * W @ (W.T @ Q)).tocsr()


def _orthonormal(rng, rows, columns):
    return np.linalg.qr(rng.standard_normal((rows, columns)))[0]


def _built(factor, rng, size):
    X = factor(rng, size)
    n = X.shape[0]
    sigma, kind = spectrum(rng, n)
    tags = [kind]
    if rng.random() < 0.35:
        places, counts = rng.permutation(n), [pick(rng, 0, 1, 3, 20, n // 5) for _ in range(2)]
        sigma[places[: counts[0]]], sigma[places[n - counts[1] :]] = 0, np.inf
    with np.errstate(divide="ignore"):
        c, s = 1 / np.hypot(1, 1 / sigma), 1 / np.hypot(1, sigma)
    sides = []
    for name, weights in (("A", c), ("L", s)):
        shape = pick(rng, "plain", "mixed", "mixed", "tall", "wide")
        kept = np.flatnonzero(weights) if shape == "wide" else np.arange(n)
        M = sp.diags(weights, format="csr")[kept] @ X
        sides.append(M if shape == "plain" else _isometry(rng, len(kept), shape == "tall") @ M)
        tags += [f"tall {name}"] * (shape == "tall") + [f"wide {name}"] * (len(kept) < n)
    # Only the tree has a column more than rows.
    null = sp.csr_matrix(np.ones((n + 1, 1))) if X.shape[1] > n else None
    return Pair(*sides, sigma, tuple(tags), null)


def _dominant(rng, pattern):
    """Random entries on the pattern, and a diagonal that keeps the condition number small."""
    off = sp.csr_matrix(pattern, dtype=float)
    off.data = signed(rng, off.nnz)
    off = off - sp.diags(off.diagonal())
    sums = np.asarray(abs(off).sum(axis=0) + abs(off).sum(axis=1).T).ravel() / 2
    return (off + sp.diags(sums * pick(rng, 1.02, 1.3, 2) + 0.1)).tocsr()


def _band(rng, n):
    offsets = np.arange(-rng.integers(0, 6), rng.integers(2, 7))
    return _dominant(rng, sp.diags(np.ones(len(offsets)), offsets, (n, n)))


def _sides(rng, size, dimensions):
    """Of a grid with at least `size` points. Equal sides give true multiplicities."""
    side = ceil(size ** (1 / dimensions))
    if rng.random() < 0.6:
        return [side] * dimensions
    sides = [max(3, round(side * rng.uniform(0.5, 1))) for _ in range(dimensions - 1)]
    return [*sides, ceil(size / np.prod(sides))]


def _mesh(dimensions, rng, size):
    lines = [sp.diags([1.0, 1.0], [-1, 1], (side, side)) for side in _sides(rng, size, dimensions)]
    return _dominant(rng, reduce(sp.kronsum, lines))


def _hubs(rng, n):
    """A ring, and a few nodes that are joined to a good share of the others."""
    hubs, spokes = rng.choice(n, rng.integers(1, 6)), rng.choice(n, n // pick(rng, 3, 10, 30))
    ends = np.r_[np.arange(n), rng.choice(hubs, len(spokes))], np.r_[1:n, 0, spokes]
    edges = sp.csr_matrix((np.ones(len(ends[0])), ends), (n, n))
    return _dominant(rng, edges + edges.T)


def _dense_rows(rng, n):
    count = rng.integers(1, 4)
    chosen = sp.identity(n, format="csc")[:, rng.choice(n, count, replace=False)]
    # So weighted, they cannot undo the dominance of the band's diagonal.
    rows = sp.csr_matrix(signed(rng, (count, n)) * 0.05 / np.sqrt(count * n))
    return (_band(rng, n) + chosen @ rows).tocsr()


def _scattered(rng, n):
    """A random pattern, whose factors fill in."""
    return _dominant(rng, sp.csr_matrix((np.ones(2 * n), rng.integers(0, n, (2, 2 * n))), (n, n)))


def _blocks(rng, n):
    """Many small problems that do not touch each other."""
    group = np.cumsum(rng.random(n) < 1 / pick(rng, 1, 3, 10))
    members = sp.csr_matrix((np.ones(n), (np.arange(n), group)))
    return _dominant(rng, members @ members.T)


def _tree(rng, n):
    """The incidence matrix of a random tree, in which early nodes have many children."""
    children = np.arange(1, n + 1)
    parents = (children * rng.random(n) ** pick(rng, 1, 2)).astype(int)
    nodes = sp.identity(n + 1, format="csr")
    return nodes[children] - nodes[parents]


def _dense(rng, n):
    # The random part has a norm near 2.
    return rng.standard_normal((n, n)) / np.sqrt(n) + pick(rng, 2.2, 4) * np.eye(n)


def _low_rank(rng, n):
    """Dense data of a small rank, with few rows or many."""
    rank = pick(rng, 3, 10, 40)
    rows = pick(rng, rank, 2 * rank, 150, min(2 * n, 200_000 // n))
    sigma, kind = spectrum(rng, rank)
    L = _band(rng, n) if rng.random() < 0.5 else sp.identity(n, format="csr")
    A = _orthonormal(rng, rows, rank) * sigma @ (L.T @ _orthonormal(rng, n, rank)).T
    return Pair(A, L, np.r_[sigma, np.zeros(n - rank)], (kind, f"rank {rank}"))


def _kronecker(rng, size):
    """The values are the products of those of two small pairs. On a square most are double."""
    sides = _sides(rng, size, 2)
    X, Y = (_dominant(rng, sp.eye(side, k=1)) for side in sides)
    first, second = (np.exp(rng.uniform(-2, 2, side)) for side in sides)
    sigma = np.kron(first, first if sides[0] == sides[1] else second)
    L = sp.kron(X, Y, format="csr")
    return Pair(_isometry(rng, len(sigma), False) @ sp.diags(sigma) @ L, L, sigma)


def _line(n, ends):
    """First differences along a line, and the eigenvalues of their cross product."""
    if ends == "free":
        D, angles = sp.diags([1.0, -1.0], [0, 1], (n - 1, n)), np.arange(n) / (2 * n)
    elif ends == "fixed":
        D, angles = sp.diags([1.0, -1.0], [0, -1], (n + 1, n)), np.arange(1, n + 1) / (2 * n + 2)
    else:
        D = sp.diags([1.0, -1.0, -1.0], [0, 1, 1 - n], (n, n))
        angles = np.minimum(np.arange(n), n - np.arange(n)) / n
    return D.tocsr(), 4 * np.sin(np.pi * angles) ** 2


def _gradient(sides, ends):
    """For each axis, the differences along it and their eigenvalues on the whole grid."""
    parts, values = [], []
    for axis, side in enumerate(sides):
        D, along = _line(side, ends)
        before, after = int(np.prod(sides[:axis])), int(np.prod(sides[axis + 1 :]))
        parts.append(sp.kron(sp.kron(sp.identity(before), D), sp.identity(after), format="csr"))
        values.append(np.tile(np.repeat(along, after), before))
    return parts, values


def _ratios(upper, lower):
    with np.errstate(divide="ignore"):
        return np.abs(upper) / np.abs(lower)


def _grid(dimensions, rng, size):
    """The identity or a smoother, against the gradient or the Laplacian."""
    sides, ends = _sides(rng, size, dimensions), pick(rng, "free", "fixed", "periodic")
    parts, values = _gradient(sides, ends)
    G, eigenvalues = sp.vstack(parts, format="csr"), sum(values)
    weight, second = pick(rng, 0, 1 / 16), rng.random() < 0.3
    A = sp.identity(G.shape[1]) - weight * (G.T @ G)
    sigma = _ratios(1 - weight * eigenvalues, eigenvalues if second else np.sqrt(eigenvalues))
    tags = ("x".join(map(str, sides)), ends, "Laplacian" if second else "gradient")
    return Pair(A, G.T @ G if second else G, sigma, tags + ("smoother",) * bool(weight))


def _two_axes(rng, size):
    """Differences along one axis against those along the other."""
    sides, ends = _sides(rng, size, 2), pick(rng, "free", "fixed", "periodic")
    (A, L), (upper, lower) = _gradient(sides, ends)
    seen = upper + lower > 0
    null = None if seen.all() else sp.csr_matrix(np.ones((len(seen), 1)))
    tags = ("x".join(map(str, sides)), ends)
    return Pair(A, L, np.sqrt(_ratios(upper[seen], lower[seen])), tags, null)


def _convolution(rng, n):
    """A periodic filter that is not symmetric, against periodic differences."""
    taps = rng.integers(1, 16, rng.integers(2, 8)) / 16
    taps[0] = taps[1:].sum() + pick(rng, 1 / 16, 1)  # So that no frequency is lost.
    one = sp.identity(n, format="csr")
    A = sum(tap * one[np.roll(np.arange(n), -shift)] for shift, tap in enumerate(taps))
    L, eigenvalues = _line(n, "periodic")
    return Pair(A, L, _ratios(np.fft.fft(taps, n), np.sqrt(eigenvalues)))


def _hypercube(rng, size):
    """The identity against the edges of a cube, whose multiplicities are binomial coefficients."""
    dimensions = ceil(np.log2(size))
    parts, values = _gradient([2] * dimensions, "free")
    weights = rng.integers(1, pick(rng, 1, 3, 16) + 1, dimensions)
    L = sp.vstack([weight * part for weight, part in zip(weights, parts, strict=True)])
    return Pair(sp.identity(2**dimensions), L, _ratios(1.0, np.sqrt(weights**2 @ np.array(values))))


def _spider(rng, size):
    """The identity against the edges of equal paths that meet in one hub."""
    legs = pick(rng, 3, 7, 20, 50)
    length = ceil(size / legs)
    n = legs * length + 1
    outer = np.arange(1, n)
    nodes = sp.identity(n, format="csr")
    L = nodes[outer] - nodes[np.where((outer - 1) % length, outer - 1, 0)]
    # Modes that rest at the hub come once for each leg but one.
    resting = 4 * np.sin(np.pi * (2 * np.arange(length) + 1) / (4 * length + 2)) ** 2
    # The others are alike on all legs: those of one path, whose first node has less mass.
    D = _line(length + 1, "free")[0].toarray() * np.r_[np.sqrt(legs), np.ones(length)]
    roots = np.r_[np.sqrt(np.tile(resting, legs - 1)), np.linalg.svd(D, compute_uv=False), 0]
    return Pair(nodes, L, _ratios(1.0, roots), (f"{legs} legs",))


def _twins(rng, size):
    """Equal copies of one band pair, so that every value and every null vector is repeated."""
    copies = pick(rng, 2, 3, 6)
    one = _built(_band, rng, ceil(size / copies))
    A, L = (sp.block_diag([M] * copies) for M in (one.A, one.L))
    return Pair(A, L, np.tile(one.sigma, copies), (*one.tags, f"{copies} copies"))


# The largest size for each. It is lower where the matrices or their factors are dense, and where
# a grid's sides are rounded up.
FAMILIES = {
    "band": (partial(_built, _band), 5000),
    "mesh 2-D": (partial(_built, partial(_mesh, 2)), 4900),
    "mesh 3-D": (partial(_built, partial(_mesh, 3)), 4000),
    "hubs": (partial(_built, _hubs), 5000),
    "dense rows": (partial(_built, _dense_rows), 2000),
    "scattered": (partial(_built, _scattered), 2000),
    "blocks": (partial(_built, _blocks), 5000),
    "tree": (partial(_built, _tree), 4999),
    "dense": (partial(_built, _dense), 600),
    "low rank": (_low_rank, 3000),
    "Kronecker": (_kronecker, 4900),
    "grid 1-D": (partial(_grid, 1), 5000),
    "grid 2-D": (partial(_grid, 2), 4900),
    "grid 3-D": (partial(_grid, 3), 4000),
    "two axes": (_two_axes, 4900),
    "convolution": (_convolution, 5000),
    "hypercube": (_hypercube, 2048),
    "spider": (_spider, 2000),
    "twins": (_twins, 4900),
}
