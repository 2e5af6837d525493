"""What is measured: each case's pair, its wanted values, and the peers that suit it."""

import os
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path

TOL = 1e-8
PJBD = "pjbd"
# These peers have no distributed form.
ONE_RANK_PEERS = ("trlanczos", "lapack")

# Well inside the spectrum of a 2-D grid, which runs from 0.2 to a third of its longer side.
INTERIOR = 0.7
# A shrunken mesh keeps so many cells a side, and so many columns for each wanted value.
LEAST_SIDE, COLUMNS_A_VALUE = 4, 8


@dataclass(frozen=True)
class Case:
    name: str
    pair: str  # A built-in problem, a key of `built.BUILDERS`, or "A L" as in reference.json.
    shape: tuple[int, ...]  # Cells along each axis, or nodes or rows. Empty if the size is fixed.
    peers: tuple[str, ...]  # Keys of `peers.PEERS`, the likely fastest first.
    which: str = "largest"  # Or "smallest"; or "target" or "interval", at INTERIOR.
    k: int = 5
    trivial: int = 0  # Values to pass at the wanted end. A lone one belongs to the constants.
    in_mean: bool = False
    seed: int | None = None  # That of a case drawn from a family.
    order: str = "given"  # One of `families.ORDERS`.

    @property
    def needs_data(self) -> bool:
        return " " in self.pair

    @property
    def size(self) -> str:
        return "x".join(map(str, self.shape))

    def scaled(self, scale: float) -> "Case":
        """With about `scale` times the unknowns."""
        if scale == 1 or not self.shape:
            return self
        factor = scale ** (1 / len(self.shape))
        shape = tuple(max(round(side * factor), LEAST_SIDE) for side in self.shape)
        return replace(self, shape=shape, k=min(self.k, prod(shape) // COLUMNS_A_VALUE))


def _typical(name: str, shape: tuple[int, ...], *peers: str, trivial: int = 0) -> Case:
    return Case(name, name, shape, peers, trivial=trivial, in_mean=True)


def _paper(name: str, pair: str, which: str) -> Case:
    trivial = int(pair.endswith("diff1") and which == "largest")
    return Case(f"{name}-{which}", pair, (), ("trlanczos", "near"), which, trivial=trivial)


_PAPER = {
    "illc1850": "illc1850.mtx well1850.mtx",
    "dw2048": "dw2048.mtx rdb2048.mtx",
    "swang1": "swang1.mtx 0.1*diff1",
    "a1": "a1",
    "a2": "a2",
}

_ALL = (
    replace(_typical("fiedler-mesh", (100_000,), "below", trivial=1), which="smallest"),
    replace(_typical("fiedler-powerlaw", (100_000,), "lanczos", trivial=1), which="smallest"),
    _typical("sparsifier-mesh", (30_000,), "below", "near"),
    _typical("sparsifier-powerlaw", (30_000,), "near", "below"),
    _typical("elastic-bar", (52, 13, 13), "near"),
    _typical("poincare", (128, 128), "below", trivial=1),
    _typical("korn", (128, 128), "near", "below"),
    _typical("plate", (128, 128), "below", "near"),
    _typical("diff2-2d", (256, 256), "below", trivial=4),
    _typical("jump-3d", (30, 30, 30), "davidson", "below"),
    Case("grid2d", "grid", (512, 384), ("davidson", "below"), trivial=1, in_mean=True),
    Case("grid3d", "grid", (56, 49, 42), ("davidson",), trivial=1, in_mean=True),
    # A shift among the wanted values never meets the thousands of infinite ones.
    Case("cavity", "cavity", (16, 16, 16), ("inside",)),
    Case("korn-clamped", "korn-clamped", (128, 128), ("near",)),
    Case("clustered", "grid", (256, 192), ("near",), "smallest"),
    Case("clustered-tenfold", "grid", (810, 607), ("near",), "smallest"),
    # Coprime sides: no repeated values, which the peers do not search for.
    Case("k50", "grid", (250, 201), ("below",), k=50, trivial=1),
    Case("k200", "grid", (250, 201), ("below",), k=200, trivial=1),
    Case("target", "grid", (500, 401), ("inside",), "target"),
    Case("interval", "grid", (250, 201), ("slicing",), "interval", k=300),
    Case("dense", "dense", (100_000,), ("lapack",), k=100),
    *(_paper(*named, which) for named in _PAPER.items() for which in ("largest", "smallest")),
    Case("million", "grid", (112, 100, 90), ("davidson",), trivial=1),
    Case("million-shuffled", "box", (112, 100, 90), ("davidson",), seed=1, order="shuffled"),
)
CASES = {case.name: case for case in _ALL}


def data_folder() -> Path | None:
    """The folder with reference.json and matrices/."""
    name = os.environ.get("PJBD_TEST_DATA")
    return Path(name).resolve() if name else None
