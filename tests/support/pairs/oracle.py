"""The GSVD of a small pair by dense LAPACK, and the checks that a result must pass."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

EPS = np.finfo(float).eps


def dense(matrix):
    array = matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)
    return array.astype(np.result_type(array, float), copy=False)


@dataclass(frozen=True)
class Truth:
    sigma: np.ndarray  # Finite and nonzero, descending.
    uncertainty: np.ndarray  # Relative: what rounding does to each value.
    infinite: int
    zero: int
    rows: np.ndarray | None  # An orthonormal basis beside the common null space, if there is one.
    clear: bool  # The ranks of A, L and [A; L] are beyond doubt.
    rows_uncertainty: float = 0.0

    def extreme(self, k, which):
        order = slice(None) if which == "largest" else slice(None, None, -1)
        return self.sigma[order][:k], self.uncertainty[order][:k]

    def selected(self, options, listed=None):
        """The places of the values that `options` ask for, in the order of a result.

        Within the errors, a value at an edge may be in or out, and either of two that are equally
        far from a target may come first. What was `listed` settles that.
        """
        places, k = np.arange(len(self.sigma)), options.get("k")
        slack = (2 * options["tol"] + self.uncertainty) * self.sigma
        if (target := options.get("target")) is not None:
            ranked = np.argsort(abs(self.sigma - target), kind="stable")
            if listed is None or len(listed) != len(ranked[:k]):
                return ranked[:k]
            left = list(ranked)
            for value in listed:
                reach = abs(self.sigma[left[0]] - target) + slack[left[0]]
                tied = [i for i in left if abs(self.sigma[i] - target) - slack[i] <= reach]
                places = np.append(places, min(tied, key=lambda i: abs(self.sigma[i] - value)))
                left.remove(places[-1])
            return places[len(self.sigma) :]
        if (interval := options.get("interval")) is not None:
            may = places[(self.sigma + slack >= interval[0]) & (self.sigma - slack <= interval[1])]
            must = may[
                ((self.sigma - slack >= interval[0]) & (self.sigma + slack <= interval[1]))[may]
            ]
            runs = (
                []
                if listed is None
                else [may[i : i + len(listed)] for i in range(len(may) - len(listed) + 1)]
            )
            runs = [run for run in runs if np.isin(must, run).all()]
            return min(runs, key=lambda run: abs(self.sigma[run] / listed - 1).sum(), default=may)
        if options["which"] == "both":
            return np.union1d(places[:k], places[::-1][:k])
        return places[:: 1 if options["which"] == "largest" else -1][:k]


def _rank(matrix):
    values = la.svdvals(matrix)
    if not values[0]:
        return 0, True
    values = values / values[0]
    return int((values > 1e-13).sum()), not ((values > 4e-15) & (values < 1e-11)).any()


def dense_gsvd(A, L):
    """QR and CS decomposition, after a scaling that leaves the values as they are."""
    A, L = dense(A), dense(L)
    used = A.any(axis=0) | L.any(axis=0)
    A, L, n = A[:, used], L[:, used], int(used.sum())
    a, el = la.norm(A, axis=0), la.norm(L, axis=0)
    both = (a > 0) & (el > 0)
    gamma = np.median(a[both] / el[both]) if both.any() else 1.0
    C = np.vstack([A, gamma * L]) / np.hypot(a, gamma * el)
    (rank_a, clear_a), (rank_l, clear_l) = _rank(C[: len(A)]), _rank(C[len(A) :])
    (rank, clear), rows, tilt = _rank(C), None, 0.0
    if rank < n:
        basis = la.svd(C, full_matrices=False)[2][:rank].conj().T
        # In doubles, a sum of hundreds of like terms would err by more than `uncertainty` allows.
        C = (C.astype(np.result_type(C, np.longdouble)) @ basis).astype(C.dtype)
        n, rows = rank, np.zeros((len(used), rank), C.dtype)
        rows[used], spread = la.qr(basis * np.hypot(a, gamma * el)[:, None], mode="economic")
        tilt = 1e3 * EPS * np.linalg.cond(C) * np.linalg.cond(spread)
    Q, R = la.qr(C, mode="economic")
    # Each of c and s comes from its own SVD: neither can be had from the other when it is small.
    c, s = np.zeros(n), np.zeros(n)
    c[: min(len(A), n)] = la.svdvals(Q[: len(A)])
    s[: min(len(L), n)] = la.svdvals(Q[len(A) :])
    finite = slice(n - rank_l, max(rank_a, n - rank_l))
    c, s = c[finite], s[::-1][finite]
    uncertainty = 4 * EPS * np.linalg.cond(R) / np.minimum(c, s)
    clear = clear and clear_a and clear_l
    return Truth(gamma * c / s, uncertainty, n - rank_l, n - rank_a, rows, clear, tilt)


def vector_defects(A, L, result):
    """How far the vectors are from the equations that define a component, by name."""
    A, L = dense(A), dense(L)
    x, u, v, c, s = result.x, result.u, result.v, result.c, result.s
    if not len(c):
        return {}
    finite = (c > 0) & (s > 0)
    residual = la.norm(s * (A.conj().T @ u) - c * (L.conj().T @ v), axis=0)[finite]
    residual /= (s * la.norm(A, 2) + c * la.norm(L, 2))[finite]
    terms = [la.norm(abs(M) @ abs(x), axis=0) + 1e-300 for M in (A, L)]
    return {
        "Ax = cu": (la.norm(A @ x - c * u, axis=0) / terms[0])[c > 0].max(initial=0),
        "Lx = sv": (la.norm(L @ x - s * v, axis=0) / terms[1])[s > 0].max(initial=0),
        "residual": residual.max(initial=0),
        "c² + s² = 1": abs(c**2 + s**2 - 1).max(),
        "UᵀU = I": abs(u.conj().T @ u - np.diag(1.0 * (c > 0))).max(),
        "VᵀV = I": abs(v.conj().T @ v - np.diag(1.0 * (s > 0))).max(),
        "sign": float((x.real.max(axis=0) < abs(x).max(axis=0)).any()),
        "type": float(np.iscomplexobj(x) != (np.iscomplexobj(A) or np.iscomplexobj(L))),
    }


def faults(A, L, result, truth, options, vector_tol=0.0):
    """Everything that is wrong with a result reported as converged."""
    places, tol = truth.selected(options, result.sigma), options["tol"]
    expected, uncertainty = truth.sigma[places], truth.uncertainty[places]
    if len(result.sigma) != len(expected):
        return [f"{len(result.sigma)} values, not {len(expected)}"]
    error = abs(result.sigma / expected - 1)
    found = [
        f"{name}: {size:.1e}"
        for name, size in vector_defects(A, L, result).items()
        if not size <= max(tol, vector_tol)
    ]
    if truth.rows is not None and len(expected):
        x = result.x / la.norm(result.x, axis=0)
        outside = la.norm(x - truth.rows @ (truth.rows.conj().T @ x), axis=0).max()
        if outside > max(tol, vector_tol) + truth.rows_uncertainty:
            found.append(f"{outside:.1e} of x in the common null space")
        if not any("common null space" in note for note in result.notes):
            found.append("no note on the common null space")
    if (error > tol + uncertainty).any():
        found.append(f"error {error.max():.1e}")
    elif (error > result.error_estimate + uncertainty).any():
        found.append(f"error {error.max():.1e} above its estimate")
    return found
