"""A phantom of N × N pixels in C order, and operators that blur it or pass rays through it."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import correlate1d

from pjbd.parallel.assembly import from_local_rows
from pjbd.parallel.layout import owned_range
from pjbd.parallel.runtime import INDEX, Array, Comm, Mat, PETSc, Vec

# Shepp and Logan's head with Toft's contrast: value, half-axes, centre, angle in degrees.
ELLIPSES = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)
MOST_ANGLES = 180
# Crossings of rays and pixel lines assembled at a time, which bounds the temporaries.
BATCH = 1 << 20


def phantom(size: int, pixels: Array) -> Array:
    row, column = np.divmod(pixels, size)
    points = (2 * column + 1 - size + 1j * (size - 1 - 2 * row)) / size
    values = np.zeros(len(pixels))
    for value, a, b, x, y, degrees in ELLIPSES:
        turned = (points - complex(x, y)) * np.exp(-1j * np.radians(degrees))
        values += value * ((turned.real / a) ** 2 + (turned.imag / b) ** 2 <= 1)
    return values


def blur_weights(size: int) -> Array:
    """A Gaussian of N/128 pixels' deviation, 1.5 at least, cut off at four deviations."""
    deviation = max(size / 128, 1.5)
    reach = int(np.ceil(4 * deviation))
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / deviation) ** 2)
    return weights / weights.sum()


def blurred(image: Array, weights: Array) -> Array:
    """The image is black outside, which makes the operator symmetric."""
    return correlate1d(correlate1d(image, weights, 0, mode="constant"), weights, mode="constant")


class _Blur:
    """Each rank fetches the lines of the image that reach its own pixels."""

    def __init__(self, size: int, comm: Comm) -> None:
        self.size, self.weights = size, blur_weights(size)
        start, stop = owned_range(size**2, comm)
        reach = len(self.weights) // 2
        first = max(start // size - reach, 0) * size
        last = min(-(-stop // size) + reach, size) * size
        self.own = slice(start - first, stop - first)
        self.strip = PETSc.Vec().createSeq(last - first, comm=PETSc.COMM_SELF)
        layout = PETSc.Vec().createMPI((stop - start, size**2), comm=comm)
        wanted = PETSc.IS().createStride(last - first, first, 1, comm=PETSc.COMM_SELF)
        self.scatter = PETSc.Scatter().create(layout, wanted, self.strip, None)
        layout.destroy()
        wanted.destroy()

    def mult(self, _: Mat, x: Vec, y: Vec) -> None:
        self.scatter.scatter(x, self.strip)
        lines = self.strip.array_r.real.reshape(-1, self.size)
        y.array[:] = blurred(lines, self.weights).ravel()[self.own]

    multTranspose = mult

    def destroy(self, _: Mat) -> None:
        self.scatter.destroy()
        self.strip.destroy()


def blur_operator(size: int, comm: Comm) -> Mat:
    """Collective. Matrix-free."""
    start, stop = owned_range(size**2, comm)
    sizes = (stop - start, size**2)
    matrix = PETSc.Mat().createPython((sizes, sizes), _Blur(size, comm), comm=comm)
    matrix.setUp()
    return matrix


def sinogram_shape(size: int) -> tuple[int, int]:
    """Angles over half a turn, and parallel rays one pixel apart that cover the diagonal."""
    return min(size, MOST_ANGLES), int(np.ceil(np.sqrt(2) * size))


def tomography_operator(size: int, comm: Comm) -> Mat:
    """Collective. Line integrals in units of a pixel, one row a ray, angle by angle."""
    angles, rays = sinogram_shape(size)
    owned = np.arange(*owned_range(angles * rays, comm))
    batches = np.array_split(owned, len(owned) * size // BATCH + 1)
    rows = sp.vstack([_ray_rows(size, batch) for batch in batches], format="csr")
    return from_local_rows(rows, (angles * rays, size**2), comm)


def _ray_rows(size: int, numbers: Array) -> Any:
    """Joseph's method: interpolate linearly on each line of pixels that the ray crosses."""
    angles, rays = sinogram_shape(size)
    theta = np.pi / angles * (numbers // rays)[:, None]
    offset = (numbers % rays - (rays - 1) / 2)[:, None]
    # The ray is column·cos θ − row·sin θ = offset, about the centre.
    steep = abs(np.cos(theta)) >= abs(np.sin(theta)) - 1e-9
    across = np.where(steep, np.cos(theta), -np.sin(theta))
    along = np.where(steep, -np.sin(theta), np.cos(theta))
    line, centre = np.arange(size, dtype=INDEX), (size - 1) / 2
    place = ((offset - along * (line - centre)) / across + centre)[..., None]
    near = np.floor(place).astype(INDEX) + np.arange(2, dtype=INDEX)
    weights = (1 - abs(place - near)) / abs(across)[..., None]
    pixels = np.where(steep[..., None], line[:, None] * size + near, near * size + line[:, None])
    inside = (near >= 0) & (near < size)
    indptr = np.concatenate([[0], np.cumsum(inside.sum(axis=(1, 2)))])
    return sp.csr_matrix((weights[inside], pixels[inside], indptr), (len(numbers), size**2))
