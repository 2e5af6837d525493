"""All that the driver remembers between two outer steps, and its form in a checkpoint."""

from dataclasses import asdict, dataclass, field
from typing import Any

from pjbd.jbd.recurrence import Recurrence
from pjbd.parallel.control import Snapshot
from pjbd.partial_gsvd.components import Components
from pjbd.partial_gsvd.ritz import Sweep

# Entries of the convergence history; beyond this, every other one is dropped.
HISTORY = 400


@dataclass
class State:
    """Values are those of the pair that is solved: {L, A} when the smallest are wanted."""

    scales: list[float] = field(default_factory=list)  # Every γ so far; the last is in use.
    steps: int = 0
    sweeps: int = 0
    restarts: int = 0
    streams: int = 0  # Random vectors drawn.
    earlier_iterations: int = 0  # Inner iterations before the last resume.
    tau: float = 0.0  # The tightest in any outer step.
    kappa: float = 1.0  # The largest.
    tightening: float = 1.0
    retries: list[int] = field(default_factory=list)  # The places at which a check failed.
    fruitless: int = 0  # Sweeps in a row that gained nothing.
    met_infinite: bool = False
    all_found: bool = False  # No finite nonzero value is left, down to `floor`.
    floor: float = 0.0
    # A Ritz value below this multiple of the balanced γ may be rounding on the null space of A,
    # and is not followed until a probe has shown that a value lies there.
    depth: float = 1e-6
    bar: float = 0.0  # The σ at which the search under way looks.
    cleared: float | None = None  # No value beyond this σ is missing.
    history: list[dict[str, Any]] = field(default_factory=list)

    def record(self, sigma: list[float], error: list[float]) -> None:
        if len(self.history) >= HISTORY:
            del self.history[1::2]
        self.history.append({"step": self.steps, "sigma": sigma, "error": error})


def pack(
    state: State, sweep: Sweep, found: Components, process: Recurrence, swapped: bool
) -> Snapshot:
    inner = process.snapshot()
    values = asdict(state)
    values["earlier_iterations"] += process.projector.iterations
    spaces: dict[str, Any] = {"n": "n", "m": "p" if swapped else "m", "p": "m" if swapped else "p"}
    vectors = {name: (spaces[space], block) for name, (space, block) in inner.vectors.items()}
    return Snapshot(
        {"state": values, "sweep": asdict(sweep)},
        inner.small | {"error": found.error},
        vectors | {"found": ("n", found.X), "infinite": ("n", found.infinite)},
    )


def unpack(saved: Snapshot, found: Components) -> tuple[State, Sweep]:
    """Collective. Refills `found`; the process is restored once its γ is set."""
    found.X, found.infinite = saved.vectors["found"][1], saved.vectors["infinite"][1]
    found.error = saved.small["error"].copy()
    found.measure()
    return State(**saved.values["state"]), Sweep(**saved.values["sweep"])
