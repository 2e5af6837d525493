"""Named operators and built-in pairs, against dense constructions and LAPACK."""

from functools import reduce
from types import SimpleNamespace

import numpy as np
import pytest

from pjbd.errors import InputError
from pjbd.io.reading import capacity
from pjbd.parallel.assembly import is_dense, local_dense
from pjbd.problems.operators import grid_shape, is_named, named_operator
from pjbd.problems.pairs import build_pair

pytestmark = pytest.mark.parallel


def whole(matrix, comm):
    return np.vstack(comm.allgather(np.array(local_dense(matrix))))


def dense_gradient(shape):
    def along(axis):
        eyes = [np.eye(size) for size in shape]
        eyes[axis] = -np.diff(eyes[axis], axis=0)
        return reduce(np.kron, eyes)

    return np.vstack([along(axis) for axis in range(len(shape))])


def finite_values(A, L):
    """Descending, from the two blocks of a QR factorization."""
    Q = np.linalg.qr(np.vstack([A, L]))[0]
    c = np.linalg.svd(Q[: len(A)], compute_uv=False)
    s = np.linalg.svd(Q[len(A) :], compute_uv=False)
    s = np.pad(s, (0, len(c) - len(s)))[::-1]
    return c[s > 1e-10] / s[s > 1e-10]


@pytest.mark.parametrize("n", [3, 11])
@pytest.mark.parametrize("order, name", [(0, "identity"), (1, "diff1"), (2, "diff2")])
def test_differences(comm, order, name, n):
    expected = (-1) ** order * np.diff(np.eye(n), order, axis=0)
    assert np.array_equal(whole(named_operator(name, n, comm), comm), expected)


@pytest.mark.parametrize("shape", [(2, 1), (1, 5), (4, 3), (3, 1, 2), (2, 3, 4)])
def test_gradient_and_its_grid_pair(comm, shape):
    sizes, n, expected = "x".join(map(str, shape)), int(np.prod(shape)), dense_gradient(shape)
    assert grid_shape(f"grad:{sizes}") == shape
    assert np.array_equal(whole(named_operator(f"grad:{sizes}", n, comm), comm), expected)
    pair = build_pair(f"grid:{sizes}", comm)
    assert np.array_equal(whole(pair.L, comm), expected)
    np.testing.assert_allclose(whole(pair.A, comm), np.eye(n) - expected.T @ expected / 20)


def test_columns_follow_the_callers_layout(comm):
    mine = 6 if comm.rank == comm.size - 1 else 0
    L = named_operator("grad:2x3", 6, comm, local_cols=mine)
    assert L.getLocalSize()[1] == mine
    assert np.array_equal(whole(L, comm), dense_gradient((2, 3)))


def test_paths_are_not_names():
    for path in ("diff1.mtx", "gradient.mat:L", "data/identity"):
        assert not is_named(path)
        assert grid_shape(path) is None


@pytest.mark.parametrize(
    "name, n, cause",
    [
        ("diff1", 1, "at least 2 columns"),
        ("diff2", 2, "at least 3 columns"),
        ("diff3", 9, "not one of"),
        ("grad:3x4", 13, "12 grid points, but A has 13"),
        ("grad:12", 12, "two or three"),
        ("identity", 10**17, "too large"),
    ],
)
def test_bad_operators(comm, name, n, cause):
    with pytest.raises(InputError, match=cause):
        named_operator(name, n, comm)


@pytest.mark.parametrize(
    "spec", ["a1:1", "a1:40", "a2:8", "a2:50", "grid:2x1", "grid:7x5", "grid:6x6", "grid:4x4x4"]
)
@pytest.mark.parametrize("k", [1, 7, 100])
def test_known_values_are_those_of_lapack(comm, spec, k):
    pair = build_pair(spec, comm)
    values = finite_values(whole(pair.A, comm), whole(pair.L, comm))
    np.testing.assert_allclose(pair.known(k, "largest"), values[:k], rtol=1e-12)
    np.testing.assert_allclose(pair.known(k, "smallest"), values[::-1][:k], rtol=1e-12)


@pytest.mark.parametrize(
    "spec, kappa, cosines",
    [
        ("a1:30", 1e5, np.arange(30, 0, -1) / 60),
        ("a2:30", 10, np.r_[0.99, 0.98, 0.97, np.linspace(0.96, 0.04, 24), 0.03, 0.02, 0.01]),
    ],
)
def test_constructions_of_the_paper(comm, spec, kappa, cosines):
    pair = build_pair(spec, comm)
    stacked = np.vstack([whole(pair.A, comm), whole(pair.L, comm)])
    assert np.linalg.cond(stacked) == pytest.approx(kappa)
    np.testing.assert_allclose(pair.known(30), cosines / np.sqrt(1 - cosines**2))
    assert is_dense(pair.A) == spec.startswith("a2")


@pytest.mark.parametrize("spec, n", [("a1", 10000), ("a2", 800)])
def test_default_sizes(comm, spec, n):
    pair = build_pair(spec, comm)
    assert pair.A.getSize() == pair.L.getSize() == (n, n)


@pytest.mark.parametrize(
    "spec, cause",
    [
        ("a3", "unknown problem"),
        ("grid", "unknown problem"),
        ("a1:", "whole size"),
        ("a1:1e3", "whole size"),
        ("a2:7", "at least 8"),
        ("grid:4x0", "positive sizes"),
        ("grid:2x2x2x2", "two or three"),
        ("a1:99999999999999", "too large"),
        ("a2:10000000", "too large"),
        ("grid:100000x100000x100000", "too large"),
    ],
)
def test_bad_pairs(comm, spec, cause):
    with pytest.raises(InputError, match=cause):
        build_pair(spec, comm)


def test_rows_of_both_matrices_count_against_the_indices(monkeypatch):
    monkeypatch.setattr(capacity, "LARGEST_INDEX", 2**31 - 1)
    many = SimpleNamespace(size=64)  # Refused before any rank is spoken to.
    with pytest.raises(InputError, match=f"{4 * 850**3 - 3 * 850**2} rows together") as refusal:
        build_pair("grid:850x850x850", many)
    side = max(side for side in range(850) if 4 * side**3 - 3 * side**2 < 2**31)
    assert str(refusal.value).endswith(f"as far as grid:{side}x{side}x{side}")


@pytest.mark.parametrize("spec", ["a1:600", "a2:100", "grid:40x30", "grid:20x10x10"])
def test_what_is_said_to_fit_does(comm, monkeypatch, spec):
    monkeypatch.setattr(capacity, "LARGEST_INDEX", 1000)
    with pytest.raises(InputError, match="indices allow 1000") as refusal:
        build_pair(spec, comm)
    pair = build_pair(str(refusal.value).split()[-1], comm)
    A, L = whole(pair.A, comm), whole(pair.L, comm)
    entries = A.size + L.size if is_dense(pair.A) else np.count_nonzero(np.vstack([A, L]))
    assert 600 < max(len(A) + len(L), entries / comm.size) <= 1000


def test_a_matrix_beyond_the_memory_that_the_job_may_use_is_refused(comm, monkeypatch):
    monkeypatch.setattr(capacity, "free_bytes_per_rank", lambda comm: 1e6)
    with pytest.raises(InputError, match="too large: .* GB of memory on each rank"):
        build_pair("grid:300x300", comm)
