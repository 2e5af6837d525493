"""Tabulate the reports that jobs/scaling.sbatch leaves in a folder."""

import argparse
import json
from pathlib import Path

from markdown_table import table


def rows_of(folder: Path, kind: str) -> list[list[object]]:
    """One row for each report, named KIND-RANKS-GRID.json. Efficiency is against one rank."""
    rows: list[list[object]] = []
    alone = None
    for path in sorted(folder.glob(f"{kind}-*-*.json"), key=lambda p: int(p.stem.split("-")[1])):
        _, ranks, grid = path.stem.split("-")
        try:
            report = json.loads(path.read_text())
        except json.JSONDecodeError:
            report = {"status": "failed"}
        if report["status"] != "converged":
            rows.append([kind, ranks, grid, "", "", report["status"], ""])
            continue
        seconds = report["seconds"]["solve"]
        if ranks == "1":
            alone = seconds
        speedup_wanted = int(ranks) if kind == "strong" else 1
        efficiency = f"{alone / seconds / speedup_wanted:.0%}" if alone else ""
        work = [report["steps"], report["inner_iterations"]]
        rows.append([kind, ranks, grid, *work, f"{seconds:.3g}", efficiency])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    rows = rows_of(folder, "strong") + rows_of(folder, "weak")
    if not rows:
        parser.error(f"{folder} holds no reports of a scaling sweep")
    header = ["Scaling", "Ranks", "Grid", "Steps", "Inner iterations", "Seconds", "Efficiency"]
    print(table(header, rows))


if __name__ == "__main__":
    main()
