"""A case's matrices, and its right answer where one is known beforehand."""

import json
from dataclasses import dataclass, field
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import pjbd
from bench.built import BUILDERS, cached_files, dense_pair, second_difference
from bench.cases import INTERIOR, Case, data_folder
from pjbd.parallel.convert import as_pair
from pjbd.parallel.runtime import Array, Comm, Mat
from pjbd.problems.operators import is_named, named_operator
from pjbd.problems.pairs import KnownPair, build_pair


@dataclass(frozen=True)
class Problem:
    case: Case
    A: Mat
    L: Mat
    known: Array | None  # The peers may use these values, and pjbd may not.
    selection: dict[str, Any] = field(default_factory=dict)  # As `pjbd.gsvd` takes it.

    def error(self, sigma: Array) -> float:
        """The largest relative error; infinite if a value is missing or not a number."""
        assert self.known is not None
        if len(sigma) != len(self.known) or not np.isfinite(sigma).all():
            return np.inf
        return float(np.max(np.abs(np.sort(sigma) / np.sort(self.known) - 1)))


def load(case: Case, cache: Path, comm: Comm) -> Problem:
    """Collective."""
    end = {"k": case.k, "which": case.which}
    if case.needs_data:
        return Problem(case, *_from_files(case, comm), end)
    if case.pair == "dense":
        whole = as_pair(*dense_pair(*case.shape), comm)
        return Problem(case, whole.A, whole.L, None, {"k": whole.A.getSize()[1]})
    if case.pair in BUILDERS:
        A, L = map(sp.load_npz, cached_files(case, cache))
        whole = as_pair(A, L, comm)
        known = _second_difference_values(case) if case.pair == "diff2-2d" else None
        return Problem(case, whole.A, whole.L, known, end)
    pair = build_pair(f"{case.pair}:{case.size}" if case.shape else case.pair, comm)
    if case.which in ("target", "interval"):
        return _interior(case, pair)
    return Problem(case, pair.A, pair.L, pair.known(case.k, case.which), end)


def _interior(case: Case, pair: KnownPair) -> Problem:
    values = pair.known(prod(case.shape), "smallest")
    if case.which == "target":
        nearest = values[np.argsort(np.abs(values - INTERIOR))[: case.k]]
        return Problem(case, pair.A, pair.L, nearest, {"k": case.k, "target": INTERIOR})
    first = int(np.searchsorted(values, INTERIOR))
    # Each edge lies halfway between two values, so that the count is beyond doubt.
    edges = tuple(float(values[i - 1 : i + 1].mean()) for i in (first, first + case.k))
    return Problem(case, pair.A, pair.L, values[first : first + case.k], {"interval": edges})


def _second_difference_values(case: Case) -> Array:
    """Each 1/σ² is a sum over the axes of squared singular values, two of which are zero."""
    x, y = (
        np.append(np.linalg.svd(second_difference(n).toarray(), compute_uv=False) ** 2, [0, 0])
        for n in case.shape
    )
    return np.sort(np.add.outer(x, y), axis=None)[case.trivial :][: case.k] ** -0.5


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
