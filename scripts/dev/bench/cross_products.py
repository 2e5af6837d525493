"""SLEPc's eigensolvers on K x = μ M x, each set up with the answer in hand.

{K, M} is {AᵀA, LᵀL} with μ = σ² for the smallest values, and else {LᵀL, AᵀA} with μ = 1/σ².
Either way an end of the spectrum is the lowest μ, and the trivial values there are μ = 0.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from bench.cases import TOL
from bench.problem import Problem
from pjbd.parallel.assembly import is_dense
from pjbd.parallel.runtime import Array, PETSc, SLEPc

# A peer is stopped by the clock, not by a count of restarts.
MANY_RESTARTS = 10**6
# A shift keeps this share of the wanted range away from it: near, and yet well conditioned.
STANDOFF = 0.25
# A computed μ below this share of the least wanted one stands for zero.
ZERO_SHARE = 0.01
# The error of a value is the residual squared over the gap, so these residuals, relative to μ,
# give eight digits. Plain Lanczos serves where the gaps are narrow, and needs a longer basis too.
DAVIDSON_RESIDUAL, LANCZOS_RESIDUAL, LANCZOS_BASIS = 1e-5, 1e-6, 40
# BoomerAMG's defaults build far too dense a hierarchy in three dimensions.
LEAN_MULTIGRID = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "agg_nl": 1}


@contextmanager
def options(**values: Any) -> Iterator[None]:
    database = PETSc.Options()
    for name, value in values.items():
        database[name] = value
    try:
        yield
    finally:
        for name in values:
            del database[name]


class Pencil:
    """The cross products, their eigensolver, and the wanted μ in ascending order."""

    def __init__(self, problem: Problem) -> None:
        assert problem.known is not None
        self.problem, self.power = problem, 2 if problem.case.which == "smallest" else -2
        self.mu = np.sort(problem.known**self.power)
        factors = (problem.A, problem.L) if self.power > 0 else (problem.L, problem.A)
        self.K, self.M = (F.transposeMatMult(F) for F in factors)
        for product in (self.K, self.M):
            product.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.eps = SLEPc.EPS().create(self.K.getComm())
        self.eps.setOperators(self.K, self.M)
        self.eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        self.eps.setTolerances(TOL, MANY_RESTARTS)

    def factor(self, definite: bool) -> dict[str, str]:
        """CHOLMOD is the faster, but only MUMPS pivots and runs on several ranks.

        PETSc's own dense factor is LAPACK's.
        """
        definite = definite and self.K.getComm().size == 1
        package = "petsc" if is_dense(self.K) else "cholmod" if definite else "mumps"
        return {"st_pc_type": "cholesky", "st_pc_factor_mat_solver_type": package}

    def invert(self, shift: float, zeros: int) -> Array:
        """Shift-and-invert, which meets `zeros` trivial values before it has the wanted ones."""
        self.eps.setDimensions(len(self.mu) + zeros)
        self.eps.setTarget(shift)
        self.eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        definite = shift < (0 if self.problem.case.trivial else self.mu[0])
        return self.solve(shift, st_type="sinvert", **self.factor(definite))

    def lowest(self, residual: float, **settings: Any) -> Array:
        """With no shift, and the constants deflated if K annihilates them."""
        if self.problem.case.trivial:
            constants = self.K.createVecRight()
            constants.set(1.0)
            self.eps.setDeflationSpace([constants])
        self.eps.setDimensions(len(self.mu))
        self.eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        self.eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        self.eps.setTolerances(residual * self.mu[0], MANY_RESTARTS)
        return self.solve(0.0, **settings)

    def solve(self, centre: float, **settings: Any) -> Array:
        """The values whose μ are nearest to `centre`, once x, u and v are in memory too."""
        eps, A, L = self.eps, self.problem.A, self.problem.L
        with options(**settings):
            eps.setFromOptions()
            eps.solve()
        found = np.array([eps.getEigenvalue(i).real for i in range(eps.getConverged())])
        order = np.argsort(np.abs(found - centre))
        wanted = order[found[order] > ZERO_SHARE * self.mu[0]][: len(self.mu)]
        vectors = [(A.createVecRight(), A.createVecLeft(), L.createVecLeft()) for _ in wanted]
        for i, (x, u, v) in zip(wanted, vectors, strict=True):
            eps.getEigenvector(i, x)
            for F, left in ((A, u), (L, v)):
                F.mult(x, left)
                left.normalize()
        for used in (eps, self.K, self.M):
            used.destroy()
        return found[wanted] ** (1 / self.power)


def below(problem: Problem) -> Array:
    """Shift-and-invert from below zero, where the shifted matrix is always definite."""
    pencil = Pencil(problem)
    return pencil.invert(-STANDOFF * pencil.mu[-1], problem.case.trivial)


def near(problem: Problem) -> Array:
    """Shift-and-invert from just before the first wanted value."""
    pencil = Pencil(problem)
    first, last = pencil.mu[[0, -1]]
    shift = first - STANDOFF * (last - first)
    return pencil.invert(shift, problem.case.trivial if shift < last - shift else 0)


def inside(problem: Problem) -> Array:
    """Shift-and-invert from the middle of the wanted values."""
    pencil = Pencil(problem)
    return pencil.invert(pencil.mu[[0, -1]].mean(), 0)


def slicing(problem: Problem) -> Array:
    pencil = Pencil(problem)
    pencil.eps.setInterval(*sorted(edge**pencil.power for edge in problem.selection["interval"]))
    pencil.eps.setWhichEigenpairs(SLEPc.EPS.Which.ALL)
    # MUMPS gives the inertia only if it keeps the root of its tree from ScaLAPACK.
    inertia = {"st_mat_mumps_icntl_13": 1, **pencil.factor(definite=False)}
    return pencil.solve(0.0, st_type="sinvert", st_ksp_type="preonly", **inertia)


def lanczos(problem: Problem) -> Array:
    """Only M is factored, which is free if it is diagonal."""
    pencil = Pencil(problem)
    M, inverse = pencil.M, pencil.factor(definite=True)
    # MUMPS is slow even on a diagonal.
    if M.getComm().size > 1 and M.getInfo()["nz_used"] == M.getSize()[0]:
        inverse = {"st_ksp_type": "preonly", "st_pc_type": "jacobi"}
    return pencil.lowest(LANCZOS_RESIDUAL, eps_ncv=LANCZOS_BASIS, **inverse)


def davidson(problem: Problem) -> Array:
    """Generalized Davidson, with one cycle of BoomerAMG on a definite K + shift M."""
    pencil = Pencil(problem)
    shifted = pencil.K.copy()
    shifted.axpy(STANDOFF * pencil.mu[-1], pencil.M)
    pencil.eps.setType("gd")
    pencil.eps.getST().setType("precond")
    pencil.eps.getST().setPreconditionerMat(shifted)
    # Its vectors have unit M-norm, so the residual scales as the root of M's entries.
    unit = (pencil.M.getDiagonal().sum() / pencil.M.getSize()[0]) ** 0.5
    cycle = {f"st_pc_hypre_boomeramg_{name}": value for name, value in LEAN_MULTIGRID.items()}
    residual = DAVIDSON_RESIDUAL * unit
    return pencil.lowest(residual, st_ksp_type="preonly", st_pc_type="hypre", **cycle)
