"""Preconditioners M ≈ CᵀC for LSQR, from what this PETSc build offers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.parallel.agree import dots, total
from pjbd.parallel.assembly import from_local_rows
from pjbd.parallel.layout import Layout, random_entries
from pjbd.parallel.operator import array_view, call_on_arrays, has_imaginary_part
from pjbd.parallel.petsc_features import default_options, has_package, set_up_now
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array, Mat, PETSc, Vec
from pjbd.parallel.scalars import NATIVE, REAL, as_reals, from_petsc, to_petsc, width
from pjbd.parallel.shell import call_on_vecs
from pjbd.parallel.stacked import Stacked

PREFIX = "pjbd_"
# Below this many entries in the factor (12 MB), a copy on each rank beats a distributed solve.
SMALL_FACTOR = 1_500_000
# Entries for each column of a factor, as on a plane mesh.
THIN_FACTOR = 150
# Flops for each entry of a factor, below which its solves are faster without supernodes.
THIN_SUPERNODES = 150
# xᵀM⁻¹y and yᵀM⁻¹x that differ by this share of their bound do so by more than rounding.
LOPSIDED = 1e-7


@dataclass
class Preconditioner:
    """What to ask of PETSc. It owns `matrix`, and the objects in `owned`."""

    kind: str  # As in --precond.
    method: str
    pc_type: str
    matrix: Mat = None
    options: dict[str, object] = field(default_factory=dict)
    if_lopsided: dict[str, object] = field(default_factory=dict)  # Options that make M symmetric.
    inverse: Callable[[Array], Array] | None = None  # Applies M⁻¹ if `pc_type` is "python".
    inverse_block: Callable[[Array], Array] | None = None  # The same for rows, if that is faster.
    approximation: Mat = None  # M itself, once its inverse is a function.
    owned: list[Any] = field(default_factory=list)
    # On a null vector of C, M is not so small that removing that vector loses all digits.
    survives_null: bool = True
    factor_entries: float = 0.0  # In one triangle, once M is built and if it is one factor.

    @property
    def diagonal(self) -> bool:
        return self.pc_type in ("none", "jacobi")

    def configure(self, pc: Any, dtype: np.dtype) -> None:
        pc.setType(self.pc_type)
        if self.inverse is not None:
            pc.setPythonContext(_Callback(self.inverse, dtype))

    def destroy(self) -> None:
        for item in (self.matrix, *self.owned):
            if item is not None:
                item.destroy()


class _Callback:
    def __init__(self, inverse: Callable[[Array], Array], dtype: np.dtype) -> None:
        self.inverse, self.dtype = inverse, dtype

    def apply(self, _: object, x: Vec, y: Vec) -> None:
        call_on_vecs(self.inverse, x, y, self.dtype)


def _prefixed(prefix: str = "", **options: object) -> dict[str, object]:
    return {PREFIX + prefix + name: value for name, value in options.items()}


def diagonal_matrix(C: Stacked, entries: Array) -> Mat:
    rows = sp.csr_matrix(
        (entries, np.arange(*C.col_range), np.arange(C.local_cols + 1)), (C.local_cols, C.cols)
    )
    return from_local_rows(rows.astype(C.dtype, copy=False), (C.cols, C.cols), C.comm, C.local_cols)


def identity() -> Preconditioner:
    return Preconditioner("none", "none", "none")


def jacobi(C: Stacked, diagonal: Array) -> Preconditioner:
    return Preconditioner("jacobi", "jacobi", "jacobi", diagonal_matrix(C, diagonal))


def from_function(
    C: Stacked, kind: str, method: str, inverse: Callable[[Array], Array]
) -> Preconditioner:
    # PETSc takes the sizes of the vectors from a matrix.
    sizes = diagonal_matrix(C, np.ones(C.local_cols))
    return Preconditioner(kind, method, "python", sizes, inverse=inverse)


def distributed_package(ranks: int, fill: float) -> str | None:
    """The package that spreads a factor of `fill` entries; None if each rank is to have it all."""
    if fill <= SMALL_FACTOR or (ranks == 1 and has_package("cholmod")):
        return None
    return next((name for name in ("mumps", "superlu_dist") if has_package(name)), None)


def mumps_ordering(fill: float, n: int) -> dict[str, object]:
    """Minimum degree for a thin factor, where nested dissection takes longer than it saves."""
    return {"mat_mumps_icntl_7": 0} if fill < THIN_FACTOR * n else {}


def declare_hermitian(matrix: Mat, definite: bool, package: str | None) -> bool:
    """Collective. Tell PETSc so, and return whether the matrix is symmetric as well."""
    symmetric, option = not has_imaginary_part(matrix), PETSc.Mat.Option
    matrix.setOption(option.SPD, definite and symmetric)
    matrix.setOption(option.SYMMETRIC, symmetric)
    if package != "mumps":  # In complex scalars it refuses that, even of a symmetric matrix.
        matrix.setOption(option.HERMITIAN, True)
    return symmetric


def cholesky(gram: Mat, fill: float) -> Preconditioner:
    """A sparse factorization of `gram`, whose factor should have about `fill` entries."""
    ranks = gram.getComm().getSize()
    package = distributed_package(ranks, fill)
    # Of these packages, only CHOLMOD takes a matrix that is Hermitian and not symmetric.
    either = "cholesky" if declare_hermitian(gram, True, package) else "lu"
    if package:
        options = _prefixed(pc_factor_mat_solver_type=package)
        if package == "mumps":
            options |= _prefixed(
                "", **mumps_ordering(fill, gram.getSize()[0] // gram.getBlockSize())
            )
        pc_type = either if package == "mumps" else "lu"
        return Preconditioner("cholesky", package, pc_type, gram, options)
    prefix = "" if ranks == 1 else "redundant_"
    # In complex scalars CHOLMOD wants to be told of a Hermitian matrix, and a rank's copy is not.
    package = "cholmod" if has_package("cholmod") and (ranks == 1 or NATIVE == REAL) else "petsc"
    pc_type = "cholesky" if package == "cholmod" else either
    options = _prefixed(prefix, pc_type=pc_type, pc_factor_mat_solver_type=package)
    if package == "cholmod":
        options |= _prefixed(
            prefix, mat_cholmod_print=0, mat_cholmod_supernodal_switch=THIN_SUPERNODES
        )
    else:
        # The default zero pivot is absolute, and would reject a small column.
        options |= _prefixed(prefix, pc_factor_mat_ordering_type="nd", pc_factor_zeropivot=0.0)
    if ranks == 1:
        return Preconditioner("cholesky", package, pc_type, gram, options)
    return Preconditioner("cholesky", f"{package} on each rank", "redundant", gram, options)


def multigrid(gram: Mat) -> Preconditioner:
    if not has_package("hypre"):
        options = _prefixed(
            mg_levels_pc_type="sor",
            mg_levels_ksp_type="richardson",
            mg_levels_ksp_max_it=1,
            mg_coarse_pc_type="svd",
            # GAMG restricts by the plain transpose, so its interpolation must stay real.
            pc_gamg_agg_nsmooths=int(not has_imaginary_part(gram)),
        )
        return Preconditioner("amg", "gamg", "gamg", gram, options)
    # The default coarsening makes dense coarse levels in 3-D; an aggressive first level halves
    # the time there. Of the coarsenings, this one loses least as ranks are added. One forward
    # sweep down and one backward sweep up keep the cycle symmetric at half the usual cost.
    prefix, both_ways = "pc_hypre_boomeramg_", "symmetric-SOR/Jacobi"
    options = _prefixed(
        prefix,
        coarsen_type="modifiedRuge-Stueben",
        interp_type="ext+i",
        P_max=8,
        agg_nl=1,
        agg_num_paths=2,
        relax_type_down="l1-Gauss-Seidel",
        relax_type_up="backward-l1-Gauss-Seidel",
        no_CF=True,
    )
    # Where there is nothing to coarsen, newer PETSc makes the sweep down alone.
    symmetric = _prefixed(prefix, relax_type_down=both_ways, relax_type_up=both_ways)
    return Preconditioner("amg", "boomeramg", "hypre", gram, options, symmetric)


class Solver:
    """A PETSc PC, which stays its owner's, applied to arrays. Collective."""

    def __init__(self, pc: Any, layout: Layout | Stacked) -> None:
        self._pc, self._layout = pc, layout
        sizes = layout.local_cols, layout.cols
        self._views = [array_view(*sizes, layout.comm, layout.dtype) for _ in range(2)]

    def __call__(self, y: Array) -> Array:
        return call_on_arrays(
            self._pc.apply,
            self._views[0],
            self._views[1],
            np.array(y),
            np.empty(len(y), self._layout.dtype),
        )

    def block(self, Y: Array) -> Array:
        """For each row. A factor is read once for all of them."""
        layout = self._layout
        factored = self._pc.getType() in ("cholesky", "lu")
        # SuperLU_DIST overruns its buffers when the number of vectors changes.
        if len(Y) < 2 or not factored or self._pc.getFactorSolverType() == "superlu_dist":
            return np.array([self(y) for y in Y]).reshape(Y.shape)
        sizes = (self._views[0].getSizes(), (None, len(Y)))
        X = np.empty((len(Y), width(layout.dtype) * layout.local_cols), NATIVE)
        given, found = (
            PETSc.Mat().createDense(sizes, array=rows.ravel(), comm=layout.comm)
            for rows in (to_petsc(np.ascontiguousarray(Y, layout.dtype)), X)
        )
        factor = self._pc.getFactorMatrix()
        factor.matSolve(given, found)
        for item in (given, found, factor):
            item.destroy()
        return np.ascontiguousarray(from_petsc(X, layout.dtype))

    def destroy(self) -> None:
        for view in self._views:
            view.destroy()


def applied_pc(C: Stacked, pc: Any, kind: str, method: str) -> Preconditioner:
    """A PETSc PC that was set up elsewhere, and stays its owner's."""
    solver = Solver(pc, C)
    result = from_function(C, kind, method, solver)
    result.inverse_block = solver.block
    result.owned.append(solver)
    return result


def _set_up(pc: Any, base: Preconditioner, dtype: np.dtype, options: dict[str, object]) -> None:
    pc.setOptionsPrefix(PREFIX)
    pc.setOperators(base.matrix)
    base.configure(pc, dtype)
    with default_options(options):
        pc.setFromOptions()
        set_up_now(pc)


def _is_lopsided(C: Stacked, inverse: Callable[[Array], Array]) -> bool:
    x, y = (random_entries(C.col_range, 0, stream, C.dtype) for stream in range(2))
    u, v = inverse(x), inverse(y)
    xu, yv, xv, yu = dots(C.comm, (x, u), (y, v), (x, v), (y, u))
    return bool(abs(xv - yu) > LOPSIDED * abs(xu) ** 0.5 * abs(yv) ** 0.5)


def built(C: Stacked, base: Preconditioner) -> Preconditioner:
    """`base` as a function, set up in a PC of its own. May raise PETSc.Error."""
    if base.inverse is not None:
        return base
    if base.matrix is None:
        return from_function(C, base.kind, base.method, np.array)
    pc = PETSc.PC().create(C.comm)
    result = applied_pc(C, pc, base.kind, base.method)
    result.owned += [pc, base]
    result.approximation = base.matrix
    assert result.inverse is not None
    try:
        _set_up(pc, base, C.dtype, base.options)
        if base.if_lopsided and _is_lopsided(C, result.inverse):
            pc.setType("none")  # Drops what was built.
            _set_up(pc, base, C.dtype, base.options | base.if_lopsided)
    except PETSc.Error:
        result.destroy()
        raise
    if pc.getType() != base.pc_type or not base.method:
        result.kind, result.method = "user", pc.getType()
    elif base.pc_type == "cholesky":
        factor = pc.getFactorMatrix()
        result.factor_entries = factor.getInfo()["nz_used"] / width(C.dtype) ** 2
        factor.destroy()
    return result


def with_dense_rows(C: Stacked, base: Preconditioner, rows: Array) -> Preconditioner:
    """Correct `base`, built for G = CᵀC − DᵀD, for the dense rows D by Woodbury's identity."""
    result = built(C, base)
    result.method += f", {len(rows)} dense rows apart"
    solve = result.inverse
    assert solve is not None
    # Multigrid on a real form is linear only over the reals, so the correction is made there.
    rows = rows if C.dtype == REAL else np.vstack([rows, 1j * rows])
    rows, images = as_reals(rows), as_reals(np.array([solve(row) for row in rows]))
    # A failed factorization gives infinities here, and is rejected when it is calibrated.
    images[~np.isfinite(images)] = 0
    capacitance = np.eye(len(rows)) + total(C.comm, rows @ images.T)
    images = np.linalg.pinv(capacitance, rcond=EPS / 2) @ images

    def inverse(y: Array) -> Array:
        # (G + DᵀD)⁻¹ = G⁻¹ − G⁻¹Dᵀ (I + D G⁻¹Dᵀ)⁻¹ D G⁻¹
        z = solve(y)
        return z - (total(C.comm, rows @ as_reals(z)) @ images).view(C.dtype)

    result.inverse, result.inverse_block, result.approximation = inverse, None, None
    return result
