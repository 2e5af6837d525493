"""The problems of `pjbd regularize` that come from files, and the image that it writes."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pjbd.api.jobs.task import Task
from pjbd.api.measurements import Measurements, identity_size, is_identity
from pjbd.api.operands import NamedPair, caller_pair, load_pair, owned, split_argument, split_factor
from pjbd.errors import InputError
from pjbd.io.arrays import DistributedArray, has_channels, read_array
from pjbd.io.formats.images import image_file, image_name
from pjbd.io.reader import read_matrix
from pjbd.io.results import REPORT, load_result, read_report
from pjbd.io.storage.durable import fresh_path, os_errors
from pjbd.io.storage.shared_file import write_alone
from pjbd.io.tikhonov_figures import visible
from pjbd.parallel.agree import on_root
from pjbd.parallel.layout import Layout
from pjbd.parallel.runtime import Comm
from pjbd.problems.operators import is_named, named_operator

_IMAGE_NAMES = ("x.png", "x.tif")


@contextmanager
def file_pair(a_text: str, l_text: str, b: DistributedArray, comm: Comm) -> Iterator[NamedPair]:
    """Collective. As `load_pair`, but A may be `identity`, sized from L or else from b."""
    with ExitStack() as scope:
        if not is_identity(a_text):
            yield scope.enter_context(load_pair(a_text, l_text, comm, "L"))
            return
        (factor, name, gram), L = on_root(comm, lambda: split_argument(l_text)), l_text
        if is_named(name):
            n = identity_size(l_text, b)
        else:
            matrix = L = scope.enter_context(owned(read_matrix(name, comm), factor))
            n = Layout(matrix).cols
        A = scope.enter_context(owned(named_operator("identity", n, comm), split_factor(a_text)[0]))
        pair = scope.enter_context(caller_pair(A, L, comm))
        yield replace(pair, names={"A": a_text, "L": l_text}, grams="L" * gram)


def read_measurements(
    b: DistributedArray, x0: str | None, weights: str | None, comm: Comm
) -> Measurements:
    """Collective. With the prior and the weights from their files."""
    prior, w = (None if path is None else read_array(path, comm) for path in (x0, weights))
    # In one column, a spreadsheet saves an empty cell as a blank line. The weights tell if it is.
    if w and b.with_gaps and w.size == b.with_gaps.shape[0]:
        b = b.with_gaps
    return Measurements(b, prior, w)


@contextmanager
def writing_image(
    task: Task, given: Measurements, out: str | None, replacing: bool, always: bool, comm: Comm
) -> Iterator[Task]:
    """Collective. Once the task has run, write x as an image, if it is one and b was (or `always`).

    It has the type of b's pixels if it has their shape, and otherwise single precision.
    """
    b, shape = given.b, given.x_shape(task.pair)
    if b.size != Layout(task.pair.A).rows:
        shape += b.shape[-1:]
    alike = shape == b.shape and b.depth is not None and b.depth.kind in "iuf"
    depth = b.depth if alike else np.float32
    wanted = (always or b.depth is not None) and (len(shape) == 2 or has_channels(shape))
    name = image_name(shape, depth) if wanted and out else None
    if out is None:
        yield task
        return
    folder = Path(out)
    earlier = on_root(comm, lambda: _earlier_image(folder, name, replacing))

    def remarks(result: Any) -> dict[str, Any]:
        return task.remarks(result) | ({"image": name} if name else {})

    def write() -> None:
        if (stored := _stored_image(folder)) != earlier and earlier:
            (folder / earlier).unlink(missing_ok=True)
        if name and stored == name:
            staging = fresh_path(folder, ".pjbd-image")
            with os_errors(f"write {name}"):
                write_alone(
                    staging, image_file(visible(load_result(folder).x).reshape(shape), depth)
                )
                staging.replace(folder / name)

    yield replace(task, remarks=remarks)
    on_root(comm, write)


def _stored_image(folder: Path) -> str | None:
    """The image that belongs to the result in `folder`."""
    try:
        name = read_report(folder / REPORT).get("image")
    except InputError:
        return None
    return name if name in _IMAGE_NAMES else None


def _earlier_image(folder: Path, name: str | None, replacing: bool) -> str | None:
    earlier = _stored_image(folder)
    if name and name != earlier and (folder / name).exists() and not replacing:
        raise InputError(
            f"{folder} holds {name} already: give --overwrite to replace it, or another --out"
        )
    return earlier
