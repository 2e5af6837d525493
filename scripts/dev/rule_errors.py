"""Each rule's error on the 1-D problems over many draws of noise, beside that of the best λ.

python scripts/dev/rule_errors.py [--size 200] [--draws 50] [--rules default gcv ...]
"""

import argparse
import io
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import scipy.linalg as la
from PIL import Image
from scipy.ndimage import gaussian_filter1d

import pjbd
from markdown_table import table
from pjbd.parallel.runtime import Array
from pjbd.parallel.threads import one_thread
from pjbd.problems.inverse import EQUATIONS

RULES = ("default", "gcv", "lcurve", "discrepancy", "iteration")
ORDERS = {"identity": 0, "diff1": 1}
NOISES = ("white", "correlated", "quantized", "JPEG")
# A draw whose error is this many times the best one's counts as a failure of the rule.
FAILURE = 10


def noise(kind: str, exact: Array, size: float, rng: np.random.Generator) -> Array:
    """One draw, scaled to the norm `size`."""
    e = rng.standard_normal(len(exact))
    if kind == "correlated":
        e = gaussian_filter1d(e, rng.uniform(0.8, 2.0))
    elif kind == "quantized":
        levels = exact / (size * (12 / len(exact)) ** 0.5) + rng.random()
        e = levels.round() - levels
    elif kind == "JPEG":
        grey = (exact - exact.min()) / np.ptp(exact) * rng.uniform(200, 250) + rng.uniform(0, 5)
        file = io.BytesIO()
        Image.fromarray(np.tile(grey.round().astype(np.uint8), (8, 1))).save(file, "JPEG")
        e = np.asarray(Image.open(file))[0] - grey
    return size / la.norm(e) * e


def best_errors(A: Array, L: Array, x: Array, data: Array) -> Array:
    """For each b in the rows of `data` the least error of any λ, by a dense GSVD."""
    gamma = la.norm(A, 2) / la.norm(L, 2)
    Q, R = la.qr(np.vstack([A, gamma * L]), mode="economic")
    U, c, W = la.svd(Q[: len(A)])
    s, X = la.norm(Q[len(A) :] @ W.T, axis=0), la.solve_triangular(R, W.T)
    gains = c / (c**2 + np.outer(np.logspace(-7, 4, 441), s) ** 2)
    return np.array([la.norm(gains * (b @ U) @ X.T - x, axis=1).min() for b in data]) / la.norm(x)


def rule_errors(A: Array, L: Array, x: Array, data: Array, rule: str, size: float) -> Array:
    """Only the discrepancy principle is told the noise. A flagged answer counts as it is."""
    told: dict[str, Any] = {"noise_norm": size} if rule == "discrepancy" else {}
    try:
        result = pjbd.regularize(A, L, data.T, rule=None if rule == "default" else rule, **told)
    except pjbd.NotConverged as error:
        result = error.result
    return la.norm(result.x.T - x, axis=1) / la.norm(x)


def errors(
    name: str,
    penalty: str,
    level: float,
    size: int,
    draws: int,
    kind: str = "white",
    rules: Sequence[str] = RULES,
) -> dict[str, Array]:
    A, x = EQUATIONS[name][0](size, np.arange(size))
    L, norm = np.diff(np.eye(size), ORDERS[penalty], axis=0), level * la.norm(A @ x)
    rng = np.random.default_rng(0)
    data = np.array([A @ x + noise(kind, A @ x, norm, rng) for _ in range(draws)])
    found = {rule: rule_errors(A, L, x, data, rule, norm) for rule in rules}
    return {"best": best_errors(A, L, x, data), **found}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=200)
    parser.add_argument("--draws", type=int, default=50)
    parser.add_argument("--rules", nargs="+", choices=RULES, default=RULES[:4])
    args = parser.parse_args()
    cases: list[tuple[str, str, float]] = list(product(EQUATIONS, ORDERS, (0.001, 0.01)))
    found = {
        kind: [errors(*case, args.size, args.draws, kind, args.rules) for case in cases]
        for kind in NOISES
    }

    def cell(rule: str, rows: list[dict[str, Array]]) -> str:
        ratios = np.concatenate([row[rule] / row["best"] for row in rows])
        share = 100 * np.mean(ratios > FAILURE)
        return f"{np.median(ratios):.3g}" + f" ({share:.2g} %)" * bool(share)

    groups = found | {"all": sum(found.values(), [])}
    by_rule = [[kind, *(cell(rule, rows) for rule in args.rules)] for kind, rows in groups.items()]
    print(table(["Noise", *args.rules], by_rule), end="\n\n")
    by_case = [
        [f"`{name}`", f"`{penalty}`", f"{100 * level:g} %"]
        + [cell(args.rules[0], [found[kind][i]]) for kind in NOISES]
        for i, (name, penalty, level) in enumerate(cases)
    ]
    print(table(["Problem", "L", "Level", *NOISES], by_case))


if __name__ == "__main__":
    with one_thread():
        main()
