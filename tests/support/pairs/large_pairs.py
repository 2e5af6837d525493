"""Seeded problems at the sizes that users have, and the judgement of what pjbd makes of them.

A seed fixes a family of `large_families`, changes that leave its values known, and a selection.
The solver gets its default options, through the public API.
"""

from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support.pairs.gram_pairs import gsvd_by_cross_products
from support.pairs.large_families import FAMILIES, Pair, log_uniform, pick

import pjbd

LEAST_COLUMNS, MOST_COLUMNS = 200, 5000
# Their number shares no factor with that of the families, so seeds meet every combination in turn.
SELECTIONS = (
    "largest",
    "smallest",
    "both",
    "target",
    "target at a value",
    "interval",
    "interval from 0",
    "interval to inf",
    "empty interval",
)
RIGHT, WRONG, DECLINED, UNFINISHED, RAISED = OUTCOMES = (
    "right",
    "wrong with exit 0",
    "exit 3",
    "unfinished",
    "raised",
)

TOL = 1e-8  # The default.
# Edges keep this share of themselves away from every value, so that only one list is right.
CLEARANCE = 20 * TOL
# A longer list would take most of a sweep's time. This one still needs several slices.
MOST_LISTED = 200
# Trivial values are computed one by one, so an interval is not asked for more than these.
MOST_TRIVIAL = 40
# Draws of a selection before the spectrum is taken to have no place for it.
ATTEMPTS = 200
# A known value is off by at most this many roundings, times the cancellation in Ax and Lx.
ROUNDINGS = 16
# Whatever the vectors say of that cancellation, the construction is better than this.
MOST_KNOWN_ERROR = 1e-10
# The bound for what has no promised size: the overlap of two copies, the part of x in the common
# null space, and a trivial value beside the nearest other one. A fault makes these near 1.
NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Problem:
    pair: Pair
    family: str
    selection: str
    options: dict
    expected: np.ndarray  # Ascending.
    operators: str  # The names of the matrices that the solver gets only as products.

    def __str__(self):
        A, L, sigma = self.pair.A, self.pair.L, self.pair.sigma
        counts = {"zero": (sigma == 0).sum(), "infinite": np.isinf(sigma).sum()}
        tags = [
            *self.pair.tags,
            *(f"{count} {name}" for name, count in counts.items() if count),
            *(f"operator {name}" for name in self.operators),
        ]
        options = ", ".join(f"{name}={value!r}" for name, value in self.options.items())
        return (
            f"{self.family}, n={A.shape[1]}, m={A.shape[0]}, p={L.shape[0]} [{', '.join(tags)}]; "
            f"{self.selection}: {options}; {len(self.expected)} wanted"
        )


def _short(numbers):
    """Cut to eight bits, so that products with exact entries stay exact."""
    fraction, exponent = np.frexp(numbers)
    return np.ldexp(np.round(256 * fraction), exponent - 8)


def _times(pair, T, null, tag):
    """{AT, LT} has the same values if T has full row rank. `null` is its common null space."""
    return Pair(pair.A @ T, pair.L @ T, pair.sigma, (*pair.tags, tag), null)


def _with_columns(pair, W, tag):
    """Further columns, which are the combinations W of the others."""
    n, extra = W.shape
    null = sp.vstack([-W, sp.identity(extra)])
    if pair.null is not None:
        padded = sp.vstack([pair.null, sp.csr_matrix((extra, pair.null.shape[1]))])
        null = sp.hstack([padded, null])
    return _times(pair, sp.hstack([sp.identity(n), W], format="csr"), null.tocsr(), tag)


def _with_factors(pair, factors, tag):
    null = None if pair.null is None else sp.diags(1 / factors) @ pair.null
    return _times(pair, sp.diags(factors), null, tag)


def _with_null_space(rng, pair):
    n = pair.A.shape[1]
    extra = min(pick(rng, 1, 2, 6, 25, n // 5), MOST_COLUMNS - n)
    if rng.random() < 0.25 and extra:
        first, terms = rng.integers(0, n, extra), rng.integers(1, 4)
        # Neighbours keep the pair as sparse as it was; columns from anywhere do not.
        steps = rng.integers(0, pick(rng, 4, n), (terms, extra))
        places = ((first + steps) % n).ravel(), np.tile(np.arange(extra), terms)
        W = sp.csr_matrix((rng.choice([-1, 0.5, 0.75, 1], terms * extra), places), (n, extra))
        pair = _with_columns(pair, W, f"{extra} dependent columns")
    n = pair.A.shape[1]
    extra = min(pick(rng, 1, 5, 50), MOST_COLUMNS - n)
    if rng.random() < 0.1 and extra:
        pair = _with_columns(pair, sp.csr_matrix((n, extra)), f"{extra} zero columns")
    return pair


def _disguised(rng, pair):
    if rng.random() < 0.25:
        with np.errstate(divide="ignore"):
            pair = Pair(pair.L, pair.A, 1 / pair.sigma, (*pair.tags, "then swapped"), pair.null)
    pair = _with_null_space(rng, pair)
    n = pair.A.shape[1]
    if rng.random() < 0.2:
        decades = pick(rng, 1, 2, 4)
        factors = _short(10 ** rng.uniform(-decades, decades, n))
        pair = _with_factors(pair, factors, f"columns scaled by 1e±{decades}")
    if rng.random() < 0.12:
        angles = rng.uniform(0, 2 * np.pi, n)
        pair = _with_factors(pair, _short(np.cos(angles)) + 1j * _short(np.sin(angles)), "complex")
        A, L = (sp.diags(rng.choice([1, 1j, -1, -1j], M.shape[0])) @ M for M in (pair.A, pair.L))
        pair = replace(pair, A=A, L=L)
    if rng.random() < 0.25:
        P = sp.identity(n, format="csr")[rng.permutation(n)]
        pair = _times(pair, P.T, None if pair.null is None else P @ pair.null, "shuffled")
        A, L = (M[rng.permutation(M.shape[0])] for M in (_stored(pair.A), _stored(pair.L)))
        pair = replace(pair, A=A, L=L)
    if rng.random() < 0.2:
        a, b = _short(10 ** rng.uniform(-15, 15, 2))
        tags = (*pair.tags, f"A times {a:.0e}", f"L times {b:.0e}")
        pair = Pair(a * pair.A, b * pair.L, pair.sigma * (a / b), tags, pair.null)
    return replace(pair, A=_stored(pair.A), L=_stored(pair.L))


def _stored(M):
    return M.tocsr() if sp.issparse(M) else np.ascontiguousarray(M)


def _edge(rng, finite, place):
    """A number between the values `place` − 1 and `place`, at times only just clear of one."""
    below = finite[place - 1] if place else finite[0] / 3
    above = finite[place] if place < len(finite) else finite[-1] * 3
    between = below * (above / below) ** rng.uniform(0.1, 0.9)
    near = pick(rng, below * (1 + 2 * CLEARANCE), above * (1 - 2 * CLEARANCE))
    return float(near if rng.random() < 0.15 else between)


def _interval(rng, selection, finite, values):
    """The options and the values that they ask for, or None if these edges will not do."""
    gaps = np.r_[0, np.flatnonzero(finite[1:] > finite[:-1] * (1 + 4 * CLEARANCE)) + 1, len(finite)]
    count = 150 if rng.random() < 0.04 else pick(rng, 1, 3, 8, 25)
    if selection == "interval to inf":
        first, last = gaps[gaps <= max(len(finite) - count, 0)][-1], len(finite)
    else:
        first = 0 if selection == "interval from 0" else rng.choice(gaps[:-1])
        last = gaps[gaps >= min(first + count, len(finite))][0]
    if selection == "empty interval":
        first = last = pick(rng, 0, len(finite), *rng.choice(gaps, 4))
    low, high = sorted(_edge(rng, finite, place) for place in (first, last))
    if low == high or min(abs(finite / edge - 1).min() for edge in (low, high)) < CLEARANCE:
        return None
    empty = selection == "empty interval"
    if selection == "interval from 0" or (empty and last == 0 and rng.random() < 0.5):
        low = 0.0
    if selection == "interval to inf" or (empty and first == len(finite) and rng.random() < 0.5):
        high = np.inf
    inside = values[(low <= values) & (values <= high)]
    trivial = ((inside == 0) | np.isinf(inside)).sum()
    if len(inside) > MOST_LISTED or trivial > MOST_TRIVIAL or empty == bool(len(inside)):
        return None
    return {"interval": (low, high)}, inside


def _target(rng, selection, finite, values, k):
    """The same for a target, unless values on both sides of it compete for the last place."""
    place = pick(rng, *rng.integers(0, len(finite), 4), len(finite) // 2, 0, len(finite) - 1)
    if selection == "target at a value":
        target = float(finite[place])
    else:
        target = _edge(rng, finite, place + rng.integers(2))
    ranked = values[np.argsort(abs(values - target), kind="stable")]
    if k < len(ranked) and np.isfinite(last := ranked[k - 1]):
        close = abs(abs(ranked - target) - abs(last - target)) < CLEARANCE * max(target, last)
        rivals = ranked[close]
        both_sides = rivals.min() < target < rivals.max()
        if close[k] and both_sides and np.ptp(rivals) > ROUNDINGS * np.spacing(target):
            return None
    return {"k": k, "target": target}, np.sort(ranked[:k])


def _request(rng, selection, sigma):
    sigma = np.sort(sigma)
    finite = sigma[(sigma > 0) & np.isfinite(sigma)]
    trivial = rng.random() < (0.35 if len(finite) < len(sigma) else 0.05)
    values = sigma if trivial else finite
    k = 40 if rng.random() < 0.04 else pick(rng, 1, 2, 5, 5, 8, 15)
    if "interval" in selection:
        found = _interval(rng, selection, finite, values)
    elif "target" in selection:
        found = _target(rng, selection, finite, values, k)
    else:
        places = np.arange(len(values))
        low, high = places < k, places >= len(values) - k
        wanted = {"smallest": low, "largest": high, "both": low | high}[selection]
        found = {"k": k, "which": selection}, values[wanted]
    return found and (found[0] | ({"include_trivial": True} if trivial else {}), found[1])


def draw(seed):
    rng = np.random.default_rng(seed)
    family, selection = list(FAMILIES)[seed % len(FAMILIES)], SELECTIONS[seed % len(SELECTIONS)]
    build, most = FAMILIES[family]
    while True:
        pair = _disguised(rng, build(rng, round(log_uniform(rng, LEAST_COLUMNS, most))))
        operators = pick(rng, "A", "L", "AL") if rng.random() < 0.12 else ""
        for _ in range(ATTEMPTS):
            if request := _request(rng, selection, pair.sigma):
                return Problem(pair, family, selection, *request, operators)


def _lengths(columns):
    return np.linalg.norm(columns, axis=0)


def _norm_bound(M):
    """An upper bound on ‖M‖₂ that costs one pass over the entries."""
    sizes = abs(M)
    squares = sizes.multiply(sizes) if sp.issparse(M) else sizes * sizes
    return np.sqrt(min(sizes.sum(axis=0).max() * sizes.sum(axis=1).max(), squares.sum()))


def _value_faults(problem, result):
    A, L, expected = problem.pair.A, problem.pair.L, problem.expected
    order = np.argsort(result.sigma, kind="stable")
    finite = (expected > 0) & np.isfinite(expected)
    if not np.array_equal(result.sigma[order][~finite], expected[~finite]):
        return ["other trivial values"]
    order = order[finite]
    error, estimate = abs(result.sigma[order] / expected[finite] - 1), result.error_estimate[order]
    x = abs(result.x[:, order])
    with np.errstate(divide="ignore", invalid="ignore"):
        cancelled = _lengths(abs(A) @ x) / result.c[order] + _lengths(abs(L) @ x) / result.s[order]
    known_error = np.fmin(ROUNDINGS * np.finfo(float).eps * cancelled, MOST_KNOWN_ERROR)
    if not (error <= TOL + known_error).all():
        return [f"error {error.max():.1e}"]
    if (above := ~(error <= estimate + known_error)).any():
        return [f"error {error[above][0]:.1e} above its estimate {estimate[above][0]:.1e}"]
    if not ((estimate <= TOL).all() and result.converged.all()):
        return ["a value is not converged by its own account"]
    return []


def _is_in_order(options, sigma):
    keys = sigma if options.get("which") == "smallest" else -sigma
    if "target" in options:
        keys = abs(sigma - options["target"])
    slack = 2 * TOL * np.where(np.isfinite(sigma), sigma, 0)
    return (keys[:-1] <= keys[1:] + slack[1:]).all()


def _vector_faults(pair, result):
    A, L, sigma = pair.A, pair.L, result.sigma
    x, u, v, c, s = result.x, result.u, result.v, result.c, result.s
    upper, lower, finite = c > 0, s > 0, (c > 0) & (s > 0)
    Ax, Lx = A @ x, L @ x
    residual = _lengths(s * (A.conj().T @ u) - c * (L.conj().T @ v))
    scale = s * _norm_bound(A) + c * _norm_bound(L)
    promised = {
        "Ax = cu": _lengths(Ax - c * u)[upper] / _lengths(abs(A) @ abs(x))[upper],
        "Lx = sv": _lengths(Lx - s * v)[lower] / _lengths(abs(L) @ abs(x))[lower],
        "residual": residual[finite] / scale[finite],
        "c² + s² = 1": c**2 + s**2 - 1,
        "σ = c / s": sigma[finite] * s[finite] / c[finite] - 1,
        "‖u‖ = 1": _lengths(u) - upper,
        "‖v‖ = 1": _lengths(v) - lower,
        "largest entry of x": x.real.max(axis=0) / abs(x).max(axis=0) - 1,
    }
    copies = np.isclose(sigma[:, None], sigma, rtol=TOL, atol=0) & ~np.eye(len(sigma), dtype=bool)
    known = pair.sigma[(pair.sigma > 0) & np.isfinite(pair.sigma)]
    negligible = {
        "overlap of copies' u": (u.conj().T @ u)[copies],
        "overlap of copies' v": (v.conj().T @ v)[copies],
        "Ax = 0": _lengths(Ax)[~upper] / known.min(),
        "Lx = 0": _lengths(Lx)[~lower] * known.max(),
    }
    if pair.null is not None:
        lengths = np.sqrt(np.asarray(abs(pair.null).power(2).sum(axis=0))).T
        negligible["x in the common null space"] = pair.null.conj().T @ x / lengths / _lengths(x)
    return [
        f"{name}: {size:.1e}"
        for defects, bound in ((promised, TOL), (negligible, NEGLIGIBLE))
        for name, defect in defects.items()
        if not (size := abs(defect).max(initial=0)) <= bound
    ]


def faults(problem, result):
    """Everything that is wrong with a result that is reported as converged."""
    if len(result.sigma) != len(problem.expected):
        return [f"{len(result.sigma)} values, not {len(problem.expected)}"]
    if not len(result.sigma):
        return []
    order = [] if _is_in_order(problem.options, result.sigma) else ["values out of order"]
    return _value_faults(problem, result) + order + _vector_faults(problem.pair, result)


def solve(problem, seconds=None, gram=False):
    """Collective. With `gram`, one matrix or both are given by the cross product."""
    if gram:
        A, L, options = problem.pair.A, problem.pair.L, problem.options | {"time_limit": seconds}
        return gsvd_by_cross_products(A, L, problem.operators, A.shape[1], **options)
    sides = {"A": problem.pair.A, "L": problem.pair.L}
    A, L = (aslinearoperator(M) if name in problem.operators else M for name, M in sides.items())
    return pjbd.gsvd(A, L, **problem.options, time_limit=seconds)


def outcome_of(problem, seconds=None, gram=False):
    """Collective. One of OUTCOMES, a detail, and the seconds that the solver took."""
    begun = perf_counter()
    try:
        result = solve(problem, seconds, gram)
    except pjbd.Interrupted as stop:
        settings = stop.result.settings
        detail = f"step {stop.result.steps}, {settings['method']}, {settings['precond_method']}"
        return UNFINISHED, detail, perf_counter() - begun
    except pjbd.NotConverged as stop:
        return DECLINED, str(stop), perf_counter() - begun
    except Exception as error:
        return RAISED, repr(error), perf_counter() - begun
    taken = perf_counter() - begun
    found = faults(problem, result)
    return WRONG if found else RIGHT, "; ".join(found), taken
