"""Computed tomography from twelve angles: total variation and x ≥ 0 make up for the missing rays.

python docs/examples/few_angle_ct.py [DIR]     With DIR, it also draws the solution there.
"""

import sys

import numpy as np
import scipy.sparse as sp

import pjbd

N, ANGLES, BINS = 48, 12, 70

# A body with a dense insert and a cavity.
row, column = np.mgrid[:N, :N] - (N - 1) / 2
true = 0.5 * (np.hypot(column / 20, row / 16) < 1)
true += 0.5 * ((abs(column + 8) < 5) & (abs(row) < 7)) - 0.5 * (np.hypot(column - 8, row - 3) < 5)


def projection(angle):
    """Each pixel is shared between the two detector bins nearest to its shadow."""
    shadow = (column * np.cos(angle) + row * np.sin(angle)).ravel() + (BINS - 1) / 2
    left, pixels = np.floor(shadow).astype(int), np.arange(N * N)
    shares = np.r_[left + 1 - shadow, shadow - left]
    return sp.csr_matrix((shares, (np.r_[left, left + 1], np.r_[pixels, pixels])), (BINS, N * N))


A = sp.vstack([projection(np.pi * i / ANGLES) for i in range(ANGLES)])
noise = 0.1 * np.random.default_rng(0).standard_normal((ANGLES, BINS))
sinogram = (A @ true.ravel()).reshape(ANGLES, BINS) + noise

problem = {"A": A, "L": f"grad:{N}x{N}", "b": sinogram, "noise_norm": np.linalg.norm(noise)}
drawing = {"out": sys.argv[1], "plot": True} if sys.argv[1:] else {}
smooth = pjbd.regularize(**problem)
sharp = pjbd.regularize(**problem, penalty="tv", nonneg=True, **drawing)

errors = [np.linalg.norm(each.x - true.ravel()) / np.linalg.norm(true) for each in (smooth, sharp)]
print(sharp)
print(
    f"{A.shape[0]} rays for {N * N} pixels: error {errors[0]:.3f} with l2, {errors[1]:.3f} with tv"
)
assert sharp.x.min() >= 0 > smooth.x.min()
assert errors[1] < errors[0] / 3
