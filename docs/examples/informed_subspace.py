"""The likelihood-informed subspace of a PDE inverse problem, and the posterior variance from it.

A source f heats a plate, and sensors read the temperature q, where −Δq = f. With A for the map
from f to the readings over their noise, and a Gaussian prior of precision LᵀL, the posterior has
the precision AᵀA + LᵀL. The data outweigh the prior along the x whose σ exceeds 1. For ‖Lx‖ = 1,
each component takes σ² / (1 + σ²) xxᵀ off the prior's covariance.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, splu

import pjbd

side, sensors, noise, k = 30, 150, 2e-2, 25
n, h = side**2, 1 / (side + 1)
second = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side)) / h**2
laplacian = sp.kronsum(second, second).tocsc()
solve = splu(laplacian).solve
read = sp.identity(n, format="csr")[np.random.default_rng(0).choice(n, sensors, replace=False)]

# Each product is a PDE solve, and the prior is sparse.
A = LinearOperator(
    (sensors, n),
    lambda f: read @ solve(f) / noise,
    lambda y: solve(read.T @ y) / noise,
    dtype=float,
)
L = h * (0.02 * laplacian + sp.identity(n))
result = pjbd.gsvd(A, L, k=k)
solves = result.products["A"] + result.products["At"]
print(f"The data inform {np.sum(result.sigma > 1)} directions; {k} took {solves} PDE solves")

precision = (L.T @ L).toarray()
prior = np.linalg.inv(precision).diagonal()
posterior = prior - (result.x / result.s) ** 2 @ result.c**2
print(f"They leave {posterior.sum() / prior.sum():.1%} of the prior's variance")

# What the remaining values could take off is at most the last c² of the prior's variance.
dense = solve(read.T.toarray()).T / noise
exact = np.linalg.inv(dense.T @ dense + precision).diagonal()
assert np.all(exact <= posterior) and np.all(posterior - exact <= result.c[-1] ** 2 * prior)
assert np.allclose(posterior, exact, rtol=0.01) and solves < 10 * k
