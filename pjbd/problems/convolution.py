"""Blurring a scene by a point spread function. The scene is reflected at its edges, and the image
is the part of it that lies inside some margins."""

import numpy as np
from scipy import fft

from pjbd.errors import InputError
from pjbd.parallel.layout import owned_range
from pjbd.parallel.operator import Operator
from pjbd.parallel.runtime import INDEX, Array, Comm, Mat, PETSc, Vec
from pjbd.parallel.scalars import COMPLEX
from pjbd.parallel.shell import by_parts, shell
from pjbd.problems.psf import NO_MARGINS, Margins

# A PSF whose sum is below this share of its entries' sizes has lost the image's brightness.
LEAST_PSF_SUM = 1e-8


def _reflected(indices: Array, size: int) -> Array:
    """… 1 0 | 0 1 … size−1 | size−1 …"""
    folded = indices % (2 * size)
    return np.minimum(folded, 2 * size - 1 - folded)


def _scene(shape: tuple[int, int], margins: Margins) -> tuple[int, int]:
    return shape[0] + sum(margins[0]), shape[1] + sum(margins[1])


def _sizes(pixels: int, comm: Comm) -> tuple[int, int]:
    start, stop = owned_range(pixels, comm)
    return stop - start, pixels


class _Convolution:
    """Each rank fetches its own lines with a mirrored frame, and convolves that by FFT."""

    def __init__(self, psf: Array, shape: tuple[int, int], comm: Comm, margins: Margins) -> None:
        height, width = shape
        tall, wide = _scene(shape, margins)
        start, stop = owned_range(height * width, comm)
        first, last = start // width, -(-stop // width)
        self.lines, self.width = last - first, width
        self.own = slice(start - first * width, stop - first * width)
        # Zeros about the PSF would only widen the frame.
        rows, columns = (np.flatnonzero(psf.any(axis=axis)) for axis in (1, 0))
        centre = np.array(psf.shape) // 2
        down = np.arange(first - rows[-1], last - rows[0]) + centre[0] + margins[0][0]
        across = np.arange(-columns[-1], width - columns[0]) + centre[1] + margins[1][0]
        kernel = psf[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        self.framed = len(down), len(across)
        self.padded = [fft.next_fast_len(max(size, 1), real=True) for size in self.framed]
        # Correlating with the turned kernel puts the valid part at the origin.
        self.backward = fft.rfft2(kernel[::-1, ::-1], self.padded)
        self.forward = self.backward.conj()
        pixels = np.add.outer(_reflected(down, tall) * wide, _reflected(across, wide))
        self.frame = PETSc.Vec().createSeq(pixels.size, comm=PETSc.COMM_SELF)
        layout = PETSc.Vec().createMPI(_sizes(tall * wide, comm), comm=comm)
        wanted = PETSc.IS().createGeneral(pixels.ravel().astype(INDEX), comm=PETSc.COMM_SELF)
        self.scatter = PETSc.Scatter().create(layout, wanted, self.frame, None)
        layout.destroy()
        wanted.destroy()

    def _filtered(self, image: Array, response: Array, shape: tuple[int, int]) -> Array:
        spectrum = fft.rfft2(image, self.padded)
        spectrum *= response
        return fft.irfft2(spectrum, self.padded, overwrite_x=True)[: shape[0], : shape[1]].ravel()

    def mult(self, _: Mat, x: Vec, y: Vec) -> None:
        self.scatter.scatter(x, self.frame)
        framed = self.frame.array_r.real.reshape(self.framed)
        y.array[:] = self._filtered(framed, self.forward, (self.lines, self.width))[self.own]

    def multTranspose(self, _: Mat, x: Vec, y: Vec) -> None:
        lines = np.zeros((self.lines, self.width))
        lines.reshape(-1)[self.own] = x.array_r.real
        self.frame.array[:] = self._filtered(lines, self.backward, self.framed)
        y.zeroEntries()
        self.scatter.scatter(self.frame, y, PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)

    def destroy(self, _: Mat) -> None:
        self.scatter.destroy()
        self.frame.destroy()


def convolution_operator(
    psf: Array, shape: tuple[int, int], comm: Comm, margins: Margins = NO_MARGINS
) -> Mat:
    """Collective. Matrix-free. `psf` is whole; it is scaled to sum 1, and centred at shape // 2."""
    brightness = abs(psf.sum()) if np.iscomplexobj(psf) else psf.sum()
    if not brightness > LEAST_PSF_SUM * abs(psf).sum():
        raise InputError("the PSF must be finite and have a positive sum, as it is scaled to sum 1")
    psf = psf / psf.sum()
    real = _real_operator(psf.real, shape, comm, margins)
    if not psf.imag.any():
        return real
    imaginary = _real_operator(psf.imag, shape, comm, margins)
    R, S = Operator(real), Operator(imaginary)
    forth = by_parts(lambda x: R.apply(x) + 1j * S.apply(x))
    back = by_parts(lambda y: R.apply_t(y) - 1j * S.apply_t(y))
    return shell(forth, back, R.local_shape, R.shape, comm, COMPLEX, [R, S, real, imaginary])


def _real_operator(psf: Array, shape: tuple[int, int], comm: Comm, margins: Margins) -> Mat:
    sizes = [_sizes(height * width, comm) for height, width in (shape, _scene(shape, margins))]
    matrix = PETSc.Mat().createPython(sizes, _Convolution(psf, shape, comm, margins), comm=comm)
    matrix.setUp()
    return matrix
