"""`pjbd.regularize`, and the task that it shares with `pjbd regularize`."""

import os
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.api.gram import unwrapped
from pjbd.api.jobs.job_options import JobOptions
from pjbd.api.jobs.library_call import call
from pjbd.api.jobs.task import Task
from pjbd.api.measurements import Measurements, from_caller, identity_size, is_identity
from pjbd.api.operands import NamedPair, caller_comm, laid_out, owned, split_factor
from pjbd.errors import InputError
from pjbd.io.arrays import COLOURS, DistributedArray
from pjbd.io.figures import Drawing
from pjbd.io.tikhonov_figures import MOST_POINTS, draw_curve, draw_solution
from pjbd.parallel.agree import gather_rows, norm
from pjbd.parallel.control import Control, Space
from pjbd.parallel.convert import check_created
from pjbd.parallel.layout import Layout
from pjbd.parallel.operator import Operator, scalar_type
from pjbd.parallel.runtime import Array, Comm, PETSc, comm_of
from pjbd.parallel.scalars import COMPLEX
from pjbd.parallel.shell import by_parts
from pjbd.problems.operators import named_operator
from pjbd.tikhonov import driver
from pjbd.tikhonov.data_order import order_notes
from pjbd.tikhonov.options import TikhonovOptions
from pjbd.tikhonov.problem import Limits
from pjbd.tikhonov.real_problem import Data
from pjbd.tikhonov.result import TikhonovResult
from pjbd.validation import SUPPLIED

# Points along each axis that a figure can show.
PREVIEW = 600


def regularize(
    A: Any,
    L: Any,
    b: Any,
    *,
    lambda_: float | None = None,
    noise_norm: float | None = None,
    noise_level: float | None = None,
    rule: str | None = None,
    penalty: str = "l2",
    nonneg: bool = False,
    weights: Any = None,
    x0: Any = None,
    tol: float | None = None,
    tau: float | str = "auto",
    scale: float | str = "auto",
    precond: Any = "auto",
    max_steps: int | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    plot: bool = False,
    time_limit: float | str | None = None,
    checkpoint_every: float | str | None = None,
    resume: bool = False,
    comm: Any = None,
) -> TikhonovResult:
    """The x that minimizes ‖W(Ax − b)‖² + λ² R(x − x₀), for a λ that is given or chosen.

    x is complex if A, L, b or x₀ is. The call is collective, and the keywords are the options of
    `pjbd regularize`.

    Parameters
    ----------
    A : PETSc Mat, SciPy sparse matrix, LinearOperator, array or "identity"
        The m × n model. It is not modified.
    L : the same, Gram or str
        The p × n matrix of the penalty, or "identity", "diff1", "diff2", "grad:NXxNY[xNZ]" or
        "diff2:NXxNY[xNZ]", after an optional factor as in "0.1*diff1". `Gram(K)` gives
        the penalty xᵀKx, for "l2" without `nonneg`.
    b : array, Vec or list of Vecs
        m entries in any shape, taken in C order. With one more axis of length r, as in m × r or
        a colour image, it holds r problems. Every rank has the whole of an array.
    lambda_ : float, optional
        Fixes λ.
    noise_norm, noise_level : float, optional
        ‖We‖, or ‖We‖ / ‖Wb‖, of each right-hand side. Either one chooses λ by the discrepancy
        principle.
    rule : {"gcv", "lcurve", "discrepancy", "iteration"}, optional
        With no λ and no noise, the default is GCV, or a larger λ where x is clearly more stable,
        with a note. "iteration" stops early in place of a penalty.
    penalty : {"l2", "l1", "tv"}
        R(x) is ‖Lx‖², ‖Lx‖₁, or the sum over grid points of the length of the gradient Lx.
        The last two need λ or the noise.
    nonneg : bool
        Subject to x ≥ 0, which makes x real even for complex data.
    weights : array or Vec, optional
        The m entries of the diagonal W, none negative. Where one is 0, b may be NaN.
    x0 : array or Vec, optional
        The prior: n entries, or n × r. By default 0.
    tol : float, optional
        Bounds the relative error of x, by default to 1e-5. With "l1", "tv" or `nonneg` it bounds
        the relative residuals of the optimality conditions, by default to 1e-3.
    tau, scale : float or "auto"
        The inner tolerance τ, and γ in {A, γL}; only for "l2" without `nonneg`.
    precond : {"auto", "none", "jacobi", "cholesky", "amg"} or your own
        For the inner solves, as in `pjbd.gsvd`.
    max_steps : int, optional
        The cap on the outer steps of the whole run; by default 1000 for each right-hand side.
    out : path, optional
        A directory for result.json, x.npy and checkpoints.
    overwrite : bool
        Replace an earlier run in `out`.
    plot : bool
        Draw x and the rule's curve in `out`.
    time_limit, checkpoint_every : float or str, optional
        Seconds, or "HH:MM:SS". Checkpoints are written every 600 s by default.
    resume : bool
        Go on from the checkpoint in `out`, if there is one.
    comm : mpi4py or PETSc communicator, optional
        The ranks to use if neither A nor L is a Mat; by default all.

    Returns
    -------
    TikhonovResult
        The solution `x`, its `lambda_` and their accuracy. `help(pjbd.TikhonovResult)` explains
        every field.

    Raises
    ------
    InputError
        For bad input or options.
    NotConverged
        If `tol` was not met or the rule has no answer. Its `result` has the best x.
    Interrupted
        At the time limit or a signal, with a `result` too.

    Examples
    --------
    Total variation lowers a step by λ² / 2 over the length of each side, and keeps it sharp.

    >>> import numpy as np, pjbd
    >>> b = np.repeat([0.0, 1.0], 5)
    >>> result = pjbd.regularize("identity", "diff1", b, lambda_=1.0, penalty="tv")
    >>> result.x[[0, 4, 5, 9]].round(3)
    array([0.1, 0.1, 0.9, 0.9])
    """
    options = TikhonovOptions(
        lambda_, noise_norm, noise_level, rule, tol, tau, scale, precond, max_steps, penalty, nonneg
    )
    job = JobOptions(out, overwrite, resume, plot, time_limit, checkpoint_every)
    comm = caller_comm(A, L, comm)
    optional = {"x0": x0, "weights": weights}
    arrays: dict[str, Any] = {
        name: from_caller(name, value, (A, unwrapped(L)), comm)
        for name, value in optional.items()
        if value is not None
    }
    given = Measurements(from_caller("b", b, (A, unwrapped(L)), comm), **arrays)
    with ExitStack() as scope:
        if isinstance(A, str):
            A = _named_identity(A, unwrapped(L), given.b, comm, scope, isinstance(b, PETSc.Vec))
        return call(A, L, comm, job, lambda pair: regularize_task(pair, given, options, plot), "L")


def _named_identity(
    text: str, L: Any, b: DistributedArray, comm: Comm, scope: ExitStack, distributed: bool
) -> Any:
    """Collective. A Mat if the caller has PETSc objects, so that x comes back as they came."""
    if not is_identity(text):
        raise InputError(f"A must be a matrix or 'identity', not {text!r}")
    factor = split_factor(text)[0]
    if isinstance(L, PETSc.Mat):
        check_created(L)
        n, distributed = Layout(L).cols, True
    elif isinstance(L, str):
        n = identity_size(L, b)
    else:
        n = getattr(L, "shape", (b.size,))[-1]
    if distributed:
        return scope.enter_context(owned(named_operator("identity", n, comm), factor))
    return factor * sp.identity(n, format="csr")


def regularize_task(
    pair: NamedPair,
    given: Measurements,
    options: TikhonovOptions,
    plot: bool,
    own_order: bool = False,
) -> Task:
    """Collective. With `own_order`, A is known to take the entries of b row by row."""
    comm, data, shape = comm_of(pair.A), given.laid_out(pair), given.x_shape(pair)
    beside = _previews(comm, given, shape) if plot else {}
    solution = partial(draw_solution, grid=shape, beside=beside, colour=given.b.colour)
    figures: dict[str, Drawing] = {"solution.png": solution}
    if options.lambda_ is None:
        figures["curve.png"] = draw_curve
    vectors: dict[str, tuple[Space, Any]] = {
        "b": ("m", data.b),
        "x0": ("n", data.x0),
        "weights": ("m", data.weights),
    }
    vectors = {name: entry for name, entry in vectors.items() if entry[1] is not None}
    m = Layout(pair.A).rows
    in_doubt = given.b.size == m and not (own_order or given.truth is not None)

    def solve(control: Control, limits: Limits | None = None) -> TikhonovResult:
        with laid_out(pair, options.precond_kind != SUPPLIED) as moved:
            laid = Data(**{name: moved.inward(*entry) for name, entry in vectors.items()})
            control = moved.controlled_by(control)
            result = driver.solve(moved.A, moved.L, laid, options, control, limits)
        result = moved.for_user(result, {"x": "n"})
        if not in_doubt or result.status == "interrupted":
            return result
        return replace(result, notes=(*order_notes(pair.A, data.b, given.b.shape), *result.notes))

    def with_fit(result: TikhonovResult) -> dict[str, Drawing]:
        lines = len(shape) == 1 and (given.b.size > m or max(given.b.shape, default=m) == m)
        if not lines:
            return {}
        return {"solution.png": partial(solution, beside=beside | _fit(pair, data, result.x))}

    return Task(
        command="regularize",
        pair=pair,
        options=options,
        solve=solve,
        result_type=TikhonovResult,
        vectors={"x": "n"},
        max_steps=options.max_steps or driver.MAX_STEPS,
        data=vectors,
        later_options=("--penalty",) * (options.penalty != "l2")
        + ("--nonneg",) * options.nonneg
        + pair.gram_options,
        generated=given.truth is not None,
        figures=figures,
        redrawn=with_fit,
        notes=given.notes(pair),
        remarks=partial(_known_error, comm, given.truth),
    )


def _known_error(comm: Comm, truth: Array | None, result: TikhonovResult) -> dict[str, float]:
    if truth is None:
        return {}
    return {"known_error": norm(comm, result.x - truth) / norm(comm, truth)}


def _fit(pair: NamedPair, data: Data, x: Array) -> dict[str, Array]:
    """Collective. Rows of the entry's number, b, Ax and W(b − Ax), for the first right-hand side.

    Of the entries that one point of the figure stands for, the worst fitted is kept.
    """
    A = Operator(pair.A, scalar_type(pair.A))
    x, b = (np.ascontiguousarray(each if each.ndim == 1 else each[:, 0]) for each in (x, data.b))
    by_halves = np.iscomplexobj(x) and A.dtype != COMPLEX
    fitted, weights = by_parts(A.apply)(x) if by_halves else A.apply(x), data.weights
    A.destroy()
    residual = (b - fitted) * (1 if weights is None else weights)
    measured = b if weights is None else np.where(weights > 0, b, np.nan)
    entries = np.arange(*A.row_range)
    points = entries // -(-A.rows // MOST_POINTS)
    order = np.lexsort((-abs(residual), points))
    kept = order[np.unique(points[order], return_index=True)[1]]
    return {"fit": gather_rows(A.comm, np.c_[entries + 1, measured, fitted, residual][kept])}


def _previews(comm: Comm, given: Measurements, x_shape: tuple[int, ...]) -> dict[str, Array]:
    """Collective. What is drawn beside x, thinned so that one rank can hold it."""

    def thinned(local: Array, shape: tuple[int, ...]) -> Array:
        stride, start = -(-max(shape[:2]) // PREVIEW), comm.scan(len(local)) - len(local)
        places = np.array(np.unravel_index(start + np.arange(len(local)), shape)[:2])
        kept = gather_rows(comm, local[~(places % stride).any(axis=0)])
        return kept.reshape([*(-(-size // stride) for size in shape[:2]), *shape[2:]])

    previews, b = {}, given.b
    if min(len(x_shape), len(b.shape)) > 1 and b.shape[2:] in ((), (COLOURS,)) and min(b.shape) > 1:
        previews["data"] = thinned(b.local, b.shape)
    if given.truth is not None:
        previews["truth"] = thinned(given.truth, x_shape)
    return previews
