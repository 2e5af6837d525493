"""Cases drawn from seeded families, so that figures can come from pairs that nothing was tuned on.

A seed decides a case's proportions, mesh, coefficients or graph. Three consecutive seeds give each
family all of its sizes and orders.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from bench.cases import Case

SIZES = (0.5, 1.0, 2.0)  # Factors on the unknowns.
ORDERS = ("given", "shuffled", "banded")
# The sides of a mesh are stretched by up to this factor, each way.
STRETCH = 1.5


def _family(
    name: str, shape: tuple[int, ...], *peers: str, which: str = "largest", trivial: int = 0
) -> Case:
    return Case(name, name, shape, peers, which, trivial=trivial)


FAMILIES = (
    _family("mesh-2d", (110, 110), "below", "near"),
    _family("mesh-3d", (27, 27, 27), "davidson", "below"),
    _family("elastic-2d", (140, 140), "below", "near"),
    _family("rough-2d", (110, 110), "below", "near"),
    _family("rough-3d", (27, 27, 27), "davidson", "below"),
    _family("graph-near", (50_000,), "below", "davidson", which="smallest", trivial=1),
    _family("graph-hubs", (30_000,), "lanczos", which="smallest", trivial=1),
    _family("subgraph-near", (30_000,), "below", "near"),
    _family("subgraph-hubs", (15_000,), "near", "below"),
    _family("clustered-korn", (120, 120), "near"),
    _family("clustered-grid", (200, 200), "near", which="smallest"),
)


def drawn_cases(seeds: list[int]) -> dict[str, Case]:
    cases = (_drawn(place, seed) for seed, place in product(seeds, range(len(FAMILIES))))
    return {case.name: case for case in cases}


def _drawn(place: int, seed: int) -> Case:
    family = FAMILIES[place]
    order = ORDERS[(seed + place // len(SIZES)) % len(ORDERS)]
    case = family.scaled(SIZES[(seed + place) % len(SIZES)])
    stretches = np.random.RandomState([seed, place]).uniform(-1, 1, len(case.shape))
    sides = case.shape * STRETCH ** (stretches - stretches.mean())
    shape = tuple(int(side) for side in sides.round())
    return replace(case, name=f"{family.name}-{order}-{seed}", shape=shape, seed=seed, order=order)
