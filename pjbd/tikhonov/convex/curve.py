"""The curve of a convex problem, interpolated between the values of λ that have been solved."""

from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from pjbd.parallel.runtime import Array

# d log ‖Ax − b‖ / d log λ on a typical ill-posed problem near its discrepancy.
FIRST_SLOPE = 0.3
# Earlier solves were rougher, so near the newest residual only the last few are believed.
RECENT, NEAR = 4, 0.05


class SampledCurve:
    """A `Curve`. Nothing is collective.

    `samples` holds λ, ‖Ax − b‖ and ‖Lx‖ in the order solved, and `moves` how far x is from one
    sample to the next.
    """

    def __init__(self, samples: list[list[float]], moves: list[float]) -> None:
        self._samples, self._moves = np.array(samples), np.array(moves)
        logs = np.log(self._samples[::-1, :2].clip(np.finfo(float).tiny))
        believed = (np.arange(len(logs)) < RECENT) | (abs(logs[:, 1] - logs[0, 1]) > NEAR)
        points: dict[float, float] = {}
        for t, value in logs[believed]:
            # The residual rises with λ. Where two samples disagree on that, the newer is right.
            least = max((v for s, v in points.items() if s < t), default=-np.inf)
            most = min((v for s, v in points.items() if s > t), default=np.inf)
            points.setdefault(t, np.clip(value, least, most))
        self._t, self._values = np.array(sorted(points.items())).T

    def misfit(self, lam: Any) -> Any:
        t, knots, values = np.log(lam), self._t, self._values
        if len(knots) == 1:
            return np.exp(2 * (values[0] + FIRST_SLOPE * (t - knots[0])))
        inside, slopes = np.clip(t, knots[0], knots[-1]), np.diff(values) / np.diff(knots)
        slope = np.where(t < inside, slopes[0], slopes[-1])
        return np.exp(2 * (PchipInterpolator(knots, values)(inside) + slope * (t - inside)))

    def drift(self, lam: Any) -> Any:
        t = np.log(self._samples[: len(self._moves) + 1, 0])
        if len(t) < 2:
            return np.zeros_like(lam)
        middles = (t[1:] + t[:-1]) / 2
        order, rates = middles.argsort(), self._moves / abs(np.diff(t))
        return np.interp(np.log(lam), middles[order], rates[order]) ** 2

    def table(self, low: float, high: float) -> dict[str, Array]:
        lam, residual, seminorm = self._samples[self._samples[:, 0].argsort()].T
        return {"lambda": lam, "residual_norm": residual, "seminorm": seminorm}
