"""The values nearest to a target."""

from dataclasses import replace

import numpy as np

from pjbd.partial_gsvd.plan.listing import Listing
from pjbd.partial_gsvd.plan.plan import Outlook, Plan
from pjbd.partial_gsvd.regions.interior import Target
from pjbd.partial_gsvd.regions.region import MIDDLE, distances


class TargetPlan(Plan):
    def begin(self, outlook: Outlook) -> None:
        target, balanced = self.options.target or 0.0, outlook.balanced
        region = Target(self.k, False, self.options.include_trivial, target=target)
        from_end = region.from_an_end(smallest=target < balanced)
        if not (outlook.shifts and balanced / MIDDLE < target < balanced * MIDDLE):
            self.queue = [from_end]
        else:
            self.queue = [replace(from_end, tentative=True)] * outlook.shifts_are_dear() + [region]

    def listing(self) -> Listing:
        whole = super().listing()
        return whole.take(
            np.argsort(distances(whole.sigma, self.options.target or 0), kind="stable")
        )
