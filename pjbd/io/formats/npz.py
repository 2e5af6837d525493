"""NumPy's .npz: a matrix from scipy.sparse.save_npz, or named arrays. Never unpickled."""

import io
import math
import zipfile
from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.io.formats import npy
from pjbd.io.reading.capacity import Capacity
from pjbd.io.reading.distribution import LocalRows, Sections, to_root
from pjbd.io.reading.source import Source
from pjbd.io.reading.validation import checked_sparse, dense_matrix, matrix_shape, require_numbers
from pjbd.parallel.runtime import Comm


def load(source: Source, capacity: Capacity) -> Any:
    with source.open() as stream, source.library_errors(".npz file"):
        with zipfile.ZipFile(stream) as archive:
            members = {e.filename[:-4]: e for e in archive.infolist() if e.filename[-4:] == ".npy"}
            if "xl/workbook.xml" in archive.namelist() or "content.xml" in archive.namelist():
                raise source.error("this is a spreadsheet workbook; save the sheet as CSV")
            if not members:
                raise source.error("this zip archive holds no NumPy array; unpack it first")
            sparse = {"format", "shape", "data"} <= members.keys()
            if sparse:
                source.refuse_variable("a sparse .npz file")
            names = list(members) if sparse else [_choose(source, list(members))]
            headers = {}
            for name in names:
                with archive.open(members[name]) as member:
                    headers[name] = npy.read_header(source, member, members[name].file_size)
        values = headers["data" if sparse else names[0]]
        dtype = require_numbers(source, values.dtype)
        entries = max(math.prod(header.shape) for header in headers.values())
        stream.seek(0)
        with np.load(stream, allow_pickle=False) as arrays:
            if not sparse:
                shape = matrix_shape(source, values.shape)
                capacity.check(source, shape, entries, dtype, on_root=True)
                return dense_matrix(source, arrays[names[0]])
            shape = matrix_shape(source, tuple(arrays["shape"][:8]))
        capacity.check(source, shape, entries, dtype, on_root=True)
        stream.seek(0)
        return checked_sparse(source, sp.load_npz(stream), shape)


def _choose(source: Source, names: list[str]) -> str:
    if source.variable in names:
        return str(source.variable)
    if source.variable is None and len(names) == 1:
        return names[0]
    raise source.choice_error(names)


def sections(matrix: LocalRows, comm: Comm) -> Sections:
    """Collective. The file for scipy.sparse.load_npz, all of it from rank 0."""
    whole = to_root(matrix, comm)
    if comm.rank != 0:
        return [[]]
    content = io.BytesIO()
    # SciPy's sparse matrices have no half precision.
    stored = np.promote_types(matrix.precision, np.complex64 if matrix.is_complex else np.float32)
    sp.save_npz(content, sp.csr_matrix(whole, dtype=stored))
    return [[content.getvalue()]]
