"""Each rule's error on the 1-D problems over many noise draws, beside that of the best λ.

python scripts/dev/rule_errors.py [--size 200] [--draws 20]
"""

import argparse
from itertools import product
from typing import Any

import numpy as np
import scipy.linalg as la

import pjbd
from markdown_table import table
from pjbd.parallel.runtime import Array
from pjbd.parallel.threads import one_thread
from pjbd.problems.inverse import EQUATIONS

RULES = ("discrepancy", "gcv", "lcurve", "iteration")
ORDERS = {"identity": 0, "diff1": 1}
# A draw whose error is this many times the best one's counts as a failure of the rule.
FAILURE = 10


def best_errors(A: Array, L: Array, x: Array, data: Array) -> Array:
    """For each b in the rows of `data` the least error of any λ, by a dense GSVD."""
    gamma = la.norm(A, 2) / la.norm(L, 2)
    Q, R = la.qr(np.vstack([A, gamma * L]), mode="economic")
    U, c, W = la.svd(Q[: len(A)])
    s, X = la.norm(Q[len(A) :] @ W.T, axis=0), la.solve_triangular(R, W.T)
    gains = c / (c**2 + np.outer(np.logspace(-7, 4, 441), s) ** 2)
    return np.array([la.norm(gains * (b @ U) @ X.T - x, axis=1).min() for b in data]) / la.norm(x)


def rule_error(A: Array, L: Array, x: Array, b: Array, rule: str, noise: float) -> float:
    """Only the discrepancy principle is told the noise. A flagged answer counts as it is."""
    told: dict[str, Any] = {"noise_norm": noise} if rule == "discrepancy" else {}
    try:
        result = pjbd.regularize(A, L, b, rule=rule, **told)
    except pjbd.NotConverged as error:
        result = error.result
    return la.norm(result.x - x) / la.norm(x)


def errors(name: str, penalty: str, level: float, size: int, draws: int) -> dict[str, Array]:
    A, x = EQUATIONS[name][0](size, np.arange(size))
    L, noise = np.diff(np.eye(size), ORDERS[penalty], axis=0), level * la.norm(A @ x)
    e = np.random.default_rng(0).standard_normal((draws, size))
    data = A @ x + noise * e / la.norm(e, axis=1, keepdims=True)
    found = {rule: np.array([rule_error(A, L, x, b, rule, noise) for b in data]) for rule in RULES}
    return {"best": best_errors(A, L, x, data), **found}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=200)
    parser.add_argument("--draws", type=int, default=20)
    args = parser.parse_args()
    rows = []
    for name, penalty, level in product(EQUATIONS, ORDERS, (0.001, 0.01)):
        found = errors(name, penalty, level, args.size, args.draws)
        best = np.median(found["best"])
        row = [f"`{name}`", f"`{penalty}`", f"{100 * level:g} %", f"{best:.3f}"]
        for rule in RULES:
            failures = np.count_nonzero(found[rule] > FAILURE * found["best"])
            row.append(f"{np.median(found[rule]) / best:.2f}" + f" ({failures})" * bool(failures))
        rows.append(row)
    print(table(["Problem", "L", "Noise", "Best error", *(f"`{rule}`" for rule in RULES)], rows))


if __name__ == "__main__":
    with one_thread():
        main()
