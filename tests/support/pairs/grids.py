"""The built-in grid pairs from their definition, with all their values in closed form."""

from functools import reduce

import numpy as np
import scipy.sparse as sp
from support.pairs.random_pairs import difference


def grid_pair(*shape):
    """A, L and the finite values, descending. The constant vector has an infinite one."""
    parts = [
        reduce(sp.kron, [difference(n, 1) if i == j else sp.eye(n) for j, n in enumerate(shape)])
        for i in range(len(shape))
    ]
    L = sp.vstack(parts).tocsr()
    along = (4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in shape)
    values = np.sort(reduce(np.add.outer, along), axis=None)[1:]
    return (sp.eye(L.shape[1]) - L.T @ L / 20).tocsr(), L, (1 - values / 20) / np.sqrt(values)


def with_phases(A, L, real_l=False):
    """A complex pair with the same values: {D₁ A D, D₂ L D} for unitary diagonals."""

    def diagonal(count, step):
        return sp.diags(np.exp(1j * step * np.arange(count) ** 2))

    if real_l:
        return diagonal(A.shape[0], 1.0) @ A, L
    D = diagonal(A.shape[1], 0.7)
    return diagonal(A.shape[0], 1.0) @ A @ D, diagonal(L.shape[0], 1.3) @ L @ D


def shuffled(A, L):
    rng = np.random.default_rng(0)
    columns = rng.permutation(A.shape[1])
    return [M.tocsr()[rng.permutation(M.shape[0])][:, columns] for M in (A, L)]
