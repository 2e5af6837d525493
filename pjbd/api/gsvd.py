"""`pjbd.gsvd`, and the task that it shares with `pjbd run`."""

import os
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pjbd.api.gram import cross_product_notes
from pjbd.api.jobs.job_options import JobOptions
from pjbd.api.jobs.library_call import call
from pjbd.api.jobs.task import Task
from pjbd.api.operands import NamedPair, laid_out, split_factor
from pjbd.api.start import start_vectors
from pjbd.io.figures import GSVD_FIGURES
from pjbd.parallel.control import Control, Space
from pjbd.parallel.layout import Layout
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.options import GsvdOptions
from pjbd.partial_gsvd.result import GsvdResult
from pjbd.partial_gsvd.solve import solve
from pjbd.problems.operators import is_named
from pjbd.validation import SUPPLIED

VECTORS: dict[str, Space] = {"x": "n", "u": "m", "v": "p"}


def gsvd(
    A: Any,
    L: Any,
    k: int | None = None,
    *,
    which: str | None = None,
    target: float | None = None,
    interval: tuple[float, float] | None = None,
    tol: float = GsvdOptions.tol,
    method: str = GsvdOptions.method,
    costly: str = GsvdOptions.costly,
    tau: float | str = "auto",
    scale: float | str = "auto",
    precond: Any = "auto",
    basis_size: int | None = None,
    max_steps: int | None = None,
    seed: int = GsvdOptions.seed,
    include_trivial: bool = False,
    rank_tol: float | None = None,
    start: Any = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    plot: bool = False,
    time_limit: float | str | None = None,
    checkpoint_every: float | str | None = None,
    resume: bool = False,
    comm: Any = None,
) -> GsvdResult:
    """Some generalized singular values of {A, L}, by default the largest, with their vectors.

    Each component has A x = c u, L x = s v, s Aᵀu = c Lᵀv, c² + s² = 1 and σ = c / s.
    The values are the stationary values of ‖Ax‖ / ‖Lx‖. If A or L is complex, so are the vectors,
    and ᵀ is the conjugate transpose. The call is collective.

    Parameters
    ----------
    A : PETSc.Mat, sparse matrix, LinearOperator, array or Gram
        m × n. It is not modified. Unless A or L is a Mat, every rank passes the same whole matrix.
        `Gram(K)` stands for a matrix whose cross product is K, here and for L.
    L : PETSc.Mat, sparse matrix, LinearOperator, array, Gram or str
        p × n, or a name: "identity", "diff1", "diff2" or "grad:NXxNY[xNZ]", after an optional
        factor as in "0.1*diff1".
    k : int, optional
        Components wanted: by default 5, or n if less. Fewer are returned only if no more exist.
    which : {"largest", "smallest", "both"}, optional
        The end at which they are wanted; by default the largest. "both" gives k at each end,
        descending, and none twice.
    target : float, optional
        In place of `which`: the k values nearest to this one, nearest first.
    interval : (float, float), optional
        In place of `which`: every value from the first to the second, descending. They may be 0
        and inf. A given `k` is a cap: if more exist, NotConverged says how many.
    tol : float
        Bound on each σ's relative error, and on ‖s Aᵀu − c Lᵀv‖ / (s‖A‖ + c‖L‖).
    method : {"auto", "rjbd"}
        "rjbd" runs the paper's recurrence alone, with every inner problem through KSPLSQR, and so
        does a given `tau`. "auto" may use its faster forms, which `settings["method"]` names.
    costly : {"auto", "A", "L", "neither"}
        The matrix whose products are to be saved, by solving with the other alone. "auto" takes
        one that is an operator, and A if both are.
    tau : float or "auto"
        Tolerance τ of the inner least-squares solves.
    scale : float or "auto"
        γ: the process works on {A, γL}. The result always refers to {A, L}.
    precond : str, matrix or PETSc.PC
        For the inner solves: "auto", "none", "jacobi", "cholesky" or "amg", or your own matrix
        that approximates AᵀA + γ²LᵀL, or a PC for it.
    basis_size : int, optional
        Vectors kept before a restart, k + 2 or more. By default 2k + 20, and at least 40.
    max_steps : int, optional
        Cap on the outer steps, counted across resumes. By default 5000 + 200k + 50√n.
    seed : int
        Chooses the start vector.
    include_trivial : bool
        List the values 0 (null space of A) and ∞ (null space of L) too.
    rank_tol : float, optional
        A matrix M counts as zero on x where ‖Mx‖ ≤ rank_tol ‖M‖ ‖x‖. By default only the
        rounding of its own precision does, whatever the scaling of its columns.
    start : GsvdResult, array, list of PETSc.Vec or path, optional
        Vectors to start from, such as those of a nearby pair: a result, an n × j array, or a
        directory or file. Any j will do. They save steps if they are good, and never change what
        the result promises.
    out : path, optional
        Directory for the result and for checkpoints. `pjbd.load_result` reads it.
    overwrite : bool
        Replace an earlier run in `out`.
    plot : bool
        Draw the values and their convergence in `out`.
    time_limit : float or str, optional
        Stop after this much solving, in seconds or as "[D-]HH:MM:SS".
    checkpoint_every : float or str, optional
        Time between checkpoints in `out`. By default 600 seconds.
    resume : bool
        Continue from the checkpoint in `out`, if it has one.
    comm : mpi4py or PETSc communicator, optional
        The ranks that share the solve, by default all. A Mat brings its own.

    Returns
    -------
    GsvdResult
        The values `sigma`, `c` and `s`, the vectors `x`, `u` and `v`, and their accuracy.
        `help(pjbd.GsvdResult)` explains every field.

    Raises
    ------
    InputError
        For bad input or options.
    NotConverged
        If `tol` was not met. Its `result` holds the best approximations.
    Interrupted
        At the time limit or a signal. It is a kind of NotConverged.

    Examples
    --------
    >>> import numpy as np, pjbd
    >>> A, L = np.diag([1.0, 4.0, 9.0, 16.0]), np.diag([1.0, 2.0, 3.0, 4.0])
    >>> result = pjbd.gsvd(A, L, k=2)
    >>> result.sigma.round(6)
    array([4., 3.])
    >>> np.allclose(A @ result.x, result.u * result.c)
    True
    """
    options = GsvdOptions(
        k=k,
        which=which,
        tol=tol,
        tau=tau,
        scale=scale,
        precond=precond,
        basis_size=basis_size,
        max_steps=max_steps,
        seed=seed,
        include_trivial=bool(include_trivial),
        rank_tol=rank_tol,
        target=target,
        interval=interval,
        method=method,
        costly=costly,
    )
    job = JobOptions(out, overwrite, resume, plot, time_limit, checkpoint_every)
    return call(A, L, comm, job, partial(gsvd_task, options=options, start=start), grams="AL")


def gsvd_task(pair: NamedPair, options: GsvdOptions, start: Any = None) -> Task:
    n = Layout(pair.A).cols
    options = options.for_columns(n)
    plain = not (pair.grams or pair.known or is_named(split_factor(pair.names.get("L", ""))[1]))
    return Task(
        command="run",
        pair=pair,
        options=options,
        solve=partial(
            _solve, pair, options, None if start is None else start_vectors(start, pair.A, pair.L)
        ),
        result_type=GsvdResult,
        vectors={name: VECTORS[name] for name in VECTORS if name not in _missing(pair)},
        later_options=pair.gram_options,
        notes=cross_product_notes(pair.A, pair.L) if plain else (),
        max_steps=options.step_cap(n),
        generated=pair.known is not None,
        stops_between_products=True,
        figures=GSVD_FIGURES,
        remarks=partial(_known_error, pair, options.which),
    )


def _solve(
    pair: NamedPair, options: GsvdOptions, start: Array | None, control: Control
) -> GsvdResult:
    with laid_out(pair, options.precond_kind != SUPPLIED) as moved:
        hints = None if start is None else moved.inward("n", start).T
        result = solve(moved.A, moved.L, options, moved.controlled_by(control), start=hints)
    result = moved.for_user(result, VECTORS)
    for name in _missing(pair):
        nothing: dict[str, Any] = {name: None, f"{name}_defined": np.zeros(len(result.sigma), bool)}
        result = replace(result, **nothing)
    return result


def _missing(pair: NamedPair) -> list[str]:
    """The left vectors that do not exist."""
    return [name for name, letter in zip("uv", "AL", strict=True) if letter in pair.grams]


def _known_error(pair: NamedPair, which: str | None, result: GsvdResult) -> dict[str, Any]:
    """Each σ's relative error if the pair's values are known; NaN for a trivial value."""
    if pair.known is None or which not in ("largest", "smallest"):
        return {}
    error = np.full(len(result.sigma), np.nan)
    places = np.flatnonzero(np.isfinite(result.sigma) & (result.sigma > 0))
    if places.size:
        known = pair.known.known(places.size, which)
        places = places[: known.size]
        error[places] = abs(result.sigma[places] - known) / known
    return {"known_error": error}
