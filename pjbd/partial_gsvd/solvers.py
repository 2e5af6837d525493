"""The inner solvers that the regions of a plan take in turn."""

from contextlib import ExitStack

from pjbd.errors import InputError
from pjbd.inner.petsc_pc import PREFIX
from pjbd.inner.projector import Projector
from pjbd.inner.scale import Scale
from pjbd.inner.shifted import Shifted
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.control import Control
from pjbd.parallel.environment.petsc_features import user_options
from pjbd.parallel.runtime import Array, Mat
from pjbd.partial_gsvd.options import GsvdOptions
from pjbd.partial_gsvd.parts import Parts
from pjbd.partial_gsvd.reduction.reduction import Reduction
from pjbd.partial_gsvd.reduction.stored import shortened_spaces, widening
from pjbd.partial_gsvd.regions.end import End
from pjbd.partial_gsvd.regions.region import Region
from pjbd.pencil.operands import Operand
from pjbd.pencil.pencil import Pencil


class Solvers:
    """Slices share theirs; a run from an end has its own.

    The pair lacks so many `dropped` columns of the user's. Unless `may_reduce`, it keeps the rest.
    """

    def __init__(
        self,
        A: Mat | Operand,
        L: Mat | Operand,
        options: GsvdOptions,
        control: Control,
        scope: ExitStack,
        parts: Parts,
        dropped: int = 0,
        may_reduce: bool = True,
    ) -> None:
        self.options, self.control, self.parts = options, control, parts
        self._dropped, self._may_reduce = dropped, may_reduce
        # Every region has the same operands, so that the pair is surveyed once.
        surveyed = Pencil(A, L, options.rank_tol)
        self.operands = scope.enter_context(destroying(surveyed, surveyed.comm)).A, surveyed.L
        self.pair = surveyed.A.mat, surveyed.L.mat
        if not surveyed.has_rows and (option := _needing_rows(options)):
            raise InputError(f"{option} needs A and L themselves, and not their cross products")
        self._scope = scope.enter_context(ExitStack())
        # Whether they are swapped; and whether they are for the interior, or None if unused.
        self._serves: tuple[bool, bool | None] | None = None

    def take(self, region: Region, keep: bool = False) -> tuple[Scale, Shifted]:
        """If `keep`, they are only looked at."""
        shared, options = region.interior and self._serves == (False, True), self.options
        if not (shared or self._serves == (region.swapped, None)):
            self._scope.close()
            pair = region.oriented(*self.operands)
            pencil = Pencil(*pair, costly=options.costly, dropped=self._dropped)
            projector = Projector(pencil, options.precond, self.control, self.parts.back_ends)
            self._scope.enter_context(destroying(projector, projector.comm))
            projector.always_lsqr |= options.as_printed
            self._reduction = Reduction(projector, region.swapped)
            scale = Scale(projector, options.fixed_scale is not None)
            self._made = scale, pencil.adopt(Shifted(projector))
        self._serves = region.swapped, None if keep else region.interior
        return self._made

    def watch_for_dependent_columns(self) -> None:
        """Those last taken may raise Reducible, now or in their set-up, if the pair allows it."""
        if self._may_reduce:
            self._reduction.watch()

    @property
    def reduction(self) -> Reduction:
        """The way from this pair to one with fewer columns, and back."""
        self.latest()
        return self._reduction

    def reduced(self, kept: Array, scope: ExitStack) -> "Solvers":
        """Those for the pair with only these columns."""
        A, L = self.reduction.reduced(kept)
        control = widening(self.control, kept, shortened_spaces(A, L))
        dropped = A.comm.allreduce(int((~kept).sum()))
        return Solvers(A, L, self.options, control, scope, self.parts, dropped, may_reduce=False)

    def latest(self) -> tuple[Projector, bool]:
        """The last region's projector, or a new one; and whether its pair is swapped."""
        if self._serves is None:
            self.take(End(), keep=True)
        return self._made[0].projector, bool(self._serves and self._serves[0])

    def release(self) -> None:
        """Give back the memory of the factors."""
        self._scope.close()
        self._serves = None

    def for_share(
        self, pair: tuple[Mat, Mat], control: Control, scope: ExitStack, may_reduce: bool
    ) -> "Solvers":
        """Those for this pair, or for a copy of it on a group of the ranks."""
        may_reduce = may_reduce and self._may_reduce
        return Solvers(*pair, self.options, control, scope, self.parts, self._dropped, may_reduce)


def _needing_rows(options: GsvdOptions) -> str:
    """The option that asks for LSQR, if there is one."""
    if options.as_printed:
        return "--method rjbd" if options.method == "rjbd" else "--tau"
    return f"an option -{PREFIX}ksp_… for LSQR" * bool(user_options(PREFIX + "ksp_"))
