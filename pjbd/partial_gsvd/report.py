"""From what the solve has found to the user's components, with an honest status."""

from typing import Any

import numpy as np

from pjbd.inner.startup import least_norm
from pjbd.parallel.agree import row_norms, total
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import MPI, Array, Comm
from pjbd.partial_gsvd.error_bounds import NOISY, estimates
from pjbd.partial_gsvd.messages import cause_of
from pjbd.partial_gsvd.notes import notes_on
from pjbd.partial_gsvd.phases import Work
from pjbd.partial_gsvd.result import GsvdResult
from pjbd.partial_gsvd.state import State

# Beside values that count as trivial in a coarser precision, one this near is not told from them.
LEAST_SEPARATION = 10
# Entries of x that agree this closely are equally large.
TIE = 1e-12


def build_result(work: Work, state: State, stop: Stop | None) -> GsvdResult:
    """Collective."""
    found, projector, selection = work.found, work.projector, work.selection
    tol, tally = work.options.tol, work.sweeper.tally
    infinite = found.infinite[: selection.k * selection.with_trivial]
    listed = slice(selection.places(len(infinite)))
    measures = found.measures(clean=stop is None)
    error = estimates(measures, state.cleared, tol)[listed]
    rounding, residual = measures.rounding[listed], measures.residual[listed]
    zero = found.zero[: listed.stop - len(error)]
    accurate = (error <= tol) & (residual <= tol)
    if stop is None and state.met_infinite and len(error) and _runs_into_trivial(work, rounding[0]):
        stop = Stop(Cause.ROUNDING)
    cleared = stop is None and (state.cleared is not None or not len(error))
    stop = stop or (Stop(state.barred) if state.barred and len(error) < listed.stop else None)
    complete = cleared and stop is None
    notes = notes_on(work, state, len(infinite) + len(error) + len(zero), complete)
    settings = _settings(work, state)

    def padded(middle: Array, before: Any, after: Any) -> Array:
        return np.concatenate([np.full(len(infinite), before), middle, np.full(len(zero), after)])

    length = np.hypot(found.a, found.l)[listed]
    A, L = projector.A, projector.L
    x = np.vstack([infinite, found.X[listed] / length[:, None], zero])
    u = np.vstack([A.apply_block(infinite), found.U[listed], np.zeros((len(zero), A.local_rows))])
    v = np.vstack([np.zeros((len(infinite), L.local_rows)), found.V[listed], L.apply_block(zero)])
    if stop is None or stop.cause is not Cause.INTERRUPTED:
        try:
            x = least_norm(projector, x)
        except Stop:
            notes.append("x may have a part in the common null space, which could not be removed")
    signs = _signs(projector.comm, x)[:, None]
    c, s = padded(found.a[listed] / length, 1.0, 0.0), padded(found.l[listed] / length, 0.0, 1.0)
    residuals = padded(residual, 0.0, 0.0)
    for M, nulls, place in ((L, infinite, 0), (A, zero, len(c) - len(zero))):
        if len(nulls) and M.norm:
            sizes = M.norm * row_norms(projector.comm, nulls)
            leftover = row_norms(projector.comm, M.apply_block(nulls))
            residuals[place : place + len(nulls)] = leftover / sizes
    (c, s), (u, v) = selection.oriented(c, s), selection.oriented(u, v)
    for block in (x, u, v):
        block *= signs
    with np.errstate(divide="ignore"):
        sigma = c / s

    meets = padded(accurate & cleared, True, complete)
    converged = complete and meets.all()
    status = "converged" if converged else "not_converged"
    if stop is not None and stop.cause is Cause.INTERRUPTED:
        status = "interrupted"
    return GsvdResult(
        status=status,
        sigma=sigma,
        c=c,
        s=s,
        residual=residuals,
        error_estimate=padded(error, 0.0, 0.0),
        converged=meets,
        u_defined=c > 0,
        v_defined=s > 0,
        x=x.T,
        u=u.T,
        v=v.T,
        steps=tally.steps,
        inner_iterations=work.sweeper.iterations,
        settings=settings,
        message=""
        if converged
        else cause_of(work, stop, np.maximum(error, residual), rounding, meets),
        notes=tuple(notes),
        history=tuple(
            entry | {"sigma": [selection.value(sigma) for sigma in entry["sigma"]]}
            for entry in tally.history
        ),
    )


def _runs_into_trivial(work: Work, rounding: float) -> bool:
    """Whether the first value may be a trivial one, or those before it finite."""
    L = work.projector.L
    if L.rank_tol or L.data_eps == L.eps == EPS:
        return rounding > NOISY and not L.rank_tol
    return work.found.cancellation()[1, 0] * L.zero_share > 1 / LEAST_SEPARATION


def _signs(comm: Comm, x: Array) -> Array:
    """For each vector the sign of its largest entry.

    A symmetric problem has ties, which rounding would break differently on each rank count. The
    first of the tied entries wins, and is raised to be the largest.
    """
    sizes = np.abs(x)
    peaks = sizes.max(axis=1, initial=0)
    comm.Allreduce(MPI.IN_PLACE, peaks, op=MPI.MAX)
    tied = sizes >= (1 - TIE) * peaks[:, None]
    owners = np.where(tied.any(axis=1), comm.rank, comm.size)
    comm.Allreduce(MPI.IN_PLACE, owners, op=MPI.MIN)
    signs = np.zeros(len(x))
    if (rows := np.flatnonzero(owners == comm.rank)).size:
        first = tied[rows].argmax(axis=1)
        signs[rows] = np.sign(x[rows, first])
        x[rows, first] = signs[rows] * np.nextafter(peaks[rows], np.inf)
    return total(comm, signs)


def _settings(work: Work, state: State) -> dict[str, Any]:
    projector, options, tally = work.projector, work.options, work.sweeper.tally
    scales = [work.selection.value(gamma) for gamma in tally.scales]
    return {
        "scale": options.scale if options.scale != "auto" else scales[-1] if scales else None,
        "scales": scales,
        "tau": tally.tau or None,
        "kappa": tally.kappa,
        "precond": projector.kind,
        "precond_method": projector.method,
        "basis_size": work.sweeper.room,
        "max_steps": options.step_cap(projector.A.cols),
        "seed": options.seed,
        "sweeps": tally.sweeps,
        "restarts": tally.restarts,
        "retries": len(state.retries),
    }
