"""The interchangeable parts of a solve."""

from dataclasses import dataclass

from pjbd.inner.factors import BACK_ENDS, BackEnds
from pjbd.jbd.forms import FORMS, Forms


@dataclass(frozen=True)
class Parts:
    """The defaults are all that there are. Tests pass fewer, to reach a path that needs them."""

    back_ends: BackEnds = BACK_ENDS
    forms: Forms = FORMS
    # With no more columns than these and few entries, a step costs the same few calls in every
    # form, and the recurrence is used.
    small_columns: int = 200
    # With no more than these, a solve is over before groups of ranks would have their copies.
    undivided_columns: int = 1000

    @property
    def frugal(self) -> bool:
        """Whether there is a form that saves costly products."""
        return any(form.frugal for form in self.forms)


ALL_PARTS = Parts()
