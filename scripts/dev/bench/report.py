"""The results as Markdown tables and as a plot."""

from pathlib import Path

from bench.cases import CASES, ONE_RANK_ONLY, PJBD, SOLVERS
from bench.records import Record, Results
from bench.targets import Target, targets
from markdown_table import table


def describe(record: Record) -> str:
    if record.status == "right":
        return f"{record.time:.3g}"
    if record.status == "wrong":
        return f"wrong by {record.error:.0e} in {record.time:.3g}"
    return f"> {record.limit:.3g}" if record.status == "timed out" else record.status


def _memory(record: Record) -> str:
    return f"{record.peak_bytes / 1e6:.0f}" if record.peak_bytes else "–"


def _target_row(target: Target) -> list[object]:
    value = "–" if target.value is None else f"{'< ' * target.is_bound}{target.value:.3g}"
    return [target.name, target.case, target.ranks, f"{target.at_most:g}", value, target.outcome]


def _panels(results: Results) -> list[tuple[str, list[str], dict[str, list[Record | None]]]]:
    """For each rank count: its title, its solvers, and each case's records in their order."""
    panels = []
    for ranks in sorted({record.ranks for record in results.records.values()}):
        solvers = [solver for solver in SOLVERS if ranks == 1 or solver not in ONE_RANK_ONLY]
        rows = {case: [results.get(case, solver, ranks) for solver in solvers] for case in CASES}
        title = "1 rank" if ranks == 1 else f"{ranks} ranks"
        panels.append((title, solvers, {case: row for case, row in rows.items() if any(row)}))
    return panels


def markdown(results: Results) -> str:
    parts = [", ".join(f"{name}: {value}" for name, value in results.machine.items())]
    for quantity, cell in (("Seconds", describe), ("Peak memory in MB", _memory)):
        for title, solvers, rows in _panels(results):
            cells = [
                [case, *(cell(record) if record else "not run" for record in row)]
                for case, row in rows.items()
            ]
            parts += [f"### {quantity}, {title}", table(["Case", *solvers], cells)]
    header = ["pjbd's", "Case", "Ranks", "At most", "Measured", "Outcome"]
    parts += ["### Targets", table(header, map(_target_row, targets(results)))]
    return "\n\n".join(parts) + "\n"


def plot(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    markers = {"right": "o", "timed out": ">", "wrong": "x"}
    colours = {
        solver: "black" if solver == PJBD else f"C{i - 1}" for i, solver in enumerate(SOLVERS)
    }
    panels = _panels(results)
    cases = [case for case in CASES if any(case in rows for _, _, rows in panels)]
    figure = Figure(figsize=(3.5 + 4 * len(panels), 2.4 + 0.42 * len(cases)), layout="constrained")
    all_axes = figure.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (title, _, rows) in zip(all_axes, panels, strict=True):
        for line in range(0, len(cases), 2):
            axes.axhspan(line - 0.5, line + 0.5, color="0.94", linewidth=0)
        for record in (record for row in rows.values() for record in row if record):
            height = cases.index(record.case) + (SOLVERS.index(record.solver) - 2.5) / 7
            style = {"color": colours[record.solver], "markersize": 5}
            if record.status in markers:
                axes.plot(record.time, height, markers[record.status], **style)
            else:  # No time to show: in the right margin.
                margin = axes.get_yaxis_transform()
                axes.plot(1.02, height, "s", mfc="none", transform=margin, clip_on=False, **style)
        axes.set(xscale="log", xlabel="seconds", title=title, ylim=(len(cases) - 0.5, -0.5))
        axes.set_yticks(range(len(cases)), cases)
        axes.grid(axis="x", color="0.85")
    keys = [(solver, "o", colours[solver]) for solver in SOLVERS]
    keys += [("stopped", ">", "0.5"), ("wrong", "x", "0.5")]
    handles = [Line2D([], [], ls="", marker=m, color=c, label=label) for label, m, c in keys]
    label = "failed, or out of memory"
    handles.append(Line2D([], [], ls="", marker="s", color="0.5", mfc="none", label=label))
    all_axes[-1].legend(handles=handles, loc="upper left", bbox_to_anchor=(1.05, 1), frameon=False)
    figure.savefig(path, dpi=130)
