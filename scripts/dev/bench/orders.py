"""The orders in which a user's rows and columns may come. None changes the values."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee


def shuffled(A: Any, L: Any, seed: int) -> tuple[Any, Any]:
    random = np.random.RandomState(seed)
    columns = random.permutation(A.shape[1])
    A, L = (M.tocsr()[random.permutation(M.shape[0])][:, columns] for M in (A, L))
    return A, L


def banded(A: Any, L: Any) -> tuple[Any, Any]:
    """The columns in reverse Cuthill-McKee order, and the rows by their mean column."""
    graph = abs(A).T @ abs(A) + abs(L).T @ abs(L)
    columns = reverse_cuthill_mckee(graph.tocsr(), symmetric_mode=True)

    def ordered(M: Any) -> Any:
        M = M.tocsr()[:, columns]
        means = (M != 0) @ np.arange(len(columns)) / M.getnnz(axis=1).clip(1)
        return M[np.argsort(means, kind="stable")]

    return ordered(A), ordered(L)
