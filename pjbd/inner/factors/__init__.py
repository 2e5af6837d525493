"""Factorizations, one package to a file."""

from pjbd.inner.factors.cholmod import Cholmod
from pjbd.inner.factors.dense import DenseCholesky, DenseLdl, DenseQr
from pjbd.inner.factors.diagonal import DiagonalFactor
from pjbd.inner.factors.factor import SMALL_FACTOR, Factor, FactorFailure, Hermitian, Need
from pjbd.inner.factors.mumps import Mumps, PivotingMumps
from pjbd.inner.factors.one_rank import on_one_rank
from pjbd.inner.factors.petsc_own import PetscOwn
from pjbd.inner.factors.subdomains.factor import IndefiniteSubdomains, Subdomains
from pjbd.inner.factors.superlu_dist import SuperluDist
from pjbd.inner.prediction.costs import Cost, Costs

BackEnds = tuple[type[Factor], ...]
# In order of preference, where their costs are equal.
BACK_ENDS: BackEnds = (
    DiagonalFactor,
    Subdomains,
    IndefiniteSubdomains,
    Cholmod,
    Mumps,
    PivotingMumps,
    SuperluDist,
    PetscOwn,
    DenseCholesky,
    DenseQr,
    DenseLdl,
)
# Entries of a factor that one rank among several keeps if that is faster (600 MB). A larger one is
# left to it only if no distributed package works.
MOST_ON_ONE_RANK = 5e7
# The solves that a factor serves in a usual run.
USUAL_SOLVES = 30


def usual_seconds(cost: Cost) -> float:
    return cost.setup + USUAL_SOLVES * cost.solve


def back_ends_for(need: Need, offered: BackEnds) -> list[type[Factor]]:
    """Those that apply, the best first. On several ranks, each may also run on one of them."""
    usable = [each for each in (*map(on_one_rank, offered), *offered) if each.applies(need)]
    if not need.fill:
        return usable
    costs = Costs(need.layout.cols, 0, need.layout.comm.size, 0.0, 0.0)
    # An indefinite matrix is factored several times, and that gains from the ranks.
    most = MOST_ON_ONE_RANK if need.definite else SMALL_FACTOR

    def standing(back_end: type[Factor]) -> tuple[bool, float]:
        small = need.entries <= back_end.least_spread
        unsuited = small if back_end.distributed else need.entries > most
        return unsuited and not need.serial, usual_seconds(back_end.cost(need, costs))

    return sorted(usable, key=standing)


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
