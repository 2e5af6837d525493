"""Tikhonov regularization by dense linear algebra, and random problems to try it on."""

import numpy as np
import scipy.linalg as la
from scipy.optimize import brentq, lsq_linear, minimize_scalar, nnls

from pjbd.problems.inverse import EQUATIONS


def distance(value, reference):
    return la.norm(np.atleast_1d(value - reference)) / la.norm(np.atleast_1d(reference))


class Dense:
    """Each λ gets a QR factorization of its own, so nothing is shared with the product."""

    def __init__(self, A, L, b, x0=None):
        self.A, self.L = A, L
        self.x0 = np.zeros(A.shape[1]) if x0 is None else x0
        self.b = b - A @ self.x0

    def _factor(self, lam):
        # Householder QR wants the heavy rows first.
        C = np.vstack([self.A, lam * self.L])
        order = np.argsort(-abs(C).max(axis=1))
        Q, R = la.qr(C[order], mode="economic")
        return Q[np.argsort(order)][: len(self.A)], R

    def x(self, lam):
        Q, R = self._factor(lam)
        return self.x0 + la.solve_triangular(R, Q.T @ self.b)

    def residual(self, lam):
        Q = self._factor(lam)[0]
        return la.norm(self.b - Q @ (Q.T @ self.b))

    def gcv(self, lam):
        Q = self._factor(lam)[0]
        return (la.norm(self.b - Q @ (Q.T @ self.b)) / (len(Q) - (Q**2).sum())) ** 2

    def curvature(self, lam):
        """Hansen's formula, from the squared norms and the derivative of one of them."""
        Q, R = self._factor(lam)
        x = la.solve_triangular(R, Q.T @ self.b)
        r = self.b - Q @ (Q.T @ self.b)
        rho, eta = r @ r, la.norm(lam * (self.L @ x)) ** 2
        slope = -4 * la.norm(la.solve_triangular(R, lam**2 * self.L.T @ (self.L @ x), "T")) ** 2
        bend = slope * rho + 2 * eta * rho + eta * slope
        return -2 * eta * rho / slope * bend / (eta**2 + rho**2) ** 1.5

    def discrepancy(self, noise, near):
        """The root within a factor of 10 of `near`."""
        t = np.log(near)
        return np.exp(brentq(lambda t: self.residual(np.exp(t)) / noise - 1.01, t - 2.3, t + 2.3))

    @staticmethod
    def least(function, low, high):
        """The global minimizer on a log scale."""
        grid = np.linspace(np.log(low), np.log(high), int(8 * np.log10(high / low)) + 3)
        i = np.argmin([function(np.exp(t)) for t in grid])
        bounds = grid[max(i - 1, 0)], grid[min(i + 1, len(grid) - 1)]
        found = minimize_scalar(
            lambda t: function(np.exp(t)), bounds=bounds, options={"xatol": 1e-8}, method="bounded"
        )
        return np.exp(found.x)


def noisy_equation(name, n, level=0.01):
    """A, the first difference, b and ‖e‖."""
    A, x = EQUATIONS[name][0](n, np.arange(n))
    e, noise = np.random.default_rng(1).standard_normal(n), level * la.norm(A @ x)
    return A, np.diff(np.eye(n), axis=0), A @ x + noise / la.norm(e) * e, noise


def random_problem(rng, most=60):
    """A, L, b and ‖e‖, over shape, decay, rank, null space, noise and scale."""
    n = int(rng.integers(4, most))
    m = int(rng.choice([n, rng.integers(4, n + 1), rng.integers(n, 2 * n)]))
    rank = min(m, n) if rng.random() < 0.8 else int(rng.integers(3, min(m, n) + 1))
    U, V = (la.qr(rng.standard_normal((size, rank)), mode="economic")[0] for size in (m, n))
    A = U * np.logspace(0, -rng.choice([1, 3, 6, 16]), rank) @ V.T
    kind = rng.integers(5)
    L = (
        np.diff(np.eye(n), kind, axis=0)
        if kind < 3
        else rng.standard_normal((n + 11 - 3 * kind, n))
    )
    x = np.sin(np.linspace(0, 3, n)) + rng.choice([0, 1]) * rng.standard_normal(n)
    e = rng.standard_normal(m)
    e *= 10 ** rng.uniform(-5, -0.7) * la.norm(A @ x) / la.norm(e)
    columns = 10 ** (rng.uniform(-2, 2, n) * (rng.random() < 0.2))
    ta, tl, tb = 10 ** (rng.uniform(-12, 12, 3) * (rng.random() < 0.5))
    return ta * A * columns, tl * L * columns, tb * (A @ x + e), tb * la.norm(e)


def grid_operator(shape, order=1):
    """Differences along each axis in turn, and the grid point at which each row starts."""
    n = int(np.prod(shape))
    unit, points = np.eye(n).reshape(*shape, n), np.arange(n).reshape(shape)
    blocks = [np.diff(unit, order, axis).reshape(-1, n) for axis in range(len(shape))]
    starts = [np.delete(points, np.s_[-order:], axis).ravel() for axis in range(len(shape))]
    return (-1) ** order * np.vstack(blocks), np.concatenate(starts)


def dense_nonneg(A, L, b, lam, x0=None):
    """By Lawson and Hanson's active sets."""
    lower = np.zeros(len(L)) if x0 is None else lam * L @ x0
    return nnls(np.vstack([A, lam * L]), np.r_[b, lower], maxiter=100 * A.shape[1])[0]


def dense_l1(A, L, b, lam, nonneg=False):
    """By active sets on the dual, a least squares problem in a box. A has full column rank."""
    Q, R = la.qr(A, mode="economic")
    n, half = A.shape[1], lam**2 / 2
    M = la.solve_triangular(R, np.hstack([L.T, -np.eye(n)[:, : n * nonneg]]), "T")
    low = np.r_[np.full(len(L), -half), np.zeros(n * nonneg)]
    high = np.r_[np.full(len(L), half), np.full(n * nonneg, np.inf)]
    dual = lsq_linear(M, Q.T @ b, (low, high), "bvls", tol=1e-14, max_iter=100 * len(low)).x
    return la.solve_triangular(R, Q.T @ b - M @ dual)


def dense_tv(A, L, points, b, lam, nonneg=False):
    """By Chambolle and Pock's iteration, until it stands still."""
    n, half = A.shape[1], lam**2 / 2
    K = np.vstack([L, np.eye(n)[: n * nonneg]])
    step = 0.05 * la.norm(b) / la.norm(A) / half
    dual_step, inverse = 1 / (step * la.norm(K, 2) ** 2), la.inv(np.eye(n) + step * A.T @ A)
    x, dual, pull = np.zeros(n), np.zeros(len(K)), A.T @ b
    for _ in range(200_000):
        earlier, x = x, inverse @ (x + step * (pull - K.T @ dual))
        before, dual = dual, dual + dual_step * (K @ (2 * x - earlier))
        p, z = dual[: len(L)], dual[len(L) :]
        p /= np.maximum(np.bincount(points, p * p)[points] ** 0.5 / half, 1)
        np.minimum(z, 0, out=z)
        if la.norm(x - earlier) + step * la.norm(dual - before) < 1e-7 * la.norm(x):
            return x
    raise AssertionError("the reference has not converged")
