"""A request as a queue of selections, and their listings put together."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import inf

import numpy as np

from pjbd.parallel.control import Cause
from pjbd.partial_gsvd.both_ends import untangled
from pjbd.partial_gsvd.listing import Listing, joined
from pjbd.partial_gsvd.options import GsvdOptions
from pjbd.partial_gsvd.report import Report
from pjbd.partial_gsvd.selection import MOST_PASSED, Selection

# Within this factor of the balanced γ, cross products keep enough digits to count values.
# Beyond it an end is near, or else the values there are too ill-conditioned for a shift.
MIDDLE = 1.0137e4
# A window is no narrower than this share of its edges, so that it has an inside.
THINNEST = 1e-7


@dataclass
class Plan:
    """`queue` begins with the selection under way. Only the methods write this."""

    queue: list[Selection]
    listings: list[Listing]
    counted: int | None = None  # The values known to be in the interval, computed or not.
    message: str = ""  # The first failure.
    notes: list[str] = field(default_factory=list)
    floor: float = 0.0

    @property
    def listed(self) -> int:
        return sum(map(len, self.listings))

    def replace_first(self, selections: tuple[Selection, ...], count: int | None) -> None:
        self.queue[:1] = selections
        if count is not None:
            self.counted = (self.listed if self.counted is None else self.counted) + count

    def take_in(self, report: Report, options: GsvdOptions, n: int) -> None:
        """The first selection has come to its end."""
        selection, cause = self.queue.pop(0), report.stop and report.stop.cause
        if cause in (Cause.INTERRUPTED, Cause.STEPS):
            self.queue.clear()
        elif cause and not selection.last_resort and n <= MOST_PASSED:
            self.queue.insert(
                0, replace(selection, swapped=not selection.swapped, last_resort=True)
            )
            return
        self.message = (
            report.message if cause is Cause.INTERRUPTED else self.message or report.message
        )
        self.notes += [note for note in report.notes if note not in self.notes]
        self.floor = max(self.floor, report.floor)
        if options.interval:
            self._take_window(selection, report.listing.descending(), options)
        else:
            self.listings.append(report.listing)
        if options.which == "both" and not self.queue:
            assert options.k is not None
            self.listings[1:], self.queue = untangled(
                self.listings[1:], selection, options.k, options.tol, bool(self.message)
            )

    def _take_window(self, selection: Selection, listing: Listing, options: GsvdOptions) -> None:
        assert options.interval
        (low, high), sigma = options.interval, listing.sigma
        error = np.where(listing.converged, listing.error, np.minimum(listing.error, options.tol))
        kept = (sigma * (1 + error) >= low) & (sigma * (1 - error) <= high)
        if last := next((each for each in reversed(self.listings) if len(each)), None):
            # Neighbouring windows overlap.
            kept &= sigma * (1 + error) < last.sigma[-1] * (1 - min(last.error[-1], options.tol))
        self.listings.append(listing.take(np.flatnonzero(kept)))
        if self.counted is not None and not selection.counted:
            self.counted += int(kept.sum())
        if options.k and self.listed >= options.k and (self.counted or 0) > options.k:
            self.queue = [each for each in self.queue if not each.counted]

    def adjust(self, adjusted: Callable[[list[Listing]], list[Listing]]) -> None:
        self.listings = adjusted(self.listings)

    def listing(self, options: GsvdOptions) -> Listing:
        whole = joined(self.listings)
        if options.target is not None:
            return whole.take(np.argsort(np.abs(whole.sigma - options.target), kind="stable"))
        if options.interval:
            return whole.take(np.arange(len(whole))[: options.k])
        return whole.descending() if options.which == "both" else whole


def first_selections(options: GsvdOptions, balanced: float, shifts: bool) -> list[Selection]:
    """`balanced` is the γ of that name; `shifts` says whether they may be used."""
    trivial = options.include_trivial
    if options.interval is None and not options.target:
        assert options.k is not None
        ends = {"largest": [False], "both": [False, True]}.get(options.which or "", [True])
        return [Selection(options.k, swapped, trivial) for swapped in ends]
    bottom, top = (balanced / MIDDLE, balanced * MIDDLE) if shifts else (balanced, balanced)
    if options.interval is None:
        wanted = Selection(options.k or 0, False, trivial, options.target, inside=True)
        return [
            wanted if bottom < wanted.centre < top else wanted.from_an_end(wanted.centre < balanced)
        ]
    low, high = options.interval[0] * (1 - THINNEST), options.interval[1] * (1 + THINNEST)
    high = high or balanced / MIDDLE**2  # Zero values are told from finite ones by a search.
    whole = Selection(0, False, trivial, window=(low, high), inside=True)
    if not shifts and (low > 0 or high < inf):
        return [whole.from_an_end(high < inf and low * high < balanced**2)]
    parts = [
        replace(whole, window=(max(low, top), high)).from_an_end(smallest=False),
        replace(whole, window=(max(low, bottom), min(high, top))),
        replace(whole, window=(low, min(high, bottom))).from_an_end(smallest=True),
    ]
    return [part for part in parts if part.window and part.window[0] < part.window[1]]
