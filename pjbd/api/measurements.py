"""b, x₀ and the weights as the user has them, laid out like the pair; and the shape of x."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.api.jobs.library_call import from_vec
from pjbd.api.operands import NamedPair, split_factor
from pjbd.errors import InputError
from pjbd.io.arrays import DistributedArray, has_channels
from pjbd.io.text.fields import first_true
from pjbd.parallel.agree import shared_errors
from pjbd.parallel.convert import as_array
from pjbd.parallel.layout import Layout, owned_range
from pjbd.parallel.runtime import MPI, Array, Comm, PETSc, comm_of
from pjbd.parallel.scalars import kind_of
from pjbd.problems.operators import grid_shape, is_named
from pjbd.tikhonov.real_problem import Data


@dataclass(frozen=True)
class Measurements:
    b: DistributedArray
    x0: DistributedArray | None = None
    weights: DistributedArray | None = None
    truth: Array | None = None  # A built-in problem gives this rank's entries of its solution.

    def laid_out(self, pair: NamedPair) -> Data:
        """Collective."""
        A = Layout(pair.A)
        comm, (m, n), (rows, cols) = A.comm, A.shape, A.local_shape
        b = _split(self.b, m, rows, "rows", comm)
        x0 = weights = None
        if self.x0 is not None:
            x0 = _split(self.x0, n, cols, "columns", comm, b.shape[1:])
            require(self.x0, x0, np.isfinite(x0), comm)
        if self.weights is not None:
            # A size that does not fit may be the fault of b, from which A can take its own.
            doubts = self.weights.doubts + self.b.doubts
            weights = _weights(replace(self.weights, doubts=doubts), m, rows, comm)
        if self.b.masked is not None:
            weights = _masked_weights(self.b, weights, m, rows, comm)
        if weights is not None:
            b[weights == 0] = 0  # A missing value is often NaN.
        require(self.b, b, np.isfinite(b), comm, "; a missing value needs the weight 0")
        return Data(b, x0, weights)

    def notes(self, pair: NamedPair) -> tuple[str, ...]:
        """What the reading of tables left to say. A size that fits the pair settles any doubt."""
        sized_from_b = is_identity(pair.names.get("A", "")) and not _grid(pair.names.get("L", ""))
        settled = self.b.size == Layout(pair.A).rows and not sized_from_b
        notes = [note for given in (self.b, self.x0, self.weights) if given for note in given.notes]
        return tuple(dict.fromkeys([*notes, *(() if settled else self.b.doubts)]))

    def x_shape(self, pair: NamedPair) -> tuple[int, ...]:
        """That of one solution: L's grid, or else that of b if it has as many entries."""
        (m, n), shape = Layout(pair.A).shape, self.b.shape
        one_side = tuple(size for size in shape[: None if self.b.size == m else -1] if size > 1)
        grid = _grid(pair.names.get("L", ""))
        return tuple(size for size in grid or (one_side if m == n else ()) if size > 1) or (n,)


def _grid(l_text: str) -> tuple[int, ...] | None:
    name = l_text.rpartition("*")[2].strip()
    return grid_shape(name) if is_named(name) else None


def is_identity(a_text: str) -> bool:
    return a_text.rpartition("*")[2].strip() == "identity"


def identity_size(l_text: str, b: DistributedArray) -> int:
    """The columns of an A that is `identity`, beside a named L."""
    if grid := _grid(l_text):
        return prod(grid)
    # Differences run down the columns of a table.
    table = len(b.shape) == 2 and min(b.shape) > 1 and split_factor(l_text)[1] != "identity"
    return prod(b.shape[:-1]) if b.colour or table else b.size


def _split(
    given: DistributedArray, length: int, count: int, of: str, comm: Comm, widths: Any = None
) -> Array:
    """A vector of `length`, or several side by side: any number, unless it must be in `widths`."""
    if given.size == length:
        return given.rows(count, 1, comm).reshape(count)
    width = given.shape[-1] if given.shape else 0
    if width and given.size == length * width and (widths is None or width in widths):
        return given.rows(count, width, comm)
    shape = f" ({' x '.join(map(str, given.shape))})" * (given.size not in given.shape)
    cause = f"{given.name} has {given.size} entries{shape}, but A has {length} {of}"
    raise InputError(". Note: ".join([cause, *given.doubts]))


def _weights(given: DistributedArray, m: int, rows: int, comm: Comm) -> Array:
    if np.iscomplexobj(given.local):
        raise InputError(f"{given.name} has complex entries; weights must be real")
    # A mask is often saved in colour.
    weights = _split(given, m, rows, "rows", comm, given.shape[-1:] if given.colour else ())
    require(given, weights, np.isfinite(weights), comm)
    require(given, weights, weights >= 0, comm, "; no weight may be negative")
    weights = weights.mean(axis=1) if weights.ndim > 1 else weights
    if not comm.allreduce(bool(weights.any()), MPI.LOR):
        raise InputError(f"{given.name} has only zeros; some weight must be positive")
    return weights


def _masked_weights(
    b: DistributedArray, weights: Array | None, m: int, rows: int, comm: Comm
) -> Array:
    """The weights, with 0 for each row that the mask of b hides."""
    assert b.masked is not None
    flags = replace(b, local=b.masked.astype(float))
    hidden = _split(flags, m, rows, "rows", comm).reshape(rows, b.size // m) > 0
    kept = np.where(hidden.all(axis=1), 0.0, 1.0 if weights is None else weights)
    if comm.allreduce(bool(hidden[kept > 0].any()), MPI.LOR):
        raise InputError(
            f"the columns of {b.name} have different masks, but all columns share their weights; "
            "mask whole rows, or solve for each column on its own"
        )
    if not comm.allreduce(bool(kept.any()), MPI.LOR):
        raise InputError(f"every entry of {b.name} is masked or has the weight 0")
    return kept


def require(given: DistributedArray, local: Array, good: Array, comm: Comm, rule: str = "") -> None:
    """Collective. Name the first entry that is not good."""
    start, at = comm.scan(local.size) - local.size, first_true(~good.ravel())
    faults = comm.allgather(None if at is None else (start + at, local.flat[at]))
    for index, value in filter(None, faults):
        text = "NaN" if np.isnan(value) else "infinity" if np.isinf(value) else f"{value:g}"
        message = f"{given.name} has {text} at entry {index + 1} (counting from 1)"
        if given.lines is not None:
            row, column = divmod(index, given.shape[1])
            place = f"line {given.lines[row]}" + f", column {column + 1}" * (given.shape[1] > 1)
            message = f"{given.name}, {place} has {'no value' if np.isnan(value) else text}"
        raise InputError(comm.bcast(message) + rule)


def from_caller(name: str, given: Any, pair: tuple[Any, Any], comm: Comm) -> DistributedArray:
    """Collective. From a Vec, a list of Vecs as columns, or an array that every rank has whole."""
    vecs = given if isinstance(given, list | tuple) else [given]
    if not (vecs and all(isinstance(each, PETSc.Vec) for each in vecs)):
        with shared_errors(comm):
            values, masked = _array(name, given)
        mine = slice(*owned_range(values.size, comm))
        local = values.ravel()[mine].astype(kind_of(values))
        masked = None if masked is None else masked.ravel()[mine]
        return DistributedArray(
            name, values.shape, local, has_channels(values.shape), masked=masked
        )
    with shared_errors(comm):
        for vec in vecs:
            if not (vec and MPI.Comm.Compare(comm, comm_of(vec)) in (MPI.IDENT, MPI.CONGRUENT)):
                raise InputError(f"{name} must be a live Vec on the communicator of A and L")
        if len({(vec.getLocalSize(), vec.getBlockSize()) for vec in vecs}) > 1:
            raise InputError(f"the Vecs of {name} must have the same layout")
    local = np.column_stack([from_vec(vec, pair) for vec in vecs])
    return DistributedArray(name, (comm.allreduce(len(local)), len(vecs)), local.ravel())


def _array(name: str, given: Any) -> tuple[Array, Array | None]:
    values, masked = as_array(name, given.toarray() if sp.issparse(given) else given)
    if values.dtype.kind not in "biufc":
        raise InputError(f"{name} must be a PETSc Vec or an array of numbers")
    if masked is not None and name != "b":
        place = f"entry {masked.argmax() + 1} (counting from 1)"
        raise InputError(f"{name} is masked at {place}; only b may have a mask")
    return values, masked
