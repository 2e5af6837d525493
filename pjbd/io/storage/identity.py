"""What makes two runs the same run, in terms that depend on neither ranks nor PETSc's build.

An identity has the keys "command", "options" and "inputs", the last a fingerprint by name.
"""

from typing import Any

import numpy as np

from pjbd.io.storage.checksum import CHUNK, combine, entry_sum, hashes, row_chunks
from pjbd.parallel.agree import total
from pjbd.parallel.assembly import has_entries, is_dense, local_dense, local_rows
from pjbd.parallel.operator import Operator
from pjbd.parallel.runtime import Array, Comm, Mat
from pjbd.parallel.scalars import REAL, as_reals

# These options bound the work and do not change it, so a resumed run may have other values.
ADJUSTABLE = ("max_steps",)

# Two probes must agree to this share of the sum of their terms' sizes, well above rounding.
PROBE_TOLERANCE = 1e-12


def matrix_fingerprint(matrix: Mat, exact: bool, dtype: np.dtype = REAL) -> dict[str, Any]:
    """Collective. A checksum of the nonzero entries, and a probe of the matrix's action.

    Only the probe is taken of a shell, or of entries that are not `exact` but were computed,
    with rounding that may differ from one machine or rank count to the next.
    """
    M = Operator(matrix, dtype)
    probe = _probe(M.comm, M.apply(_weights(*M.col_range, stream=0)), M.row_range[0])
    M.destroy()
    fingerprint: dict[str, Any] = {"shape": list(M.shape), "probe": probe}
    if exact and has_entries(matrix):
        fingerprint["checksum"] = combine(M.comm.allgather(_matrix_sum(M)))
    return fingerprint


def vector_fingerprint(comm: Comm, local: Array, start: int, exact: bool) -> dict[str, Any]:
    """Collective. The same for a vector whose local entries begin at index `start`."""
    length = comm.allreduce(len(local))
    fingerprint: dict[str, Any] = {"shape": [length], "probe": _probe(comm, local, start)}
    if exact:
        fingerprint["checksum"] = combine(comm.allgather(_dense_sum(local, start)))
    return fingerprint


def differences(stored: dict[str, Any], current: dict[str, Any]) -> list[str]:
    """In words, what keeps `current` from being a continuation of `stored`."""
    if stored.get("command") != current["command"]:
        return [f"it was made by `pjbd {stored.get('command')}`"]
    found = []
    old, new = stored.get("inputs", {}), current["inputs"]
    for name in sorted(old.keys() | new.keys()):
        if name not in old or name not in new:
            found.append(f"{name} was {'' if name in old else 'not '}given")
        elif old[name]["shape"] != new[name]["shape"]:
            was, now = (" x ".join(map(str, side[name]["shape"])) for side in (old, new))
            found.append(f"{name} was {was} and is now {now}")
        elif not _same_entries(old[name], new[name]):
            found.append(f"{name} has other entries")
    old = stored.get("options", {})
    for name, value in current["options"].items():
        # An option that the stored run did not know of came with a later version.
        if name not in ADJUSTABLE and old.get(name, value) != value:
            was, now = ("unset" if side is None else side for side in (old[name], value))
            found.append(f"{name.replace('_', '-')} was {was} and is now {now}")
    return found


def _same_entries(old: dict[str, Any], new: dict[str, Any]) -> bool:
    if "checksum" in old and "checksum" in new:
        return old["checksum"] == new["checksum"]
    before, now = np.array(old["probe"], float), np.array(new["probe"], float)
    return bool(np.all(abs(before - now) <= PROBE_TOLERANCE * before[-1]))


def _weights(start: int, stop: int, stream: int) -> Array:
    """Uniform in (−1, 1), and the same bits on every machine, as log and cos would not give."""
    words = hashes(np.full(stop - start, stream + 0.5), np.arange(start, stop, dtype=np.uint64))
    return (words >> np.uint64(11)).astype(float) / 2**52 - 1


def _probe(comm: Comm, local: Array, start: int) -> list[float]:
    """Two random combinations of the entries, then the sum of their sizes."""
    start, local = start * local.itemsize // REAL.itemsize, as_reals(local)
    with np.errstate(all="ignore"):  # The driver reports entries that are not finite.
        sums = [local @ _weights(start, start + len(local), stream) for stream in (1, 2)]
        return total(comm, np.array([*sums, abs(local).sum()])).tolist()


def _dense_sum(rows: Array, first_row: int) -> int:
    width, result = rows[:1].size, 0
    for chunk in row_chunks(rows):
        values = rows[chunk].ravel()
        kept = np.flatnonzero(values)
        offset = np.uint64((first_row + chunk.start) * width)
        result += entry_sum(values[kept], kept.astype(np.uint64) + offset)
    return result


def _matrix_sum(M: Operator) -> int:
    first_row = M.row_range[0]
    if is_dense(M.mat):
        return _dense_sum(local_dense(M.mat, M.dtype), first_row)
    csr = local_rows(M.mat, M.dtype)
    indptr, indices, data = csr.indptr, csr.indices, csr.data
    width, result = np.uint64(M.cols), 0
    for start in range(0, len(data), CHUNK):
        kept = np.flatnonzero(data[start : start + CHUNK]) + start
        rows = np.searchsorted(indptr, kept.astype(indptr.dtype), side="right") - 1 + first_row
        positions = rows.astype(np.uint64) * width + indices[kept].astype(np.uint64)
        result += entry_sum(data[kept], positions)
    return result
