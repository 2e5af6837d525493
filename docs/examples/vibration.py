"""The vibration modes of a steel cantilever, by finite elements. Needs scikit-fem.

The rows of A and L sample a displacement and its strain at the quadrature points, so that AᵀA is
the mass matrix and LᵀL the stiffness matrix. Each generalized singular value is then 1/ω for an
angular frequency ω, and x is its mode.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import skfem

import pjbd

length, height = 1.0, 0.05  # Metres.
density, young, poisson = 7850.0, 2.1e11, 0.3

mesh = skfem.MeshTri.init_tensor(np.linspace(0, length, 41), np.linspace(0, height, 4))
basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))


def sampled(quantity):
    """The matrix M for which ‖Mx‖² is the integral of the squared quantity."""
    values = np.array([quantity(shape[0]) for shape in basis.basis]) * np.sqrt(basis.dx)
    points = np.arange(basis.dx.size).reshape(basis.dx.shape)
    rows, columns = np.broadcast_arrays(points, basis.element_dofs[:, :, None])
    return sp.csr_matrix((values.ravel(), (rows.ravel(), columns.ravel())))[:, free]


A = density**0.5 * sp.vstack([sampled(lambda u: u[0]), sampled(lambda u: u[1])])

# Plane stress: the energy is a sum of squares of the change in area and the two shears.
bulk, shear = young / (2 * (1 - poisson)), young / (2 * (1 + poisson))
L = sp.vstack(
    [
        bulk**0.5 * sampled(lambda u: u.grad[0, 0] + u.grad[1, 1]),
        shear**0.5 * sampled(lambda u: u.grad[0, 0] - u.grad[1, 1]),
        shear**0.5 * sampled(lambda u: u.grad[0, 1] + u.grad[1, 0]),
    ]
)


def hertz(sigma):
    return 1 / (2 * np.pi * sigma)


lowest = pjbd.gsvd(A, L, k=5)
print("The lowest frequencies, in Hz:", hertz(lowest.sigma).round(1))

# The same formula takes a frequency to its σ. Every mode of the band is listed.
band = pjbd.gsvd(A, L, interval=(hertz(5000), hertz(2000)))
print("From 2 to 5 kHz:", hertz(band.sigma).round(1))

# Euler and Bernoulli's beam has no shear, which matters little to the first mode of a slender one.
beam = 1.8751**2 / (2 * np.pi) * height / length**2 * np.sqrt(young / (12 * density))
print(f"Beam theory gives {beam:.1f} Hz for the first")
assert np.isclose(hertz(lowest.sigma[0]), beam, rtol=5e-3)

# The assembled matrices lose digits that A and L keep, so the check is the less accurate side.
mass, stiffness = (A.T @ A).toarray(), (L.T @ L).toarray()
dense = hertz(np.sqrt(scipy.linalg.eigvalsh(mass, stiffness)[::-1]))
assert np.allclose(hertz(lowest.sigma), dense[:5], rtol=1e-7, atol=0)
assert np.allclose(hertz(band.sigma), dense[(dense > 2000) & (dense < 5000)], rtol=1e-7, atol=0)
