"""Count the steps of a warm start beside a cold one, after a small change in every entry."""

import argparse
from functools import partial
from typing import Any

import numpy as np

import pjbd
from bench.built import BUILDERS
from bench.cases import CASES
from markdown_table import table

CHANGE = 1e-4
# A change in the entries destroys a null space, so these pairs have none at the wanted end.
NAMES = (
    "sparsifier-mesh",
    "sparsifier-powerlaw",
    "elastic-bar",
    "plate",
    "jump-3d",
    "korn-clamped",
)


def changed(matrix: Any, rng: np.random.RandomState) -> Any:
    matrix = matrix.tocsr(copy=True)
    matrix.data *= 1 + CHANGE * rng.standard_normal(matrix.nnz)
    return matrix


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="factor on the unknowns")
    scale, rng, rows = parser.parse_args().scale, np.random.RandomState(0), []
    for name in NAMES:
        case = CASES[name].scaled(scale)
        before = BUILDERS[case.pair](*case.shape)
        after = [changed(matrix, rng) for matrix in before]
        solve = partial(pjbd.gsvd, k=case.k, which=case.which)
        cold, warm = solve(*after), solve(*after, start=solve(*before))
        np.testing.assert_allclose(warm.sigma, cold.sigma, rtol=2e-8)
        rows.append((f"`{name}`", cold.steps, warm.steps, f"{warm.steps / cold.steps:.2f}"))
    print(table(["Case", "Cold", "Warm", "Ratio"], rows))


if __name__ == "__main__":
    main()
