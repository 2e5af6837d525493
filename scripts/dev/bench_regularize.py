"""The times of `pjbd.regularize`, against its own other rules and against peers, on one core.

    python scripts/dev/bench_regularize.py COMPARISON [--problem blur:256 tomo:128]

default      the default rule, against the discrepancy principle
fixed        a given λ, against SciPy's LSQR on [A; λL]
discrepancy  the discrepancy principle, against that LSQR in a root-finder
tv, l1       that penalty at the discrepancy's λ, against PyLops' split Bregman
columns      30 right-hand sides of a dense problem with n = 500, against one
structure    a trend of 100,000 points and two relaxation maps of 100 × 100; also under mpiexec

Both sides get the same A and L. LSQR gets what a careful user would give it: warm starts, and the
loosest tolerance that is accurate enough, found by trials that are not counted.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr

import pjbd
from markdown_table import table
from pjbd.parallel.assembly import local_rows
from pjbd.parallel.environment.threads import one_thread
from pjbd.parallel.runtime import MPI, Array
from pjbd.problems.imaging import blur_weights, blurred
from pjbd.problems.inverse import EQUATIONS, build_problem
from pjbd.tikhonov.options import QUADRATIC_TOL
from pjbd.tikhonov.rules.discrepancy import DISCREPANCY_FACTOR

NOISE_LEVEL = 0.01
PEER_TOLERANCES = 10 ** -np.arange(5.75, 10, 0.25)
# Split Bregman is stopped when it has had this many times pjbd's seconds.
PEER_PATIENCE = 1.5

Rows = Iterator[dict[str, str]]


class Case:
    """A built-in image problem, as SciPy objects."""

    def __init__(self, spec: str, repeats: int) -> None:
        problem = build_problem(spec, MPI.COMM_SELF)
        self.b, self.noise = problem.data(NOISE_LEVEL, 0)
        self.L, self.truth, self.repeats = local_rows(problem.L), problem.x, repeats
        size = round(len(problem.x) ** 0.5)
        self.weights = blur_weights(size) if spec.startswith("blur") else np.empty(0)

        def blur(x: Array) -> Array:
            return blurred(x.reshape(size, size), self.weights).ravel()

        self.A: Any = LinearOperator((size**2, size**2), blur, blur, dtype=float)
        if not self.weights.size:
            self.A = local_rows(problem.A)
        self._operator, self._transposed = aslinearoperator(self.A), self.L.T.tocsr()
        signs = np.random.default_rng(0).choice([-1.0, 1.0], size**2)
        self.balance = np.linalg.norm(self.A @ signs) / np.linalg.norm(self.L @ signs)
        problem.A.destroy()
        problem.L.destroy()

    def by_pjbd(self, **options: Any) -> Callable[[], Any]:
        return partial(pjbd.regularize, self.A, self.L, self.b, **options)

    def by_lsqr(self, lam: float, tolerance: float, start: Array | None = None) -> Array:
        A, (m, n), p = self._operator, self.A.shape, self.L.shape[0]
        stacked = LinearOperator(
            (m + p, n),
            lambda x: np.concatenate([A.matvec(x), self.L @ (lam * x)]),
            lambda y: A.rmatvec(y[:m]) + lam * (self._transposed @ y[m:]),
            dtype=float,
        )
        right = np.concatenate([self.b, np.zeros(p)])
        return lsqr(stacked, right, atol=tolerance, btol=tolerance, conlim=0, x0=start)[0]

    def by_root_finder(self, tolerance: float) -> Array:
        solved: dict[float, Array] = {}

        @cache
        def excess(t: float) -> float:
            nearest = solved[min(solved, key=lambda s: abs(s - t))] if solved else None
            solved[t] = self.by_lsqr(np.exp(t), tolerance, nearest)
            residual = np.linalg.norm(self.A @ solved[t] - self.b)
            return np.log(residual / (DISCREPANCY_FACTOR * self.noise))

        t = np.log(self.balance)
        step = -np.sign(excess(t)) * np.log(10)
        while excess(t) * excess(t + step) > 0:
            t += step
        return solved[brentq(excess, t, t + step, xtol=QUADRATIC_TOL)]

    def reference(self) -> tuple[Array, float]:
        """x and λ by pjbd at a far tighter tolerance, accepted only if LSQR confirms them."""
        found = pjbd.regularize(self.A, self.L, self.b, noise_norm=self.noise, tol=1e-9)
        confirmed = self.by_lsqr(found.lambda_, 1e-12, found.x)
        if distance(found.x, confirmed) > 1e-8:
            raise SystemExit("LSQR does not confirm the reference solution")
        return confirmed, found.lambda_


def timed(repeats: int, *runs: Callable[[], Any]) -> list[tuple[float, Any]]:
    """Each one's least time, and its value. They take turns, so a slow spell hits all alike."""
    found: list[tuple[float, Any]] = [(np.inf, None)] * len(runs)
    for _, (i, run) in product(range(repeats), enumerate(runs)):
        start, value = time.perf_counter(), run()
        found[i] = min(found[i][0], time.perf_counter() - start), value
    return found


def distance(value: Array, reference: Array) -> float:
    return float(np.linalg.norm(value - reference) / np.linalg.norm(reference))


def row(ours: float, theirs: float, **more: str) -> dict[str, str]:
    times = {"Seconds": f"{ours:.3g}", "Against": f"{theirs:.3g}", "Ratio": f"{ours / theirs:.2f}"}
    return times | {name.replace("_", " "): text for name, text in more.items()}


def default(case: Case, _: Any) -> Rows:
    runs = case.by_pjbd(), case.by_pjbd(noise_norm=case.noise)
    (ours, chosen), (theirs, told) = timed(case.repeats, *runs)
    yield row(ours, theirs, Iterations=f"{chosen.inner_iterations}, {told.inner_iterations}")


def against_lsqr(case: Case, args: argparse.Namespace) -> Rows:
    """LSQR must reach the error that pjbd has, and then only the one that pjbd was asked for."""
    x, lam = case.reference()
    peer: Callable[[float], Array] = partial(case.by_lsqr, lam)
    told = {"lambda_": lam}
    if args.comparison == "discrepancy":
        peer, told = case.by_root_finder, {"noise_norm": case.noise}
    own = distance(case.by_pjbd(**told)().x, x)
    error = cache(lambda tolerance: distance(peer(tolerance), x))
    tolerances = [
        next(each for each in PEER_TOLERANCES if error(each) <= accuracy)
        for accuracy in (own, QUADRATIC_TOL)
    ]
    peers = (partial(peer, tolerance) for tolerance in tolerances)
    (ours, _), *others = timed(case.repeats, case.by_pjbd(**told), *peers)
    for tolerance, (theirs, _) in zip(tolerances, others, strict=True):
        yield row(ours, theirs, Errors=f"{own:.1e}, {error(tolerance):.1e}")


def against_bregman(case: Case, args: argparse.Namespace) -> Rows:
    solve: Any = case.by_pjbd(noise_norm=case.noise)
    [(choosing, chosen)] = timed(1, partial(solve, penalty=args.comparison))
    given = case.by_pjbd(lambda_=chosen.lambda_, penalty=args.comparison)
    [(ours, result)] = timed(case.repeats, given)
    groups = case.L.indices[::2] if args.comparison == "tv" else np.arange(case.L.shape[0])
    penalty = np.sqrt(np.bincount(groups, (case.L @ result.x) ** 2)).sum()
    stored: dict[str, Any] = {
        "b": case.b,
        "blur": case.weights,
        "groups": groups,
        "lam": result.lambda_,
        "balance": case.balance,
        "objective": result.residual_norm**2 + result.lambda_**2 * penalty,
        "seconds": PEER_PATIENCE * ours,
    }
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "case.npz"), **stored)
        for name, matrix in (("A", case.A), ("L", case.L)):
            if sp.issparse(matrix):
                sp.save_npz(Path(folder, f"{name}.npz"), matrix, compressed=False)
        command = [sys.executable, str(Path(__file__).with_name("bregman_peer.py")), folder]
        env = os.environ | {"PYTHONPATH": args.pylops, "OPENBLAS_NUM_THREADS": "1"}
        excess, theirs, stiffness = json.loads(subprocess.check_output(command, env=env))
    yield row(
        ours,
        theirs,
        Its_objective=f"still {excess:.1e} higher" if excess else "reached",
        Its_stiffness=f"{stiffness:g}",
        Choosing_lambda=f"{choosing:.3g} s",
        Error=f"{distance(chosen.x, case.truth):.3f}",
        Error_of_l2=f"{distance(solve().x, case.truth):.3f}",
    )


def columns(repeats: int) -> Rows:
    for name, (discretize, L) in EQUATIONS.items():
        A, x = discretize(500, np.arange(500))
        noise = np.random.default_rng(0).standard_normal((500, 30)) / 500**0.5
        B = (A @ x)[:, None] + NOISE_LEVEL * np.linalg.norm(A @ x) * noise
        lam = pjbd.regularize(A, L, B[:, 0]).lambda_
        ways: dict[str, dict[str, Any]] = {
            "default": {},
            "lcurve": {"rule": "lcurve"},
            "discrepancy": {"noise_level": 1.2 * NOISE_LEVEL},
            "fixed": {"lambda_": lam},
        }
        for way, options in ways.items():
            runs = (partial(pjbd.regularize, A, L, b, **options) for b in (B, B[:, 0]))
            (many, _), (one, _) = timed(repeats, *runs)
            yield {"Problem": name, "Rule": way} | row(many, one)


def structure() -> Rows:
    rng, n = np.random.default_rng(0), 100_000
    trend = np.interp(np.arange(n), np.linspace(0, n, 6), [0, 5, 4, 9, 2, 3])
    times, waits, echoes = (np.geomspace(1e-3, 10, count) for count in (100, 16, 40))
    A = np.kron(1 - 2 * np.exp(-np.outer(waits, 1 / times)), np.exp(-np.outer(echoes, 1 / times)))
    peaks = np.exp(-20 * np.log10(np.outer([20, 50, 1, 3], times)) ** 2)
    decays = A @ (np.kron(*peaks[:2]) + np.kron(*peaks[2:])) + rng.normal(0, 0.05, len(A))
    problems: dict[str, tuple[Any, dict[str, Any]]] = {
        "trend": (
            ("identity", "diff2", trend + rng.standard_normal(n)),
            {"penalty": "l1", "lambda_": 1e3},
        ),
        "map": ((A, "identity", decays), {"nonneg": True, "lambda_": 0.1}),
        "smooth map": ((A, "grad:100x100", decays), {"nonneg": True, "lambda_": 0.1}),
    }
    for name, (arguments, options) in problems.items():
        [(seconds, result)] = timed(1, partial(pjbd.regularize, *arguments, **options))
        steps, error = str(result.inner_iterations), f"{result.error_estimate:.1e}"
        yield {
            "Problem": name,
            "Seconds": f"{seconds:.3g}",
            "Newton steps": steps,
            "Optimality": error,
        }


COMPARISONS: dict[str, Callable[[Case, Any], Rows]] = {
    "default": default,
    "fixed": against_lsqr,
    "discrepancy": against_lsqr,
    "tv": against_bregman,
    "l1": against_bregman,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("comparison", choices=[*COMPARISONS, "columns", "structure"])
    parser.add_argument("--problem", nargs="+", default=["blur:256", "tomo:128"])
    parser.add_argument("--repeats", type=int, default=3, help="the least time is taken")
    parser.add_argument("--pylops", default="", metavar="DIR", help="of pip install --target")
    args = parser.parse_args()
    if args.comparison == "columns":
        rows = list(columns(args.repeats))
    elif args.comparison == "structure":
        rows = list(structure())
    else:
        rows = [
            {"Problem": spec} | found
            for spec in args.problem
            for found in COMPARISONS[args.comparison](Case(spec, args.repeats), args)
        ]
    if MPI.COMM_WORLD.rank == 0:
        print(table(list(rows[0]), [list(each.values()) for each in rows]))


if __name__ == "__main__":
    with one_thread():
        main()
