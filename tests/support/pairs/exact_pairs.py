"""Small graded, scaled and nearly singular pairs, with the values of their stored entries."""

import mpmath
import numpy as np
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


def outcome(seed):
    """By name, and the largest ratio of a true error to its estimate among the converged."""
    A, L, options = draw(seed)
    try:
        with using(small_columns=200 * (seed // 2 % 2)):
            result = pjbd.gsvd(A, L, **options)
    except pjbd.NotConverged:
        return "exit 3", 0.0
    exact = exact_values(A, L)[:: -1 if "which" in options else 1][: options["k"]]
    if len(result.sigma) != len(exact):
        return "wrong", np.inf
    ratio = (abs(result.sigma / exact - 1) / result.error_estimate).max()
    doubled = any("twice the working precision" in note for note in result.notes)
    return "wrong" if ratio > 1 else "right" + " in twice the precision" * doubled, ratio
