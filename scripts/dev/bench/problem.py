"""A case's matrices and its right answer."""

import json
from dataclasses import dataclass

import numpy as np

import pjbd
from bench.cases import Case, data_folder
from bench.irregular import irregular_pair
from pjbd.parallel.runtime import Array, Comm, Mat
from pjbd.problems.operators import is_named, named_operator
from pjbd.problems.pairs import build_pair


@dataclass(frozen=True)
class Problem:
    A: Mat
    L: Mat
    k: int
    which: str
    known: Array
    infinite: int  # Infinite values at the wanted end. The peers are told, and pjbd is not.

    def error(self, sigma: Array) -> float:
        """The largest relative error; infinite if a value is missing or not a number."""
        if len(sigma) != self.k or not np.isfinite(sigma).all():
            return np.inf
        return float(np.max(np.abs(sigma / self.known - 1)))


def load(case: Case, comm: Comm) -> Problem:
    """Collective."""
    if case.needs_data:
        A, L, known = _from_files(case, comm)
    else:
        if case.pair.startswith("irregular:"):
            n1, n2 = map(int, case.pair.removeprefix("irregular:").split("x"))
            pair = irregular_pair(n1, n2, comm)
        else:
            pair = build_pair(case.pair, comm)
        A, L, known = pair.A, pair.L, pair.known(case.k, case.which)
    has_null_vector = case.pair.startswith(("grid:", "irregular:")) or case.pair.endswith("diff1")
    return Problem(
        A, L, case.k, case.which, known, int(has_null_vector and case.which == "largest")
    )


def _from_files(case: Case, comm: Comm) -> tuple[Mat, Mat, Array]:
    folder = data_folder()
    assert folder is not None
    first, second = case.pair.split()
    A = pjbd.read_matrix(folder / "matrices" / first, comm)
    factor, _, name = second.rpartition("*")
    if is_named(name):
        L = named_operator(name, A.getSize()[1], comm)
        L.scale(float(factor or 1))
    else:
        L = pjbd.read_matrix(folder / "matrices" / second, comm)
    references = json.loads((folder / "reference.json").read_text())
    by_case = {(entry["A"], entry["L"], entry["which"]): entry["sigma"] for entry in references}
    return A, L, np.array(by_case[first, second, case.which][: case.k])
