"""A request as a queue of regions. Each kind of request has a subclass; this one is an end."""

from collections.abc import Callable
from dataclasses import dataclass, field

from pjbd.parallel.control import FINAL_CAUSES, Cause
from pjbd.parallel.runtime import Comm
from pjbd.partial_gsvd.options import GsvdOptions
from pjbd.partial_gsvd.plan.listing import Listing, joined
from pjbd.partial_gsvd.regions.end import End
from pjbd.partial_gsvd.regions.region import MOST_PASSED, Region, Replan
from pjbd.partial_gsvd.report.report import Report


@dataclass(frozen=True)
class Outlook:
    """What a plan is made from. The two questions take predictions, and are collective."""

    balanced: float  # The γ of that name.
    shifts: bool  # They may be used.
    shifts_are_dear: Callable[[], bool] = bool
    may_divide: Callable[[], bool] = bool


@dataclass
class Plan:
    """`queue` begins with the region under way. Only the methods write this."""

    options: GsvdOptions
    comm: Comm
    listings: list[Listing]  # The first is empty, and has the shapes of the vectors.
    queue: list[Region] = field(default_factory=list)
    counted: int | None = None  # The values known to be in an interval, computed or not.
    message: str = ""  # The first failure.
    notes: list[str] = field(default_factory=list)
    floor: float = 0.0
    divided: bool = False  # The first two regions go to one half of the ranks each.

    @property
    def k(self) -> int:
        return self.options.k or 0

    @property
    def asked(self) -> tuple[str, int]:
        """The length of a full list, in words and as a number."""
        return "k", self.k

    @property
    def listed(self) -> int:
        return sum(map(len, self.listings))

    @property
    def swapped(self) -> bool:
        """Whether the first region is likely to be, so that its survey of the pair serves."""
        return self.options.which == "smallest" or self.options.target == 0

    def begin(self, outlook: Outlook) -> None:
        self.queue = [End(self.k, self.swapped, self.options.include_trivial)]

    def progress(self, found: int, share: float) -> tuple[str, float]:
        """In words and as a share, given those of the region under way."""
        return f"{min(found, self.k)} of {self.k} found", share

    def replace_first(self, replan: Replan) -> None:
        self.queue[:1], self.divided = replan.regions, replan.divided
        if replan.count is not None:
            self.counted = (self.listed if self.counted is None else self.counted) + replan.count

    def take_in(self, report: Report, n: int) -> None:
        """The first region has come to its end."""
        region, cause = self.queue.pop(0), report.stop and report.stop.cause
        if region.tentative and report.message and cause not in FINAL_CAUSES:
            return
        if region.tentative or cause in FINAL_CAUSES:
            self.queue.clear()
        elif cause and n <= MOST_PASSED and (other := region.other_way()):
            self.queue.insert(0, other)
            return
        if cause is Cause.INTERRUPTED or not self.message:
            self.message = report.message
        self.notes += [note for note in report.notes if note not in self.notes]
        self.floor = max(self.floor, report.floor)
        self._take(region, report)

    def _take(self, region: Region, report: Report) -> None:
        self.listings.append(report.listing)

    def amend(self, notes: list[str], message: str) -> None:
        self.notes, self.message = self.notes + notes, self.message or message

    def adjust(self, adjusted: Callable[[list[Listing]], list[Listing]]) -> None:
        self.listings = adjusted(self.listings)

    def listing(self) -> Listing:
        return joined(self.listings)

    def closing_message(self) -> str:
        """Why the result is not converged; empty if it is."""
        return self.message

    def closing_notes(self, listing: Listing) -> list[str]:
        name, count = self.asked
        short = not self.message and len(listing) < count
        values, trivial = self._wording()
        return [
            f"the number of {values} is {len(listing)}, fewer than {name} = {count}{trivial}"
        ] * short

    def _wording(self) -> tuple[str, str]:
        values = "values" if self.options.include_trivial else "finite nonzero values"
        return values, f" (c·s below {self.floor:.0e} counts as trivial)" * bool(self.floor)
