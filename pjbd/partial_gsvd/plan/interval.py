"""All values in an interval, window by window from the top."""

from dataclasses import replace
from math import inf

import numpy as np
import scipy.linalg as la

from pjbd.parallel.agree import on_root, total
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import along
from pjbd.partial_gsvd.plan.listing import Listing
from pjbd.partial_gsvd.plan.plan import Outlook, Plan
from pjbd.partial_gsvd.regions.interior import Slice
from pjbd.partial_gsvd.regions.region import MIDDLE, Region
from pjbd.partial_gsvd.report.report import Report

# A window is no narrower than this share of its edges, so that it has an inside.
THINNEST = 1e-7
# The cosine of an angle between the vectors of two windows is near 0, or else near 1.
SHARED = 0.7


class IntervalPlan(Plan):
    @property
    def edges(self) -> tuple[float, float]:
        assert self.options.interval
        return self.options.interval

    def begin(self, outlook: Outlook) -> None:
        balanced, shifts = outlook.balanced, outlook.shifts
        low, high = self.edges[0] * (1 - THINNEST), self.edges[1] * (1 + THINNEST)
        # No γ gets so far out. A wider window serves, whose edge a search can tell from the end.
        high = balanced / MIDDLE**2 if high < balanced * EPS**2 else high
        low = balanced * MIDDLE**2 if low > balanced / EPS**2 else low

        def part(low: float, high: float, smallest: bool | None) -> list[Region]:
            window = Slice(0, False, self.options.include_trivial, window=(low, high))
            return [window if smallest is None else window.from_an_end(smallest)] * (low < high)

        smallest = high < inf and low / balanced < balanced / high  # Which end is the nearer.
        if not shifts and (low > 0 or high < inf):
            self.queue = part(low, high, smallest)
            return
        bottom, top = (balanced / MIDDLE, balanced * MIDDLE) if shifts else (balanced, balanced)
        self.queue = [
            *part(max(low, top), high, smallest=False),
            *part(max(low, bottom), min(high, top), None),
            *part(low, min(high, bottom), smallest=True),
        ]
        sliced = any(region.interior for region in self.queue) and len(self.queue) < 3
        at_end = low < balanced * EPS or high > balanced / EPS
        if sliced and (at_end or outlook.shifts_are_dear()):
            # If few values lie before its far edge, they are found like the k at that end.
            self.queue.insert(0, replace(part(low, high, smallest)[0], tentative=True))

    def take_in(self, report: Report, n: int) -> None:
        tentative = self.queue[0].tentative
        super().take_in(report, n)
        if tentative and not self.queue:
            self.counted = None if self.message else self.listed

    @property
    def uncounted(self) -> list[Region]:
        return [region for region in self.queue if not _is_counted(region)]

    def progress(self, found: int, share: float) -> tuple[str, float]:
        found += self.listed
        if not self.counted:
            return f"{found} found", share
        return f"{found} of {self.counted} found", min(found / self.counted, 1.0)

    def _take(self, region: Region, report: Report) -> None:
        listing, (low, high), tol = report.listing.descending(), self.edges, self.options.tol
        sigma = listing.sigma
        error = np.where(listing.converged, listing.error, np.minimum(listing.error, tol))
        kept = (sigma * (1 + error) >= low) & (sigma * (1 - error) <= high)
        kept[np.flatnonzero(kept)[: self._repeated(report.dual(listing.u[kept]))]] = False
        self.listings.append(listing.take(np.flatnonzero(kept)))
        if self.counted is not None and not _is_counted(region):
            self.counted += int(kept.sum())
        if 0 < self.k <= self.listed and (self.counted or 0) > self.k:
            self.queue = self.uncounted

    def _repeated(self, U: Array) -> int:
        """How many of a window's values, which are its largest, the windows before it have too.

        Their vectors tell, where values on two sides of an edge may be within each other's errors.
        """
        products = total(self.comm, np.hstack([along(U, each.u) for each in self.listings]))
        if not products.size:
            return 0
        return on_root(self.comm, lambda: int((la.svdvals(products) > SHARED).sum()))

    def listing(self) -> Listing:
        return super().listing().take(np.arange(self.listed)[: self.options.k])

    def closing_message(self) -> str:
        count = max(self.listed, self.counted or 0)
        if self.message or not 0 < self.k < count:
            return self.message
        return (
            f"the interval holds {count} values, and only the largest {self.k} are listed. "
            f"Use -k {count}, or leave it out"
        )

    def closing_notes(self, listing: Listing) -> list[str]:
        notes = ["the interval holds no " + "".join(self._wording())] * (
            not (self.message or len(listing))
        )
        finite = np.isfinite(listing.sigma) & (listing.sigma > 0)
        sigma, error = listing.sigma[finite], np.minimum(listing.error[finite], self.options.tol)
        for edge in dict.fromkeys(self.edges):
            if count := int((np.abs(sigma - edge) <= error * sigma).sum()):
                notes.append(
                    f"{count} listed value{' is' if count == 1 else 's are'} within the error "
                    f"estimate of the interval's edge {edge:g}, and may lie just outside it"
                )
        return notes


def _is_counted(window: Region) -> bool:
    return bool(vars(window)["counted"])
