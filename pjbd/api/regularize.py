"""`pjbd.regularize`, and the task that it shares with `pjbd regularize`."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.api.job_options import JobOptions
from pjbd.api.library_call import call
from pjbd.api.operands import NamedPair
from pjbd.api.task import Task
from pjbd.errors import InputError
from pjbd.io.figures import Drawing
from pjbd.io.formats.share import resplit
from pjbd.io.tikhonov_figures import draw_curve, draw_solution
from pjbd.parallel.agree import gather_rows, norm, shared_errors
from pjbd.parallel.control import Space
from pjbd.parallel.runtime import MPI, Array, Comm, PETSc, comm_of
from pjbd.problems.operators import grid_shape
from pjbd.tikhonov import driver
from pjbd.tikhonov.options import TikhonovOptions
from pjbd.tikhonov.result import TikhonovResult

# Points along each axis that a figure can show.
PREVIEW = 600


@dataclass(frozen=True)
class Data:
    """This rank's entries of b, of the prior and of the true solution; the shapes are whole."""

    b: Array
    b_shape: tuple[int, ...]
    x0: Array | None = None
    truth: Array | None = None


def regularize(
    A: Any,
    L: Any,
    b: Any,
    *,
    lambda_: float | None = None,
    noise_norm: float | None = None,
    noise_level: float | None = None,
    rule: str | None = None,
    x0: Any = None,
    tol: float = TikhonovOptions.tol,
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
    """The x that minimizes ‖Ax − b‖² + λ²‖L(x − x₀)‖², for a λ that is given or chosen.

    `lambda_` fixes λ. `noise_norm` (‖e‖) or `noise_level` (‖e‖/‖b‖) choose it by the discrepancy
    principle. `rule` may be "gcv", the default with neither, "lcurve", or "iteration", which
    stops early in place of a penalty. The call is collective, and the keywords are the options
    of `pjbd regularize`.

    A and L are as for `pjbd.gsvd`. `b` and `x0` are PETSc Vecs, or arrays that are whole on every
    rank: a row, a column, or an image taken in C order. `x` is a Vec if A or L is a Mat, and
    otherwise a whole one-dimensional array.

    Raises InputError for bad input, NotConverged if `tol` was not met or the rule has no answer,
    and Interrupted at the time limit or a signal. The last two carry the best x in `result`.
    """
    options = TikhonovOptions(
        lambda_, noise_norm, noise_level, rule, tol, tau, scale, precond, max_steps
    )
    job = JobOptions(out, overwrite, resume, plot, time_limit, checkpoint_every)

    def plan(pair: NamedPair) -> Task:
        comm, (rows, cols) = comm_of(pair.A), pair.A.getLocalSize()
        prior = None if x0 is None else _local_entries("x0", x0, cols, "columns", comm)[0]
        data = Data(*_local_entries("b", b, rows, "rows", comm), prior)
        return regularize_task(pair, data, options, plot)

    return call(A, L, comm, job, plan)


def _local_entries(
    name: str, given: Any, count: int, of: str, comm: Comm
) -> tuple[Array, tuple[int, ...]]:
    """Collective. This rank's `count` entries of the caller's vector, and its shape."""
    counts, is_vec = comm.allgather(count), isinstance(given, PETSc.Vec)
    start, same_ranks = sum(counts[: comm.rank]), (MPI.IDENT, MPI.CONGRUENT)
    with shared_errors(comm):
        if is_vec and not (given and MPI.Comm.Compare(comm, comm_of(given)) in same_ranks):
            raise InputError(f"{name} must be a live Vec on the communicator of A and L")
        values = np.array(given.array_r) if is_vec else _real_array(name, given)
        shape = (given.getSize(),) if is_vec else values.shape
        if prod(shape) != sum(counts):
            raise InputError(f"{name} has {prod(shape)} entries, but A has {sum(counts)} {of}")
    if is_vec:
        local = resplit(values, counts, comm)
    else:
        local = values.ravel()[start : start + count].astype(float)
    with shared_errors(comm):
        if not (finite := np.isfinite(local)).all():
            at = int(finite.argmin())
            value = "NaN" if np.isnan(local[at]) else "infinity"
            raise InputError(f"{name} has {value} at entry {start + at + 1} (counting from 1)")
    return local, shape


def _real_array(name: str, given: Any) -> Array:
    try:
        values = given.toarray() if sp.issparse(given) else np.asarray(given)
    except ValueError as error:
        raise InputError(f"{name} is not an array: {error}") from None
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} must be a PETSc Vec or an array of real numbers")
    return values


def regularize_task(pair: NamedPair, data: Data, options: TikhonovOptions, plot: bool) -> Task:
    """Collective."""
    comm = comm_of(pair.A)
    named = re.fullmatch(r"(?:.*\*\s*)?(grad:.*)", pair.names.get("L", ""))
    grid = grid_shape(named[1]) if named else None
    beside = _previews(comm, data, grid or (pair.A.getSize()[1],)) if plot else {}
    figures: dict[str, Drawing] = {"solution.png": partial(draw_solution, grid=grid, beside=beside)}
    if options.lambda_ is None:
        figures["curve.png"] = draw_curve
    vectors: dict[str, tuple[Space, Array]] = {"b": ("m", data.b)}
    if data.x0 is not None:
        vectors["x0"] = ("n", data.x0)
    return Task(
        command="regularize",
        pair=pair,
        options=options,
        solve=partial(driver.solve, pair.A, pair.L, data.b, data.x0, options),
        result_type=TikhonovResult,
        vectors={"x": "n"},
        max_steps=options.max_steps or driver.MAX_STEPS,
        data=vectors,
        generated=data.truth is not None,
        figures=figures,
        remarks=partial(_known_error, comm, data.truth),
    )


def _known_error(comm: Comm, truth: Array | None, result: TikhonovResult) -> dict[str, float]:
    if truth is None:
        return {}
    return {"known_error": norm(comm, result.x - truth) / norm(comm, truth)}


def _previews(comm: Comm, data: Data, x_shape: tuple[int, ...]) -> Mapping[str, Array]:
    """Collective. What is drawn beside x, thinned so that one rank can hold it."""

    def thinned(local: Array, shape: tuple[int, ...]) -> Array:
        stride, start = -(-max(shape) // PREVIEW), comm.scan(len(local)) - len(local)
        places = np.array(np.unravel_index(start + np.arange(len(local)), shape))
        kept = gather_rows(comm, local[~(places % stride).any(axis=0)])
        return kept.reshape([-(-size // stride) for size in shape])

    previews = {}
    if len(x_shape) == len(data.b_shape) == 2 and min(data.b_shape) > 1:
        previews["data"] = thinned(data.b, data.b_shape)
    if data.truth is not None:
        previews["truth"] = thinned(data.truth, x_shape)
    return previews
