"""Build the library that counts MPI calls, and read its counters."""

import ctypes
import subprocess
from pathlib import Path

KINDS = ("Reductions", "Other collectives", "Messages", "Bytes sent")


def build(folder: Path) -> Path:
    """The library to name in LD_PRELOAD."""
    library, source = folder / "counters.so", Path(__file__).with_suffix(".c")
    subprocess.run(["mpicc", "-shared", "-fPIC", "-O2", source, "-o", library, "-ldl"], check=True)
    return library


def read() -> list[int]:
    """This process's totals so far, in the order of KINDS."""
    return list((ctypes.c_longlong * len(KINDS)).in_dll(ctypes.CDLL(None), "traffic"))
