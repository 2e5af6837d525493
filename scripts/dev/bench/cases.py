"""What is measured: the cases, and the solvers by name."""

import os
from dataclasses import dataclass
from pathlib import Path

TOL = 1e-8

PJBD, DEFAULTS, TUNED, CROSS = "pjbd", "trlanczos", "trlanczos-tuned", "cross"
# Which Cholesky package is best depends on the pair, so both run and the faster one counts.
EPS = ("eps-cholmod", "eps-mumps")
SOLVERS = (PJBD, DEFAULTS, TUNED, CROSS, *EPS)
ONE_RANK_ONLY = (TUNED, "eps-cholmod")  # SuiteSparse is sequential.

# Whether tuned trlanczos gets a pair right varies erratically with its settings, above all when
# L has a null space. It may try each of these, and the search is not charged to it.
# (Least basis size, basis size over k, one-sided reorthogonalization)
TUNINGS = ((30, 3.0, False), (20, 2.0, True), (10, 1.5, False))

# A slower solve is neither repeated nor tuned further.
QUICK_SECONDS = 1.5


@dataclass(frozen=True)
class Case:
    name: str
    pair: str  # A built-in problem, `irregular:N1xN2`, or "A L" as reference.json names them.
    which: str = "largest"
    k: int = 5
    large: bool = False
    peers: bool = True

    @property
    def needs_data(self) -> bool:
        return " " in self.pair


_PAPER = {
    "illc1850": "illc1850.mtx well1850.mtx",
    "dw2048": "dw2048.mtx rdb2048.mtx",
    "swang1": "swang1.mtx 0.1*diff1",
    "a1": "a1",
    "a2": "a2",
}

CASES = {
    case.name: case
    for case in (
        *(
            Case(f"{name}-{which}", pair, which)
            for name, pair in _PAPER.items()
            for which in ("largest", "smallest")
        ),
        # Coprime sides: no repeated values, which the peers do not search for.
        Case("k50", "grid:128x97", k=50),
        Case("irregular", "irregular:340x300", large=True),
        Case("grid2d", "grid:512x384", large=True),
        Case("grid3d", "grid:56x49x42", large=True),
        Case("tenth", "grid:52x46x42", large=True, peers=False),
        Case("million", "grid:112x100x90", large=True),
    )
}


def data_folder() -> Path | None:
    """The folder with reference.json and matrices/."""
    name = os.environ.get("PJBD_TEST_DATA")
    return Path(name).resolve() if name else None
