"""`pjbd info`: what a file holds."""

import argparse
import json
import math
from typing import Any

HELP = "show what a matrix file holds"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a matrix file, or FILE:VARIABLE")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def execute(args: argparse.Namespace) -> int:
    from pjbd.io.reader import read_share
    from pjbd.parallel.runtime import MPI

    comm = MPI.COMM_WORLD
    name, matrix = read_share(args.file, comm)
    facts = {
        "format": name,
        "rows": matrix.shape[0],
        "cols": matrix.shape[1],
        "nnz": matrix.nonzeros(comm),
        "frobenius": matrix.frobenius(comm),
        "complex": matrix.is_complex,
    }
    if comm.rank == 0:
        print(_as_json(facts) if args.json else _as_text(facts, matrix.dense))
    return 0


def _as_json(facts: dict[str, Any]) -> str:
    return json.dumps({key: "inf" if value == math.inf else value for key, value in facts.items()})


def _as_text(facts: dict[str, Any], dense: bool) -> str:
    kinds = [facts["format"], "dense" if dense else "sparse"] + ["complex"] * facts["complex"]
    lines = {
        "format": ", ".join(kinds),
        "size": f"{facts['rows']} x {facts['cols']}",
        "nonzeros": facts["nnz"],
        "Frobenius norm": f"{facts['frobenius']:.15g}",
    }
    return "\n".join(f"{label:<16}{value}" for label, value in lines.items())
