"""The values nearest to a target."""

from collections.abc import Callable

import numpy as np

from pjbd.partial_gsvd.plan.listing import Listing
from pjbd.partial_gsvd.plan.plan import Plan
from pjbd.partial_gsvd.regions.interior import Target
from pjbd.partial_gsvd.regions.region import MIDDLE, distances


class TargetPlan(Plan):
    def begin(self, balanced: float, shifts: bool, may_divide: Callable[[], bool]) -> None:
        target = self.options.target or 0.0
        region = Target(self.k, False, self.options.include_trivial, target=target)
        inside = shifts and balanced / MIDDLE < target < balanced * MIDDLE
        self.queue = [region if inside else region.from_an_end(smallest=target < balanced)]

    def listing(self) -> Listing:
        whole = super().listing()
        return whole.take(
            np.argsort(distances(whole.sigma, self.options.target or 0), kind="stable")
        )
