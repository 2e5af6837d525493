"""The checkpoint format: exact, independent of the ranks, and checked."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

from pjbd import InputError
from pjbd.io.storage.checkpoint import Checkpoints, list_checkpoints
from pjbd.io.storage.checksum import CHUNK, combine, rows_sum
from pjbd.io.storage.shared_npy import OwnedRange, read_rows, write_rows
from pjbd.parallel.agree import on_root
from pjbd.parallel.control import Snapshot
from pjbd.parallel.layout import owned_range
from pjbd.parallel.runtime import MPI

pytestmark = pytest.mark.parallel

IDENTITY = {"command": "run", "options": {"k": 2}, "inputs": {}}
SIZES = {"n": 11, "m": 1, "p": 5}
BLOCKS = {
    "Z": ("n", np.arange(33.0).reshape(3, 11)),
    "U": ("m", np.array([[np.pi], [-np.inf]])),
    "u": ("p", np.empty((0, 5))),
}


def even(length, comm):
    return OwnedRange(*owned_range(length, comm), length)


def store(comm, folder):
    return Checkpoints(comm, folder, IDENTITY, {s: even(size, comm) for s, size in SIZES.items()})


def snapshot(comm, step):
    vectors = {
        name: (space, block[:, slice(*owned_range(SIZES[space], comm))])
        for name, (space, block) in BLOCKS.items()
    }
    values = {"step": step, "bound": math.inf, "word": "inf", "list": [0.1, None]}
    return Snapshot(values, {"B": np.eye(2) / 3, "locked": np.array([True, False])}, vectors)


def assert_same(found, expected):
    assert found.values == expected.values
    for name, array in expected.small.items():
        assert found.small[name].dtype == array.dtype
        assert np.array_equal(found.small[name], array)
    for name, (space, block) in expected.vectors.items():
        assert found.vectors[name][0] == space
        assert found.vectors[name][1].flags.c_contiguous
        assert np.array_equal(found.vectors[name][1], block)


@pytest.mark.parametrize("shape", [(CHUNK + 3, 3), (2, 4), (5, 0), (9,)])
def test_shared_file_is_what_numpy_would_write(comm, shared_tmp, shape):
    array, share = np.random.default_rng(0).standard_normal(shape), even(shape[0], comm)
    mine = array[share.start : share.stop]
    record = write_rows(comm, shared_tmp / "a.npy", np.asfortranarray(mine), share)
    assert np.array_equal(np.load(shared_tmp / "a.npy"), array)
    assert np.array_equal(read_rows(comm, shared_tmp / "a.npy", record, share), mine)


@pytest.mark.parametrize("shape", [(CHUNK + 3, 2), (1, 4), (9,)])
def test_complex_rows_are_stored_and_checked_in_both_parts(comm, shared_tmp, shape):
    parts, share = np.random.default_rng(0).standard_normal((*shape, 2)), even(shape[0], comm)
    array, path = parts @ [1, 1j], shared_tmp / "a.npy"
    mine = array[share.start : share.stop]
    # A rank with no rows need not know that the others' are complex.
    record = write_rows(comm, path, np.asfortranarray(mine) if len(mine) else mine.real, share)
    assert np.load(path).dtype == complex and np.array_equal(np.load(path), array)
    assert record["checksum"] == combine([rows_sum(parts)]) == combine([rows_sum(array)])
    assert np.array_equal(read_rows(comm, path, record, share, order="F"), mine)
    comm.Barrier()
    on_root(comm, lambda: np.save(path, array.conj()))
    with pytest.raises(InputError, match="does not match its checksum"):
        read_rows(comm, path, record, share)


def test_real_file_and_its_record_are_as_first_released(comm, shared_tmp):
    stored = Path(__file__).parents[2] / "fixtures" / "result-1"
    array, share = np.load(stored / "x.npy"), even(6, comm)
    record = write_rows(comm, shared_tmp / "x.npy", array[share.start : share.stop], share)
    assert (shared_tmp / "x.npy").read_bytes() == (stored / "x.npy").read_bytes()
    assert record == json.loads((stored / "result.json").read_text())["vectors"]["x"]


def test_state_comes_back_exactly_on_any_ranks(comm, shared_tmp):
    store(comm, shared_tmp).save(snapshot(comm, 1))
    assert_same(store(comm, shared_tmp).load(pytest.fail), snapshot(comm, 1))
    assert_same(store(MPI.COMM_SELF, shared_tmp).load(pytest.fail), snapshot(MPI.COMM_SELF, 1))


def test_last_two_are_kept(comm, shared_tmp):
    checkpoints = store(comm, shared_tmp)
    assert checkpoints.load(pytest.fail) is None
    paths = [checkpoints.save(snapshot(comm, step)) for step in range(4)]
    assert list_checkpoints(shared_tmp) == [paths[3], paths[2]]


def flip(content, place):
    return content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]


DAMAGE = {
    "missing": lambda path: path.unlink(),
    "empty": lambda path: path.write_bytes(b""),
    "short": lambda path: path.write_bytes(path.read_bytes()[:-8]),
    "bit in the header": lambda path: path.write_bytes(flip(path.read_bytes(), 20)),
    "bit near the end": lambda path: path.write_bytes(flip(path.read_bytes(), -16)),
}


@pytest.mark.parametrize("file", ["manifest.json", "small.npz", "vectors-1.npy"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_one_falls_back_to_the_one_before(comm, shared_tmp, file, damage):
    checkpoints = store(comm, shared_tmp)
    first, second = (checkpoints.save(snapshot(comm, step)) for step in (1, 2))
    on_root(comm, lambda: DAMAGE[damage](second / file))
    checkpoints, warnings = store(comm, shared_tmp), []
    assert_same(checkpoints.load(warnings.append), snapshot(comm, 1))
    assert len(warnings) == 1 and file in warnings[0] and second.name in warnings[0]
    third = checkpoints.save(snapshot(comm, 3))
    assert list_checkpoints(shared_tmp) == [third, first]


def test_later_format_is_refused_and_kept(comm, shared_tmp):
    path = store(comm, shared_tmp).save(snapshot(comm, 1)) / "manifest.json"
    on_root(comm, lambda: path.write_text(json.dumps({"format": 2})))
    with pytest.raises(InputError, match="has format 2.*reads format 1"):
        store(comm, shared_tmp).load(pytest.fail)
    assert path.exists()
