"""A large pair with irregular sparsity whose values follow from two small dense problems.

With A = A₁ ⊗ A₂ and L = [L₁ ⊗ A₂; A₁ ⊗ L₂], each 1/σ² is λ + μ, where λ and μ are squared
singular values of L₁A₁⁻¹ and L₂A₂⁻¹. Each Lᵢ is the weighted incidence matrix of a random graph
with a few hubs, so L is a gradient on their product, as ill-conditioned as one on a mesh.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.parallel.assembly import from_local_rows
from pjbd.parallel.layout import owned_range
from pjbd.parallel.runtime import Array, Comm
from pjbd.problems.pairs import KnownPair


def _factors(n: int, seed: int) -> tuple[Any, Any]:
    # RandomState's stream is frozen, so every NumPy builds the same pair.
    rng = np.random.RandomState(seed)
    # A path keeps the graph connected. Heavy-tailed counts of short extra edges make the hubs.
    extra = np.repeat(np.arange(n), np.minimum(rng.zipf(2.3, n) - 1, 12))
    reach = rng.choice([-1, 1], extra.size) * (1 + rng.geometric(0.25, extra.size))
    inside = (extra + reach >= 0) & (extra + reach < n)
    tails = np.r_[np.arange(n - 1), extra[inside]]
    heads = np.r_[np.arange(1, n), (extra + reach)[inside]]
    nodes = sp.identity(n, format="csr")
    L = sp.diags(rng.lognormal(0, 0.5, tails.size)) @ (nodes[tails] - nodes[heads])
    # A is diagonally dominant, with a second entry in a third of its rows.
    partners = np.clip(np.arange(n) + rng.randint(-3, 4, n), 0, n - 1)
    coupling = sp.diags(rng.uniform(-0.3, 0.3, n) * (rng.rand(n) < 1 / 3)) @ nodes[partners]
    A = (sp.diags(rng.uniform(0.5, 2, n)) + coupling).tocsr()
    A.eliminate_zeros()
    return A, L.tocsr()


def _squared_values(A: Any, L: Any) -> Array:
    """Ascending. The first is exactly 0: L annihilates the constants and nothing else."""
    values = np.linalg.svd(np.linalg.solve(A.toarray().T, L.toarray().T), compute_uv=False)
    return np.r_[0, values[: A.shape[0] - 1][::-1] ** 2]


def irregular_pair(n1: int, n2: int, comm: Comm) -> KnownPair:
    """Collective. Each rank takes some rows of the left factors."""
    (A1, L1), (A2, L2) = _factors(n1, seed=1), _factors(n2, seed=2)

    def share(left: Any, right: Any) -> Any:
        return sp.kron(left[slice(*owned_range(left.shape[0], comm))], right, format="csr")

    def extreme_values(k: int, largest: bool) -> Array:
        sums = np.sort(np.add.outer(_squared_values(A1, L1), _squared_values(A2, L2)), axis=None)
        return (sums[1:] if largest else sums[:0:-1])[:k] ** -0.5

    n, p = n1 * n2, L1.shape[0] * n2 + n1 * L2.shape[0]
    A = from_local_rows(share(A1, A2), (n, n), comm)
    L = from_local_rows(sp.vstack([share(L1, A2), share(A1, L2)]), (p, n), comm)
    return KnownPair(f"irregular:{n1}x{n2}", A, L, extreme_values)
