"""A pair under study: the process on it, its exact answers, and what has been found."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from pjbd.api.jobs.job_control import Listener
from pjbd.api.operands import NamedPair
from pjbd.errors import InputError
from pjbd.inner.krylov.solve import InnerFailure
from pjbd.inner.projector import Projector
from pjbd.inner.startup import start_regular
from pjbd.jbd.process import Process, random_start
from pjbd.jbd.recurrence import Recurrence
from pjbd.parallel.agree import on_root
from pjbd.parallel.control import Progress
from pjbd.parallel.operator import scalar_type
from pjbd.parallel.precision import EPS
from pjbd.parallel.scalars import REAL
from pjbd.pencil.balance import power_of_two
from pjbd.pencil.pencil import Pencil
from pjbd.study.findings import Findings
from pjbd.study.options import StudyOptions
from pjbd.study.reference import Reference, reference_for

METHODS = {"none": "JBD", "partial": "partial", "full": "rJBD"}


class Subject:
    """Every method is collective. `taus` and `steps` serve where the options give none."""

    def __init__(
        self,
        pair: NamedPair,
        options: StudyOptions,
        listener: Listener,
        taus: Sequence[float],
        steps: int,
    ) -> None:
        if scalar_type(pair.A, pair.L) != REAL:
            raise InputError("study takes only real pairs, and this one is complex")
        self.pair, self.options, self.listener = pair, options, listener
        self.taus = list(dict.fromkeys(options.tau or taus))
        self.projector = projector = Projector(Pencil(pair.A, pair.L), options.precond or "none")
        self.comm, A, L = projector.comm, projector.pencil.A, projector.pencil.L
        self.gamma = power_of_two(projector.pencil.balanced)
        if options.scale != "auto":
            self.gamma = float(options.scale or 1)
        self.steps = options.max_steps or steps
        # No Krylov space is larger: beyond it, steps would only follow the inner errors.
        self.most_steps = min(A.rank_bound + 1, L.rank_bound + 1, projector.pencil.dimension)
        names = {key: Path(name).name for key, name in pair.names.items()}
        settings = {"scale": self.gamma, "precond": options.precond or "none", "seed": options.seed}
        sizes = {"m": A.rows, "p": L.rows, "n": A.cols}
        self.findings = Findings(options.name, names | sizes, settings)

    def prepare(self, calibrated: bool) -> None:
        """Build the inner solver and find κ. `calibrated` asks for the solver's own estimate."""
        projector, findings = self.projector, self.findings
        if not (projector.pencil.A.rank_bound and projector.pencil.L.rank_bound):
            raise InputError("A or L is zero, so the process cannot take a step")
        plain = findings.settings["precond"] == "none"
        start_regular(projector, self.gamma, need_kappa=calibrated or not plain)
        findings.settings["precond"] = projector.selector.kind
        findings.kappa = self.reference.kappa if plain else projector.kappa
        if not plain:
            findings.note(
                "Under a preconditioner M, κ is that of C M^(-1/2), and τ bounds the error only "
                "down to the rounding errors of C itself."
            )

    @cached_property
    def reference(self) -> Reference:
        return reference_for(self.projector)

    def sources(self, *kinds: str) -> None:
        """Record where the exact answers of these kinds, and κ, came from."""
        known = {**self.reference.sources}
        if self.options.precond not in (None, "none"):
            known["kappa"] = "estimate"
        self.findings.reference = {kind: known[kind] for kind in ("kappa", *kinds) if kind in known}

    @contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """A failed inner solve costs only the run that it belongs to."""
        try:
            yield
        except InnerFailure as failure:
            self.findings.failures.append(f"{what}: {failure}")

    def for_each_tau(self, run: Callable[[float], dict[str, Any]]) -> None:
        findings = self.findings
        for tau in self.taus:
            if findings.kappa * tau >= 1:
                findings.note(f"τ = {tau:g} gives κτ ≥ 1, where the paper promises nothing.")
            if tau < 50 * EPS:
                findings.note(f"τ = {tau:g} is near rounding errors, which the bounds leave out.")
            with self.attempt(f"τ = {tau:g}"):
                findings.runs.append({"tau": tau, **run(tau)})

    def process(self, strategy: str) -> Process:
        seed = self.options.seed
        return Process(self.projector, strategy, random_start(self.projector, seed), seed)

    def stepping(self, process: Recurrence, tau: float, text: str) -> Iterator[int]:
        """Take the steps, and yield their count after each. The first breakdown ends them."""
        limit = self.steps if self.options.basis_size else min(self.steps, self.most_steps)
        text = f"{self.findings.study}, {self.findings.label}, {text}, tau {tau:g}"
        for step in range(1, limit + 1):
            process.step(tau)
            self.listener.progress(Progress(step, process.projector.iterations, step / limit, text))
            broken = 0 in (process.alpha[-1], process.beta[-1], *process.alpha_hat[-1:])
            yield step
            if broken:
                if not process.exhausted:
                    self.findings.note(f"The process met an invariant subspace at step {step}.")
                return

    def run(self, strategy: str, tau: float) -> Process:
        process = self.process(strategy)
        for _ in self.stepping(process, tau, METHODS[strategy]):
            pass
        return process

    def small(self, compute: Callable[[], Any]) -> Any:
        """Dense work on the small matrices: once, so that every rank has the same answer."""
        return on_root(self.comm, compute)

    def destroy(self) -> None:
        if "reference" in vars(self):
            self.reference.destroy()
        self.projector.destroy()
