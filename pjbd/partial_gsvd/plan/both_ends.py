"""Both ends of the spectrum, which two runs find: if they meet, both may list the same vector."""

from dataclasses import replace

import numpy as np

from pjbd.partial_gsvd.plan.listing import Listing
from pjbd.partial_gsvd.plan.plan import Outlook, Plan
from pjbd.partial_gsvd.regions.end import End
from pjbd.partial_gsvd.regions.region import Region
from pjbd.partial_gsvd.report.report import Report

# Values from two runs that are within so many tolerances may be the same one.
SAME = 2
# A stand-in errs by that distance and by the errors of three runs: five tolerances at most.
# At this share of the user's, it cannot fall short.
SHARPER = 1 / 8


class BothEndsPlan(Plan):
    @property
    def asked(self) -> tuple[str, int]:
        return "2k", 2 * self.k

    def begin(self, outlook: Outlook) -> None:
        self.queue = [
            End(self.k, swapped, self.options.include_trivial) for swapped in (False, True)
        ]
        self.divided = outlook.may_divide()

    def progress(self, found: int, share: float) -> tuple[str, float]:
        ends = share if self.divided else (bool(self.listed) + share) / 2
        return f"{min(self.listed + found, 2 * self.k)} of {2 * self.k} found", ends

    def _take(self, region: Region, report: Report) -> None:
        self.listings.append(report.listing)
        if not self.queue:
            self.listings[1:], self.queue = _without_overlap(
                self.listings[1:], region, self.k, self.options.tol, bool(self.message)
            )

    def listing(self) -> Listing:
        return super().listing().descending()


def _without_overlap(
    lists: list[Listing], last: Region, k: int, tol: float, failed: bool
) -> tuple[list[Listing], list[Region]]:
    """The lists to keep and the regions to run next, once `last` has ended.

    `lists` holds the top, the bottom and, if they have met, a longer list from the top, whose
    vectors are distinct.
    """
    if len(lists) < 2 or not all(map(len, lists[:2])):
        return lists, []
    top, bottom = lists[:2]
    level = top.sigma[-1] * (1 - SAME * last.tol_share * tol)
    below = bottom.take(np.flatnonzero(bottom.sigma < level))
    if failed:
        return [top, below], []
    if len(below) == len(bottom):
        return lists, []
    if len(lists) == 2:
        # One more than is wanted shows whether any value lies between the ends.
        return lists, [replace(last, k=2 * k + 1, swapped=False)]
    if len(lists[2]) <= 2 * k:
        return lists[2:], []
    shared = bottom.descending().take(np.arange(k - len(below)))
    upper = _standing_in(lists[2], k, shared)
    if np.all(upper.error <= tol):
        return [upper, below], []
    share = SHARPER * last.tol_share
    return [], [replace(last, k=k, swapped=swapped, tol_share=share) for swapped in (False, True)]


def _standing_in(longer: Listing, k: int, shared: Listing) -> Listing:
    """The first k of `longer`, and its next ones with their errors in the places of `shared`."""
    upper = longer.take(np.arange(k + len(shared)))
    sigma = upper.sigma[k:]
    with np.errstate(all="ignore"):  # Trivial values are equal, or else infinitely far apart.
        distance = np.where(sigma == shared.sigma, 0.0, np.abs(sigma / shared.sigma - 1))
    there = distance + (1 + distance) * shared.error
    return replace(upper, error=np.concatenate([upper.error[:k], there]))
