"""Which format a file has, by its first bytes, and who reads it."""

import re
from collections.abc import Callable
from typing import Any

from pjbd.io.formats import archive, harwell_boeing, hdf5, npy, npz
from pjbd.io.formats.matlab import reader as matlab
from pjbd.io.formats.matrix_market import reader as matrix_market
from pjbd.io.formats.petsc import reader as petsc_binary
from pjbd.io.formats.table import reader as table
from pjbd.io.reading.capacity import Capacity
from pjbd.io.reading.distribution import LocalRows
from pjbd.io.reading.source import Source
from pjbd.io.text import blocks
from pjbd.parallel.runtime import Comm

READ_BY_ALL: dict[str, Callable[[Source, Comm, Capacity], LocalRows]] = {
    "matrix-market": matrix_market.read,
    "petsc": petsc_binary.read,
    "npy": npy.read,
}
# Each returns the whole matrix, as a SciPy matrix or an array, with values of the type stored.
READ_BY_ROOT: dict[str, Callable[[Source, Capacity], Any]] = {
    "matlab": matlab.load,
    "harwell-boeing": harwell_boeing.load,
    "npz": npz.load,
    "table": table.load,
}

_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; decompress it, or use gzip, bzip2 or xz",
    b"\x80\x04\x95": "a Python pickle, which pjbd never loads; save it as .npy or .npz",
    b"\x80\x05\x95": "a Python pickle, which pjbd never loads; save it as .npy or .npz",
    b"version https://git-lfs": "a Git LFS pointer; fetch the data with 'git lfs pull'",
    b"# Created by Octave": "in Octave's text format; save it there with 'save -v7'",
}
_CONTROL_CHARACTER = re.compile(rb"[\x00-\x08\x0e-\x19]")
_WEB_PAGE = re.compile(rb"(?i)\s*<(!doctype html|html)")
# Such a file without its header would otherwise pass for a table, and give a wrong matrix.
_NEEDS_HEADER = re.compile(r"(?i)\.(mtx|mm|rb|hb|[rcpi][ushrz]a)(\.(gz|bz2|xz))?$")


def identify(source: Source) -> tuple[Source, str]:
    """The source that holds the matrix, which for an archive is a member, and its format."""
    head = source.head(512)
    if source.member is None and archive.is_tar(head):
        return identify(archive.choose_member(source))
    if not head:
        raise source.error("the file is empty")
    for magic, what in _NOT_READ.items():
        if head.startswith(magic):
            raise source.error(f"this is {what}")
    if head.startswith(b"\x93NUMPY"):
        return source, "npy"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return source, "npz"
    if petsc_binary.index_width(head):
        return source, "petsc"
    if matlab.version(head):
        return source, "matlab"
    if hdf5.has_signature(source):
        raise source.error(
            "this is an HDF5 file but not a MATLAB v7.3 one; save the matrix as .npy or .npz"
        )
    return source, _text_format(source)


def _text_format(source: Source) -> str:
    start = blocks.normalized(next(blocks.raw_blocks(source), b""))
    if matrix_market.BANNER.search(start):
        return "matrix-market"
    if harwell_boeing.HEADER.match(start):
        return "harwell-boeing"
    if _WEB_PAGE.match(start):
        raise source.error("this is a web page, not a matrix; the download may have failed")
    if _CONTROL_CHARACTER.search(start, 0, 1024):
        raise source.error(
            "this is no format that pjbd reads: Matrix Market, PETSc binary, MATLAB v4 to v7.3, "
            "Harwell-Boeing, Rutherford-Boeing, .npy, .npz or a table of numbers"
        )
    if _NEEDS_HEADER.search(source.member or source.path) or b"matrixmarket" in start[:99].lower():
        raise source.error(
            "the header is missing or damaged: expected a line like '%%MatrixMarket matrix "
            "coordinate real general', or the four lines that start a Harwell-Boeing file",
            1,
        )
    return "table"
