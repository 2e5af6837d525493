"""Telling when GCV's λ lets noise into x, and which λ to take then. Nothing here is collective.

GCV judges Ax, and trusts the noise to be white. The drift ‖dx / d log λ‖ judges x itself: it
estimates the error of x whatever the colour of the noise (Tikhonov's quasi-optimality). The
local minima of drift × residual are the *rests* of x.
"""

from typing import Any

import numpy as np

from pjbd.parallel.runtime import Array
from pjbd.tikhonov import rules
from pjbd.tikhonov.freedom import Freedom
from pjbd.tikhonov.spectrum import Spectrum

# A drift below this share of ‖x‖ is that of a limit, λ → 0 or λ → ∞, and no rest.
STILL = 1e-6
# The data call for a smaller λ if what it fits is this many times the noise, per degree of
# freedom. Chance gives that once in 1e5, which leaves room for noise that is not white.
SIGNIFICANT = 20.0
# The degrees of freedom, next in line to be fitted, whose mean shows the level of coloured noise.
NOISE_SAMPLE = 8.0
# A smaller λ may raise the drift by this factor. Noise raises it by far more.
MOST_DRIFT = 3.0
# GCV's x is sound within so many drifts of the rest: each of the two errs by about one.
SOUND_DISTANCE = 2.5
# That widens with this power of how much lower GCV's function is. The power is small, as
# coloured noise lowers the function without bound.
GCV_CREDIT = 0.25


def unrest(spectrum: Spectrum, lam: Any) -> Any:
    """(drift × residual)². Without the residual, no smoothing at all would count as rest."""
    return spectrum.drift(lam) * spectrum.misfit(lam)


def safer(
    spectrum: Spectrum, freedom: Freedom, rows: int, gcv: float, low: float, high: float
) -> float | None:
    """A larger λ to take in place of `gcv`, or None if that is sound."""
    grid = rules.log_grid(low, high)
    lam = np.exp(grid)
    drift, misfit = abs(spectrum.drift(lam)) ** 0.5, spectrum.misfit(lam)
    free, least = rows * freedom(lam), misfit + spectrum.penalty(lam)
    score, at_gcv = drift**2 * misfit, int(abs(grid - np.log(gcv)).argmin())

    def length(w: Array) -> Any:
        return abs(spectrum.modes.squared_length(w)) ** 0.5

    def called_for(smaller: int, larger: int) -> bool:
        """An F test on the least value of the functional, whose mean is `free` × the noise."""
        further = max(int(np.searchsorted(free, free[smaller] - NOISE_SAMPLE)) - 1, 0)
        noise = misfit[smaller] / free[smaller]
        if (sample := free[smaller] - free[further]) >= 1:
            noise = max(noise, (least[smaller] - least[further]) / sample)
        gain = (least[larger] - least[smaller]) / (free[larger] - free[smaller])
        return free[smaller] > NOISE_SAMPLE and gain > SIGNIFICANT * noise

    rests = rules.dips(score)
    rests = rests[rests > at_gcv]
    rests = rests[drift[rests] > STILL * length(spectrum.coefficients(lam[rests]))]
    if not rests.size:
        return None
    rest = calmest = rests[score[rests].argmin()]
    # x also rests in a gap between two singular values, though the next may carry signal.
    for smaller in (*rests[rests < calmest][::-1], at_gcv):
        if drift[smaller] > MOST_DRIFT * drift[calmest] or not called_for(smaller, rest):
            break
        rest = smaller
    function = misfit / free**2
    allowed = SOUND_DISTANCE * drift[rest] * (function[rest] / function[at_gcv]) ** GCV_CREDIT
    distance = length(spectrum.coefficients(gcv) - spectrum.coefficients(lam[rest]))
    if rest == at_gcv or distance <= allowed:
        return None
    return float(np.exp(rules.bottom(lambda value: unrest(spectrum, value), grid, rest)))
