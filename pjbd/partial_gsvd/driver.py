"""A partial GSVD from start to finish."""

from dataclasses import replace
from time import perf_counter

import numpy as np

from pjbd.errors import InputError
from pjbd.inner.projector import Projector, start_projector
from pjbd.inner.solve import InnerFailure
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.control import Control
from pjbd.parallel.runtime import Mat, comm_of
from pjbd.partial_gsvd.components import Components
from pjbd.partial_gsvd.options import GsvdOptions
from pjbd.partial_gsvd.report import build_result
from pjbd.partial_gsvd.result import GsvdResult
from pjbd.partial_gsvd.state import unpack
from pjbd.partial_gsvd.strategy import Strategy
from pjbd.partial_gsvd.sweeps import Cause, Stop, Sweeper


def solve(A: Mat, L: Mat, options: GsvdOptions, control: Control) -> GsvdResult:
    """Collective. Raises InputError; any other failure is told by the result's status."""
    started = perf_counter()
    n = A.getSize()[1]
    if options.k > n:
        raise InputError(f"k = {options.k} exceeds the number of columns, n = {n}")
    # A supplied preconditioner is made for one γ.
    scale = options.scale if options.scale != "auto" or isinstance(options.precond, str) else 1.0
    fixed = None if isinstance(scale, str) else float(scale)
    if options.which == "largest":
        projector = Projector(A, L, options.precond)
    else:
        # The smallest values of {A, γL} are the reciprocals of the largest of {L, A / γ}.
        projector = Projector(L, A, options.precond, names="LA")
        fixed = fixed and 1 / fixed
    with destroying(projector, projector.comm):
        strategy = Strategy(Sweeper(projector, Components(projector), options, control), fixed)
        stop, prepared = None, None
        try:
            _prepare(strategy, control)
            prepared = perf_counter()
            strategy.run()
        except Stop as reason:
            stop = reason
        except InnerFailure as failure:
            stop = Stop(Cause.INNER, str(failure))
        if stop is not None:
            _salvage(strategy)
        strategy.sweeper.process.reset(room=0)
        result = build_result(strategy, stop)
    setup = comm_of(A).bcast((prepared or perf_counter()) - started)
    return replace(result, seconds={"setup": setup})


def _prepare(strategy: Strategy, control: Control) -> None:
    sweeper = strategy.sweeper
    saved = control.restore()
    if saved is None:
        strategy.prepare()
        return
    sweeper.state, sweep = unpack(saved, sweeper.found)
    start_projector(sweeper.projector, sweeper.state.scales[-1], fixed=True)
    sweeper.process.restore(saved)
    sweeper.sweep = sweep


def _salvage(strategy: Strategy) -> None:
    """Add the best approximations at hand to what was found."""
    sweeper, found = strategy.sweeper, strategy.found
    vectors = strategy.rough
    if sweeper.sweep is not None and sweeper.sweep.kind == "find" and sweeper.process.steps:
        verdict = sweeper.test(final=True)
        ranked = np.concatenate([verdict.wanted, verdict.spare])
        # With a scale far too small, every Ritz value looks infinite.
        ranked = ranked if len(ranked) else np.arange(len(verdict.c))[len(verdict.infinite) :]
        vectors = sweeper.ritz_vectors(verdict, ranked[: sweeper.sweep.want])
    found.add(vectors)
    if strategy.projector.calibration.complete:
        found.certify(strategy.options.tol, sharpen=False)
