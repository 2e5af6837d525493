"""The Poincaré constant of a rectangle: the least C with ‖f‖ ≤ C ‖∇f‖ for every f of mean zero.

It is the largest finite generalized singular value of {I, ∇}. For a rectangle whose longer side
is a, it is a / π.
"""

import numpy as np
import scipy.sparse as sp

import pjbd

width, height, cells = 3, 2, 20  # Cells to a unit of length.
nx, ny = width * cells, height * cells

# A difference over a cell's width is a derivative. Constants have no gradient: they give an
# infinite value, which is left out.
result = pjbd.gsvd(sp.identity(nx * ny), f"{cells}*grad:{nx}x{ny}", k=1)
print(result)

constant, extremal = result.sigma[0], result.x[:, 0].reshape(nx, ny)
print(f"C = {constant:.5f} on this grid, and {width / np.pi:.5f} in the limit")

assert np.isclose(constant, 1 / (2 * cells * np.sin(np.pi / (2 * nx))), rtol=1e-8, atol=0)
half_wave = np.cos(np.pi * (np.arange(nx) + 0.5) / nx)
assert np.allclose(extremal / extremal[0, 0], (half_wave / half_wave[0])[:, None], atol=1e-5)
