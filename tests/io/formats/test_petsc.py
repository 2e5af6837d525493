"""PETSc's binary format, as every build writes it."""

import gzip
import math
import os
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from support import matrix_files as make

from pjbd import InputError, read_matrix
from pjbd.io.formats.petsc import reader as petsc_binary
from pjbd.io.reading import capacity
from pjbd.parallel.assembly import from_local_rows
from pjbd.parallel.layout import owned_range
from pjbd.parallel.runtime import PETSc

pytestmark = pytest.mark.parallel

A, Z = make.example(), make.complex_example()
SPARSE = sp.csr_matrix(A)


@pytest.mark.parametrize("index", [">i4", ">i8"])
@pytest.mark.parametrize("value", [">f4", ">f8", ">c8", ">c16"])
def test_petsc_of_every_build(files, index, value):
    a = Z if "c" in value else A
    for matrix in (sp.csr_matrix(a), a):
        files.gives(make.petsc(matrix, index=index, value=value), a)
        system = make.petsc(matrix, a[:, 0], a[0], index=index, value=value)
        files.gives(system, a)
        files.gives(system, a[:, :1], variable="b")
        files.gives(gzip.compress(system), a[:1].T, variable="3")


@pytest.mark.parametrize("dense", [False, True])
def test_what_petsc_itself_writes(files, comm, dense):
    a = Z if PETSc.ScalarType is np.complex128 else A
    rows = (a if dense else sp.csr_matrix(a))[slice(*owned_range(len(A), comm))]
    matrix, path = from_local_rows(rows, A.shape, comm), files.folder / "a.dat"
    viewer = PETSc.Viewer().createBinary(str(path), "w", comm=comm)
    viewer.pushFormat(PETSc.Viewer.Format.NATIVE)
    numbering = PETSc.IS().createStride(2, comm=comm)
    for item in (matrix, numbering):
        item.view(viewer)
        item.destroy()
    viewer.destroy()
    comm.Barrier()
    np.testing.assert_array_equal(files.load(path), a)


@pytest.mark.parametrize("value", [">c8", ">c16"])
def test_complex_petsc_values_are_told_by_their_bits(files, value):
    noise = np.random.default_rng(0).standard_normal((7, 10)).view(complex)
    late = np.ones((400, 100), complex)
    late[-30:] += 0.5j
    for values in (
        *(noise, A + 1j * np.eye(7, 5), 1j * A, late),
        *(noise.real + 0j, noise.real + 1e-8j * noise.imag, (0.3 + 0.7j) * np.eye(3)),
        *(np.exp(0.3j) * np.diag([1, 3]), noise * np.logspace(-30, 30, 5)),
    ):
        files.gives(make.petsc(sp.csr_matrix(values), value=value), values.astype(value))


def test_real_values_from_a_complex_petsc(files):
    for values in (A, np.eye(3), 2 * np.eye(3), 3 * np.eye(3), 2 * np.eye(3) - np.eye(3, k=1)):
        files.gives(make.petsc(values, value=">c16"), values + 0j)


def quadruple(x):
    """IEEE binary128 for a nonzero Fraction, rounded down."""
    exponent = math.frexp(x)[1] - 1
    fraction = int(abs(x) * Fraction(2) ** (112 - exponent)) - 2**112
    return ((x < 0) << 127 | (exponent + 16383) << 112 | fraction).to_bytes(16, "big")


def test_petsc_values_whose_type_is_in_doubt(files):
    noise = np.random.default_rng(0).standard_normal(20)
    for values in ([2, -1, 2], [4, 1], ["0.1"], ["1/3", 2], noise):
        body = b"".join(quadruple(Fraction(value)) for value in values)
        header = np.array([1211214, len(values)], ">i4").tobytes()
        files.refuses(header + body, "may be complex doubles or reals of quadruple precision")
    for stencil in ([-1, 4, -1], [-1, 4 - np.exp(0.3j), -1]):
        content = make.petsc(np.array(stencil), value=">c8")
        files.refuses(content, "may be real doubles or complex singles")


def test_doubles_are_not_taken_for_complex_singles(files):
    noise = np.random.default_rng(0).standard_normal((7, 5))
    whole = [np.rint(noise * scale) for scale in (5e5, 1e9)]
    near_one = 1 + 1e-7 * abs(noise)
    for values in (noise, noise.astype("f4"), A / 3, A / 10, noise * 1e-300, near_one, *whole):
        files.gives(make.petsc(sp.csr_matrix(values)), values)


def test_a_repeated_double_is_not_taken_for_a_complex_single(files):
    values = np.full((30, 10), np.array([0x3FF23456_3F9ABCDE], "u8").view(float)[0])
    values[0] = np.random.default_rng(0).standard_normal(10)
    files.gives(make.petsc(sp.csr_matrix(values)), values)


def test_damaged_petsc_files(files):
    sound = make.petsc(SPARSE)

    def with_word(place, word):
        return sound[: 4 * place] + np.array(word, ">i4").tobytes() + sound[4 * place + 4 :]

    last_index = 4 + 7 + SPARSE.nnz - 1
    for content, message in [
        (sound[:-3], "truncated"),
        (sound[: -4 * SPARSE.nnz], "truncated"),  # to the length of a file of singles
        (make.petsc(SPARSE / 7)[: -4 * SPARSE.nnz], "truncated"),
        (sound[:10], "truncated"),
        (sound + b"tail!", "5 bytes .* no PETSc object"),
        (with_word(3, 2**31 - 2), "claims .* more than the file"),
        (with_word(1, -7), "negative"),
        (with_word(10, -1), "row 7 claims -1 entries"),
        (with_word(10, SPARSE[6].nnz + 1), f"rows have {SPARSE.nnz + 1} entries"),
        (with_word(last_index, 5), "row 7 has column index 5"),
    ]:
        files.refuses(content, message)
    files.refuses(sound, r"named 'b'.* 1 \(Mat, 7 x 5\)", variable="b")


def test_a_petsc_header_that_leaves_the_count_to_the_rows(files, monkeypatch):
    monkeypatch.setattr(petsc_binary, "_ROWS", 3)
    sound = make.petsc(SPARSE, A[:, 0])
    uncounted = sound[:12] + b"\x7f\xff\xff\xff" + sound[16:]
    files.gives(uncounted, A)
    files.gives(uncounted, A[:, :1], variable="b")
    for length in (30, 100):
        files.refuses(uncounted[:length], "truncated")


def test_a_petsc_file_with_more_entries_than_32_bits_count(files, comm, monkeypatch):
    monkeypatch.setattr(capacity, "free_bytes_per_rank", lambda comm: 1e9)
    rows, cols, path = 5000, 10**6, files.folder / "huge"
    if comm.rank == 0:
        with open(path, "wb") as file:  # The entries are a hole, which takes no disk space.
            file.write(np.array([1211216, rows, cols, 2**31 - 1, *[cols] * rows], ">i4").tobytes())
            file.seek(12 * rows * cols, os.SEEK_CUR)
            file.write(make.petsc(A[0]))
    np.testing.assert_array_equal(files.load(f"{path}:b"), A[:1].T)
    with pytest.raises(InputError, match="with 5000000000 entries (is beyond|needs about)"):
        read_matrix(path)
    if comm.rank == 0:
        path.unlink()
