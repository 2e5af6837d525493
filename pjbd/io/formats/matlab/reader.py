"""MATLAB's .mat files: v4 to v7 through SciPy, v7.3 through h5py."""

from typing import Any

from pjbd.io.formats.matlab import v4, v5, v73
from pjbd.io.reading.capacity import Capacity
from pjbd.io.reading.source import Source

_VERSIONS = {b"\x00\x01IM": 5, b"\x01\x00MI": 5, b"\x00\x02IM": 73, b"\x02\x00MI": 73}
_READERS: dict[int | None, Any] = {4: v4, 5: v5, 73: v73}


def version(head: bytes) -> int | None:
    return 4 if v4.variable_bytes(head) else _VERSIONS.get(head[124:128])


def load(source: Source, capacity: Capacity) -> Any:
    reader = _READERS[version(source.head(512))]
    with (
        source.open() as stream,
        source.library_errors("MATLAB file"),
        reader.matrices(source, stream, capacity) as matrices,
    ):
        shapes = {name: shape for name, (shape, _) in matrices.items()}
        return matrices[_choose(source, shapes)][1]()


def _choose(source: Source, shapes: dict[str, tuple[int, ...]]) -> str:
    """The variable asked for, else the collection's matrix, else the only one beside scalars."""
    if source.variable is None:
        larger = [name for name, shape in shapes.items() if set(shape) != {1}] or list(shapes)
        choices = ["Problem.A", *(larger if len(larger) == 1 else [])]
    else:
        choices = [f"{front}{source.variable}" for front in ("", "Problem.", "Problem.aux.")]
        choices.append(f"{source.variable}.A")
    for name in choices:
        if name in shapes:
            return name
    raise source.choice_error(
        [f"{n} ({' x '.join(map(str, shape))})" for n, shape in shapes.items()]
    )
