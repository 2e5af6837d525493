"""What a point spread function asks of the image's edges, and whether it looks misread."""

import numpy as np

from pjbd.parallel.runtime import Array

# The pixels added before and after the image: above and below, and then left and right.
Margins = tuple[tuple[int, int], tuple[int, int]]
NO_MARGINS: Margins = ((0, 0), (0, 0))

# A margin ends where this share of the PSF lies further out. The error of reflecting the scene
# there is below that of 8-bit pixels.
OUTER_SHARE = 1e-3
# A PSF with fewer pixels along a side has no border to speak of.
LEAST_SIDE = 5
# A background is level if the median pixel is within this factor of the border's. The wings of a
# true PSF fall faster.
LEVEL = 1.25
# It matters if it holds this share of the sum, and is no background above that share of the peak.
LEAST_BACKGROUND, MOST_BACKGROUND = 0.05, 0.5
# The centre is in a corner if swapping the quadrants halves the PSF's radius about the middle.
NEARER = 2.0


def margins(psf: Array) -> Margins:
    """How far outside the frame the scene is that the blur brings in."""

    def along(axis: int) -> tuple[int, int]:
        mass = abs(psf).sum(axis=1 - axis)
        ends = np.searchsorted(mass.cumsum(), mass.sum() * np.array([OUTER_SHARE, 1 - OUTER_SHARE]))
        return max(int(ends[1]) - len(mass) // 2, 0), max(len(mass) // 2 - int(ends[0]), 0)

    return (along(0), along(1)) if np.isfinite(psf).all() else NO_MARGINS


def doubts(psf: Array, name: str) -> tuple[str, ...]:
    """Notes for the user. The PSF itself is taken as it is."""
    if min(psf.shape) < LEAST_SIDE or not np.isfinite(psf).all():
        return ()
    size, notes = abs(psf) if np.iscomplexobj(psf) else psf, []
    floor = float(np.median(size))
    above = np.maximum(size - floor, 0)
    if NEARER * _radius(np.fft.fftshift(above)) < _radius(above):
        size = np.fft.fftshift(size)
        notes.append(
            f"the PSF {name} seems to have its centre in a corner, as an FFT wants it. It is taken "
            "to be centred in the middle, so x is probably wrong: apply numpy.fft.fftshift to it"
        )
    border = np.median(np.concatenate([size[0], size[-1], size[:, 0], size[:, -1]]))
    share = floor * size.size / size.sum()
    if share > LEAST_BACKGROUND and floor < min(LEVEL * border, MOST_BACKGROUND * size.max()):
        notes.append(
            f"the PSF {name} seems to stand on a background of {floor:.3g}, which is "
            f"{100 * min(share, 1):.0f} % of its sum. That is taken as blur, so x is probably "
            "wrong: subtract it"
        )
    return tuple(notes)


def _radius(mass: Array) -> float:
    rows, columns = (np.arange(side) - side // 2 for side in mass.shape)
    return float((mass * np.hypot.outer(rows, columns)).sum())
