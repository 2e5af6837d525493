"""The results as a Markdown table."""

from collections.abc import Mapping
from statistics import geometric_mean

from bench.cases import CASES
from bench.records import Record, Results
from markdown_table import table

HEADER = (
    *("Case", "Columns", "pjbd, s", "Form", "Steps", "Peak MB"),
    *("Best peer, s", "Ratio", "Other peer, s", "2 ranks / 1", "Best peer on 2 ranks, s"),
)

Ratio = tuple[float, bool]  # The value, and whether it is only an upper bound.


def describe(record: Record) -> str:
    if record.answered:
        return f"{record.time:.3g}" + ", unconfirmed" * (record.status != "right")
    if record.status == "wrong":
        return f"wrong by {record.error:.0e}" if record.error and record.error < 1 else "wrong"
    return f"> {record.limit:.3g}" if record.status == "timed out" else record.status


def ratio(results: Results, case: str, ranks: int = 1) -> Ratio | None:
    """pjbd's time over the best peer's, and whether that peer was stopped, making it a bound."""
    ours, peer = results.get(case, ranks=ranks), results.best_peer(case, ranks)
    if not (ours and peer and ours.status == "right"):
        return None
    return ours.time / peer.time, peer.status == "timed out"


def two_over_one(results: Results, case: str) -> Ratio | None:
    one, two = results.get(case), results.get(case, ranks=2)
    return (two.time / one.time, False) if one and two and one.answered and two.answered else None


def _shown(value: float, is_bound: bool) -> str:
    return f"{'< ' * is_bound}{value:.2f}"


def _row(results: Results, ours: Record) -> list[object]:
    best, shared = results.best_peer(ours.case), results.get(ours.case, ranks=2)
    others = [peer for peer in results.peers(ours.case) if peer is not best]
    against, speedup = ratio(results, ours.case), two_over_one(results, ours.case)
    # If no peer has an answer on two ranks, the first one tells why.
    on_two = results.best_peer(ours.case, 2) or next(iter(results.peers(ours.case, 2)), None)
    return [
        ours.case,
        f"{ours.columns:,}" if ours.columns else "",
        describe(ours),
        ours.details.get("method") or "",
        ours.details.get("steps", ""),
        f"{ours.peak_bytes / 1e6:.0f}" if ours.peak_bytes else "",
        f"{best.solver} {describe(best)}" if best else "",
        _shown(*against) if against else "",
        "; ".join(f"{peer.solver} {describe(peer)}" for peer in others),
        _shown(*speedup) if speedup else describe(shared) if shared else "",
        f"{on_two.solver} {describe(on_two)}" if on_two else "",
    ]


def _mean(title: str, ratios: Mapping[str, Ratio | None]) -> list[str]:
    """A sentence, or none if no case has a ratio."""
    found = {name: each for name, each in ratios.items() if each}
    if not found:
        return []
    values, bounds = zip(*found.values(), strict=True)
    worst = max(found, key=found.__getitem__)
    return [
        f"Geometric mean of {title} "
        f"({len(found)} of {len(ratios)} cases): {_shown(geometric_mean(values), any(bounds))}. "
        f"The largest is {_shown(*found[worst])}, on {worst}."
    ]


def mean_lines(results: Results) -> list[str]:
    listed = [name for name, case in CASES.items() if case.in_mean]
    drawn = [ours.case for ours in results.ours() if ours.case not in CASES]
    shared = [ours.case for ours in results.ours() if results.get(ours.case, ranks=2)]
    means = {
        f"the ratios from {listed[0]} to {listed[-1]}": {n: ratio(results, n) for n in listed},
        "the ratios of the drawn cases": {n: ratio(results, n) for n in drawn},
        "two ranks over one": {n: two_over_one(results, n) for n in shared},
        "the ratios on two ranks": {n: ratio(results, n, ranks=2) for n in shared},
    }
    return [line for title, ratios in means.items() for line in _mean(title, ratios)]


def markdown(results: Results) -> str:
    machine = ", ".join(f"{name}: {value}" for name, value in results.machine.items())
    rows = [_row(results, ours) for ours in results.ours()]
    return "\n\n".join([machine, table(HEADER, rows), *mean_lines(results)]) + "\n"
