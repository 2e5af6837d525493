"""Deblur an image with λ by the discrepancy principle: pjbd, and SciPy's LSQR in a root-finder.

    python scripts/dev/bench_regularize.py [--size 512]

Both get the same matrix-free A and sparse L, on one core, and must bring x and λ within the
same distance of a reference. pjbd runs with its defaults. The peer gets what a careful user
would give it: warm starts, a bracket by decades from the natural scale, and the loosest LSQR
tolerance that is accurate enough, found by trials that are not counted.
"""

import argparse
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator, lsqr

import pjbd
from markdown_table import table
from pjbd.parallel.assembly import local_rows
from pjbd.parallel.runtime import MPI, Array
from pjbd.parallel.threads import one_thread
from pjbd.problems.imaging import blur_weights, blurred
from pjbd.problems.inverse import build_problem
from pjbd.tikhonov.options import QUADRATIC_TOL
from pjbd.tikhonov.side import DISCREPANCY_FACTOR

ACCURACY = QUADRATIC_TOL
PEER_TOLERANCES = (3e-6, 1e-6, 3e-7, 1e-7, 1e-8, 1e-9, 1e-10)

Answer = tuple[Array, float]


class Trial(NamedTuple):
    name: str
    seconds: float
    products: int
    x_error: float
    lambda_error: float

    @property
    def accurate(self) -> bool:
        return max(self.x_error, self.lambda_error) <= ACCURACY


class Deblurring:
    def __init__(self, size: int, level: float) -> None:
        problem = build_problem(f"blur:{size}", MPI.COMM_SELF)
        self.b, self.noise = problem.data(level, 0)
        self.L, self.size, self.weights = local_rows(problem.L), size, blur_weights(size)
        self.L_t = self.L.T.tocsr()
        self.A = LinearOperator((size**2, size**2), self.blur, self.blur, dtype=float)
        self.products = 0
        problem.A.destroy()
        problem.L.destroy()

    def blur(self, x: Array) -> Array:
        self.products += 1
        return blurred(x.reshape(self.size, -1), self.weights).ravel()

    def by_pjbd(self, **options: Any) -> Answer:
        result = pjbd.regularize(self.A, self.L, self.b, noise_norm=self.noise, **options)
        return result.x, result.lambda_

    def solve(self, lam: float, start: Array | None, tolerance: float) -> Array:
        p, n = self.L.shape
        stacked = LinearOperator(
            (n + p, n),
            lambda x: np.concatenate([self.blur(x), self.L @ (lam * x)]),
            lambda y: self.blur(y[:n]) + lam * (self.L_t @ y[n:]),
            dtype=float,
        )
        right = np.concatenate([self.b, np.zeros(p)])
        return lsqr(stacked, right, atol=tolerance, btol=tolerance, conlim=0, x0=start)[0]

    def excess(self, x: Array) -> float:
        return np.log(np.linalg.norm(self.blur(x) - self.b) / (DISCREPANCY_FACTOR * self.noise))

    def by_peer(self, tolerance: float) -> Answer:
        solved: dict[float, Array] = {}

        @cache
        def excess(t: float) -> float:
            nearest = solved[min(solved, key=lambda s: abs(s - t))] if solved else None
            solved[t] = self.solve(np.exp(t), nearest, tolerance)
            return self.excess(solved[t])

        t = -np.log(8) / 2  # ‖A‖ / ‖L‖
        step = -np.sign(excess(t)) * np.log(10)
        while excess(t) * excess(t + step) > 0:
            t += step
        root = brentq(excess, t, t + step, xtol=ACCURACY)
        return solved[root], np.exp(root)

    def reference(self) -> Answer:
        """pjbd's at a far tighter tolerance, accepted only if SciPy's LSQR confirms it."""
        x, lam = self.by_pjbd(tol=ACCURACY / 100)
        confirmed = self.solve(lam, x, 1e-11)
        if distance(x, confirmed) > ACCURACY / 30 or abs(self.excess(confirmed)) > ACCURACY / 300:
            raise SystemExit("LSQR does not confirm the reference solution")
        return confirmed, lam


def distance(value: Any, reference: Any) -> float:
    return float(np.linalg.norm(value - reference) / np.linalg.norm(reference))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=512)
    parser.add_argument("--noise-level", type=float, default=0.01)
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    args = parser.parse_args()
    clock = time.process_time if args.cpu_time else time.perf_counter
    case = Deblurring(args.size, args.noise_level)
    reference = case.reference()

    def measure(name: str, method: Callable[[], Answer]) -> Trial:
        case.products, start = 0, clock()
        x, lam = method()
        seconds = clock() - start
        errors = distance(x, reference[0]), distance(lam, reference[1])
        return Trial(name, seconds, case.products, *errors)

    ours = measure("pjbd", case.by_pjbd)
    peers = (
        measure(f"`lsqr`, atol {tolerance:g}, in `brentq`", partial(case.by_peer, tolerance))
        for tolerance in PEER_TOLERANCES
    )
    theirs = next((trial for trial in peers if trial.accurate), None)
    if theirs is None or not ours.accurate:
        raise SystemExit(f"not both methods came within {ACCURACY:g}; pjbd gave {ours}")
    print(f"blur:{args.size}, noise level {args.noise_level:g}, λ = {reference[1]:.5g}\n")
    header = ["Method", "Seconds", "Products with A or Aᵀ", "Error of x", "Error of λ"]
    rows = [
        [name, f"{seconds:.2f}", products, f"{x_error:.1e}", f"{lambda_error:.1e}"]
        for name, seconds, products, x_error, lambda_error in (ours, theirs)
    ]
    print(table(header, rows))
    ratio = ours.seconds / theirs.seconds
    print(f"\nTo an accuracy of {ACCURACY:g}, pjbd takes {ratio:.2f} of the time.")


if __name__ == "__main__":
    with one_thread():
        main()
