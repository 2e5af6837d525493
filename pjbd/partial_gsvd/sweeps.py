"""Running one sweep: outer steps, convergence tests on rank 0, and thick restarts."""

from functools import partial

import numpy as np

from pjbd.inner.calibration import EPS
from pjbd.inner.projector import Projector
from pjbd.jbd.recurrence import Recurrence
from pjbd.parallel.agree import norm, on_root
from pjbd.parallel.control import Cause, Control, Progress, Stop
from pjbd.parallel.layout import random_entries
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.components import Components
from pjbd.partial_gsvd.options import GsvdOptions
from pjbd.partial_gsvd.ritz import (
    INNER_SHARE,
    RISK,
    Action,
    Scaling,
    Sweep,
    Verdict,
    judge,
    tangent,
)
from pjbd.partial_gsvd.state import State, pack

# Room beyond the basis size for two copies of the infinite value, and two on their way there.
MOST_EXTRA = 4


def default_basis_size(k: int) -> int:
    return max(40, 2 * k + 20)


def default_max_steps(k: int, n: int) -> int:
    # Evenly spread values, the slow case, take steps in proportion to √n.
    return 5000 + 200 * k + int(50 * n**0.5)


class Sweeper:
    """Owns the process. Methods are collective."""

    def __init__(
        self, projector: Projector, found: Components, options: GsvdOptions, control: Control
    ) -> None:
        self.projector, self.found, self.options, self.control = projector, found, options, control
        self.state = State()
        self.room = options.basis_size or default_basis_size(options.k)
        self.max_steps = options.max_steps or default_max_steps(options.k, projector.A.cols)
        self.process = Recurrence(projector, options.seed, capacity=0)
        self.sweep: Sweep | None = None  # The one under way.
        self._progress = 0.0

    def next_stream(self) -> int:
        self.state.streams += 2
        return self.state.streams

    def random_start(self, cosine: float, upper: bool = True) -> Array:
        """The projection of a random [g; 0] or [0; g], good for values with that `cosine`.

        Its weights cᵢ N(0, 1), or sᵢ N(0, 1), do not depend on the scaling of the columns.
        """
        projector = self.projector
        rows = projector.A if upper else projector.L
        g = random_entries(rows.row_range, self.options.seed, self.next_stream())
        tau = projector.tau_for(1e-2 * cosine / rows.rows**0.5)
        return (
            projector.solve_upper(g, tau)
            if upper
            else projector.solve(projector.C.stack(0.0, g), tau)
        )

    def begin(
        self,
        kind: str,
        want: int,
        cosine: float,
        start: Array | None = None,
        inner: float | None = None,
        spares: Array | None = None,
    ) -> None:
        """`cosine` is the bar of a search, or a guess at the wanted cosines."""
        projector, process = self.projector, self.process
        locked = self.found.orthonormal(projector.gamma)
        if spares is not None:
            locked = np.vstack([locked, spares])
        process.reset(locked, room=self.room + MOST_EXTRA + 1)
        size = process.start(self.random_start(cosine) if start is None else start)
        # ‖Dz‖ for ‖Cz‖ = 1, D the column norms, measures the condition that rounding meets.
        spread = max(norm(projector.comm, projector.scales * z) for z in (*locked[:1], *process.Z))
        tol = self.options.tol * self.state.tightening
        if inner is None:
            # Under a γ that cannot move, values may turn up where s is small and errors count more.
            sines = 1 - cosine**2 if kind != "find" else 1 if self.options.scale == "auto" else 1e-3
            inner = INNER_SHARE * tol * cosine * max(sines, EPS)
        # An inexact locked vector lends a part of its cosine to the null space of A.
        cosines = self.found.cosines(projector.gamma)[0]
        lent = 10 * float(np.nansum(cosines * np.sqrt(1 - cosines**2) * self.found.error))
        depth = self.state.depth * projector.balanced
        visible = max(min(lent, 1e-3), depth / np.hypot(depth, projector.gamma))
        visible = visible if kind == "find" else min(visible, cosine / 2)
        # A value that splits in two late in a sweep suffers from relaxation, and fails its check.
        relaxed = not self.state.retries
        self.sweep = Sweep(kind, want, tol, inner, EPS * max(spread, 4), float(visible), relaxed)
        # It also moves an infinite value off c = 1, to second order; so does a spare vector.
        self.sweep.noise = min(max(lent**2 / 100, inner * (spares is not None)), 1e-6)
        if kind != "find":
            self.sweep.bar = cosine
            self.sweep.growth = float(np.log(cosine * RISK / max(size, 1e-300)))
            self.sweep.found = cosines.tolist()
        self.state.sweeps += 1

    def run(self, scaling: Scaling | None) -> Verdict:
        """Step until the sweep has an outcome; its Ritz vectors are then in `ritz_vectors`."""
        sweep, process, state = self.sweep, self.process, self.state
        assert sweep is not None
        while True:
            self._pause(sweep)
            given = self.options.tau
            tau = self.projector.tau_for(sweep.inner) if isinstance(given, str) else given
            process.step(tau)
            state.steps, sweep.steps = state.steps + 1, sweep.steps + 1
            state.tau = min(state.tau or tau, tau)
            sweep.noise = max(sweep.noise, self.projector.error)

            full = process.steps >= self.room + sweep.extra
            invariant = process.beta[-1] <= 1e-6 * process.alpha[-1]
            # Testing ever more rarely wastes at most one step in sixteen.
            if not (full or invariant or sweep.steps % max(1, sweep.steps // 16) == 0):
                continue
            verdict = self.test(scaling)
            if verdict.action is not Action.CONTINUE:
                return verdict
            sweep.inner = verdict.inner
            if full:
                keep = verdict.keep
                process.restart(verdict.left[keep], verdict.c[keep], verdict.right[keep])
                sweep.growth = verdict.growth
                state.restarts += 1
            if verdict.ghosts:
                sweep.extra = MOST_EXTRA

    def test(self, scaling: Scaling | None = None, final: bool = False) -> Verdict:
        sweep, process = self.sweep, self.process
        assert sweep is not None
        # A basis that counts as full makes the verdict carry its vectors.
        room = process.steps if final else self.room + sweep.extra
        verdict = on_root(
            process.comm,
            lambda: judge(process.B, process.beta, process.kept, room, sweep, scaling),
        )
        if sweep.kind != "glance" and len(verdict.wanted):
            c, k = verdict.c[verdict.wanted], self.options.k
            sigma = np.append(self.found.sigma, self.projector.gamma * tangent(c))
            error = np.append(
                self.found.error, verdict.residual[verdict.wanted] / (2 * c * (1 - c * c))
            )
            order = np.argsort(-sigma)[:k]
            self.state.record(sigma[order].tolist(), error[order].tolist())
            done = (len(self.found) + verdict.progress * len(c)) / k
            self._progress = max(self._progress, 0.8 * min(done, 1.0))
        return verdict

    def ritz_vectors(self, verdict: Verdict, chosen: Array) -> Array:
        return verdict.right[chosen] @ self.process.Z[: self.process.steps]

    def _pause(self, sweep: Sweep) -> None:
        state, k = self.state, self.options.k
        text = (
            f"{len(self.found)} of {k} found"
            if sweep.kind == "find"
            else "looking for missed copies"
        )
        iterations = state.earlier_iterations + self.projector.iterations
        swapped = self.options.which == "smallest"
        snapshot = partial(pack, state, sweep, self.found, self.process, swapped)
        if self.control.tick(Progress(state.steps, iterations, self._progress, text), snapshot):
            raise Stop(Cause.INTERRUPTED)
        if state.steps >= self.max_steps:
            raise Stop(Cause.STEPS)
