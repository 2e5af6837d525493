"""`pjbd.JointBidiagonalization`: the process, to be stepped by hand."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from pjbd.api.jobs.library_call import aborting_if_uncaught, as_vecs, from_vec
from pjbd.api.operands import caller_comm, caller_pair
from pjbd.errors import InputError, NotConverged
from pjbd.inner.krylov.solve import InnerFailure
from pjbd.inner.projector import Projector
from pjbd.inner.startup import start_regular
from pjbd.jbd.process import STRATEGIES, Process, random_start
from pjbd.parallel.agree import gather_rows, shared_errors
from pjbd.parallel.environment.threads import one_thread
from pjbd.parallel.runtime import MPI, Array, PETSc
from pjbd.parallel.scalars import REAL
from pjbd.pencil.pencil import Pencil
from pjbd.spelling import in_keywords
from pjbd.validation import PRECONDITIONERS, check_choice, check_integer, check_range


class JointBidiagonalization:
    """The joint bidiagonalization of {A, γL}, with C = [A; γL] and γ = `scale`. After k steps,

        A Zₖ = U B,    γL Zₖ diag(1, −1, 1, …) = U_hat B_hat,    V = C Z,

    where Zₖ is Z without its last column, and B and B_hat are k × k and upper bidiagonal. The
    singular values of B approximate the c of the pair, and those of B_hat its s, to about κ(C)τ.
    B_hat loses that accuracy once the process has found a null vector of L. For a complex pair
    the vectors are complex, and B and B_hat stay real.

    Vectors come as whole arrays with one column each, or, if A or L is a PETSc Mat, as lists of
    new Vecs. Construction, `step`, `close` and reading vectors are collective.

    Parameters
    ----------
    A, L : matrix
        The pair, as for `pjbd.gsvd`.
    tau : float
        Tolerance τ of the inner solves.
    scale : float
        γ.
    precond : str, matrix or PETSc.PC
        For the inner solves, as for `pjbd.gsvd`.
    reorthogonalization : {"full", "none", "partial"}
        "full" is the paper's rJBD, which treats V only, and "none" is JBD. "partial" keeps V and U
        orthogonal to about √(κτ), and meets the first relation to that level.
    start : array or PETSc.Vec, optional
        The first column of Z is a multiple of it. By default it is random.
    seed : int
        Of the random start, which is the same on any number of ranks.
    comm : communicator, optional
        As for `pjbd.gsvd`.

    Examples
    --------
    >>> import numpy as np, pjbd
    >>> with pjbd.JointBidiagonalization(np.diag([3.0, 0.75]), "identity", scale=4) as process:
    ...     process.step(2)
    >>> np.linalg.svd(process.B, compute_uv=False)[:1].round(6)  # c = 3 / √(3² + 4²)
    array([0.6])
    """

    @in_keywords
    def __init__(
        self,
        A: Any,
        L: Any,
        *,
        tau: float = 1e-10,
        scale: float = 1.0,
        precond: Any = "none",
        reorthogonalization: str = "full",
        start: Any = None,
        seed: int = 0,
        comm: Any = None,
    ) -> None:
        check_range("tau", tau, 1e-16, 1)
        check_range("scale", scale, 1e-100, 1e100)
        if isinstance(precond, str):
            check_choice("precond", precond, PRECONDITIONERS)
        check_choice("reorthogonalization", reorthogonalization, STRATEGIES)
        check_integer("seed", seed, 0)
        self._tau, self._comm = float(tau), caller_comm(A, L, comm)
        self._distributed = isinstance(A, PETSc.Mat) or isinstance(L, PETSc.Mat)
        self._scope, self._closed = ExitStack(), False
        with aborting_if_uncaught(self._comm), one_thread(), ExitStack() as undo:
            undo.push(self)
            pair = self._scope.enter_context(caller_pair(A, L, self._comm))
            self._projector = projector = Projector(Pencil(pair.A, pair.L), precond)
            self._scope.callback(projector.destroy)
            z = random_start(projector, seed) if start is None else self._local_part(start)
            try:
                start_regular(projector, float(scale), reorthogonalization == "partial")
                self._process = Process(projector, reorthogonalization, z, seed)
            except InnerFailure as failure:
                raise NotConverged(str(failure)) from None
            undo.pop_all()

    def _local_part(self, start: Any) -> Array:
        A = self._projector.pencil.A
        is_vec, kind = isinstance(start, PETSc.Vec), "real " * (A.dtype == REAL)
        unfit = InputError(f"start must be a vector of {A.cols} {kind}numbers")
        local = from_vec(start, (A.mat,)) if is_vec and start else np.empty(0)
        with shared_errors(self._comm):
            if is_vec:
                if not start or len(local) != A.local_cols:
                    raise InputError(f"start must have {A.cols} entries, split like A's columns")
            else:
                try:
                    whole = np.asarray(start)
                except ValueError:
                    whole = np.empty(0)
                if whole.dtype.kind not in "biufc" or whole.shape not in ((A.cols,), (A.cols, 1)):
                    raise unfit
                local = whole.ravel()[slice(*A.col_range)]
            if A.dtype == REAL and np.iscomplexobj(local):
                raise unfit
            local = local.astype(A.dtype)
            if not np.isfinite(local).all():
                raise InputError("start has an entry that is NaN or infinite")
        return local / (self._comm.allreduce(float(abs(local).max(initial=0)), MPI.MAX) or 1.0)

    @in_keywords
    def step(self, count: int = 1) -> None:
        """Take `count` steps, or fewer if the process is `exhausted` first.

        If an inner solve fails, NotConverged is raised and the steps before it are kept.
        """
        check_integer("count", count, 0)
        self._require_open()
        if self.exhausted and count:
            raise InputError(f"no step is left: after {self.steps}, V spans the range of C")
        with aborting_if_uncaught(self._comm), one_thread():
            for _ in range(count):
                if self.exhausted:
                    break
                try:
                    self._process.step(self._tau)
                except InnerFailure as failure:
                    raise NotConverged(
                        f"at step {self.steps + 1}, {failure}; "
                        "try a larger --tau or another --precond"
                    ) from None

    @property
    def steps(self) -> int:
        """k, the number of steps taken."""
        return self._process.steps

    @property
    def inner_iterations(self) -> int:
        """The total over all inner solves."""
        return self._projector.iterations

    @property
    def reorthogonalizations(self) -> int:
        """How many times a new vector was orthogonalized against an earlier one."""
        return self._process.reorthogonalizations

    @property
    def exhausted(self) -> bool:
        """V spans the range of C. It then has only k columns, as Z does, and βₖ = 0."""
        return self._process.exhausted

    @property
    def alpha(self) -> Array:
        """The diagonal of B."""
        return np.array(self._process.alpha)

    @property
    def beta(self) -> Array:
        """The superdiagonal of B, and then βₖ. After a 0, the process went on from a new vector."""
        return np.array(self._process.beta)

    @property
    def alpha_hat(self) -> Array:
        """The diagonal of B_hat."""
        return np.array(self._process.alpha_hat)

    @property
    def beta_hat(self) -> Array:
        """The superdiagonal of B_hat, and then one more, as in `beta`."""
        return np.array(self._process.beta_hat)

    @property
    def B(self) -> Array:
        """k × k, upper bidiagonal."""
        return self._process.B

    @property
    def B_hat(self) -> Array:
        """k × k, upper bidiagonal."""
        return self._process.B_hat

    @property
    def U(self) -> Any:
        """m × k."""
        return self._export(self._process.U.vectors)

    @property
    def U_hat(self) -> Any:
        """p × k."""
        return self._export(self._process.U_hat.vectors)

    @property
    def Z(self) -> Any:
        """n × (k + 1)."""
        return self._export(self._process.Z)

    @property
    def V(self) -> Any:
        """(m + p) × (k + 1). In a Vec, each rank holds its rows of A and then its rows of L."""
        self._require_open()
        V, C = self._process.V, self._projector.C
        if self._distributed:
            return self._export(V)
        return np.vstack([self._export(V[:, C.top]), self._export(V[:, C.bottom])])

    def _export(self, vectors: Array) -> Any:
        self._require_open()
        return (as_vecs if self._distributed else gather_rows)(self._comm, vectors.T)

    def _require_open(self) -> None:
        if self._closed:
            raise InputError("the process is closed: only its coefficients and counts are left")

    def close(self) -> None:
        """Free the PETSc objects. The coefficients and counts can still be read."""
        self._closed = True
        self._scope.close()

    def __enter__(self) -> "JointBidiagonalization":
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        # After any other exception this rank may be alone, and closing is collective.
        if self._comm.size == 1 or isinstance(error, InputError | NotConverged | None):
            self.close()
