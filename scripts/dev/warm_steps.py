"""Count the steps of a warm start beside a cold one, after a small change in every entry."""

import argparse
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np

import pjbd
from bench.built import built
from bench.cases import CASES, Case
from bench.families import drawn_cases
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
DRAWN_K = (5, 1, 10, 3)


def changed(matrix: Any, rng: np.random.RandomState) -> Any:
    matrix = matrix.tocsr(copy=True)
    matrix.data *= 1 + CHANGE * rng.standard_normal(matrix.nnz)
    return matrix


def cases(seeds: list[int] | None) -> list[Case]:
    if not seeds:
        return [CASES[name] for name in NAMES]
    drawn = (case for case in drawn_cases(seeds).values() if not case.trivial)
    return [replace(case, k=k) for case, k in zip(drawn, cycle(DRAWN_K))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="factor on the unknowns")
    parser.add_argument("--drawn", type=int, nargs="+", help="seeds of the families, instead")
    arguments, rng, rows = parser.parse_args(), np.random.RandomState(0), []
    for case in cases(arguments.drawn):
        before = built(case.scaled(arguments.scale))
        after = [changed(matrix, rng) for matrix in before]
        solve = partial(pjbd.gsvd, k=case.k, which=case.which)
        cold, warm = solve(*after), solve(*after, start=solve(*before))
        np.testing.assert_allclose(warm.sigma, cold.sigma, rtol=2e-8)
        steps = cold.steps, warm.steps, f"{warm.steps / cold.steps:.2f}"
        solves = cold.inner_iterations, warm.inner_iterations
        rows.append((f"`{case.name}`", case.k, *steps, *solves))
    print(table(["Case", "k", "Cold", "Warm", "Ratio", "Inner iterations, cold", "warm"], rows))


if __name__ == "__main__":
    main()
