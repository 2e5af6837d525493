"""Each rule's error over many draws of signal and noise, beside that of the best λ.

python scripts/dev/rule_errors.py [equations|measured|bounded|photographs] [--draws N] [--seed N]
"""

import argparse
import io
import tempfile
from collections.abc import Callable, Sequence
from contextlib import redirect_stderr, redirect_stdout
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg as la
from PIL import Image
from scipy.fft import fftfreq
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.optimize import nnls
from scipy.signal import fftconvolve, lfilter

import pjbd
from markdown_table import table
from pjbd.cli.main import main as command
from pjbd.parallel.environment.threads import one_thread
from pjbd.parallel.runtime import Array
from pjbd.problems.inverse import EQUATIONS

RULES = ("default", "gcv", "lcurve", "discrepancy", "iteration")
ORDERS = {"identity": 0, "diff1": 1}
NOISES = ("white", "correlated", "quantized", "JPEG")
FAMILIES = (
    "peaks",
    "steps",
    "decays",
    "correlated noise",
    "inexact model",
    "outliers",
    "relative noise",
)
# A draw whose error is this many times the best one's counts as a failure of the rule.
FAILURE = 10

Random = np.random.Generator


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


def best_errors(A: Array, L: Array, truth: Array, data: Array) -> Array:
    """For each b in the rows of `data` the least error of any λ, by a dense GSVD."""
    gamma = la.norm(A, 2) / la.norm(L, 2)
    Q, R = la.qr(np.vstack([A, gamma * L]), mode="economic")
    U, c, W = la.svd(Q[: len(A)], full_matrices=False)
    s, X = la.norm(Q[len(A) :] @ W.T, axis=0), la.solve_triangular(R, W.T)
    gains = c / (c**2 + np.outer(np.logspace(-7, 5, 481), s) ** 2)
    pairs = zip(data, np.broadcast_to(truth, (len(data), A.shape[1])), strict=True)
    return np.array([la.norm(gains * (b @ U) @ X.T - x, axis=1).min() for b, x in pairs])


def rule_errors(
    A: Array, L: Array, x: Array, data: Array, rule: str, size: float, **more: Any
) -> Array:
    """Only the discrepancy principle is told the noise. A flagged answer counts as it is."""
    told: dict[str, Any] = {"noise_norm": size} if rule == "discrepancy" else {}
    try:
        result = pjbd.regularize(
            A, L, data.T, rule=None if rule == "default" else rule, **told, **more
        )
    except pjbd.NotConverged as error:
        result = error.result
    return la.norm(np.atleast_2d(result.x.T) - x, axis=1)


def errors(
    name: str,
    penalty: str,
    level: float,
    size: int,
    draws: int,
    kind: str = "white",
    rules: Sequence[str] = RULES,
    seed: int = 0,
) -> dict[str, Array]:
    A, x = EQUATIONS[name][0](size, np.arange(size))
    L, norm = np.diff(np.eye(size), ORDERS[penalty], axis=0), level * la.norm(A @ x)
    rng = np.random.default_rng(seed)
    data = np.array([A @ x + noise(kind, A @ x, norm, rng) for _ in range(draws)])
    found = {rule: rule_errors(A, L, x, data, rule, norm) for rule in rules}
    return {"best": best_errors(A, L, x, data), **found}


def baseline(rng: Random, t: Array) -> Array:
    return np.polynomial.chebyshev.chebval(2 * t - 1, rng.standard_normal(5) / np.arange(1, 6))


def peaks(rng: Random, t: Array) -> Array:
    """Up to four Lorentzian lines, one to four samples wide."""
    count = rng.integers(1, 5)
    offsets = np.subtract.outer(t, rng.uniform(0.05, 0.95, count)) * len(t)
    return 1 / (1 + (offsets / rng.uniform(1, 4, count)) ** 2) @ rng.uniform(1, 6, count)


def steps(rng: Random, t: Array) -> Array:
    count = rng.integers(2, 8)
    return np.greater.outer(t, rng.uniform(0.05, 0.95, count)) @ rng.normal(0, 1.5, count)


def relaxations(rng: Random, t: Array) -> Array:
    """Up to three populations, on a log scale of four decades."""
    count = rng.integers(1, 4)
    offsets = np.subtract.outer(t, rng.uniform(0.3, 0.75, count)) / rng.uniform(0.04, 0.12, count)
    return np.exp(-(offsets**2)) @ rng.uniform(0.3, 1, count)


def instrument(n: int, kind: str, width: float = 1.0) -> Array:
    """A response that is sharp, Gaussian, or one-sided like that of a slow detector."""
    lag = np.subtract.outer(np.arange(n), np.arange(n)) / width
    A = {
        "sharp": lag == 0,
        "Gaussian": np.exp(-(lag**2) / 8),
        "slow": np.exp(-abs(lag) / 3) * (lag >= 0),
    }
    return A[kind] / A[kind].sum(axis=1, keepdims=True)


# A, L, and in rows the true x and the data, whose noise has the norm that follows.
Draws = tuple[Array, Array, Array, Array, float]


def measured(family: str, draws: int, rng: Random, n: int = 300) -> list[Draws]:
    """The problems of a family that imitates measurements, at two levels of noise."""
    signals: dict[str, Callable[[Random, Array], Array]] = {
        "peaks": lambda rng, t: baseline(rng, t) + peaks(rng, t),
        "bare peaks": peaks,
        "steps": steps,
        "decays": relaxations,
        "correlated noise": baseline,
        "inexact model": lambda rng, t: peaks(rng, t) + steps(rng, t),
        "outliers": baseline,
        "relative noise": relaxations,
    }
    kinds = {"decays": ["decay"], "inexact model": ["Gaussian", "slow"]}
    orders = (0, 2) if family in ("decays", "bare peaks") else (1, 2)
    found, n = [], n // 3 if family == "decays" else n
    for kind, order, level in product(
        kinds.get(family, ["sharp", "Gaussian", "slow"]), orders, (0.005, 0.05)
    ):
        if kind == "decay":
            A = np.exp(-np.outer(np.linspace(0.003, 2.5, 500), np.logspace(3, -1, n)))
        else:
            A = instrument(n, kind)
        X = np.array([signals[family](rng, np.linspace(0, 1, n)) for _ in range(draws)])
        data, E = X @ A.T, rng.standard_normal((draws, len(A)))
        if family == "correlated noise":
            E = np.array([lfilter([1], [1, -rng.uniform(0.4, 0.9)], e) for e in E])
        if family == "outliers":
            E *= np.where(rng.random(E.shape) < 0.01, 10 ** rng.uniform(0.7, 2, (draws, 1)), 1)
        if family == "relative noise":
            E *= data
        if family == "inexact model":
            data, level = (
                np.array([instrument(n, kind, rng.uniform(0.8, 1.2)) @ x for x in X]),
                level / 10,
            )
        size = level * len(A) ** 0.5
        data += size * E / la.norm(E, axis=1, keepdims=True)
        found.append((A, np.diff(np.eye(n), order, axis=0), X, data, size))
    return found


def ratios(problems: list[Draws], rule: str) -> Array:
    each = (
        rule_errors(A, L, X, B, rule, size) / best_errors(A, L, X, B)
        for A, L, X, B, size in problems
    )
    return np.concatenate(list(each))


def bounded_ratios(problems: list[Draws]) -> Array:
    """Those of the default under the bound, against Lawson and Hanson's method for each λ."""
    found = []
    for A, L, X, B, size in problems:
        (Q, R), grid = la.qr(A, mode="economic"), la.norm(A) / la.norm(L) * np.logspace(-5, 2, 29)
        for x, b, error in zip(
            X, B, rule_errors(A, L, X, B, "default", size, nonneg=True), strict=True
        ):
            right = np.append(b @ Q, np.zeros(len(L)))
            path = (nnls(np.vstack([R, lam * L]), right, maxiter=100 * len(x))[0] for lam in grid)
            found.append(error / min(la.norm(each - x) for each in path))
    return np.array(found)


def photograph(rng: Random, folder: Path, side: int = 64) -> tuple[float, float]:
    """The default's error on the crop of a shaken scene, over the best λ's and over the image's."""
    frequency = np.hypot.outer(fftfreq(side + 16), fftfreq(side + 16)).clip(0.01)
    field = np.fft.ifft2(
        np.fft.fft2(rng.standard_normal(frequency.shape)) / frequency ** rng.uniform(1.5, 2)
    ).real
    scene = field + field.std() * rng.integers(2) * (field > 0)
    scene = 255 * (scene - scene.min()) / np.ptp(scene)
    t, turn = np.linspace(-1, 1, 200), np.exp(2j * np.pi * rng.random())

    def shake(bend: float, width: float) -> Array:
        path = turn * (5 * t + 1j * bend * (t**2 - 1 / 3))
        psf = np.histogram2d(path.real, path.imag, 17, [(-8.5, 8.5)] * 2)[0]
        return gaussian_filter(psf / psf.sum(), width)

    image = fftconvolve(scene, shake(2.5, 0.7), "valid") + rng.normal(
        0, rng.uniform(0.3, 2), (side, side)
    )
    np.save(folder / "image.npy", image.round())
    np.save(folder / "psf.npy", shake(rng.uniform(2, 3), rng.uniform(0.5, 0.9)))

    def error(*options: str) -> float:
        line = (
            f"regularize --psf {folder}/psf.npy {folder}/image.npy --out {folder}/out --overwrite"
        )
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            command([*line.split(), *options])
        return float(la.norm(np.load(folder / "out/x.npy") - scene[8:-8, 8:-8].ravel()))

    given = ("--edges", "unknown", "--tol", "1e-3", "--lambda")
    default, best = error(), min(error(*given, str(lam)) for lam in np.geomspace(0.02, 1, 7))
    return default / best, default / la.norm(image - scene[8:-8, 8:-8])


def cell(found: Array) -> str:
    """The median, and the shares of draws beyond twice and ten times the best."""
    shares = " / ".join(f"{100 * np.mean(found > limit):.0f}" for limit in (2, FAILURE))
    return f"{np.median(found):.3g} ({shares})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=["equations", "measured", "bounded", "photographs"])
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--rules", nargs="+", choices=RULES, default=RULES[:4])
    args = parser.parse_args()
    rng, rules, rows = np.random.default_rng(args.seed), args.rules, []
    if args.table == "equations":
        cases: list[tuple[str, str, float]] = list(product(EQUATIONS, ORDERS, (0.001, 0.01)))
        for kind in NOISES:
            found = [errors(*case, 200, args.draws, kind, rules, args.seed) for case in cases]
            each = (np.concatenate([one[rule] / one["best"] for one in found]) for rule in rules)
            rows.append([kind, *map(cell, each)])
    elif args.table == "measured":
        for family in FAMILIES:
            problems = measured(family, args.draws, rng)
            rows.append([family, *(cell(ratios(problems, rule)) for rule in rules)])
    elif args.table == "bounded":
        rules = ["default"]
        for family, n in (("decays", 240), ("bare peaks", 100)):
            rows.append([family, cell(bounded_ratios(measured(family, args.draws, rng, n)))])
    else:
        with tempfile.TemporaryDirectory() as folder:
            over_best, over_image = np.transpose(
                [photograph(rng, Path(folder)) for _ in range(args.draws)]
            )
        rules = ["default", "over the image's error: median", "worst"]
        rows.append(
            ["shaken", cell(over_best), f"{np.median(over_image):.2f}", f"{over_image.max():.2f}"]
        )
    print(table(["", *rules], rows))


if __name__ == "__main__":
    with one_thread():
        main()
