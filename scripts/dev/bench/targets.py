"""The speed targets, their measured values, and how long a peer must run to settle them."""

from collections.abc import Iterator
from dataclasses import dataclass
from statistics import geometric_mean

from bench.cases import CASES, DEFAULTS, EPS, PJBD, TUNED
from bench.records import Record, Results, best

# pjbd's time over the peer's.
DEFAULTS_RATIO = 0.1
TUNED_RATIO, TUNED_MEAN_RATIO = 1.0, 0.5
TUNED_COUNTS_ABOVE = 0.1  # Seconds.
EPS_RATIOS = {"grid2d": 1.25, "grid3d": 0.6, "million": 0.2}

MILLION_GB = 4.0
TWO_RANKS_RATIO = 0.65
TENFOLD_RATIO = 15.0
INTERPRETER_SHARE = 0.1

# A peer runs this much past the time that settles its target, and always for a few seconds.
MARGIN = 1.2
FLOOR_SECONDS = 5.0


@dataclass(frozen=True)
class Target:
    name: str
    case: str
    ranks: int
    at_most: float
    value: float | None = None
    is_bound: bool = False  # The peer was stopped, so the true value is smaller.
    verdict: str = ""  # Given where the value alone does not decide.

    @property
    def outcome(self) -> str:
        if self.verdict or self.value is None:
            return self.verdict or "not measured"
        if self.value <= self.at_most:
            return "met"
        return "unsettled" if self.is_bound else "missed"


def wanted_ratio(case: str, solver: str) -> float | None:
    if solver in EPS:
        return EPS_RATIOS.get(case)
    return {DEFAULTS: DEFAULTS_RATIO, TUNED: TUNED_MEAN_RATIO}.get(solver)


def peer_limit(results: Results, case: str, solver: str, ranks: int, cap: float) -> float:
    """Long enough to settle the target, or else to show whether the peer is the faster."""
    ours = results.right(case, PJBD, ranks)
    if ours is None:
        return cap
    needed = ours.time / min(wanted_ratio(case, solver) or 1, 1)
    if solver in EPS:  # Only the faster package counts.
        others = (results.right(case, other, ranks) for other in EPS if other != solver)
        needed = min([needed, *(other.time for other in others if other)])
    return min(cap, max(FLOOR_SECONDS, MARGIN * needed))


def _against(results: Results, peer: Record, name: str, at_most: float) -> Target:
    place = (f"time / {name}", peer.case, peer.ranks, at_most)
    ours = results.get(peer.case, PJBD, peer.ranks)
    if ours is None:
        return Target(*place)
    if ours.status != "right":
        return Target(*place, verdict=f"missed: pjbd {ours.status}")
    if peer.status in ("right", "timed out"):
        return Target(*place, ours.time / peer.time, peer.status == "timed out")
    # No time to a right answer exists. The ratio to a wrong one is shown, and not judged.
    ratio = ours.time / peer.time if peer.seconds else None
    return Target(*place, ratio, verdict=f"peer {peer.status}")


def _peer_targets(results: Results, ranks: int) -> Iterator[Target]:
    for case in CASES:
        if peer := results.get(case, DEFAULTS, ranks):
            yield _against(results, peer, DEFAULTS, DEFAULTS_RATIO)
    tuned = [
        _against(results, peer, TUNED, TUNED_RATIO)
        for case in CASES
        if (peer := results.get(case, TUNED, ranks))
        and not (peer.status == "right" and peer.time <= TUNED_COUNTS_ABOVE)
    ]
    yield from tuned
    if ratios := [target.value for target in tuned if target.value and not target.verdict]:
        yield Target(
            f"time / {TUNED}",
            f"geometric mean of {len(ratios)}",
            ranks,
            TUNED_MEAN_RATIO,
            geometric_mean(ratios),
            any(target.is_bound for target in tuned),
            next((t.verdict for t in tuned if t.verdict.startswith("missed")), ""),
        )
    for case, at_most in EPS_RATIOS.items():
        if peers := [peer for solver in EPS if (peer := results.get(case, solver, ranks))]:
            yield _against(results, best(peers), "hand-shifted EPS", at_most)


def _own_targets(results: Results, ranks: int) -> Iterator[Target]:
    million, tenth = (results.right(case, PJBD, ranks) for case in ("million", "tenth"))
    if million and million.peak_bytes:
        yield Target("peak memory, GB", "million", ranks, MILLION_GB, million.peak_bytes / 1e9)
    if million and ranks == 2 and (alone := results.right("million", PJBD, 1)):
        yield Target("time / one rank", "million", 2, TWO_RANKS_RATIO, million.time / alone.time)
    if million and tenth:
        yield Target("time / tenth", "million", ranks, TENFOLD_RATIO, million.time / tenth.time)
        big, small = ((r.peak_bytes or 0) - (r.idle_bytes or 0) for r in (million, tenth))
        yield Target("memory above idle / tenth", "million", ranks, TENFOLD_RATIO, big / small)
    for case in CASES.values():
        if case.large and (ours := results.right(case.name, PJBD, ranks)):
            share = ours.interpreter_share
            yield Target("share in the interpreter", case.name, ranks, INTERPRETER_SHARE, share)


def targets(results: Results) -> list[Target]:
    """Every target for which something has been run."""
    counts = sorted({record.ranks for record in results.records.values()})
    return [
        target
        for group in (_peer_targets, _own_targets)
        for ranks in counts
        for target in group(results, ranks)
    ]
