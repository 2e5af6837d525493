"""The vibration modes of a drum from its stiffness and mass matrices. Needs scikit-fem.

`Gram` takes K and M as they are assembled, and each σ is then an angular frequency: Kx = σ²Mx.
"""

import numpy as np
import skfem
from scipy.special import jn_zeros, jnp_zeros
from skfem.models.poisson import laplace, mass

import pjbd

basis = skfem.Basis(skfem.MeshTri2.init_circle(4), skfem.ElementTriP2())
K, M = laplace.assemble(basis), mass.assemble(basis)

# A clamped rim: leave out the rows and columns of its nodes, and give the modes zeros there.
free = basis.complement_dofs(basis.get_dofs())
clamped = pjbd.gsvd(pjbd.Gram(K[free][:, free]), pjbd.Gram(M[free][:, free]), k=3, which="smallest")
modes = np.zeros((basis.N, 3))
modes[free] = clamped.x / clamped.s
print("Clamped:", clamped.sigma.round(4))
assert np.allclose(clamped.sigma, [*jn_zeros(0, 1), *jn_zeros(1, 1), *jn_zeros(1, 1)], rtol=1e-4)
assert np.allclose(modes.T @ M @ modes, np.eye(3))

# A free rim needs nothing. The rigid motion has the frequency 0, and is left out with a note.
loose = pjbd.gsvd(pjbd.Gram(K), pjbd.Gram(M), interval=(0, 3.5))
print("Free, up to 3.5:", loose.sigma.round(4), *loose.notes)
assert np.allclose(loose.sigma, np.repeat([*jnp_zeros(2, 1), *jnp_zeros(1, 1)], 2), rtol=1e-4)
