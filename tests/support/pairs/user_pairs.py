"""Seeded random problems of the kinds that users bring, each with an oracle that suits it."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from support.pairs.oracle import EPS, Truth, dense, dense_gsvd
from support.pairs.random_pairs import Case, difference, orthonormal, pair_with_values, random_case

SINGLE = float(np.finfo(np.float32).eps)


def in_single_precision(matrix):
    single = np.complex64 if np.iscomplexobj(matrix) else np.float32
    low = matrix.astype(single)
    return LinearOperator(
        low.shape,
        lambda x: low @ x.astype(single),
        lambda y: low.conj().T @ y.astype(single),
        dtype=single,
    )


def incidence(rng, n, edges, parts=1):
    """Of a weighted graph with that many connected parts: a path each, and random edges."""
    part = np.sort(np.arange(n) % parts)
    tails = np.append(np.arange(n - 1), rng.integers(0, n, edges))
    heads = np.append(np.arange(1, n), rng.integers(0, n, edges))
    inside = (part[tails] == part[heads]) & (tails != heads)
    nodes = sp.identity(n, format="csr")
    return sp.diags(rng.uniform(0.5, 2, inside.sum())) @ (nodes[tails] - nodes[heads])[inside]


def scatter(X, classes):
    """The pair of discriminant analysis: between the classes, and within them."""
    means = np.array([X[classes == c].mean(axis=0) for c in np.unique(classes)])
    return np.sqrt(np.bincount(classes))[:, None] * (means - X.mean(axis=0)), X - means[classes]


def _options(rng, n, tols=(1e-8, 1e-8, 1e-6)):
    return {
        "k": int(min(rng.choice([1, 2, 5, 8]), n)),
        "which": str(rng.choice(["largest", "smallest"])),
        "tol": float(rng.choice(tols)),
        "seed": int(rng.integers(1000)),
    }


def common_null(rng, largest_n):
    form = rng.choice(["graphs", "centred", "one-hot", "discriminant", "embedded", "wide"])
    n = int(rng.integers(8, largest_n))
    if form == "graphs":
        parts = int(rng.choice([1, 1, 2, n // 4]))
        A, L = (incidence(rng, n, rng.integers(0, 3 * n), parts) for _ in range(2))
    elif form == "centred":
        A, L = (rng.standard_normal((int(n * rng.uniform(0.5, 3)), n)) for _ in range(2))
        A, L = (M - M.mean(axis=1, keepdims=True) for M in (A, L))
    elif form in ("one-hot", "discriminant"):
        samples = 3 * n if form == "one-hot" else max(n // 2, 8)
        classes = np.arange(samples) % rng.integers(2, 5)
        X = rng.standard_normal((samples, n)) + rng.standard_normal((4, n))[classes]
        if form == "one-hot":
            X[:, :4] = np.eye(4)[rng.integers(0, 4, samples)]
        A, L = scatter(X, classes)
    else:
        regular = random_case(int(rng.integers(2**31)), 70)
        inner = regular.A.shape[1]
        n = inner + int(rng.integers(1, 30) if form == "embedded" else rng.integers(700, 1200))
        turn = orthonormal(rng, n, inner).T
        # Turning would mix the scales of the columns.
        scales = la.norm(dense(regular.A), axis=0) / (la.norm(dense(regular.A)) or 1)
        scales += la.norm(dense(regular.L), axis=0) / (la.norm(dense(regular.L)) or 1)
        A, L = (dense(M) / np.where(scales > 0, scales, 1) @ turn for M in (regular.A, regular.L))
    if rng.random() < 0.3:
        D = sp.diags(10 ** rng.uniform(-2, 2, n))
        A, L, form = A @ D, L @ D, form + ", scaled columns"
    return Case(A, L, _options(rng, n), bool(rng.random() < 0.15), form)


def _moderate(rng, largest_n):
    """A pair that single precision resolves, with trivial values."""
    sigma = rng.uniform(0.2, 5, rng.integers(2, largest_n))
    if rng.random() < 0.3:
        sigma = rng.choice(sigma[: len(sigma) // 3 + 1], len(sigma))
    trivial = rng.choice([0, 0, 1, 3, 12], 2)
    A, L = pair_with_values(rng, sigma, *trivial, rng.choice([0, 5, 40], 2), rng.uniform(1, 5))
    return A * 10 ** rng.uniform(-4, 4), L


def single_data(rng, largest_n):
    A, L = _moderate(rng, largest_n // 2)
    turn = orthonormal(rng, A.shape[1] + rng.choice([0, 1, 1, 5]), A.shape[1]).T
    A, L = A @ turn, L @ turn
    truth = dense_gsvd(A, L)
    truth = replace(truth, uncertainty=truth.uncertainty * SINGLE / EPS)
    A, L = A.astype(np.float32), L.astype(np.float32)
    return Case(A, L, _options(rng, A.shape[1]), False, "single data", truth, 1e-6, 1e-4)


def redundant(rng, largest_n):
    """Many columns that depend on the others only to single precision, or to `rank_tol`."""
    A, L = _moderate(rng, largest_n // 2)
    n = A.shape[1] + int(rng.choice([20, 100, 700]))
    turn = orthonormal(rng, n, A.shape[1]).T * np.exp(1j * rng.random(n)) ** (rng.random() < 0.2)
    turn = turn if turn.imag.any() else turn.real
    options, single = _options(rng, A.shape[1]), rng.random() < 0.7
    scales = 10 ** rng.uniform(-1, 1, n) if single and rng.random() < 0.5 else 1
    A, L = A @ turn * scales, L @ turn * scales
    truth = dense_gsvd(A, L)
    truth = replace(truth, uncertainty=truth.uncertainty * SINGLE / EPS)
    if single:
        A, L = (M.astype(np.complex64 if np.iscomplexobj(M) else np.float32) for M in (A, L))
    else:
        A, L = (M * (1 + 1e-9 * rng.standard_normal(M.shape)) for M in (A, L))
        options["rank_tol"] = 1e-7
    return Case(A, L, options, False, "redundant", truth, 1e-6, 1e-4)


def single_operator(rng, largest_n):
    A, L = _moderate(rng, largest_n)
    truth, options = dense_gsvd(A, L), _options(rng, A.shape[1], (1e-2, 1e-3, 1e-4, 1e-8))
    label, worse = "single operator", SINGLE / EPS
    return Case(A, L, options, True, label, truth, worse, wrap=in_single_precision)


def _well_conditioned(rng, rows, n):
    if rng.random() < 0.5:
        return orthonormal(rng, n, rows).T * rng.uniform(1, 2, n)
    entries = rng.uniform(-1, 1, (rows, n)) * (rng.random((rows, n)) < 2 / n)
    return entries + np.eye(rows, n) * (1 + abs(entries).sum(axis=1, keepdims=True))


def _swapped_at_random(rng, case):
    if rng.random() < 0.5:
        return case
    truth = case.truth
    flipped = Truth(
        1 / truth.sigma[::-1], truth.uncertainty[::-1], truth.zero, truth.infinite, None, True
    )
    which = {"largest": "smallest", "smallest": "largest"}[case.options["which"]]
    options = case.options | {"which": which}
    return replace(case, A=case.L, L=case.A, truth=flipped, noise=case.noise[::-1], options=options)


def scaled_rows(rng, largest_n):
    """A = diag(w) B. Jacobi's SVD of (A L⁻¹)ᵀ keeps every digit, whatever the weights are."""
    n = int(rng.integers(3, largest_n))
    rows = int(rng.choice([n, n, n - 1, n // 2 + 1]))
    B, L = _well_conditioned(rng, rows, n), _well_conditioned(rng, n, n)
    decades = rng.choice([1, 2, 4, 8, 10])
    w = 10 ** rng.uniform(-decades, decades, rows)
    if rng.random() < 0.5:
        w[rng.integers(1, 4) :] = 1
    quotient = la.solve(L.T, B.T)
    sigma, right, _, scale, _, failed = la.lapack.dgejsv(quotient * w, joba=0, jobr=0, jobp=0)
    assert not failed
    sigma, A = sigma * scale[0] / scale[1], w[:, None] * B
    uncertainty = np.full(rows, 10 * EPS * np.linalg.cond(quotient) * np.linalg.cond(L))
    x = la.solve(L, right)
    noise = 4 * EPS * la.norm(la.norm(A, axis=0)[:, None] * x, axis=0) / sigma
    truth = Truth(sigma, uncertainty, 0, n - rows, None, True)
    A, L = (sp.csr_matrix(M) if rng.random() < 0.7 else M for M in (A, L))
    case = Case(A, L, _options(rng, n), False, f"rows over ±{decades} decades", truth, noise=noise)
    return _swapped_at_random(rng, case)


def penalty(rng, largest_n):
    """Some unknowns are held by a huge diagonal entry. The inverse's large values are accurate."""
    n = int(rng.integers(20, largest_n))
    edges = incidence(rng, n, rng.integers(0, 2 * n))
    held = rng.permutation(n) < max(1, n * rng.choice([0.02, 0.1, 0.4]))
    weight = 10 ** rng.uniform(16, 40)
    K = (edges.T @ edges + sp.diags(weight * held)).tocsr()
    L = sp.diags(rng.uniform(0.5, 2, n)) if rng.random() < 0.5 else difference(n, 0)
    free = np.ix_(~held, ~held)
    sigma = 1 / la.svdvals(dense(L)[free] @ la.inv(dense(K)[free]))[::-1]
    truth = Truth(sigma, np.full(len(sigma), 50 * EPS * sigma[0] / sigma[-1]), 0, 0, None, True)
    options = _options(rng, n) | {"which": "smallest"}
    case = Case(K, L, options, False, f"penalty {weight:.0e}", truth, noise=0 * sigma)
    return _swapped_at_random(rng, case)


def inside(rng, largest_n):
    """A pair of another kind, with a target, an interval or both ends."""
    kind = rng.choice(["general"] * 5 + ["common-null", "scaled-rows"])
    return selected_inside(rng, case_of(kind, int(rng.integers(2**31)), largest_n))


def selected_inside(rng, case):
    if not (dense(case.A).any() or dense(case.L).any()):
        return case
    truth = case.truth or dense_gsvd(case.A, case.L)
    values = truth.sigma if len(truth.sigma) else np.ones(1)

    def place():
        """A value itself, or a point near one, or far from one."""
        return float(rng.choice(values) * np.exp(rng.choice([0, 0.01, 0.3, 8]) * rng.normal()))

    options, way = (
        case.options | {"which": None},
        rng.choice(["target", "interval", "both"], p=[0.4, 0.45, 0.15]),
    )
    if way == "target":
        options["target"] = place() if rng.random() < 0.95 else 0.0
    elif way == "interval":
        low, high = sorted([place(), place()])
        edges = low * (rng.random() < 0.85), high if rng.random() < 0.85 else np.inf
        options |= {"interval": edges, "k": None}
    else:
        options["which"] = "both"
    return replace(case, options=options, truth=truth)


def phases(rng, count):
    return np.exp(2j * np.pi * rng.random(count))


def turned(rng, case):
    """The same values from a complex pair: rows get phases, and columns unless L stays real."""
    (m, n), p, real_l = case.A.shape, case.L.shape[0], rng.random() < 0.3
    columns = np.ones(n) if real_l else phases(rng, n)

    def scaled(M, rows):
        product = sp.diags(rows) @ M @ sp.diags(columns)
        return product.astype(np.result_type(M.dtype, np.complex64))

    truth = case.truth
    if truth and truth.rows is not None:
        truth = replace(truth, rows=columns.conj()[:, None] * truth.rows)
    A, L = scaled(case.A, phases(rng, m)), case.L if real_l else scaled(case.L, phases(rng, p))
    return replace(case, A=A, L=L, truth=truth, label=f"{case.label}, turned")


def complex_pair(rng, largest_n):
    """One that no phases make real, or one of any other kind."""
    kind = rng.choice(["drawn"] * 6 + [kind for kind in KINDS if kind != "complex"])
    seed = int(rng.integers(2**31))
    if kind != "drawn":
        return turned(rng, case_of(kind, seed, largest_n))
    case = random_case(seed, largest_n, complex_entries=True)
    return selected_inside(rng, case) if rng.random() < 0.25 else case


KINDS = {
    "general": None,
    "common-null": common_null,
    "single-data": single_data,
    "single-operator": single_operator,
    "scaled-rows": scaled_rows,
    "penalty": penalty,
    "inside": inside,
    "complex": complex_pair,
    "redundant": redundant,
}


def case_of(kind, seed, largest_n=160):
    if kind == "general":
        return random_case(seed, largest_n)
    return KINDS[kind](np.random.default_rng([seed, list(KINDS).index(kind)]), largest_n)
