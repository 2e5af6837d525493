"""The sweeps that can be asked for. Unless another γ is named, they run at the present one."""

from pjbd.jbd.forms.form import Goal
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.run import Run
from pjbd.partial_gsvd.sweep.records import Request


def find(
    run: Run,
    want: int,
    start: Array | None = None,
    gamma: float | None = None,
    cutoffs: tuple[float, ...] = (),
) -> Request:
    """So many values, from random vectors or from `start`."""
    return Request(Goal.FIND, gamma or run.projector.gamma, want, start, cutoffs)


def find_again(run: Run, places: Array, gamma: float) -> Request:
    """Unlock the values in these places, and go on from their vectors."""
    rough = run.found.remove(places, gamma)
    return find(run, max(run.region.missing(run), len(rough)), rough, gamma)


def follow(run: Run, x: Array, gamma: float, least: int = 1) -> Request:
    """Go after a value that has shown itself along x and needs this γ, and at `least` so many."""
    return Request(Goal.FIND, gamma, max(run.region.missing(run), least), x[None], needed=True)


def search(run: Run, want: int, cutoffs: tuple[float, ...], gamma: float | None = None) -> Request:
    """Up to so many missed values beyond the first cutoff, and before a second if there is one."""
    return Request(Goal.SEARCH, gamma or run.projector.gamma, want, cutoffs=cutoffs)
