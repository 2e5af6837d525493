"""Seeded random problems over shape, rank, scale, multiplicity, end and options."""

from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support.pairs.oracle import Truth, dense, dense_gsvd, faults
from support.parts import using

import pjbd


class ComplexDraws:
    """A generator whose random matrices are complex."""

    def __init__(self, rng):
        self.rng = rng

    def __getattr__(self, name):
        return getattr(self.rng, name)

    def standard_normal(self, size):
        real = self.rng.standard_normal(size)
        return real + 1j * self.rng.standard_normal(size) if real.ndim == 2 else real


def orthonormal(rng, rows, cols):
    return la.qr(rng.standard_normal((rows, max(cols, 1))), mode="economic")[0][:, :cols]


def pair_with_values(rng, sigma, infinite=0, zero=0, extra=(0, 0), condition=10.0):
    """A = U C Y and L = V S Y, with cond(Y) = `condition` and `extra` rows beyond the ranks."""
    count, n = len(sigma), len(sigma) + infinite + zero
    Y = orthonormal(rng, n, n) * np.geomspace(1, condition, n) @ orthonormal(rng, n, n)
    c = np.concatenate([np.ones(infinite), sigma / np.hypot(sigma, 1)])
    s = np.concatenate([1 / np.hypot(sigma, 1), np.ones(zero)])
    U = orthonormal(rng, max(len(c) + extra[0], 1), len(c))
    V = orthonormal(rng, max(len(s) + extra[1], 1), len(s))
    return U * c @ Y[: infinite + count], V * s @ Y[infinite:]


def diagonal_pair(sigma):
    return sp.diags(sigma).tocsr(), sp.eye(len(sigma)).tocsr()


def difference(n, order):
    weights = {0: [1.0], 1: [1.0, -1.0], 2: [1.0, -2.0, 1.0]}[order]
    return sp.diags(weights, range(order + 1), (n - order, n), format="csr")


def _spectrum(rng, count):
    kind = rng.choice(["even", "decades", "repeated", "close", "clustered", "outliers", "levels"])
    sigma = rng.uniform(0.1, 10, count)
    if kind == "decades":
        sigma = 10 ** (rng.uniform(-1, 1, count) * rng.uniform(1, 5))
    elif kind in ("repeated", "close"):
        sigma = rng.choice(sigma[: max(count // rng.integers(2, 8), 1)], count)
        if kind == "close":
            sigma *= 1 + 10 ** rng.uniform(-11, -4) * rng.standard_normal(count)
    elif kind == "clustered":
        sigma = 1 + 10 ** rng.uniform(-5, -1) * rng.uniform(0, 1, count)
    elif kind == "outliers":
        sigma[:4] *= 10 ** rng.uniform(-6, 6, len(sigma[:4]))
    elif kind == "levels":
        # A few repeated values, decades apart, at both ends.
        levels = np.repeat(10 ** rng.uniform(-5, 5, 5), rng.integers(1, 5, 5))[:count]
        sigma[: len(levels)] = levels
    return sigma, kind


def _constructed(rng, n):
    infinite, zero = (rng.choice([0, 0, 1, 2, rng.integers(0, n // 2 + 1)]) for _ in range(2))
    sigma, kind = _spectrum(rng, max(n - infinite - zero, 1))
    extra = rng.choice([0, 0, 3, n], 2)
    return *pair_with_values(rng, sigma, infinite, zero, extra, 10 ** rng.uniform(0, 3)), kind


def _random_matrix(rng, n):
    rows = max(int(n * rng.choice([0.1, 0.5, 0.9, 1, 1, 1.3, 2])), 1)
    kind = rng.choice(["dense", "sparse", "sparse", "low rank", "difference", "blocks"])
    if kind == "dense":
        return rng.standard_normal((rows, n)), kind
    if kind == "low rank":
        rank = rng.integers(1, n + 1)
        return rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, n)), kind
    if kind == "difference":
        return difference(n, min(rng.integers(0, 3), n - 1)), kind
    if kind == "blocks" and n % 2 == 0:
        # Equal blocks in both matrices repeat every value.
        draws = np.random.default_rng(rows)
        draws = ComplexDraws(draws) if isinstance(rng, ComplexDraws) else draws
        block = draws.standard_normal((rows // 2 + 1, n // 2))
        return sp.block_diag([block * (abs(block) > 1)] * 2, format="csr"), kind
    entries = rng.standard_normal((rows, n)) * (rng.random((rows, n)) < rng.uniform(1, 6) / n)
    return sp.csr_matrix(entries + rng.choice([0, 1, 1]) * np.eye(rows, n)), "sparse"


@dataclass(frozen=True)
class Case:
    A: object
    L: object
    options: dict
    matrix_free: bool
    label: str
    truth: Truth | None = None  # If LAPACK on A and L as they stand is not good enough.
    attainable: float = 1.0  # pjbd's rounding, as a multiple of the oracle's uncertainty.
    vector_tol: float = 0.0  # What the precision of the data leaves of the vectors' equations.
    noise: object = 0.0  # For each value, what rounding leaves in Ax and Lx, if that is more.
    wrap: object = aslinearoperator

    def overrides(self, precond, scale, basis):
        """Options for a solve that is denied some of its own choices."""
        options = {"precond": "jacobi" if precond == "amg" and self.matrix_free else precond}
        if scale:
            ratio = la.norm(dense(self.A)) / (la.norm(dense(self.L)) or 1)
            options["scale"] = scale * (ratio or 1)
        if basis:
            options["basis_size"] = (self.options.get("k") or 1) + basis
        return options


def random_case(seed, largest_n=160, complex_entries=False):
    rng = np.random.default_rng(seed)
    rng = ComplexDraws(rng) if complex_entries else rng
    n = int(
        rng.choice([rng.integers(1, 12), rng.integers(12, 65), *rng.integers(65, largest_n, 2)])
    )
    if rng.random() < 0.5:
        A, L, label = _constructed(rng, n)
    else:
        (A, first), (L, second) = _random_matrix(rng, n), _random_matrix(rng, n)
        label = f"{first}/{second}"
    n = A.shape[1]
    if rng.random() < 0.4:
        A = A * 10 ** rng.uniform(-12, 12)
    if rng.random() < 0.3:
        D = sp.diags(10 ** rng.uniform(-4, 4, n))
        A, L, label = A @ D, L @ D, label + ", scaled columns"
    options = {
        "k": int(min(rng.choice([1, 2, 5, 5, 8, 20, n if n < 40 else 5]), n)),
        "which": str(rng.choice(["largest", "smallest"])),
        "tol": float(rng.choice([1e-8, 1e-8, 1e-8, 1e-10, 1e-6, 1e-4])),
        "seed": int(rng.integers(1000)),
    }
    return Case(A, L, options, bool(rng.random() < 0.15), label)


@contextmanager
def method_of(name):
    """The option `method`. Under "fast", a small pair gets the forms of a large one."""
    with using(**{"small_columns": 0} if name == "fast" else {}):
        yield "rjbd" if name == "rjbd" else "auto"


def run_case(case, **overrides):
    """The outcome by name, and a detail. "wrong" and "unresolved" are the ones to avoid."""
    options = case.options | overrides
    if not (dense(case.A).any() or dense(case.L).any()):
        return "not drawn: both matrices are zero", ""
    truth = case.truth or dense_gsvd(case.A, case.L)
    tol = options["tol"]
    A, L = (case.wrap(M) if case.matrix_free else M for M in (case.A, case.L))
    attainable = np.maximum(case.attainable * truth.uncertainty, case.noise)
    attainable = attainable[truth.selected(options)]
    resolvable = truth.clear and (attainable < max(tol, case.vector_tol) / 10).all()
    try:
        result = pjbd.gsvd(A, L, **options)
    except pjbd.InputError as error:
        return "unresolved", str(error)
    except pjbd.NotConverged as error:
        return "unresolved" if resolvable else "declined: beyond the precision", str(error)
    if not truth.clear:
        return "converged, rank too doubtful for the oracle", ""
    found = faults(case.A, case.L, result, truth, options, case.vector_tol)
    if found:
        return "wrong", "; ".join(found)
    return "right" if resolvable else "right, at the limit of the oracle", ""
