"""The runs whose checkpoints are kept in tests/fixtures.

A checkpoint knows its pair by a checksum of the entries. So all of these are small multiples of
a power of two, which every machine computes alike.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp


def _difference(n):
    return sp.diags([1.0, -1.0], [0, 1], (n - 1, n), format="csr")


def _path_eigenvalues(n):
    return 4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2


def path(n):
    """The identity and first differences; and the finite values."""
    return sp.identity(n, format="csr"), _difference(n), _path_eigenvalues(n)[1:] ** -0.5


def square(side):
    """A smoother and the gradient on a square grid, where most values are double."""
    D, one = _difference(side), sp.identity(side)
    L = sp.vstack([sp.kron(D, one), sp.kron(one, D)], format="csr")
    along = _path_eigenvalues(side)
    both = np.add.outer(along, along).ravel()[1:]
    return (sp.identity(side**2) - L.T @ L / 16).tocsr(), L, (1 - both / 16) / np.sqrt(both)


def _outliers(n):
    """Values from 1 to 2, and four beyond each end."""
    return np.concatenate([np.arange(1, 5) / 8, 1 + np.arange(n - 8) / 256, np.arange(3, 7)])


def bidiagonal(sigma):
    X = sp.diags([1.0, 0.25], [0, 1], (len(sigma),) * 2, format="csr")
    return (sp.diags(sigma) @ X).tocsr(), X, sigma


def rotated(reciprocals):
    """The identity, and a diagonal times an orthogonal matrix."""
    n = len(reciprocals)
    Q = sp.kron(sp.identity(n // 4), np.eye(4) - 0.5)
    return sp.identity(n, format="csr"), (sp.diags(reciprocals) @ Q).tocsr(), 1 / reciprocals


@dataclass(frozen=True)
class StoredRun:
    pair: tuple  # A, L and their finite nonzero values.
    options: dict
    form: str | None  # That of the sweep under way, if there is one.
    goal: str | None = "find"
    queued: bool = False  # Further selections wait behind the one under way.
    listed: bool = False  # Earlier selections have left values.
    inside: bool = False
    swapped: bool = False

    def expected(self):
        """The values, in the order of a result."""
        sigma, k = np.sort(self.pair[2])[::-1], self.options.get("k")
        if "interval" in self.options:
            low, high = self.options["interval"]
            return sigma[(low <= sigma) & (sigma <= high)]
        if "target" in self.options:
            return sigma[np.argsort(abs(sigma - self.options["target"]))[:k]]
        ends = {"largest": sigma[:k], "smallest": sigma[::-1][:k]}
        return ends.get(self.options.get("which", "largest"), np.r_[sigma[:k], sigma[-k:]])


def _options(k, basis_size=8, **more):
    return {"k": k, "basis_size": basis_size, **more}


# These have samples in schema 2. The faster forms need over 200 columns.
RUNS = {
    "rjbd-smallest": StoredRun(square(7), _options(3, 10, which="smallest"), "rjbd", swapped=True),
    "cross": StoredRun(path(201), _options(2, 12), "cross"),
    "diagonal": StoredRun(rotated(_outliers(204)), _options(2, precond="jacobi"), "diagonal"),
    "residual": StoredRun(bidiagonal(_outliers(201)), _options(2, 6, precond="jacobi"), "residual"),
    "shifted-end": StoredRun(path(201), _options(2, which="smallest"), "shifted", swapped=True),
    "shifted-end-search": StoredRun(
        path(201), _options(2, which="smallest"), "shifted", "search", swapped=True
    ),
    "shifted-target": StoredRun(square(7), _options(3, 10, target=0.4), "shifted", inside=True),
    "shifted-interval": StoredRun(
        bidiagonal(np.outer(2.0 ** np.arange(-8, 8), [1, 1.5]).ravel()),
        {"interval": (0.02, 50.0), "basis_size": 16},
        "shifted",
        inside=True,
        listed=True,
        queued=True,
    ),
    "definite": StoredRun(square(15), _options(2), "definite", "screen"),
    "both-second-end": StoredRun(
        square(7), _options(2, which="both"), "rjbd", swapped=True, listed=True
    ),
    "search-for-copies": StoredRun(square(7), _options(2), "rjbd", "search"),
    "between-sweeps-rough": StoredRun(
        bidiagonal(_outliers(201)), _options(2, 6, precond="jacobi"), None, None
    ),
    "between-sweeps-found": StoredRun(
        square(7), _options(3, 10, target=0.4), None, None, inside=True
    ),
}

# These hold the entries that only some checkpoints of schema 3 have.
LATER_RUNS = {
    "counting-block": StoredRun(path(201), _options(2, 24), "cross"),
    "tentative-window": StoredRun(path(201), {"interval": (15.0, np.inf)}, "cross"),
}
