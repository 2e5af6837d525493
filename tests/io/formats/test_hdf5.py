"""HDF5 files whose data lie elsewhere. The working directory is never that of the files."""

import gzip

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pjbd import InputError

pytestmark = pytest.mark.parallel

B = np.arange(1.0, 25).reshape(4, 6)


def virtual(path, inner="part", **options):
    """The data set `b`, whose halves are in two files beside it."""
    layout = h5py.VirtualLayout(B.shape, float)
    for row in 0, 2:
        with h5py.File(path.with_name(f"part{row}.h5"), "w") as part:
            part[inner] = B[row : row + 2]
        layout[row : row + 2] = h5py.VirtualSource(f"part{row}.h5", inner, (2, 6))
    with h5py.File(path, "w", **options) as file:
        file.create_virtual_dataset("b", layout).attrs["MATLAB_class"] = np.bytes_("double")


def fill(path, nodes, **options):
    with h5py.File(path, "w", **options) as file:
        for name, node in nodes.items():
            file[name] = node


def compress(path):
    path.with_suffix(".gz").write_bytes(gzip.compress(path.read_bytes()))


@pytest.mark.parametrize("inner", ["part", "b"])
def test_a_virtual_data_set_is_whole_or_refused(files, inner):
    files.write(lambda folder: (virtual(folder / "b.h5", inner), compress(folder / "b.h5")))
    assert_array_equal(files.array("b.h5"), B)
    with pytest.raises(InputError, match="virtual data set, which needs this file unpacked"):
        files.array("b.gz")
    for damage in (lambda path: fill(path, {"other": B}), lambda path: path.unlink()):
        files.write(lambda folder, damage=damage: damage(folder / "part2.h5"))
        with pytest.raises(InputError, match=f"virtual data set '/b' .* part2.h5:{inner}, which"):
            files.array("b.h5")


def test_a_virtual_matlab_matrix(files):
    def write(folder):
        virtual(folder / "A.mat", userblock_size=512)
        with open(folder / "A.mat", "r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")

    files.write(write)
    assert_array_equal(files.load(files.folder / "A.mat"), B.T)
    assert_array_equal(files.array("A.mat"), B.T)
    files.write(lambda folder: (folder / "part0.h5").unlink())
    with pytest.raises(InputError, match="virtual data set .* part0.h5"):
        files.load(files.folder / "A.mat")


def test_links_are_followed(files):
    def write(folder):
        raw, top = h5py.ExternalLink("raw.h5", "/data"), h5py.ExternalLink("raw.h5", "/")
        fill(folder / "raw.h5", {"data": B, "same": h5py.SoftLink("/data"), "loop": top})
        fill(folder / "only.h5", {"b": raw})
        fill(folder / "both.h5", {"data": 100 - B, "b": raw, "group": top})
        compress(folder / "both.h5")

    files.write(write)
    for argument in "raw.h5", "only.h5", "both.h5:b", "both.h5:group/data":
        assert_array_equal(files.array(argument), B, argument)
    assert_array_equal(files.array("both.gz:data"), 100 - B)
    files.write(lambda folder: (folder / "raw.h5").unlink())
    causes = {
        "both.h5": "several matrices",
        "both.gz:b": "'b' is a link to raw.h5:/data, which needs this file unpacked",
        "only.h5": "'b' is a link to raw.h5:/data, which cannot be opened",
        "both.h5:group/data": "'group' is a link",
    }
    for argument, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            files.array(argument)


@pytest.mark.parametrize("size", [512, 8192])
def test_a_user_block(files, size):
    files.write(lambda folder: fill(folder / "b.h5", {"b": B}, userblock_size=size))
    files.write(lambda folder: compress(folder / "b.h5"))
    assert_array_equal(files.array("b.h5"), B)
    assert_array_equal(files.array("b.gz"), B)
    with h5py.File(files.folder / "b.h5"):  # The caller may have the file open too.
        assert_array_equal(files.array("b.h5"), B)
    with pytest.raises(InputError, match="an HDF5 file but not a MATLAB"):
        files.load(files.folder / "b.h5")


def test_raw_files_and_unknown_filters(files):
    def write(folder):
        B.tofile(folder / "raw")
        with h5py.File(folder / "b.h5", "w") as file:
            for name, offset in {"whole": 0, "short": 8}.items():
                segment = str(folder / "raw"), offset, B.nbytes
                file.create_dataset(name, B.shape, float, external=[segment])
            file.create_dataset("odd", B.shape, float, compression=400, allow_unknown_filter=True)

    files.write(write)
    assert_array_equal(files.array("b.h5:whole"), B)
    for name, cause in {"short": "too short", "odd": "filter 400.*HDF5_PLUGIN_PATH"}.items():
        with pytest.raises(InputError, match=cause):
            files.array(f"b.h5:{name}")
