"""The leading resolvent gains of a convection-diffusion operator, under an energy norm.

A forcing f e^{iωt} of ∂q/∂t + Kq = f has the response q = (iω + K)⁻¹f. The gains are the
stationary values of ‖Eq‖ / ‖f‖, with the energy ‖Eq‖² = ‖q‖² + ν‖∇q‖². As f = (iω + K) q, they are
the generalized singular values of {E, iω + K}, and the resolvent is never formed. x is the
response, and v its forcing.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import pjbd

nx, ny, viscosity, omega = 36, 18, 0.02, 3.0
h = 1 / (ny + 1)


def differences(n):
    """Over the n + 1 gaps of a line, with q = 0 at both walls."""
    return sp.diags([1.0, -1.0], [0, -1], (n + 1, n)) / h


gradient = sp.vstack([sp.kron(differences(nx), sp.eye(ny)), sp.kron(sp.eye(nx), differences(ny))])
y = h * np.arange(1, ny + 1)
centred = sp.diags([-1.0, 1.0], [-1, 1], (nx, nx)) / (2 * h)
K = sp.kron(centred, sp.diags(4 * y * (1 - y))) + viscosity * gradient.T @ gradient

E = sp.vstack([sp.eye(nx * ny), viscosity**0.5 * gradient])
shifted = K + 1j * omega * sp.eye(nx * ny)
result = pjbd.gsvd(E, shifted, k=4)
print(result)

# The flow carries what is forced upstream to a response downstream.
along = h * np.arange(1, nx + 1)
forcing, response = (
    np.average(along, weights=la.norm(vector.reshape(nx, ny), axis=1) ** 2)
    for vector in (result.v[:, 0], result.x[:, 0])
)
print(f"The best forcing is centred at {forcing:.2f}, and its response at {response:.2f}")

assert forcing < response
gains = la.svdvals(E @ la.inv(shifted.toarray()))
assert np.allclose(result.sigma, gains[:4], rtol=1e-8, atol=0)
