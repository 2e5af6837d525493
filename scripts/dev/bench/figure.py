"""The results as a figure: each case's seconds, and beside them its ratio."""

from pathlib import Path

from bench.records import Results
from bench.report import ratio


def plot(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    measured = results.ours()
    figure = Figure(figsize=(9, 1.6 + 0.24 * len(measured)), layout="constrained")
    times, ratios = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))
    for line, ours in enumerate(measured):
        if ours.answered:
            times.plot(ours.time, line, "o", color="black")
        if peer := results.best_peer(ours.case):
            times.plot(peer.time, line, "s" if peer.status == "right" else ">", c="C1", mfc="none")
        if against := ratio(results, ours.case):
            value, is_bound = against
            ratios.plot([1, value], [line, line], color="C0")
            ratios.plot(value, line, "<" if is_bound else "o", color="C0")
    times.plot([], [], "o", color="black", label="pjbd")
    times.plot([], [], "s", color="C1", mfc="none", label="fastest correct peer")
    times.plot([], [], ">", color="C1", mfc="none", label="peer stopped")
    times.set(xlabel="seconds on one rank", xscale="log")
    times.set_yticks(range(len(measured)), [ours.case for ours in measured])
    times.set_ylim(len(measured) - 0.5, -0.5)
    ratios.axvline(1, color="0.3", linewidth=1)
    ratios.set_xscale("log", base=2)
    ratios.xaxis.set_major_formatter("{x:g}")
    ratios.set_xlabel("pjbd's time over the peer's")
    for axes in (times, ratios):
        axes.grid(color="0.9")
    times.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small")
    figure.savefig(path, dpi=130)
