"""SLEPc's ways to a partial GSVD. Each returns its values once the vectors are in memory too."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from bench.cases import CROSS, DEFAULTS, TOL, TUNED, TUNINGS
from bench.problem import Problem
from pjbd.errors import NotConverged
from pjbd.parallel.assembly import is_dense
from pjbd.parallel.runtime import Array, Mat, PETSc, SLEPc

# A tuned peer is stopped by the clock, not by a count of restarts.
MANY_RESTARTS = 10**6


@contextmanager
def _options(**values: Any) -> Iterator[None]:
    database = PETSc.Options()
    for name, value in values.items():
        database[name] = value
    try:
        yield
    finally:
        for name in values:
            del database[name]


def _basis_size(problem: Problem, tuning: int = 0) -> int:
    least, factor, _ = TUNINGS[tuning]
    return min(max(least, int(factor * problem.k)), problem.A.getSize()[1])


def _sparse(matrix: Mat) -> Mat:
    return matrix.convert("aij", PETSc.Mat()) if is_dense(matrix) else matrix


def _wanted(problem: Problem, sigma: Array) -> Array:
    """The places of the k extreme values, without what stands for an infinite one."""
    order = np.argsort(-sigma if problem.which == "largest" else sigma)
    if problem.infinite:
        order = order[sigma[order] < 100 * problem.known[0]]
    if len(order) < problem.k:
        raise NotConverged(f"{len(order)} of {problem.k} values converged")
    return order[: problem.k]


def _svd(problem: Problem, A: Mat, L: Mat, **options: Any) -> Array:
    svd = SLEPc.SVD().create(A.getComm())
    svd.setOperators(A, L)
    svd.setProblemType(SLEPc.SVD.ProblemType.GENERALIZED)
    svd.setWhichSingularTriplets(getattr(SLEPc.SVD.Which, problem.which.upper()))
    # Only k: an infinite value enters by rounding alone, and waiting for it spoils the others.
    with _options(svd_nsv=problem.k, svd_tol=TOL, **options):
        svd.setFromOptions()
        svd.solve()
    sigma = np.array([svd.getValue(i) for i in range(svd.getConverged())])
    wanted = _wanted(problem, sigma)
    stacked = A.getLocalSize()[0] + L.getLocalSize()[0]
    for i in wanted:
        uv = PETSc.Vec().createMPI((stacked, None), comm=A.getComm())
        svd.getVectors(i, uv, A.createVecRight())
    svd.destroy()
    return sigma[wanted]


def trlanczos(problem: Problem) -> Array:
    return _svd(problem, problem.A, problem.L, svd_type="trlanczos")


def trlanczos_tuned(problem: Problem, tuning: int = 0) -> Array:
    """Inner solves by a sparse QR of the stacked matrix; a negative scale means automatic."""
    return _svd(
        problem,
        _sparse(problem.A),
        _sparse(problem.L),
        svd_type="trlanczos",
        svd_trlanczos_explicitmatrix=True,
        svd_trlanczos_pc_type="qr",
        svd_trlanczos_oneside=TUNINGS[tuning][2],
        svd_trlanczos_scale=-5,
        svd_ncv=_basis_size(problem, tuning),
        svd_max_it=MANY_RESTARTS,
    )


def cross(problem: Problem) -> Array:
    A, L = problem.A, problem.L
    alone = A.getComm().getSize() == 1
    if not alone:
        A, L = _sparse(A), _sparse(L)
    return _svd(
        problem,
        A,
        L,
        svd_type="cross",
        svd_cross_explicitmatrix=True,
        svd_ncv=_basis_size(problem),
        svd_max_it=MANY_RESTARTS,
        **_cholesky("svd_cross_", "cholmod" if alone else "mumps", A),
    )


def _cholesky(prefix: str, package: str, matrix: Mat) -> dict[str, str]:
    package = "petsc" if is_dense(matrix) else package  # That is, LAPACK.
    return {f"{prefix}st_pc_type": "cholesky", f"{prefix}st_pc_factor_mat_solver_type": package}


def shifted_eps(package: str, problem: Problem) -> Array:
    """Shift-and-invert for the smallest μ of K x = μ M x, with μ = 1/σ² or σ²."""
    A, L = problem.A, problem.L
    power = -2 if problem.which == "largest" else 2
    K, M = (F.transposeMatMult(F) for F in ((L, A) if power < 0 else (A, L)))
    if package == "mumps":
        K, M = _sparse(K), _sparse(M)
    for product in (K, M):
        product.setOption(PETSc.Mat.Option.SPD, True)
    # Close to the wanted values, yet below all of them, so that K − shift M is definite.
    mu = problem.known**power
    shift = -mu[-1] if problem.infinite else mu[0] - (mu[-1] - mu[0]) / 10
    eps = SLEPc.EPS().create(A.getComm())
    eps.setOperators(K, M)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setDimensions(problem.k + problem.infinite)
    eps.setTolerances(TOL, MANY_RESTARTS)
    eps.setTarget(shift)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    with _options(st_type="sinvert", **_cholesky("", package, K)):
        eps.setFromOptions()
        eps.solve()
    found = np.array([eps.getEigenvalue(i).real for i in range(eps.getConverged())])
    with np.errstate(divide="ignore"):
        sigma = np.abs(found) ** (1 / power)
    wanted = _wanted(problem, sigma)
    for i in wanted:
        x = A.createVecRight()
        eps.getEigenvector(i, x)
        for F in (A, L):
            left = F.createVecLeft()
            F.mult(x, left)
            left.normalize()
    for used in (eps, K, M):
        used.destroy()
    return sigma[wanted]


PEERS: dict[str, Callable[..., Array]] = {
    DEFAULTS: trlanczos,
    TUNED: trlanczos_tuned,
    CROSS: cross,
    "eps-cholmod": partial(shifted_eps, "cholmod"),
    "eps-mumps": partial(shifted_eps, "mumps"),
}
