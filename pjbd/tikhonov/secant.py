"""The root in log λ of log(‖Ax − b‖ / goal), which rises, from values that are a little off."""

from typing import Any

import numpy as np

# The slope on a typical ill-posed problem near its root; it is at most 2.
FIRST_SLOPE, STEEPEST = 0.3, 2.0
# One step changes λ by at most a decade, so that the last x is a useful start.
LONGEST_STEP = np.log(10)
# A root is given up so many decades from the first guess, or at the first of these two if the
# last decade has covered less than that share of the way.
FLAT_DECADES, LAST_DECADE, FLAT_SHARE = 3, 8, 0.01
# A step that would leave the bracket goes this share of the way to its other end.
INTO_BRACKET = 0.5


class Secant:
    """Nothing here is collective."""

    def __init__(self, guess: float) -> None:
        self.guess, self.slope = guess, FIRST_SLOPE
        self.points: list[list[float]] = []

    def next(self, t: float, miss: float, saturated: bool) -> float | None:
        """The next log λ, or None if there is no root. `saturated` says that Lx is about 0."""
        earlier = self.points[-1] if self.points else None
        self.points.append([t, miss])
        # Older values were rougher, so only the last few can bracket the root.
        across = [s for s, value in self.points[-4:] if value * miss < 0 and (t - s) * miss > 0]
        if earlier and earlier[0] != t:
            seen = (miss - earlier[1]) / (t - earlier[0])
            self.slope = min(seen, STEEPEST) if seen > 0 else self.slope / 4
            outward = (self.guess - t) * np.sign(miss) / LONGEST_STEP
            flat = seen * LONGEST_STEP < FLAT_SHARE * abs(miss)
            beyond = outward >= (FLAT_DECADES if flat else LAST_DECADE)
            if not across and (beyond or flat and saturated and miss < 0):
                return None
        step = float(np.clip(-miss / self.slope, -LONGEST_STEP, LONGEST_STEP))
        room = min((s - t for s in across), key=abs, default=np.inf)
        return t + (step if abs(step) < abs(room) else INTO_BRACKET * room)

    def stored(self) -> dict[str, Any]:
        return {"slope": self.slope, "points": list(self.points)}

    def restore(self, stored: dict[str, Any]) -> None:
        self.slope, self.points = stored["slope"], stored["points"]
