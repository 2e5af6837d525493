import argparse
import os

import numpy as np
import pytest
import scipy.io
from support import matrix_files as make

from pjbd import InputError
from pjbd.cli import convert

A = make.example()


def execute(*args):
    parser = argparse.ArgumentParser()
    convert.add_arguments(parser)
    return convert.execute(parser.parse_args(map(str, args)))


@pytest.fixture
def files(shared_tmp, comm):
    return make.Files(shared_tmp, comm)


@pytest.mark.parallel
def test_a_file_is_replaced_only_on_request(files, comm, capsys):
    source, target = files.put(make.matlab({"A": A, "L": -A}, "7")), files.put("old", "a.mtx")
    with pytest.raises(InputError, match="a.mtx already exists.*--overwrite"):
        execute(f"{source}:L", target)
    assert target.read_text() == "old"
    assert execute(f"{source}:L", target, "--overwrite") == 0
    assert execute(target, target, "--overwrite") == 0
    np.testing.assert_array_equal(scipy.io.mmread(str(target)), -A)
    assert capsys.readouterr().out.count("7 x 5") == (2 if comm.rank == 0 else 0)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("a.xlsx", "must end in one of .petsc, .mtx, .npz"),
        ("missing/a.mtx", "cannot write .*No such file"),
        ("a.mtx", "line 2: 'x' is not a number"),
    ],
)
def test_the_target_is_checked_first_and_nothing_is_left(files, comm, target, message):
    source = files.put("1 2\n3 x\n")
    with pytest.raises(InputError, match=message):
        execute(source, files.folder / target)
    assert os.listdir(files.folder) == [source.name]


@pytest.mark.parallel
def test_a_complex_matrix_goes_through_every_format_unchanged(files, comm, capsys):
    z = make.complex_example() / 3
    path = files.put(make.matlab({"Z": z}, "7"))
    for name in ("z.petsc", "z.npz", "z.mtx"):
        assert execute(path, path := files.folder / name) == 0
    np.testing.assert_array_equal(scipy.io.mmread(str(path)).toarray(), z)
    said = f"7 x 5, complex, {np.count_nonzero(z)} nonzeros"
    assert capsys.readouterr().out.count(said) == (3 if comm.rank == 0 else 0)


def test_as_a_command(run_cli, tmp_path):
    (tmp_path / "a.rra").write_bytes(make.harwell_boeing(A))
    done = run_cli("convert", "a.rra", "a.mtx", cwd=tmp_path, timeout=60)
    assert done.returncode == 0, done.stderr
    np.testing.assert_array_equal(scipy.io.mmread(str(tmp_path / "a.mtx")).toarray(), A)
