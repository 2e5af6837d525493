"""Collectives of any size. The limit of a message is lowered, and a wrapper enforces it."""

import pickle

import numpy as np
import pytest

from pjbd import InputError
from pjbd.parallel import agree
from pjbd.parallel.layout import owned_range

pytestmark = pytest.mark.parallel

LIMIT = 200  # No multiple of a row's bytes below.


class ShortMessages:
    """A communicator that takes no argument of much over LIMIT bytes."""

    def __init__(self, comm):
        self.comm, self.rank, self.size = comm, comm.rank, comm.size

    def __getattr__(self, name):
        def call(*arguments, **options):
            for argument in arguments:
                data = argument[0] if isinstance(argument, list) else argument
                if name.islower():
                    assert len(pickle.dumps(data)) <= LIMIT + 32
                elif isinstance(data, np.ndarray | memoryview):
                    assert data.nbytes <= LIMIT
            return getattr(self.comm, name)(*arguments, **options)

        return call


@pytest.fixture
def short(comm, monkeypatch):
    monkeypatch.setattr(agree, "MESSAGE_BYTES", LIMIT)
    return ShortMessages(comm)


@pytest.mark.parametrize("shape", [(101, 3), (1, 70), (90,), (4, 0), (0, 2)])
@pytest.mark.parametrize("dtype", [float, complex, bool])
def test_rows_are_gathered(short, shape, dtype):
    whole = (np.random.default_rng(0).integers(0, 3, shape) / 7).astype(dtype)
    found = agree.gather_rows(short, np.asfortranarray(whole[slice(*owned_range(shape[0], short))]))
    assert found.dtype == dtype and found.shape == shape and np.array_equal(found, whole)


def test_rows_of_different_types_are_promoted(short):
    found = agree.gather_rows(short, np.array([short.rank]) if short.rank else np.array([0.5]))
    assert found.tolist() == [0.5, *range(1, short.size)]


@pytest.mark.parametrize("length", [0, 500])
def test_a_decision_is_broadcast(short, length):
    array, word = agree.on_root(short, lambda: (np.arange(length) / 3, "word"))
    assert np.array_equal(array, np.arange(length) / 3) and word == "word"
    assert array.flags.writeable


def test_sums(short):
    block = np.arange(90.0).reshape(9, 10).T
    assert np.array_equal(agree.total(short, block * (short.rank + 1)), block * sum_to(short.size))


def sum_to(count):
    return count * (count + 1) / 2


def test_all_hear_the_lowest_rank_that_failed(comm):
    with pytest.raises(InputError, match=f"^rank {comm.size // 2}$"), agree.shared_errors(comm):
        if comm.rank >= comm.size // 2:
            raise InputError(f"rank {comm.rank}")
