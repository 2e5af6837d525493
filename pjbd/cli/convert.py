"""`pjbd convert`: rewrite a matrix in another format."""

import argparse
from pathlib import Path

from pjbd.cli.output import show, tell

HELP = "rewrite a matrix as .petsc, .mtx or .npz"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="IN", help="a matrix file, or FILE:VARIABLE")
    parser.add_argument(
        "target", metavar="OUT", type=Path, help="ends in .petsc (fastest to read), .mtx or .npz"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace OUT if it exists")


def execute(args: argparse.Namespace) -> int:
    import numpy as np

    from pjbd.io.reader import read_share
    from pjbd.io.writer import check_target, write_matrix
    from pjbd.parallel.runtime import MPI

    comm = MPI.COMM_WORLD
    check_target(args.target, comm, args.overwrite)
    _, matrix = read_share(args.source, comm)
    write_matrix(args.target, matrix, comm, args.overwrite)
    nonzeros = matrix.nonzeros(comm)
    if comm.rank == 0:
        size = f"{matrix.shape[0]} x {matrix.shape[1]}" + ", complex" * matrix.is_complex
        show(f"Wrote {args.target}: {size}, {nonzeros} nonzeros")
        stored = np.finfo(matrix.precision)
        # Text has no type, and a PETSc in double precision could not load singles.
        if stored.bits < (32 if args.target.suffix.lower() == ".npz" else 64):
            tell(
                f"pjbd: note: {args.target} does not record that its values have only the "
                f"precision of {stored.dtype}; solve with --rank-tol {stored.eps:.0e}"
            )
    return 0
