"""The task of `pjbd regularize --psf`."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from pjbd.api.jobs.task import Task
from pjbd.api.measurements import Measurements
from pjbd.api.operands import caller_pair, owned
from pjbd.api.regularize import regularize_task
from pjbd.errors import InputError
from pjbd.io.arrays import DistributedArray
from pjbd.io.results import REPORT
from pjbd.io.storage.checkpoint import MANIFEST, list_checkpoints
from pjbd.io.storage.shared_npy import OwnedRange
from pjbd.parallel.agree import gather_rows, on_root
from pjbd.parallel.control import Control
from pjbd.parallel.environment.memory import free_bytes_per_rank
from pjbd.parallel.layout import Layout
from pjbd.parallel.runtime import Comm
from pjbd.problems.convolution import convolution_operator
from pjbd.problems.psf import NO_MARGINS, doubts, margins
from pjbd.tikhonov.memory import least_bytes
from pjbd.tikhonov.options import TikhonovOptions
from pjbd.tikhonov.result import TikhonovResult

# For each pixel: the gradient while it is assembled, and the blur's transforms and indices.
PAIR_BYTES = 450
# A pixel has an entry in x, one in b, and two in Lx.
ENTRIES_A_PIXEL = 4
# The size that is advised takes this share of the memory, which leaves room for its margins.
ADVISED = 0.9


def default_edges(
    options: TikhonovOptions, given: Measurements, resumed: str | None, comm: Comm
) -> str:
    """Collective. A rule would take the error of a reflection for signal, so it needs "unknown".

    A run in the folder `resumed` keeps the edges that it has, which its square A tells.
    """

    def was_reflected() -> bool:
        with suppress(InputError, OSError, ValueError, LookupError, TypeError):
            folder = Path(resumed or "")
            files = [*(path / MANIFEST for path in list_checkpoints(folder)), folder / REPORT]
            rows, columns = json.loads(files[0].read_text("utf-8"))["inputs"]["A"]["shape"]
            return bool(rows == columns)
        return False

    chooses = options.lambda_ is None and given.x0 is None
    return "unknown" if chooses and not (resumed and on_root(comm, was_reflected)) else "reflect"


@contextmanager
def deblurring_task(
    psf: DistributedArray,
    given: Measurements,
    options: TikhonovOptions,
    edges: str,
    plot: bool,
    comm: Comm,
) -> Iterator[Task]:
    """Collective. With "unknown" edges the unknowns include a margin, which x then leaves out."""
    (height, width), extent = (_pixels(each) for each in (given.b, psf))
    if extent[0] > height or extent[1] > width:
        raise InputError(
            f"the PSF {psf.name} ({extent[0]} x {extent[1]}) is larger than the image "
            f"{given.b.name} ({height} x {width}); the order is --psf FILE IMAGE"
        )
    if edges == "unknown" and given.x0 is not None:
        raise InputError("--x0 says nothing of the scene outside the frame: use --edges reflect")
    kernel = gather_rows(comm, psf.local).reshape(*extent, -1).mean(axis=2)
    added = (top, bottom), (left, right) = margins(kernel) if edges == "unknown" else NO_MARGINS
    scene = height + top + bottom, width + left + right
    _check_memory(given.b, scene[0] * scene[1], options, comm)
    with (
        owned(convolution_operator(kernel, (height, width), comm, added)) as A,
        caller_pair(A, f"grad:{scene[0]}x{scene[1]}", comm) as pair,
    ):
        name = f"blur by {psf.name}" + " with unknown edges" * (added != NO_MARGINS)
        named = replace(pair, names={"A": name, "L": f"grad:{height}x{width}"})
        task = regularize_task(named, given, options, plot, own_order=True)
        row, column = np.divmod(np.arange(*Layout(A).col_range), scene[1])
        inside = (top <= row) & (row < top + height) & (left <= column) & (column < left + width)
        stop = comm.scan(count := int(inside.sum()))

        def solve(control: Control) -> TikhonovResult:
            result = task.solve(control)
            return replace(result, x=result.x[inside])

        yield replace(
            task,
            solve=solve,
            trimmed={"x": OwnedRange(stop - count, stop, height * width)},
            notes=(*doubts(kernel, psf.name), *task.notes),
        )


def _pixels(array: DistributedArray) -> tuple[int, int]:
    shape = array.shape[:-1] if array.colour else array.shape
    if len(shape) != 2:
        raise InputError(
            f"{array.name} has the shape {array.shape}, and --psf takes only images, grey or colour"
        )
    return shape[0], shape[1]


def _check_memory(
    image: DistributedArray, pixels: int, options: TikhonovOptions, comm: Comm
) -> None:
    needed = (PAIR_BYTES * pixels + least_bytes(ENTRIES_A_PIXEL * pixels, options)) / comm.size
    if needed > (free := free_bytes_per_rank(comm)):
        height, width = (int(side * (ADVISED * free / needed) ** 0.5) for side in image.shape[:2])
        raise InputError(
            f"deblurring {image.name} needs about {needed / 1e9:.3g} GB of memory on each rank, "
            f"and {free / 1e9:.3g} GB are free. About {height} x {width} pixels would fit"
        )
