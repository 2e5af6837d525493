"""Counting the products with a matrix, wherever in the package they are made."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from pjbd.parallel.assembly import has_entries
from pjbd.parallel.runtime import Mat

_ATTRIBUTE = "pjbd_products"


@dataclass
class Products:
    """`before` is called ahead of each product, on every rank, and may raise Stop."""

    before: Callable[[], None] | None = None
    plain: int = 0
    transposed: int = 0

    def count(self, plain: int = 0, transposed: int = 0) -> None:
        if self.before:
            self.before()
        self.plain += plain
        self.transposed += transposed


@contextmanager
def counting(mat: Mat, before: Callable[[], None] | None) -> Iterator[Products]:
    """Counts what the Operators do that are made of `mat` within this block."""
    mat.setAttr(_ATTRIBUTE, products := mat.getAttr(_ATTRIBUTE) or Products(before))
    try:
        yield products
    finally:
        mat.setAttr(_ATTRIBUTE, None)


def products_of(mat: Mat) -> Products:
    return mat.getAttr(_ATTRIBUTE) or Products()


def count_as(source: Mat, copy: Mat) -> None:
    """A shell is left out, as it makes its products through `source` itself."""
    if has_entries(copy):
        copy.setAttr(_ATTRIBUTE, source.getAttr(_ATTRIBUTE))
