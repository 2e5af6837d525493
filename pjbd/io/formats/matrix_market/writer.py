"""A matrix as Matrix Market text, with the shortest digits that read back exactly."""

import numpy as np

from pjbd.io.reading.distribution import LocalRows, Sections, to_owners
from pjbd.parallel.layout import owned_range
from pjbd.parallel.runtime import Array, Comm

_LINES = 1 << 14


def sections(matrix: LocalRows, comm: Comm) -> Sections:
    """Collective. A coordinate file for a sparse matrix, an array file for a dense one."""
    height, width = matrix.shape
    rows = np.arange(*owned_range(height, comm))
    if matrix.dense:
        layout, sizes = "array", f"{height} {width}"
        indices, values = [], _in_column_order(matrix, rows, comm)
    else:
        csr = matrix.rows
        layout, sizes = "coordinate", f"{height} {width} {comm.allreduce(int(csr.nnz))}"
        indices, values = [(rows + 1).repeat(np.diff(csr.indptr)), csr.indices + 1], csr.data
    field, parts = (
        ("complex", [values.real, values.imag]) if matrix.is_complex else ("real", [values])
    )
    template = " ".join(["%d"] * len(indices) + ["%r"] * len(parts)) + "\n"
    header = f"%%MatrixMarket matrix {layout} {field} general\n{sizes}\n".encode()
    return [[header] if comm.rank == 0 else [], _lines(template, indices + parts)]


def _in_column_order(matrix: LocalRows, rows: Array, comm: Comm) -> Array:
    """Collective. This rank's run of the values, taken column by column."""
    height, width = matrix.shape
    fields = [(rows[:, None] + height * np.arange(width)).ravel(), matrix.values]
    to_owners(fields, height * width, comm)
    values = np.empty_like(fields[1])
    values[fields[0]] = fields[1]
    return values


def _lines(template: str, columns: list[Array]) -> list[bytes]:
    blocks = []
    for start in range(0, len(columns[0]), _LINES):
        table = np.column_stack([part[start : start + _LINES].astype(object) for part in columns])
        blocks.append((template * len(table) % tuple(table.ravel())).encode())
    return blocks
