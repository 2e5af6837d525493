import csv
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from support import matrix_files as make

import fuzz_readers
from pjbd import InputError, read_matrix
from pjbd.cli.main import main
from pjbd.io.arrays import read_array
from pjbd.io.reader import read_share
from pjbd.io.reading import capacity, distribution
from pjbd.io.text import blocks
from pjbd.parallel.assembly import is_dense, local_dense
from pjbd.parallel.layout import Layout, owned_range
from pjbd.parallel.runtime import MPI, PETSc
from pjbd.parallel.scalars import COMPLEX, REAL, bulk, marked_type, width

pytestmark = pytest.mark.parallel

A, Z = make.example(), make.complex_example()
COARSE_EPS = {"f2": 2.0**-10, "f4": 2.0**-23, "c8": 2.0**-23}
WRITERS = {
    "mtx": lambda a: make.matrix_market(sp.coo_matrix(a), symmetry="general"),
    "mtx array": lambda a: make.matrix_market(a, symmetry="general"),
    "petsc": lambda a: make.petsc(sp.csr_matrix(a), value=a.dtype.newbyteorder(">")),
    "petsc dense": lambda a: make.petsc(a, value=a.dtype.newbyteorder(">")),
    "npy dense": lambda a: make.saved(np.save, a),
    "npy dense by columns": lambda a: make.saved(np.save, np.asfortranarray(a)),
    "npz": lambda a: make.saved(sp.save_npz, sp.csc_matrix(a)),
    "mat dense": lambda a: make.matlab({"a": a}, "7"),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("shape", [(7, 5), (1, 2)])
@pytest.mark.parametrize("example", [make.example, make.complex_example])
def test_layout_and_type(files, comm, name, shape, example):
    a = example(*shape) + 1
    matrix = read_matrix(files.put(WRITERS[name](a), "misleading.csv"))
    layout = Layout(matrix)
    assert (layout.dtype, layout.shape) == (a.dtype, shape)
    assert (layout.row_range, layout.col_range) == tuple(owned_range(n, comm) for n in shape)
    assert is_dense(matrix) == (" " in name)
    np.testing.assert_array_equal(local_dense(matrix, a.dtype), a[slice(*layout.row_range)])
    matrix.destroy()


@pytest.mark.parametrize(
    ("write", "types"),
    [
        (WRITERS["npy dense"], ["f2", "f4", ">f4", "f8", "i2", ">c8", "c16"]),
        (WRITERS["npy dense by columns"], ["f4"]),
        (lambda a: make.saved(np.savez, a), ["f2", ">f4", "f8", "i4"]),
        (WRITERS["npz"], ["f4", "f8", "i1", "c8"]),
        (lambda a: make.petsc(a, value=a.dtype), [">f4", ">f8", ">c8", ">c16"]),
        (lambda a: make.petsc(sp.csr_matrix(a.astype(float)), value=a.dtype), [">f4", ">f8"]),
        (lambda a: make.matlab({"a": a}, "4"), ["f4", "f8", "c8"]),
        (lambda a: make.matlab({"S": {"A": a}}, "7"), ["f4", "f8", "c8", "c16"]),
        (lambda a: make.matlab({"a": a}, "7.3"), ["f4", "f8", "c8", "c16"]),
    ],
)
def test_the_stored_precision_is_passed_on(files, write, types):
    for name in types:
        stored = ((Z if "c" in name else A) / 3).astype(name)
        matrix = read_matrix(files.put(write(stored)))
        assert matrix.getAttr("pjbd_eps") == COARSE_EPS.get(name[-2:])
        rows = slice(*Layout(matrix).row_range)
        np.testing.assert_array_equal(local_dense(matrix, marked_type(matrix)), stored[rows])
        matrix.destroy()


@pytest.mark.parametrize("single", [(A / 3).astype("f4"), (Z / 3).astype("c8")])
def test_convert_keeps_single_precision_or_says_that_it_cannot(files, comm, capsys, single):
    source = files.put(WRITERS["npy dense"](single))
    for name, eps in [("a.npz", 2.0**-23), ("a.mtx", None)]:
        assert main(["convert", str(source), str(files.folder / name)]) == 0
        assert ("float32" in capsys.readouterr().err) == (eps is None and comm.rank == 0)
        np.testing.assert_array_equal(files.load(files.folder / name), single)
        matrix = read_matrix(files.folder / name)
        assert matrix.getAttr("pjbd_eps") == eps
        matrix.destroy()


def test_other_communicators(files):
    path = files.put(WRITERS["mtx"](A))
    for comm in (MPI.COMM_SELF, PETSc.COMM_SELF):
        np.testing.assert_array_equal(local_dense(read_matrix(str(path), comm)), A)


@pytest.mark.parametrize("name", [name for name in WRITERS if "mtx" not in name])
def test_what_is_not_finite_is_placed(files, name):
    for value, word in ((np.nan, "NaN"), (-np.inf, "infinite")):
        for a, entry in ((A.copy(), value), (Z.copy(), value), (Z.copy(), complex(1, value))):
            a[5, 3] = entry
            files.refuses(WRITERS[name](a), f"row 6, column 4 .* is {word}")


def test_paths(files):
    np.testing.assert_array_equal(files.read(WRITERS["mtx"](A), name="12:30 é"), A)
    np.testing.assert_array_equal(files.read(make.petsc(A), "1", name="a:b"), A)
    for path, message in [(files.folder / "none:b", "no such file"), (files.folder, "directory")]:
        with pytest.raises(InputError, match=message):
            read_matrix(path)


def test_what_is_no_matrix(files):
    for content, message in [
        (b"", "empty"),
        (bytes(range(256)), "no format that pjbd reads"),
        (b"<!DOCTYPE html>\n1 2\n", "web page"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
    ]:
        files.refuses(content, message)


def test_a_claim_beyond_memory_allocates_nothing(files, monkeypatch):
    monkeypatch.setattr(capacity, "free_bytes_per_rank", lambda comm: 1e9)
    header = "%%MatrixMarket matrix coordinate real general\n"
    tracemalloc.start()
    try:
        files.refuses(header + "2000000000 2 1\n1 1 1\n", "line 2: .* GB of memory")
        files.refuses(make.tar_gz({"a.mtx": f"{header}9 9 900000000\n".encode()}), "GB of memory")
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_a_complex_matrix_counts_for_what_petsc_stores(files, comm, monkeypatch):
    a = np.ones((60, 20))
    room = 1.5 * bulk(REAL) * capacity.BYTES_PER_DENSE_ENTRY * a.size / comm.size
    monkeypatch.setattr(capacity, "free_bytes_per_rank", lambda comm: room)
    monkeypatch.setattr(capacity, "LARGEST_INDEX", 2000)
    files.gives(WRITERS["npy dense"](a), a)
    if width(COMPLEX) > 1:
        tall = sp.coo_matrix(([1j], ([0], [0])), (1001, 1))
        files.refuses(make.matrix_market(tall), "allow 1000 rows and columns of a complex matrix")
        monkeypatch.setattr(capacity, "LARGEST_INDEX", 10**6)
        files.refuses(WRITERS["npy dense"](1j * a), "GB of memory")


@pytest.mark.parametrize("name", ["mtx", "petsc", "npy dense", "npy dense by columns"])
def test_memory_falls_with_the_number_of_ranks(files, comm, monkeypatch, name):
    monkeypatch.setattr(blocks, "BLOCK", 1 << 13)
    monkeypatch.setattr(distribution, "ROUND", 1 << 10)
    a = make.example(300, 200) + 20
    path = files.put(WRITERS[name](a) if comm.rank == 0 else b"")
    tracemalloc.start()
    try:
        _, found = read_share(path, comm)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.4 * capacity.BYTES_PER_ENTRY * a.size / comm.size
    assert found.frobenius(comm) == pytest.approx(np.linalg.norm(a), rel=1e-13)


@pytest.mark.parametrize("name", ["mtx", "npy dense", "npy dense by columns", "mat dense"])
@pytest.mark.parametrize("shape", [(1, 7), (7, 1), (2, 5)])
@pytest.mark.parametrize("example", [make.example, make.complex_example])
def test_vectors_are_flattened_and_split(files, comm, name, shape, example):
    a = example(*shape)
    path = files.put(WRITERS[name](a))
    found = read_array(str(path), comm)
    assert found.shape == shape
    size = a.size if comm.rank == comm.size - 1 else 0
    np.testing.assert_array_equal(found.rows(size, 1, comm).ravel(), a.ravel()[:size])


def test_a_short_fuzz(shared_tmp, comm):
    cases = 100 if comm.size == 1 else 8
    for name in fuzz_readers.samples():
        outcomes = fuzz_readers.fuzz(name, cases, comm.size, shared_tmp, comm)
        assert outcomes["refused"] and outcomes.total() == cases


def _expectations(shared_data):
    """The argument for each row of both tables, the row, and the word for a refusal."""
    for table in ("EXPECTED.tsv", "EXPECTED_EXTRA.tsv"):
        with open(shared_data / "formats" / table) as file:
            for row in csv.DictReader(file, delimiter="\t"):
                variable = row.get("variable") or row.get("object", "")
                variable = variable.replace("right-hand side", "b").removeprefix("object ")
                argument = f"{shared_data}/formats/{row['file']}" + f":{variable}" * bool(variable)
                refusal = row.get("outcome", "").partition("refuse: ")[2]
                yield argument, row, "" if refusal == "complex" else refusal


def test_published_files(files, shared_data):
    cases = list(_expectations(shared_data))
    assert cases
    for argument, row, refusal in cases:
        if refusal:
            with pytest.raises(InputError, match=f"the matrix is {refusal}"):
                files.load(argument)
            continue
        a, norm = files.load(argument), float(row["frobenius"])
        assert a.shape == (int(row["rows"]), int(row["cols"])), argument
        assert np.count_nonzero(a) == int(row["nnz"]), argument
        assert np.linalg.norm(a) == pytest.approx(norm, rel=1e-13), argument
        assert np.iscomplexobj(a) == (row["sum"] == "complex"), argument
        if np.isrealobj(a):
            assert a.sum() == pytest.approx(float(row["sum"]), abs=1e-12 * norm), argument
