"""The products with A and Aᵀ that `pjbd.regularize` makes, beside those of a hybrid Krylov method.

python scripts/dev/regularize_products.py [--refine 1 2 4] [NAME ...]

The peer uses the discrepancy principle, and a factor of LᵀL. The noise is 1 %. The data are the
same measurements on every mesh: more data would support a smaller λ, which takes more steps.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter
from scipy.optimize import brentq
from scipy.signal import fftconvolve
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import pjbd
from markdown_table import table
from pjbd.parallel.environment.threads import one_thread
from pjbd.parallel.runtime import Array
from pjbd.tikhonov.rules.discrepancy import DISCREPANCY_FACTOR

NOISE_LEVEL = 0.01
# The peer stops when a step moves x by less than this, which leaves about pjbd's error.
PEER_MOVE = 1e-6

Case = tuple[Any, Any, Array]  # A, L and the true x.


class Counted(LinearOperator):
    def __init__(self, operator: Any) -> None:
        super().__init__(float, operator.shape)
        self.operator, self.products = operator, 0

    def _matvec(self, x: Array) -> Array:
        self.products += 1
        return self.operator.matvec(x.ravel())

    def _rmatvec(self, y: Array) -> Array:
        self.products += 1
        return self.operator.rmatvec(y.ravel())


def hybrid(A: Any, L: Any, b: Array, noise: float) -> Array:
    """Lanczos on A(LᵀL)⁻¹Aᵀ from b, which spans the space of Golub and Kahan's process."""
    factor, left, right, x = splu((L.T @ L).tocsc()), [b / la.norm(b)], [], np.zeros(A.shape[1])
    images, penalties = [], []
    while True:
        right.append(factor.solve(A.rmatvec(left[-1])))
        images.append(A.matvec(right[-1]))
        penalties.append(L @ right[-1])
        left.append(la.qr(np.c_[np.transpose(left), images[-1]], mode="economic")[0][:, -1])
        R = la.qr(np.transpose(penalties), mode="economic")[1]
        U, values, Vt = la.svd(la.solve_triangular(R, np.array(images), "T").T, full_matrices=False)
        beta = b @ U
        allowed = (DISCREPANCY_FACTOR * noise) ** 2 - la.norm(b - U @ beta) ** 2
        if allowed > 0:
            lam = np.exp(brentq(_excess, -50, 50, (values, beta, allowed)))
            y = la.solve_triangular(R, values * beta / (values**2 + lam**2) @ Vt)
            earlier, x = x, y @ np.array(right)
            if la.norm(x - earlier) < PEER_MOVE * la.norm(x):
                return x


def _excess(t: float, values: Array, beta: Array, allowed: float) -> float:
    return float(la.norm(beta / (1 + (values / np.exp(t)) ** 2)) ** 2 - allowed)


def _differences(n: int) -> Any:
    """With zeros beyond both ends, so that the peer can factor LᵀL."""
    return sp.eye(n + 1, n) - sp.eye(n + 1, n, -1)


def _square(side: int) -> tuple[Any, Array, Array]:
    """The gradient, the cell centres as complex numbers, and two hills."""
    one, t = sp.identity(side), (np.arange(side) + 0.5) / side
    G = sp.vstack([sp.kron(_differences(side), one), sp.kron(one, _differences(side))], "csr")
    z = np.add.outer(t, 1j * t).ravel()
    hills = np.exp(-30 * abs(z - 0.35 - 0.4j) ** 2) - 0.7 * np.exp(-70 * abs(z - 0.7 - 0.65j) ** 2)
    return G, z, hills


def _sensors(side: int, count: int) -> Any:
    """At the same places on every mesh."""
    rows, columns = (side * np.random.default_rng(5).uniform(0.05, 0.95, (2, count))).astype(int)
    return sp.identity(side**2, format="csr")[rows * side + columns]


def _means(refine: int) -> Any:
    """Over the cells of the first mesh, along one axis."""
    return sp.kron(sp.identity(40), np.ones((1, refine)) / refine, "csr")


def _pixels(refine: int) -> Any:
    return aslinearoperator(sp.kron(_means(refine), _means(refine), "csr"))


def _solves(matrix: Any) -> Any:
    lu = splu(matrix.tocsc())
    return LinearOperator(matrix.shape, lu.solve, lambda y: lu.solve(y, "T"), dtype=float)


def laplace(refine: int) -> Case:
    rates = np.geomspace(0.1, 300, 500 * refine**2)
    A = np.exp(-np.outer(np.linspace(0.01, 5, 400), rates))
    return aslinearoperator(A), _differences(len(rates)).tocsr(), np.exp(-(np.log(rates / 4) ** 2))


def plume(refine: int) -> Case:
    """A source, carried by a wind to 120 sensors."""
    side = 40 * refine
    G, _, x = _square(side)
    wind = 15 / side * sp.kron(_differences(side).tocsr()[:-1], sp.identity(side))
    return aslinearoperator(_sensors(side, 120)) @ _solves(G.T @ G + wind), G, x


def cooling(refine: int) -> Case:
    """The whole temperature after three implicit steps."""
    side = 40 * refine
    G, _, x = _square(side)
    return _pixels(refine) @ _solves(sp.identity(side**2) + 0.002 * side**2 * G.T @ G) ** 3, G, x


def magnetic(refine: int) -> Case:
    """The field above a buried layer, under a prior of second order."""
    side = 40 * refine
    G, _, x = _square(side)
    squares = np.add.outer(*[(np.arange(1 - side, side) / side) ** 2] * 2)
    kernel = (2 * 0.2**2 - squares) / (0.2**2 + squares) ** 2.5

    def field(x: Array) -> Array:
        return fftconvolve(x.reshape(side, side), kernel, "valid").ravel()

    A = _pixels(refine) @ LinearOperator((side**2,) * 2, field, field, dtype=float)
    return A, (G.T @ G).tocsr(), x


def boundary(refine: int) -> Case:
    """A potential, from its values along two edges, with L = I."""
    side = 40 * refine
    G, _, x = _square(side)
    first, means = sp.eye(1, side), _means(refine)
    edges = sp.vstack([sp.kron(first, means), sp.kron(means[1:], first)], "csr")
    return aslinearoperator(edges) @ _solves(G.T @ G), sp.identity(side**2, format="csr"), x


def tracer(refine: int) -> Case:
    """The history of a release, from 300 samples of the concentration downstream."""
    t = (np.arange(600 * refine**2) + 0.5) / (600 * refine**2)
    lag = np.subtract.outer(np.linspace(0.1, 1.6, 300), t).clip(1e-9)
    A = np.exp(-((0.3 - lag) ** 2) / (0.08 * lag)) / lag**1.5
    x = np.exp(-200 * (t - 0.3) ** 2) + 0.5 * np.exp(-50 * (t - 0.65) ** 2)
    return aslinearoperator(A), _differences(len(t)).tocsr(), x


def plate(refine: int) -> Case:
    """The load on a plate, from its deflection at 200 sensors, with L = I."""
    side = 40 * refine
    G, _, x = _square(side)
    A = aslinearoperator(_sensors(side, 200)) @ _solves(G.T @ G) ** 2
    return A, sp.identity(side**2, format="csr"), x


def antennas(refine: int) -> Case:
    """A sky, from its Fourier transform at 80 scattered frequencies."""
    G, z, x = _square(40 * refine)
    frequencies = np.random.default_rng(6).normal(0, 10, (80, 2))
    phases = frequencies @ np.array([z.real, z.imag])
    return aslinearoperator(np.vstack([np.cos(phases), np.sin(phases)])), G, x


def lens(refine: int) -> Case:
    """A mild blur, seen in 40 × 40 pixels."""
    side = 40 * refine
    G, _, x = _square(side)

    def blur(x: Array) -> Array:
        return gaussian_filter(x.reshape(side, side), 1.2 * refine, mode="constant").ravel()

    return _pixels(refine) @ LinearOperator((side**2,) * 2, blur, blur, dtype=float), G, x


CASES: dict[str, Callable[[int], Case]] = {
    case.__name__: case
    for case in (laplace, plume, cooling, magnetic, boundary, tracer, plate, antennas, lens)
}


def counts(name: str, refine: int) -> list[str]:
    A, L, x = CASES[name](refine)
    exact, e = A @ x, np.random.default_rng(0).standard_normal(A.shape[0])
    noise = NOISE_LEVEL * la.norm(exact)
    b, (theirs, told, default) = exact + noise / la.norm(e) * e, (Counted(A) for _ in range(3))
    expected = hybrid(theirs, L, b, noise)
    if la.norm(pjbd.regularize(told, L, b, noise_norm=noise).x - expected) > 1e-4 * la.norm(
        expected
    ):
        raise SystemExit(f"pjbd and the peer disagree on {name}")
    pjbd.regularize(default, L, b)
    ours = (f"{each.products} ({each.products / theirs.products:.2f})" for each in (told, default))
    return [f"`{name}`", str(len(x)), str(theirs.products), *ours]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--refine", nargs="+", type=int, default=[1], help="along each axis")
    args = parser.parse_args()
    rows = [counts(name, refine) for name in args.names for refine in args.refine]
    print(table(["Operator", "Unknowns", "Peer", "Discrepancy", "Default"], rows))


if __name__ == "__main__":
    with one_thread():
        main()
