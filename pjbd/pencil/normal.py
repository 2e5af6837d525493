"""Products with AᵀA and LᵀL, for the forms of the process that work on n-vectors alone."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pjbd.parallel.operator import Operator
from pjbd.parallel.runtime import Array

# Applies a matrix to each row of a block.
Product = Callable[[Array], Array]


@dataclass(frozen=True)
class Normal:
    """Through A and L, or through cross products: those may find vectors, but certify none."""

    upper: Product
    lower: Product
    gamma: float

    def both(self, X: Array) -> tuple[Array, Array]:
        """AᵀA X and CᵀC X."""
        upper, whole = self.upper(X), self.lower(X)
        whole *= self.gamma**2
        whole += upper
        return upper, whole

    def gram(self, X: Array) -> Array:
        return self.both(X)[1]


def normal_products(A: Operator, L: Operator, gamma: float, parts: tuple[Any, ...] = ()) -> Normal:
    """Collective. Through the cross products in `parts`, if they are given and are faster."""
    upper, lower = [part.product() for part in parts] or (None, None)
    return Normal(upper or A.apply_gram_block, lower or L.apply_gram_block, gamma)
