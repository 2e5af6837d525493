"""Matrix files as bytes, written without pjbd, and checks on what pjbd reads from them."""

import io
import tarfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp


def example(rows=7, cols=5, seed=0):
    """About half zeros; eighths, so that single precision and short formats are exact."""
    rng = np.random.default_rng(seed)
    return rng.integers(-99, 99, (rows, cols)) / 8 * (rng.random((rows, cols)) < 0.5) + 0.0


def complex_example(rows=7, cols=5):
    """Zeros, and real, imaginary and full entries."""
    return example(rows, cols) + 1j * example(rows, cols, seed=9)


def with_symmetry(a, symmetry):
    return {"symmetric": a + a.T, "hermitian": a + a.conj().T, "skew-symmetric": a - a.T}[symmetry]


def as_records(a, names=("real", "imag")):
    return np.ascontiguousarray(a).view([(name, a.real.dtype) for name in names])


def saved(save, *args, **options):
    """What `save(file, ...)` writes."""
    file = io.BytesIO()
    save(file, *args, **options)
    return file.getvalue()


def matrix_market(matrix, **options):
    return saved(scipy.io.mmwrite, matrix, **options)


def table(matrix, delimiter=","):
    return saved(np.savetxt, matrix, fmt="%.17g", delimiter=delimiter)


def petsc(*objects, index=">i4", value=">f8"):
    """A sparse Mat for each SciPy matrix, a dense one for a 2-D array, a Vec for a 1-D array."""
    parts = []
    for item in objects:
        if sp.issparse(item):
            csr = item.tocsr()
            words = [1211216, *csr.shape, csr.nnz, *np.diff(csr.indptr), *csr.indices]
        else:
            words = [1211216, *item.shape, -1] if item.ndim == 2 else [1211214, len(item)]
        values = csr.data if sp.issparse(item) else item
        parts += [np.array(words, index).tobytes(), values.astype(value).tobytes()]
    return b"".join(parts)


def _cards(values, spelling, per_line):
    if np.iscomplexobj(values):
        values = np.column_stack([values.real, values.imag]).ravel()
    fields = [spelling % value for value in values]
    return ["".join(fields[n : n + per_line]) for n in range(0, len(fields), per_line)]


def harwell_boeing(matrix, kind="RRA", vectors=(), vector_kind="F"):
    """Negative values fill their fields, so that neighbours touch."""
    csc = sp.csc_matrix(matrix)
    sections = [
        _cards(csc.indptr + 1, "%3d", 6),
        _cards(csc.indices + 1, "%2d", 8),
        _cards([] if kind[0] in "Pp" else csc.data, "%13.6E", 4),
        [line for block in vectors for line in _cards(block.T.ravel(), "%13.6E", 4)],
    ]
    counts = [len(section) for section in sections]
    header = [
        f"{'A title':72}KEY",
        "".join(f"{n:14}" for n in [sum(counts), *counts]),
        f"{kind:14}" + "".join(f"{n:14}" for n in (*csc.shape, csc.nnz, 0)),
        f"{'(6I3)':16}{'(8I2)':16}{'(1P,4E13.6)':20}{'(4E13.6)' * bool(vectors):20}",
        *([f"{vector_kind:14}{vectors[0].shape[1]:14}{0:14}"] if vectors else []),
    ]
    return "\n".join([*header, *sum(sections, []), ""]).encode()


def matlab(variables, version):
    if version == "4":
        return saved(scipy.io.savemat, variables, format="4")
    if version != "7.3":
        return saved(scipy.io.savemat, variables, do_compression=version == "7")
    h5py = pytest.importorskip("h5py")

    def stored(values):
        return as_records(values) if np.iscomplexobj(values) else values

    def store(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, content in value.items():
                store(node, field, content)
        elif sp.issparse(value):
            node, kind, csc = group.create_group(name), "double", value.tocsc()
            node.attrs["MATLAB_sparse"] = np.uint64(csc.shape[0])
            node["jc"] = csc.indptr.astype("u8")
            if csc.nnz:
                node["data"], node["ir"] = stored(csc.data), csc.indices.astype("u8")
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=[[ord(c)] for c in value]), "char"
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(stored(value)).T), "double"
            kind = "single" if np.asarray(value).real.dtype == np.float32 else kind
        node.attrs["MATLAB_class"] = np.bytes_(kind)

    content = io.BytesIO()
    with h5py.File(content, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + content.getvalue()[128:]


def tar_gz(members):
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w:gz") as archive:
        for name, data in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return content.getvalue()


class Files:
    """Puts contents in a folder that all ranks see, and reads them back. All is collective."""

    def __init__(self, folder, comm):
        self.folder, self.comm = folder, comm

    def put(self, content, name="matrix"):
        self.comm.Barrier()
        if self.comm.rank == 0:
            data = content.encode() if isinstance(content, str) else content
            (self.folder / name).write_bytes(data)
        self.comm.Barrier()
        return self.folder / name

    def load(self, path):
        """What `read_matrix` gives, as a whole array on every rank."""
        from pjbd import read_matrix
        from pjbd.parallel.assembly import local_dense
        from pjbd.parallel.scalars import marked_type

        matrix = read_matrix(path, self.comm)
        parts = self.comm.allgather(local_dense(matrix, marked_type(matrix)).copy())
        matrix.destroy()
        assert len({part.dtype for part in parts}) == 1
        return np.vstack(parts)

    def read(self, content, variable=None, name="matrix"):
        path = self.put(content, name)
        return self.load(path if variable is None else f"{path}:{variable}")

    def write(self, writer):
        """Let rank 0 call `writer` with the folder."""
        self.comm.Barrier()
        if self.comm.rank == 0:
            writer(self.folder)
        self.comm.Barrier()

    def array(self, argument):
        """What `read_array` gives for a name in the folder, whole on every rank."""
        from pjbd.io.arrays import read_array

        found = read_array(f"{self.folder}/{argument}", self.comm)
        return np.concatenate(self.comm.allgather(found.local)).reshape(found.shape)

    def gives(self, content, expected, variable=None):
        expected = np.asarray(expected, complex if np.iscomplexobj(expected) else float)
        np.testing.assert_array_equal(self.read(content, variable), expected, strict=True)

    def refuses(self, content, message, variable=None, name="matrix"):
        """Every rank gets the same one line, which names the file and matches `message`."""
        from pjbd import InputError

        with pytest.raises(InputError, match=message) as caught:
            self.read(content, variable, name)
        said = str(caught.value)
        assert said.startswith(str(self.folder / name)) and "\n" not in said
        assert set(self.comm.allgather(said)) == {said}
