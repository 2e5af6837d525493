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
from pjbd.parallel.runtime import Mat
from pjbd.partial_gsvd.options import GsvdOptions
from pjbd.partial_gsvd.parts import Parts
from pjbd.partial_gsvd.reduction import Reduction
from pjbd.partial_gsvd.regions.end import End
from pjbd.partial_gsvd.regions.region import Region
from pjbd.pencil.operands import Operand
from pjbd.pencil.pencil import Pencil


class Solvers:
    """Slices share theirs; a run from an end has its own."""

    def __init__(
        self,
        A: Mat | Operand,
        L: Mat | Operand,
        options: GsvdOptions,
        control: Control,
        scope: ExitStack,
        parts: Parts,
    ) -> None:
        self.options, self.control, self.parts = options, control, parts
        self.dropped = 0  # Columns of the user's pair that this one lacks.
        self._reducible = True
        # Every region has the same operands, so that the pair is surveyed once.
        surveyed = Pencil(A, L, options.rank_tol)
        self.operands = scope.enter_context(destroying(surveyed, surveyed.comm)).A, surveyed.L
        self.pair = surveyed.A.mat, surveyed.L.mat
        if not surveyed.has_rows and (option := _needing_rows(options)):
            raise InputError(f"{option} needs A and L themselves, and not their cross products")
        self._scope = scope.enter_context(ExitStack())
        # Whether they are swapped; and whether they are for the interior, or None if unused.
        self._serves: tuple[bool, bool | None] | None = None

    def take(
        self, region: Region, keep: bool = False, reducible: bool = False
    ) -> tuple[Scale, Shifted]:
        """If `keep`, they are only looked at. If `reducible`, their set-up may raise that."""
        shared, options = region.interior and self._serves == (False, True), self.options
        if not (shared or self._serves == (region.swapped, None)):
            self._scope.close()
            pencil = Pencil(*region.oriented(*self.operands), costly=options.costly)
            pencil.null.dropped = self.dropped
            projector = Projector(pencil, options.precond, self.control, self.parts.back_ends)
            self._scope.enter_context(destroying(projector, projector.comm))
            projector.always_lsqr |= options.as_printed
            self.reduction = Reduction(projector, region.swapped)
            scale = Scale(projector, options.fixed_scale is not None)
            self._made = scale, pencil.adopt(Shifted(projector))
        self._serves = region.swapped, None if keep else region.interior
        if reducible and self._reducible and not self.dropped:
            self.reduction.watch()
        return self._made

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
        self, pair: tuple[Mat, Mat], control: Control, scope: ExitStack, reducible: bool
    ) -> "Solvers":
        """Those for this pair, or for a copy of it on a group of the ranks."""
        solvers = Solvers(*pair, self.options, control, scope, self.parts)
        solvers.dropped, solvers._reducible = self.dropped, reducible and self._reducible
        return solvers


def _needing_rows(options: GsvdOptions) -> str:
    """The option that asks for LSQR, if there is one."""
    if options.as_printed:
        return "--method rjbd" if options.method == "rjbd" else "--tau"
    return f"an option -{PREFIX}ksp_… for LSQR" * bool(user_options(PREFIX + "ksp_"))
