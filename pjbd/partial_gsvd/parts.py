"""The interchangeable parts of a solve."""

from dataclasses import dataclass

from pjbd.inner.factors import BACK_ENDS, BackEnds


@dataclass(frozen=True)
class Parts:
    """The defaults are all that there are. Tests pass fewer, to reach a path that needs them."""

    back_ends: BackEnds = BACK_ENDS


ALL_PARTS = Parts()
