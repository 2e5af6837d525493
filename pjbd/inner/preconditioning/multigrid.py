"""Algebraic multigrid for CᵀC: hypre's BoomerAMG, or else PETSc's GAMG."""

from collections.abc import Mapping

from pjbd.inner.preconditioning.preconditioner import Preconditioner, from_options
from pjbd.parallel.agree import dots
from pjbd.parallel.environment.petsc_features import has_package
from pjbd.parallel.layout import Layout
from pjbd.parallel.operator import has_imaginary_part
from pjbd.parallel.runtime import Mat

# xᵀM⁻¹y and yᵀM⁻¹x that differ by this share of their bound do so by more than rounding.
UNSYMMETRIC = 1e-7
# The default coarsening makes dense coarse levels in 3-D, and more so along the borders between
# ranks. HMIS coarsens across those, and an aggressive first level saves a tenth of the time. One
# forward sweep down and one backward sweep up keep the cycle symmetric at half the usual cost.
BOOMERAMG = {
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "P_max": 5,
    "agg_nl": 1,
    "agg_num_paths": 2,
    "relax_type_down": "l1-Gauss-Seidel",
    "relax_type_up": "backward-l1-Gauss-Seidel",
    "no_CF": True,
}
# On more ranks than these, the aggressive level would double the steps in 3-D.
FEW_RANKS, ON_MANY_RANKS = 8, {"P_max": 6, "agg_nl": 0}
BOTH_WAYS = dict.fromkeys(("relax_type_down", "relax_type_up"), "symmetric-SOR/Jacobi")


def multigrid(layout: Layout, matrix: Mat) -> Preconditioner:
    """Collective, like the next two. They take over `matrix`, and may raise PETSc.Error."""
    return (boomeramg if has_package("hypre") else gamg)(layout, matrix)


def boomeramg(layout: Layout, matrix: Mat) -> Preconditioner:
    def built(settings: Mapping[str, object]) -> Preconditioner:
        options = {f"pc_hypre_boomeramg_{name}": value for name, value in settings.items()}
        return from_options(layout, matrix, {"pc_type": "hypre", **options})

    chosen = BOOMERAMG | (ON_MANY_RANKS if layout.comm.size > FEW_RANKS else {})
    result = built(chosen)
    if not _is_symmetric(layout, result):
        # Where there is nothing to coarsen, newer PETSc makes the sweep down alone.
        result.owned.pop().destroy()
        result = built(chosen | BOTH_WAYS)
    result.kind, result.method = "amg", "boomeramg"
    return result


def gamg(layout: Layout, matrix: Mat) -> Preconditioner:
    options: dict[str, object] = {
        "pc_type": "gamg",
        "mg_levels_pc_type": "sor",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_coarse_pc_type": "svd",
        # GAMG restricts by the plain transpose, so its interpolation must stay real.
        "pc_gamg_agg_nsmooths": int(not has_imaginary_part(matrix)),
    }
    result = from_options(layout, matrix, options)
    result.kind = "amg"
    return result


def _is_symmetric(layout: Layout, preconditioner: Preconditioner) -> bool:
    x, y = (layout.random_right(0, stream) for stream in range(2))
    u, v = preconditioner.apply(x), preconditioner.apply(y)
    xu, yv, xv, yu = dots(layout.comm, (x, u), (y, v), (x, v), (y, u))
    return not abs(xv - yu) > UNSYMMETRIC * abs(xu) ** 0.5 * abs(yv) ** 0.5
