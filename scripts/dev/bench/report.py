"""The results as a Markdown table."""

from statistics import geometric_mean

from bench.cases import CASES
from bench.records import Record, Results
from markdown_table import table

HEADER = (
    *("Case", "Columns", "pjbd, s", "Form", "Steps", "Peak MB"),
    *("Best peer, s", "Ratio", "Other peer, s", "2 ranks / 1"),
)


def describe(record: Record) -> str:
    if record.answered:
        return f"{record.time:.3g}" + ", unconfirmed" * (record.status != "right")
    if record.status == "wrong":
        return f"wrong by {record.error:.0e}" if record.error and record.error < 1 else "wrong"
    return f"> {record.limit:.3g}" if record.status == "timed out" else record.status


def ratio(results: Results, case: str) -> tuple[float, bool] | None:
    """pjbd's time over the best peer's, and whether that peer was stopped, making it a bound."""
    ours, peer = results.get(case), results.best_peer(case)
    if not (ours and peer and ours.status == "right"):
        return None
    return ours.time / peer.time, peer.status == "timed out"


def _shown(value: float, is_bound: bool) -> str:
    return f"{'< ' * is_bound}{value:.2f}"


def _row(results: Results, ours: Record) -> list[object]:
    best, shared = results.best_peer(ours.case), results.get(ours.case, ranks=2)
    others = [peer for peer in results.peers(ours.case) if peer is not best]
    against, speedup = ratio(results, ours.case), ""
    if shared:
        both = shared.answered and ours.answered
        speedup = f"{shared.time / ours.time:.2f}" if both else describe(shared)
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
        speedup,
    ]


def mean_line(results: Results) -> str:
    ratios = {name: ratio(results, name) for name, case in CASES.items() if case.in_mean}
    found = {name: each for name, each in ratios.items() if each}
    if not found:
        return "No case of the geometric mean has a ratio."
    values, bounds = zip(*found.values(), strict=True)
    worst, names = max(found, key=found.__getitem__), list(ratios)
    return (
        f"Geometric mean of the ratios from {names[0]} to {names[-1]} "
        f"({len(found)} of {len(names)} cases): {_shown(geometric_mean(values), any(bounds))}. "
        f"The largest is {_shown(*found[worst])}, on {worst}."
    )


def markdown(results: Results) -> str:
    machine = ", ".join(f"{name}: {value}" for name, value in results.machine.items())
    rows = [_row(results, ours) for case in CASES if (ours := results.get(case))]
    return "\n\n".join([machine, table(HEADER, rows), mean_line(results)]) + "\n"
