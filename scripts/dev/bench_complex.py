"""Time complex 2-D pairs beside real ones of the same pattern. Run it on an idle machine."""

import argparse
from collections.abc import Iterator
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp

import pjbd
from markdown_table import table

Pair = tuple[Any, Any]


def pairs(nx: int, ny: int) -> Iterator[tuple[str, Pair, Pair]]:
    rng, identity = np.random.default_rng(0), sp.identity(nx * ny)

    def along_axes(weights: list[float], offsets: list[int], lost: int) -> list[Any]:
        x, y = (sp.diags(weights, offsets, (n - lost, n)) for n in (nx, ny))
        return [sp.kron(x, sp.identity(ny), "csr"), sp.kron(sp.identity(nx), y, "csr")]

    def phases(count: int) -> Any:
        return sp.diags(np.exp(2j * np.pi * rng.random(count)))

    L = sp.vstack(along_axes([1.0, -1.0], [0, 1], 1), format="csr")
    A, damping = identity - L.T @ L / 20, sp.diags(0.3 * rng.random(nx * ny))
    yield "`grid` with an imaginary diagonal in A; L real", (A, L), (A + 1j * damping, L)
    D = phases(nx * ny)
    turned = phases(A.shape[0]) @ A @ D, phases(L.shape[0]) @ L @ D
    yield "`grid` with a phase on every row and column", (A, L), turned
    diffusion = along_axes([-1.0, 2.0, -1.0], [-1, 0, 1], 0)
    K = diffusion[0] + diffusion[1] + along_axes([-0.025, 0.025], [-1, 1], 0)[0]
    real, shifted = ((L, K + shift * identity) for shift in (1e-3, 1e-3j))
    yield "Resolvent gains of convection and diffusion", real, shifted


def seconds(pair: Pair) -> float:
    started = perf_counter()
    pjbd.gsvd(*pair)
    return perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid", type=int, nargs=2, default=(250, 200), help="(250 200)")
    parser.add_argument("--repeat", type=int, default=5, help="runs; the median counts (5)")
    arguments = parser.parse_args()
    rows: list[list[object]] = []
    for name, *both in pairs(*arguments.grid):
        # In turns, so that both meet the same load.
        runs = [[seconds(pair) for pair in both] for _ in range(arguments.repeat)]
        real, other = map(median, zip(*runs, strict=True))
        rows.append([name, f"{real:.2f}", f"{other:.2f}", f"{other / real:.1f}"])
    print(table(["Pair", "Real, s", "Complex, s", "Ratio"], rows))


if __name__ == "__main__":
    main()
