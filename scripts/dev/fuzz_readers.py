"""Damage small files of every format at random, and check how the reader takes it.

    .venv/bin/python scripts/dev/fuzz_readers.py [--cases 2000] [--seed 0] [NAME ...]

Each file must be read or be refused with a one-line InputError, with no warning. Where a slow,
plain parser below can say what the damaged file holds, pjbd must have read exactly that.
It also runs under mpiexec.
"""

import argparse
import bz2
import gzip
import lzma
import random
import re
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse as sp

ROOT = Path(__file__).resolve().parents[2]
sys.path[:0] = [str(ROOT), str(ROOT / "tests")]

from support import matrix_files as make  # noqa: E402

from pjbd import InputError  # noqa: E402
from pjbd.io.reader import read_share  # noqa: E402
from pjbd.parallel.runtime import MPI  # noqa: E402

SPLICES = [
    *b'0 1 9 - + . , ; e D % # " ( ) j nan -1 1e999 1+100 2147483648 99999999999999999999'.split(),
    *(b" ", b"\t", b"\n", b"\r", b"\0", b"\xff\xff\xff\xff", b"\x7f\xff\xff\xff", b"\xc3\xa9"),
]


def samples() -> dict[str, tuple[bytes, str]]:
    """By name: a sound file, and what to put after its path."""
    a, b = make.example(), make.example(7, 1)
    sparse, square = sp.coo_matrix(a), a.T @ a
    mtx = make.matrix_market(sparse)
    problem = {"Problem": {"name": "p", "A": sparse, "b": b}, "n": 3.0}
    with_vectors = make.harwell_boeing(a, vectors=(b, b[:5]), vector_kind="F X")
    z = make.complex_example()
    hermitian = z.conj().T @ z
    return {
        "mtx": (mtx, ""),
        "mtx-symmetric": (make.matrix_market(sp.coo_matrix(square)), ""),
        "mtx-array": (make.matrix_market(square), ""),
        "mtx-utf16": (mtx.decode().encode("utf-16"), ""),
        "gzip": (gzip.compress(mtx, mtime=0), ""),
        "bzip2": (bz2.compress(mtx), ""),
        "xz": (lzma.compress(mtx), ""),
        "tar": (gzip.decompress(make.tar_gz({"p/p.mtx": mtx}))[:2048], ""),
        "petsc": (make.petsc(sparse, b[:, 0]), ""),
        "petsc-dense": (make.petsc(a, b[:, 0], index=">i8", value=">f4"), ":b"),
        "harwell-boeing": (make.harwell_boeing(np.tril(square), "RSA"), ""),
        "harwell-boeing-b": (with_vectors, ":b"),
        "npy": (make.saved(np.save, a), ""),
        "npz": (make.saved(sp.save_npz, sparse.tocsr(), compressed=False), ""),
        "matlab-6": (make.matlab(problem, "6"), ""),
        "matlab-7": (make.matlab(problem, "7"), ":b"),
        "csv": (make.table(a), ""),
        "table": (b"Title\na;b;c;d;e\n" + make.table(a, ";").replace(b".", b","), ""),
        "complex-mtx": (make.matrix_market(sp.coo_matrix(hermitian), symmetry="hermitian"), ""),
        "complex-petsc": (make.petsc(sp.csr_matrix(z), z[0], value=">c16"), ""),
        "complex-singles": (make.petsc(z / 3, value=">c8"), ""),
        "complex-hb": (make.harwell_boeing(np.tril(hermitian), "CHA"), ""),
        "complex-matlab": (make.matlab({"S": {"Z": z}}, "6"), ""),
        "complex-csv": ("\n".join(",".join(map(str, row)) for row in z.tolist()).encode(), ""),
        "labelled": (b',x,y\n0,"1,5",2\n1,3,"4,25"\n', ""),
    }


def damage(content: bytes, rng: random.Random) -> bytes:
    data = bytearray(content)
    for _ in range(rng.choice([1, 1, 1, 2, 4])):
        at, span, splice = rng.randrange(len(data) + 1), rng.randrange(1, 20), rng.choice(SPLICES)
        match rng.randrange(7):
            case 0:
                del data[at:]
            case 1:
                del data[at : at + span]
            case 2:
                data[at:at] = data[at : at + span]
            case 3:
                data[at:at] = splice
            case 4:
                data[at : at + len(splice)] = splice
            case _:
                data[at : at + 1] = rng.randbytes(1)
    return bytes(data)


def plain_number(field: str) -> float:
    return float(re.sub(r"(?<=[\d.])(?=[+-])", "e", re.sub("[dDqQ]", "e", field)))


def plain_matrix_market(content: bytes) -> Any:
    """The matrix in a general coordinate file; None for any other kind."""
    lines = [line.decode("latin-1") for line in content.removesuffix(b"\x1a").splitlines()]
    if lines[0] != "%%MatrixMarket matrix coordinate real general":
        return None
    records = [words for line in lines if (words := re.split("[%#]", line)[0].split())]
    (rows, cols, count), *entries = ([plain_number(word) for word in words] for words in records)
    assert count == len(entries)
    matrix = sp.dok_matrix((int(rows), int(cols)))
    for row, col, value in entries:
        assert row >= 1 and col >= 1 and row.is_integer() and col.is_integer()
        matrix[int(row) - 1, int(col) - 1] += value
    return matrix


def plain_csv(content: bytes) -> Any:
    """The matrix in a file of numbers and commas alone; None for any other kind."""
    try:
        rows = [
            [complex(cell.decode()) for cell in line.split(b",")] for line in content.splitlines()
        ]
    except ValueError:
        return None
    return None if b"_" in content else np.array(rows)


def check(name: str, content: bytes, argument: str, sound: Any, comm: Any) -> str:
    try:
        _, found = read_share(argument, comm)
    except InputError as error:
        assert len(str(error).splitlines()) == 1, str(error)
        return "refused"
    assert np.isfinite(found.values).all()
    expected = None
    if name in ("gzip", "bzip2", "xz"):  # their checksums allow no other matrix
        expected = sound if content[:2] in (b"\x1f\x8b", b"BZ", b"\xfd7") else None
    elif name in ("mtx", "csv", "complex-csv"):
        expected = plain_matrix_market(content) if name == "mtx" else plain_csv(content)
    if expected is None:
        return "read"
    whole = sp.vstack(comm.allgather(sp.csr_matrix(found.rows)))
    assert whole.shape == expected.shape and not (whole != sp.csr_matrix(expected)).nnz
    return "read and compared"


def fuzz(name: str, cases: int, seed: int, folder: Path, comm: Any) -> Counter[str]:
    """Collective. Count the outcomes, or raise at the first file that is mishandled."""
    content, suffix = comm.bcast(samples()[name])
    path, rng, outcomes = folder / name, random.Random(f"{name} {seed}"), Counter[str]()
    # On a small machine, a damaged size is refused where it would otherwise take a long time.
    with mock.patch("pjbd.io.reading.capacity.free_bytes_per_rank", lambda comm: 1e7):
        for case in range(cases + 1):
            damaged = damage(content, rng) if case else content
            comm.Barrier()
            if comm.rank == 0:
                path.write_bytes(damaged)
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("error")
                    outcome = check(name, damaged, f"{path}{suffix}", make.example(), comm)
            except Exception as error:
                raise AssertionError(f"{name}, seed {seed}, case {case}: {damaged!r}") from error
            assert case or outcome != "refused", f"the sound {name} file was refused"
            outcomes[outcome] += bool(case)
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(samples()))
    parser.add_argument("--cases", type=int, default=2000, help="for each kind of file")
    parser.add_argument("--seed", type=int, default=0)
    args, comm = parser.parse_args(), MPI.COMM_WORLD
    with tempfile.TemporaryDirectory() as folder:
        for name in args.names or samples():
            outcomes = fuzz(name, args.cases, args.seed, Path(comm.bcast(folder)), comm)
            if comm.rank == 0:
                counts = ", ".join(f"{n} {outcome}" for outcome, n in sorted(outcomes.items()))
                print(f"{name:18}{counts}", flush=True)


if __name__ == "__main__":
    main()
