"""LDLᵀ by MUMPS, distributed over the ranks. The codes are those of its manual."""

from pjbd.inner.factors.factor import THIN_FACTOR, FactorFailure, Need
from pjbd.inner.factors.petsc_factor import PetscFactor
from pjbd.parallel.environment.petsc_features import has_package
from pjbd.parallel.runtime import Mat, PETSc
from pjbd.parallel.scalars import NATIVE, REAL

# Places in INFOG: the status, the negative pivots, and the megabytes that a rank is to need.
STATUS, NEGATIVE_PIVOTS, MEGABYTES = 1, 12, 16
# Statuses: a work array or a buffer is too small, and a larger ICNTL(14) mends that; memory could
# not be allocated, or is beyond ICNTL(23); the matrix is singular, or not definite.
WORKSPACE, MEMORY, SINGULAR = (-8, -9, -17, -20), (-5, -7, -13, -19), (-6, -10, -40)
# ICNTL(14), the workspace beyond the estimate in percent: for a definite matrix, for one whose
# pivots may be delayed, and its growth with each retry.
DEFINITE_WORKSPACE, FIRST_WORKSPACE, GROWTH = 30, 100, 4


class _WorkspaceTooSmall(FactorFailure):
    def __init__(self, status: int, needed: float) -> None:
        super().__init__(
            f"MUMPS asks for more workspace (INFOG(1) = {status}), and the {needed / 1e9:.2g} GB "
            "on each rank for another try are not free"
        )
        self.needed = needed


class Mumps(PetscFactor):
    """It delays only pivots that are next to zero, so that the fill stays as it was predicted.

    In the middle of a spectrum the whole diagonal is small, and a usual threshold delays it all.
    """

    name, distributed = "mumps", True
    threshold = 1e-7  # CNTL(1): the least share of its column that a pivot has.

    def __init__(self, need: Need) -> None:
        super().__init__(need)
        self.workspace = FIRST_WORKSPACE if need.inertia else DEFINITE_WORKSPACE

    @classmethod
    def applies(cls, need: Need) -> bool:
        # In complex scalars its LDLᵀ is for symmetric matrices, which have no inertia.
        return bool(need.fill) and (NATIVE == REAL or not need.inertia) and has_package(cls.name)

    def _declare(self) -> None:
        # In complex scalars it refuses a matrix that is declared Hermitian, even a symmetric one.
        self.matrix.setOption(PETSc.Mat.Option.SPD, self.symmetric and not self.need.inertia)
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)

    def _options(self) -> dict[str, object]:
        options: dict[str, object] = {"mat_mumps_icntl_14": self.workspace}
        if not self.symmetric:
            options["pc_type"] = "lu"
        if self.need.entries < THIN_FACTOR * self.layout.cols:
            # Minimum degree, as nested dissection would take longer than it saves.
            options["mat_mumps_icntl_7"] = 0
        if self.need.inertia:
            # ScaLAPACK at the root of the tree would hide its pivots.
            options |= {"mat_mumps_cntl_1": self.threshold, "mat_mumps_icntl_13": 1}
        return options

    def _set_up(self) -> int:
        while True:
            try:
                return super()._set_up()
            except _WorkspaceTooSmall as failure:
                if failure.needed > self.need.memory.limit:
                    raise
            self.workspace *= GROWTH
            self._drop()

    def _check(self, factor: Mat) -> None:
        status = factor.getMumpsInfog(STATUS)
        if status in WORKSPACE:
            growth = (100 + GROWTH * self.workspace) / (100 + self.workspace)
            # The bound by the workspace itself ends the retries whatever the estimate is.
            megabytes = max(growth * factor.getMumpsInfog(MEGABYTES), self.workspace / 100)
            raise _WorkspaceTooSmall(status, 1e6 * megabytes)
        if status < 0:
            what = "found the matrix singular" if status in SINGULAR else "failed"
            what = "run out of memory" if status in MEMORY else what
            raise FactorFailure(f"MUMPS has {what} (INFOG(1) = {status})", status in SINGULAR)

    def _negative_pivots(self, factor: Mat) -> int:
        # PETSc's own call would have MUMPS set small pivots aside as zero.
        return int(factor.getMumpsInfog(NEGATIVE_PIVOTS))


class PivotingMumps(Mumps):
    """For a matrix on which the pivots have grown too much without it."""

    threshold = 0.01

    @classmethod
    def applies(cls, need: Need) -> bool:
        return need.inertia and super().applies(need)
