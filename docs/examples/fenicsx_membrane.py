"""The vibration modes of a clamped rectangle, from distributed matrices. Needs dolfinx (FEniCSx).

mpiexec -n 2 python docs/examples/fenicsx_membrane.py
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from mpi4py import MPI

import pjbd

width = 1.5
corners = [np.array([0.0, 0.0]), np.array([width, 1.0])]
domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, [30, 20])
# Debian 12 has the older of the two names.
space = (getattr(fem, "functionspace", None) or fem.FunctionSpace)(domain, ("Lagrange", 2))
u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
rim = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
clamp = fem.dirichletbc(fem.Function(space), fem.locate_dofs_topological(space, 1, rim))


def assembled(integrand, diagonal):
    """The rows and columns of clamped nodes are zero, but for this entry on the diagonal."""
    matrix = assemble_matrix(fem.form(integrand * ufl.dx), [clamp], diagonal)
    matrix.assemble()
    return matrix


# With stiffness and no mass, a clamped node has an infinite frequency, which is never listed.
# With the usual 1 in both matrices it would have the frequency 1, below the true ones.
K, M = assembled(ufl.inner(ufl.grad(u), ufl.grad(v)), 1.0), assembled(ufl.inner(u, v), 0.0)
result = pjbd.gsvd(pjbd.Gram(K), pjbd.Gram(M), k=3, which="smallest")
if domain.comm.rank == 0:
    print("Angular frequencies:", result.sigma.round(4))

# Each x is a distributed Vec in the layout of the matrices.
mode = fem.Function(space)
mode.x.array[: result.x[0].getLocalSize()] = result.x[0].array_r / result.s[0]
mode.x.scatter_forward()
mass = domain.comm.allreduce(fem.assemble_scalar(fem.form(ufl.inner(mode, mode) * ufl.dx)))
for x in result.x:
    x.destroy()

assert np.isclose(mass, 1)
assert np.allclose(result.sigma, np.pi * np.hypot(np.array([1, 2, 1]) / width, [1, 1, 2]), 1e-4)
