"""Run the tests on one rank, and those marked `parallel` on more. Other arguments go to pytest."""

import argparse
import compileall
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from importlib.util import find_spec
from pathlib import Path

import mpi4py
import pytest
from support.launch import ROOT, clean_environment, python_command

SLOW = "tests/jobs"
# Many tests start two or three ranks of their own, so more workers gain little.
MOST_WORKERS = 4
# Unless --ranks is given, these rank counts take turns at one case of each test, to save minutes.
SAMPLED = {2: ["--case=last", "--half=0"], 3: ["--case=first", "--half=1"]}


def names_slow_tests(arguments):
    return any((ROOT / word.partition("::")[0]).is_relative_to(ROOT / SLOW) for word in arguments)


def most_ranks():
    """Only Open MPI is told to yield. Ranks that spin wait a time slice in every collective."""
    mpi4py.rc.initialize = False
    from mpi4py import MPI

    return math.inf if MPI.get_vendor()[0] == "Open MPI" else os.cpu_count() or 1


def run_pass(ranks, arguments):
    """Whether it succeeded, and its tally, which is empty if the run was aborted."""
    print(f"--- pytest on {ranks} rank{'s' * (ranks > 1)} ---", flush=True)
    options = ["--with-mpi", "--color=no"] if ranks > 1 else []
    if not names_slow_tests(arguments):  # Those share one cluster, and so one process.
        options.append(f"--ignore={SLOW}")
        if ranks == 1 and find_spec("xdist"):
            options += ["-n", min(os.cpu_count() or 1, MOST_WORKERS), "--dist=worksteal"]
    with tempfile.TemporaryDirectory() as folder:
        tally = Path(folder, "tally.json")
        command = python_command(
            "-m", "pytest", "-q", f"--tally={tally}", *options, *arguments, ranks=ranks
        )
        status = subprocess.call(
            command, cwd=ROOT, env=clean_environment(), stdin=subprocess.DEVNULL
        )
        counts = json.loads(tally.read_text()) if tally.exists() else {}
    # A selection made by the arguments need not hold a parallel test.
    none_wanted = status == pytest.ExitCode.NO_TESTS_COLLECTED and arguments and ranks > 1
    return not status or none_wanted, counts


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument(
        "--ranks",
        type=lambda text: [int(word) for word in text.split(",")],
        help="the rank counts; by default 1, and one case of each test on 2 or on 3",
    )
    options, arguments = parser.parse_known_args()
    # Where Python writes no bytecode, each of hundreds of child processes would compile pjbd anew.
    compileall.compile_dir(ROOT / "pjbd", quiet=2)
    lines, passed, failed, skipped = [], 0, 0, Counter()
    for ranks in options.ranks or [1, 2, 3]:
        if not options.ranks and ranks > most_ranks():
            lines.append(
                f"Left out: {ranks} ranks, as this MPI crawls on fewer cores; to wait for them: "
                f"--ranks {ranks}"
            )
            continue
        begun = time.monotonic()
        sample = [] if options.ranks or names_slow_tests(arguments) else SAMPLED.get(ranks, [])
        fine, counts = run_pass(ranks, arguments + sample)
        if sample:
            lines.append(f"On {ranks} ranks, only a sample of the cases; for all: --ranks {ranks}")
        passed += counts.get("passed", 0)
        failed += 0 if fine else counts.get("failed") or 1
        for reason in counts.get("skipped", []):
            skipped[reason if ranks == 1 or reason in skipped else f"{reason} ({ranks} ranks)"] += 1
        outcome = "ok" if fine else "FAILED"
        lines.append(
            f"{ranks} rank{'s' * (ranks > 1)}: {outcome}, {time.monotonic() - begun:.0f} s"
        )
    lines += [f"Skipped {count}: {reason}" for reason, count in skipped.most_common()]
    if not names_slow_tests(arguments):
        lines.append(
            f"Left out: the slow tests of SLURM, several hosts and 64 ranks. As root, with the "
            f"packages that .ci/run installs for them: scripts/test.sh {SLOW}"
        )
    total = f"{passed} passed, {failed} failed, {skipped.total()} skipped"
    print("--- Summary ---", *lines, total, sep="\n")
    return int(failed > 0 or passed == 0)


if __name__ == "__main__":
    sys.exit(main())
