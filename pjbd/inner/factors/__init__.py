"""Factorizations, one package to a file."""

from pjbd.inner.factors.cholmod import Cholmod
from pjbd.inner.factors.dense import DenseCholesky, DenseLdl, DenseQr
from pjbd.inner.factors.factor import SMALL_FACTOR, Factor, FactorFailure, Hermitian, Need
from pjbd.inner.factors.mumps import Mumps, PivotingMumps
from pjbd.inner.factors.petsc_own import PetscOwn
from pjbd.inner.factors.scipy_lu import ScipyLu
from pjbd.inner.factors.superlu_dist import SuperluDist

BackEnds = tuple[type[Factor], ...]
# In order of preference.
BACK_ENDS: BackEnds = (
    ScipyLu,
    Cholmod,
    Mumps,
    PivotingMumps,
    SuperluDist,
    PetscOwn,
    DenseCholesky,
    DenseQr,
    DenseLdl,
)


def back_ends_for(need: Need, offered: BackEnds) -> list[type[Factor]]:
    """Those that apply. Several ranks each hold a large factor only as a last resort."""
    large = need.layout.comm.size > 1 and need.entries > SMALL_FACTOR
    found = [back_end for back_end in offered if back_end.applies(need)]
    return sorted(found, key=lambda back_end: large and not back_end.distributed)


def factorized(matrix: Hermitian, need: Need, back_ends: list[type[Factor]]) -> Factor:
    """Collective. By the first back end that can; the fault of a matrix stops them all."""
    failure = FactorFailure("this build of PETSc has no package for it")
    for back_end in back_ends:
        factor = back_end(need)
        try:
            factor.factorize(matrix)
            return factor
        except FactorFailure as error:
            factor.destroy()
            failure = error
        if failure.numerical:
            break
    raise failure
