"""Components of the user's pair, as they are gathered from one region or several."""

from dataclasses import dataclass, fields

import numpy as np

from pjbd.parallel.layout import Layout
from pjbd.parallel.runtime import Array


@dataclass(frozen=True)
class Listing:
    """One entry or row a component; vectors hold this rank's entries."""

    c: Array
    s: Array
    residual: Array
    error: Array
    converged: Array
    x: Array
    u: Array
    v: Array

    @classmethod
    def empty(cls, A: Layout, L: Layout) -> "Listing":
        none = np.empty(0)
        vectors = (np.empty((0, n), A.dtype) for n in (A.local_cols, A.local_rows, L.local_rows))
        return cls(none, none, none, none, np.empty(0, bool), *vectors)

    def __len__(self) -> int:
        return len(self.c)

    @property
    def sigma(self) -> Array:
        with np.errstate(divide="ignore"):
            return self.c / self.s

    def arrays(self) -> dict[str, Array]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def take(self, chosen: Array) -> "Listing":
        if np.array_equal(chosen, np.arange(len(self))):
            return self
        return Listing(**{name: array[chosen] for name, array in self.arrays().items()})

    def descending(self) -> "Listing":
        return self.take(np.argsort(-self.sigma, kind="stable"))


def joined(listings: list[Listing]) -> Listing:
    """There must be one at least."""
    filled = [listing for listing in listings if len(listing)] or listings[:1]
    if len(filled) == 1:
        return filled[0]
    parts = [listing.arrays() for listing in filled]
    return Listing(**{name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
