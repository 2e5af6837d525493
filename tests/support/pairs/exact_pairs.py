"""Small graded, scaled and nearly singular pairs, with the values of their stored entries."""

import mpmath
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from support.parts import using

import pjbd

KINDS = ("graded rows", "nearly singular", "both nearly singular", "differences", "heavy row")
# Cross products square a condition of up to 1e20, and twenty digits are to be left.
DIGITS = 80


def draw(seed):
    """A, L and the options."""
    rng = np.random.default_rng(seed)
    n, decades, kind = rng.integers(5, 15), rng.uniform(6, 12), KINDS[seed % len(KINDS)]
    phases = rng.random() < 0.2

    def normal(rows=n):
        return rng.standard_normal((rows, n)) + (
            1j * rng.standard_normal((rows, n)) if phases else 0
        )

    def with_values(values):
        return np.linalg.qr(normal())[0] * values @ np.linalg.qr(normal())[0]

    graded, L = np.logspace(0, -decades, n), normal(n + 3) if rng.random() < 0.5 else np.eye(n)
    if kind == "graded rows":
        A = graded[:, None] * (normal() + 3 * np.eye(n))
    elif kind == "nearly singular":
        # Half of them end in a cluster of small values.
        A = with_values(np.maximum(graded, graded[-3] * (1 + 1e-7 * rng.random(n)) * (seed % 2)))
    elif kind == "both nearly singular":
        X = with_values(graded**0.8)
        A, L = normal(n + 2) @ X, L @ X
    elif kind == "differences":
        A = np.vstack([np.diff(np.eye(n), 2, axis=0), graded[-1] * normal()])
    else:
        A = np.vstack([normal(2), graded[-1] * (np.eye(n) + rng.choice([0, 0.1]) * normal())])
    if rng.random() < 0.4:
        columns = 10 ** rng.uniform(-4, 4, n)
        A, L = A * columns, L * columns
    if rng.random() < 0.5:
        A, L = sp.csr_matrix(A), sp.csr_matrix(L)
    options = {"k": int(rng.integers(1, 4)), "tol": float(rng.choice([1e-8, 1e-8, 1e-11]))}
    return (A, L, options | {"which": "smallest"}) if seed % 3 else (L, A, options)


def exact_values(A, L):
    """Descending."""
    with mpmath.workdps(DIGITS):
        A, L = (mpmath.matrix(sp.csr_matrix(M).toarray().tolist()) for M in (A, L))
        inverse = mpmath.cholesky(L.H * L, tol=0) ** -1
        reduced = inverse * (A.H * A) * inverse.H
        squares = mpmath.eigh((reduced + reduced.H) / 2, eigvals_only=True)
        return np.array([float(mpmath.sqrt(square.real)) for square in squares])[::-1]


def draw_end(seed):
    """A, L, the options, and the exact values that they ask for."""
    A, L, options = draw(seed)
    return A, L, options, exact_values(A, L)[:: -1 if "which" in options else 1][: options["k"]]


def draw_varied(seed):
    """The same with any selection, and some with faint rows, null spaces or an operator."""
    (A, L, _), rng = draw(seed), np.random.default_rng([seed, 1])
    sparse = sp.issparse(A)
    A, L = (M.toarray() if sparse else M for M in (A, L))
    if rng.random() < 0.3:
        L = L * 10 ** -rng.uniform(0, rng.choice([3, 8]), len(L))[:, None]
    if rng.random() < 0.2:
        A = A * 10.0 ** rng.integers(-20, 20)
    options, wanted = _selection(rng, exact_values(A, L))
    wanted = None if any(map(_counts_as_singular, (A, L))) else wanted
    if (share := rng.random()) < 0.15:
        A, L = (np.hstack([M, M[:, :2]]) for M in (A, L))
    elif share < 0.3:
        A = la.block_diag(A, np.eye(2) * abs(A).max(), np.zeros((1, 2)))
        L = la.block_diag(L, np.zeros((1, 2)), np.eye(2) * abs(L).max())
    if rng.random() < 0.2:
        options["method"] = "rjbd"
    if sparse:
        A, L = sp.csr_matrix(A), sp.csr_matrix(L)
    if rng.random() < 0.1:
        A, options["costly"] = sp.linalg.aslinearoperator(A), "A"
    return A, L, options, wanted


def _counts_as_singular(M):
    """By docs/accuracy.md: to rounding, and to half the digits with its rows scaled alike."""
    M = M / la.norm(M, axis=0)
    return la.svdvals(M)[-1] < 1e-14 and la.svdvals(M.T / la.norm(M, axis=1))[-1] < 2e-8


def _selection(rng, values):
    n = len(values)
    k, i = int(rng.integers(1, n)), int(rng.integers(n))
    options = {"tol": float(rng.choice([1e-5, 1e-8, 1e-8, 1e-11]))}
    kind = str(rng.choice(["target", "interval", "both", "largest", "smallest"]))
    if kind == "target":
        target, k = values[i] * 10 ** rng.normal(0, 0.3), min(k, 4)
        nearest = np.argsort(abs(values - target), kind="stable")
        return options | {"k": k, "target": target}, values[nearest[:k]]
    if kind == "interval":
        low, high, share = values[min(i + k // 2, n - 1)] * 0.93, values[i] * 1.07, rng.random()
        low, high = (0, high) if share < 0.2 else (low, np.inf if share < 0.4 else high)
        return options | {"interval": (low, high)}, values[(values > low) & (values < high)]
    k = max(k // 2, 1) if kind == "both" else k
    ends = {"largest": values[:k], "smallest": values[-k:], "both": np.r_[values[:k], values[-k:]]}
    return options | {"k": k, "which": kind}, ends[kind]


def outcome(seed, drawing=draw_end):
    """By name, and the largest ratio of a true error to its estimate among the converged."""
    A, L, options, exact = drawing(seed)
    if exact is None:
        return "left out, as a value counts as trivial", 0.0
    try:
        with using(small_columns=200 * (seed // 2 % 2)):
            result = pjbd.gsvd(A, L, **options)
    except pjbd.NotConverged:
        return "exit 3", 0.0
    if len(result.sigma) != len(exact):
        return "wrong", np.inf
    order = np.argsort(result.sigma)
    errors = abs(result.sigma[order] / np.sort(exact) - 1)
    ratio = (errors / result.error_estimate[order]).max(initial=0)
    doubled = any("twice the working precision" in note for note in result.notes)
    return "wrong" if ratio > 1 else "right" + " in twice the precision" * doubled, ratio
